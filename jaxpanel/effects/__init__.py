"""Removes unit, period and other effects, and counts them."""
