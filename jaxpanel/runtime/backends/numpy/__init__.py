"""Evaluates a trace in NumPy, over a block of cells and replications. Nothing is compiled for its shapes.

Every value has two leading axes, cells and replications, of length 1 wherever it does not depend on them. So the draws
are shared between cells, as in a compiled program. A key is one uint64.

A *rule* takes a step of a trace, and returns the function of such values that computes it. The set is closed: a trace
with any other step, or type, goes to XLA whole.
"""
