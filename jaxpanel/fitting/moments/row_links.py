"""Finds out whether a moment function's rows depend on the data of other rows, by calling it on altered data."""

from typing import Any, Literal

import jax
import numpy as np

from jaxpanel.fitting.moments.model import MomentModel

# "none": each group's rows depend on its own data. "symmetric": also on other groups', whatever their order, as through
# a mean. "nearby": on their neighbours' in order, as through a lag. "far": in order, and on all the others'.
Links = Literal["none", "symmetric", "nearby", "far"]
_ROUNDING = 1e-9
# A change of this share of the moments' size is more than a recursion leaves of a distant row.
_NOTICEABLE = 1e-5


def links_between(groups: np.ndarray, model: MomentModel, theta: np.ndarray) -> Links:
    """Return how the moments of a group depend on other groups' data. `groups` numbers each row's, from 0."""
    values = model.sample.values
    kernel = model.kernel("rows", lambda at, data: model.moments(at, *jax.tree.leaves(data))[0], theta, values)

    def moments_on(rows: np.ndarray) -> np.ndarray:
        return kernel(theta, jax.tree.map(lambda column: column[rows], values))

    every_row = np.arange(len(groups))
    moments = moments_on(every_row)
    size = np.maximum(abs(moments).mean(0), np.finfo(float).tiny)

    def changes(altered: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return each row's largest change, as a share of the moments' size."""
        return np.nan_to_num(abs(altered - expected) / size, nan=np.inf).max(1)

    shuffled = np.random.default_rng(0).permutation(groups.max() + 1)
    is_kept = shuffled[groups] % 2 == 0
    if (changes(moments_on(_with_others_altered(is_kept)), moments)[is_kept] < _ROUNDING).all():
        return "none"
    reordered = _reordered(groups, shuffled)
    if (changes(moments_on(reordered), moments[reordered]) < _ROUNDING).all():
        return "symmetric"
    is_early = groups <= groups.max() / 2
    is_late = groups > 0.75 * groups.max()
    from_afar = changes(moments_on(_with_others_altered(~is_late)), moments)[is_early]
    return "far" if (from_afar > _NOTICEABLE).mean() > 0.9 else "nearby"


def rows_by_group(groups: np.ndarray) -> np.ndarray | None:
    """Return each group's rows, (groups, rows in each); or None if the groups differ in size."""
    if np.ptp(np.bincount(groups)):
        return None
    return np.argsort(groups, kind="stable").reshape(groups.max() + 1, -1)


def _with_others_altered(is_kept: np.ndarray) -> Any:
    """Return rows in which the kept ones stand where they were, and half of the others stand in for all of those."""
    rows = np.arange(len(is_kept))
    others = rows[~is_kept]
    rows[others] = others[np.arange(len(others)) // 2]
    return rows


def _reordered(groups: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the rows with the groups in another order. Groups of one size keep the layout, for a reshape's sake."""
    by_group = rows_by_group(groups)
    if by_group is None:
        return np.argsort(order[groups], kind="stable")
    rows = np.empty(len(groups), int)
    rows[by_group] = by_group[order]
    return rows
