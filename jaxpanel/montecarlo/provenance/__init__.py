"""Tells whether stored results came from the code that is here now."""
