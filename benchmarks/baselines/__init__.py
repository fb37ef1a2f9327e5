"""The papers' designs and estimators in NumPy and Numba, written for speed with the engine's own shortcuts.

`draw_*(rng, **settings)` gives one replication's arrays, and `estimate_*(*arrays)` a table of shape
(estimators, 2, coefficients) with the estimates and their standard errors. Draws are float32 where that is
faster; estimation is float64. The tests check each against the engine on the same data.
"""
