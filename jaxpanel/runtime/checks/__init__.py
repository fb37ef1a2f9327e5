"""Finds mistakes in a user's trace that would give a wrong figure and no error."""
