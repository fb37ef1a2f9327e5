"""Removes effects from columns in long form, on the host, for the checks that come before a fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

Filter = Callable[[np.ndarray], np.ndarray]


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


class Sweep(NamedTuple):
    """Two steps that together remove the effects exactly: a demeaning, and then whatever that leaves of them."""

    centre: Filter = _unchanged
    finish: Filter = _unchanged

    @property
    def removes_constant(self) -> bool:
        return self.centre is not _unchanged

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.finish(self.centre(values))


def sweep_of(unit: np.ndarray | None, period: np.ndarray | None, constant: bool) -> Sweep:
    """Remove the effects of those groupings that are given, as codes by row; or else the mean, if `constant`."""
    if unit is not None and period is not None:
        return Sweep(_demeaning(unit), _period_removal(unit, period))
    groups = period if unit is None else unit
    if groups is not None:
        return Sweep(_demeaning(groups))
    return Sweep(_less_mean) if constant else Sweep()


def trend_sweep(unit: np.ndarray, period: np.ndarray) -> Sweep:
    """Remove each unit's own level and linear trend."""
    centre = _demeaning(unit)
    time = centre(period.astype(float))
    squares = np.maximum(np.bincount(unit, time**2), np.finfo(float).tiny)

    def remove_trends(centred: np.ndarray) -> np.ndarray:
        slopes = np.bincount(unit, centred * time) / squares
        return centred - slopes[unit] * time

    return Sweep(centre, remove_trends)


def between_sweep(unit: np.ndarray, constant: bool) -> Sweep:
    """Keep only the units' means, less the overall one if `constant`."""
    sizes = np.maximum(np.bincount(unit), 1)

    def unit_means(values: np.ndarray) -> np.ndarray:
        return (np.bincount(unit, values) / sizes)[unit]

    return Sweep(_less_mean if constant else _unchanged, unit_means)


def dummies(codes: np.ndarray, size: int) -> sparse.csr_array:
    """Return a column for each of `size` groups. A row with any other code is all zeros."""
    rows = np.flatnonzero((codes >= 0) & (codes < size))
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), size))


def _less_mean(values: np.ndarray) -> np.ndarray:
    return values - values.mean()


def _demeaning(groups: np.ndarray) -> Filter:
    sizes = np.maximum(np.bincount(groups), 1)

    def demean(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(groups, values) / sizes)[groups]

    return demean


def _period_removal(unit: np.ndarray, period: np.ndarray) -> Filter:
    """Return the filter that removes period effects from values that are already net of their unit's mean."""
    sizes = np.maximum(np.bincount(unit), 1)
    period = (np.cumsum(np.bincount(period) > 0) - 1)[period]
    seen = sparse.csr_array((np.ones(len(unit)), (unit, period)))
    normal_matrix = np.diag(np.bincount(period)) - (seen.T @ (seen / sizes[:, None])).toarray()
    inverse = linalg.pinvh(normal_matrix, atol=1e-9, rtol=1e-12)

    def remove_periods(centred: np.ndarray) -> np.ndarray:
        effects = inverse @ np.bincount(period, centred)
        return centred - effects[period] + (seen @ effects / sizes)[unit]

    return remove_periods
