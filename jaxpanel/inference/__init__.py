"""Covariances from scores, and p-values from statistics."""
