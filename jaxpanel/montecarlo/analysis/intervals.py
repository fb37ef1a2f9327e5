"""Each replication's confidence interval and test. `j` is a parameter's place among the estimator's.

An estimator that returns an interval is judged by it. Any other is judged by estimate +/- critical value * se.
"""

import numpy as np
from scipy import special

from jaxpanel.montecarlo.plan.outputs import Draws


def has_truth(draws: Draws, j: int) -> bool:
    """Whether the design gave the parameter's true value in any replication."""
    return not np.isnan(draws.truth[j]).all()


def is_testable(draws: Draws, j: int) -> bool:
    """Whether the parameter has an interval, from its standard error or from the estimator."""
    return draws.output.has_se or draws.interval(j) is not None


def level_mismatch(draws: Draws, j: int, level: float) -> str:
    """Return why the estimator's interval says nothing of a test at this level; "" if it does, or if there is none."""
    declared = draws.output.interval_level
    if draws.interval(j) is None or np.isclose(declared, level, rtol=1e-6, atol=0):
        return ""
    return (
        f"The interval of {draws.output.label!r} is its own, at the level {declared:g}, so it has no size, coverage, "
        f"length or power at the level {level:g}. Ask for level={declared:g}, or have the estimator make the interval "
        f"that you want: jp.Estimate(..., interval_level={level:g}) or jp.bootstrap(..., level={level:g})."
    )


def lengths(draws: Draws, j: int, level: float) -> np.ndarray:
    """Return the length of each replication's interval. An empty one has length 0."""
    interval = draws.interval(j)
    if interval is None:
        return 2 * _critical_value(draws, j, level) * draws.se[j]
    low, high = interval
    return np.maximum(high - low, 0)


def distances(draws: Draws, j: int, null: np.ndarray | float, level: float) -> np.ndarray:
    """Return |estimate - null| / se, as a multiple of each replication's critical value."""
    gap = np.abs(draws.estimate[j] - null)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gap == 0, 0.0, gap / draws.se[j] / _critical_value(draws, j, level))


def rejects_value(draws: Draws, j: int, null: np.ndarray | float, level: float) -> np.ndarray:
    """Flag the replications whose interval does not hold the value `null`."""
    interval = draws.interval(j)
    if interval is None:
        return distances(draws, j, null, level) > 1
    low, high = interval
    return (null < low) | (high < null)


def is_significant(p_values: np.ndarray, level: float) -> np.ndarray:
    """Flag the p-values that reject. One of just the level does, as in an exact test."""
    # The margin is for a p-value that was rounded to float32.
    return p_values <= level * (1 + 1e-6)


def _critical_value(draws: Draws, j: int, level: float) -> np.ndarray | float:
    """Return the normal's, or for an estimator that uses a t distribution, that of each replication."""
    df = draws.df(j)
    if df is None:
        return float(special.ndtri(1 - level / 2))
    distinct_df, places = np.unique(df, return_inverse=True)
    return special.stdtrit(distinct_df, 1 - level / 2)[places]
