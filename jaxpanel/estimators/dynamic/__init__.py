"""Estimators for models with a lagged outcome."""
