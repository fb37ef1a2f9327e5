"""Reads a time column (years, dates, quarters, months, labels such as t2) as whole steps on a calendar."""
