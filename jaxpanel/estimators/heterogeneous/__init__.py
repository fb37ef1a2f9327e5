"""Estimators for slopes that differ by unit or for common factors, and their tests."""
