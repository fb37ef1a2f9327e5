"""Estimators with common slopes and strictly exogenous regressors, and the test that chooses between them."""
