"""Finds columns that stand apart in the whole sample, but not within single units."""

from collections.abc import Mapping

import numpy as np

from jaxpanel.data.independence import ROUNDING
from jaxpanel.data.sweeps import sweep_of


def units_overlapping(columns: Mapping[str, np.ndarray], unit: np.ndarray, least_share: float) -> dict[str, int]:
    """For each column, the number of units in which the earlier ones leave more than nothing, but under this share."""
    demean = sweep_of(unit, None, constant=True)
    directions: list[np.ndarray] = []
    counts = {}
    for name, values in columns.items():
        remainder = demean(values)
        variation = np.bincount(unit, remainder**2)
        for direction in directions:
            remainder = remainder - np.bincount(unit, remainder * direction)[unit] * direction
        left = np.bincount(unit, remainder**2)
        is_real = left > ROUNDING * np.bincount(unit, values**2)
        counts[name] = int(np.count_nonzero(is_real & (left < least_share * variation)))
        lengths = np.where(is_real, np.sqrt(left), np.inf)
        directions.append(remainder / lengths[unit])
    return counts
