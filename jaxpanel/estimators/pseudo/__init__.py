"""Estimators and tests for pseudo panels with cohort interactive effects (Juodis 2018)."""
