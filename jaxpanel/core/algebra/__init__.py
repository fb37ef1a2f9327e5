"""Sums, solvers, `over_units` and what depends on how XLA compiles. None of it knows of a panel."""
