"""Plain NumPy versions of the estimators, unit by unit, written from their definitions and sharing no code."""
