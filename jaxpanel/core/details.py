"""The details of an estimate by unit."""

from typing import Any, NamedTuple


class UnitEstimates(NamedTuple):
    """Each unit's own coefficients, for `FitResult.unit_estimates()` and `FitResult.plot()`.

    Attributes:
        coef: (n, k), one column per coefficient of the estimate.
        se: (n, k) standard errors, if known.
        used: (n,), true for the units that have an estimate; by default all.
        weight: (n,), each unit's weight in the average; by default 1.
    """

    coef: Any
    se: Any = None
    used: Any = None
    weight: Any = None
