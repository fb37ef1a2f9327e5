"""Draws units, clusters, rows or blocks of periods with replacement, for every bootstrap."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.columns import Column, Grouping, groupings_of, weights_of
from jaxpanel.core.declaration import CLUSTER, WEIGHTS, Needs, Options
from jaxpanel.core.panel import Panel
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.core.slicing import units_taken
from jaxpanel.effects.filters import full_mask
from jaxpanel.errors import InputError, check_count

ONE_WAY_ONLY = "The bootstrap resamples clusters one way, not two. Give the coarser of them alone."
MASK_IGNORED = (
    "Clusters of unequal or unknown size give resamples of varying size, whose spare units are masked. But this "
    "estimator changes when masked units are added. Make it leave out the rows where panel.mask is false."
)
# Columns that a resample adds to the panel.
_TIMES_DRAWN = "times drawn"
_DRAWN_CLUSTER = "drawn cluster"
# Where the clusters' sizes are traced, a resample has room for so many times the units.
_ROOM_IF_UNKNOWN = 3


class Groups(NamedTuple):
    """What is drawn whole: groups that are numbered from 0.

    size: their number, or a bound on it. count: the number itself, which may be traced. block: if not None, the groups
    are periods, and are drawn in Politis and Romano's (1992) circular blocks of this length.
    """

    size: int
    count: Any
    block: int | None = None

    def drawn(self, key: Array | None) -> Array:
        """Return the group in each slot, (size,). Only the first `count` slots matter. Without a key, each its own."""
        if key is None:
            return jnp.arange(self.size)
        starts = (random.uniform(key, (self.size,)) * self.count).astype(int)
        if self.block is None:
            return starts
        block_of_slot, offset = np.divmod(np.arange(self.size), self.block)
        return (starts[block_of_slot] + offset) % self.size

    def times_drawn(self, key: Array | None) -> Array:
        """Return how often each group is drawn, (size,)."""
        is_filled = jnp.arange(self.size) < self.count
        return jnp.bincount(self.drawn(key), is_filled.astype(int), length=self.size)


def blocks_of(periods: int, block: int) -> Groups:
    check_count("block", block)
    if 2 * block > periods:
        raise InputError(f"Blocks of {block} are too long for {periods} periods. Use about {usual_block(periods)}.")
    return Groups(periods, periods, block)


def usual_block(periods: int) -> int:
    return math.ceil(periods ** (1 / 3))


class Resample(NamedTuple):
    """is_whole: false if its units did not all fit, which is all but impossible unless a few clusters hold most."""

    data: Any
    is_whole: Any = True


@dataclass(frozen=True)
class Resampler:
    """How to resample one set of data for one estimator.

    Attributes:
        draw: From a key to a resample. From None, it gives the data themselves in a resample's form.
        what: What is drawn, in words.
        count: How many of those there are.
        options: What the estimator must be given with a resample, in place of its own options of these names.
        clusters: Likewise, for its standard errors there. None if it cannot have any.
        adds_masked_units: Whether a resample has more units than the data, of which the last are masked.
    """

    draw: Callable[[Array | None], Resample]
    what: str
    count: Any
    options: Options
    clusters: Options | None
    adds_masked_units: bool = False


def resampler_for(data: Any, needs: Needs, columns: Options) -> Resampler:
    """Resample the clusters that the estimator's `columns` name; or else units; or of plain arrays, rows."""
    if not isinstance(data, Panel | PseudoPanel):
        return _of_rows(data)
    ways = groupings_of(data, columns.get(CLUSTER), CLUSTER)
    if len(ways) > 1:
        raise InputError(ONE_WAY_ONLY)
    if not ways or ways[0].is_by_unit:
        units = Groups(data.outcome.shape[-1], data.outcome.shape[-1])
        return Resampler(lambda key: Resample(units_taken(data, units.drawn(key))), "units", units.count, {}, {})
    assert isinstance(data, Panel)
    if len(ways[0].codes) == 1:
        return _of_units_by_cluster(data, ways[0])
    if WEIGHTS not in needs.columns:
        raise InputError(
            f"A unit lies in several clusters by {ways[0].name}, which can be resampled only for an estimator that "
            "takes weights by row, such as pooled, fe or fd. Give clusters of whole units as (n,)."
        )
    return _of_rows_by_cluster(data, ways[0], weights_of(data, columns.get(WEIGHTS)))


def _of_rows(data: Any) -> Resampler:
    """Anything without rows, such as a number, stays as it is."""
    lengths = {len(leaf) for leaf in jax.tree.leaves(data) if jnp.ndim(leaf)}
    if len(lengths) != 1:
        raise InputError("jp.bootstrap resamples a jp.Panel, or arrays that all have the same number of rows.")
    (n,) = lengths

    def draw(key: Array | None) -> Resample:
        rows = Groups(n, n).drawn(key)
        return Resample(jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows] if jnp.ndim(leaf) else leaf, data))

    return Resampler(draw, "rows", n, {}, {})


def _of_units_by_cluster(panel: Panel, way: Grouping) -> Resampler:
    """The drawn clusters' units stand one after another. Their number varies, so spare places are masked."""
    codes, clusters = _without_gaps(way.codes[0], way.size)
    if is_traced(codes):
        sizes: Any = jnp.bincount(codes, length=clusters.size)
        by_cluster: Any = jnp.argsort(codes, stable=True)
        room = _ROOM_IF_UNKNOWN * panel.n
    else:
        sizes = np.bincount(codes)
        by_cluster = np.argsort(codes, kind="stable")
        # By Bernstein's inequality, under one resample in a billion is longer.
        likely_most = sizes.sum() + 7 * sizes.std() * len(sizes) ** 0.5 + 14 * np.ptp(sizes)
        room = int(min(len(sizes) * sizes.max(), likely_most))

    def draw(key: Array | None) -> Resample:
        chosen = clusters.drawn(key)
        drawn_sizes = jnp.where(jnp.arange(clusters.size) < clusters.count, jnp.asarray(sizes)[chosen], 0)
        slot_ends = jnp.cumsum(drawn_sizes)
        place = jnp.arange(room)
        slot = jnp.minimum(jnp.searchsorted(slot_ends, place, side="right"), clusters.size - 1)
        position = jnp.cumsum(sizes)[chosen[slot]] - (slot_ends[slot] - place)
        resample = units_taken(panel, jnp.take(by_cluster, position, mode="clip"))
        # A cluster that is drawn twice is two clusters.
        resample = _with_column(resample, _DRAWN_CLUSTER, Column(slot[None], clusters.size))
        if room > panel.n:
            resample = _with_units_masked(resample, place < slot_ends[-1])
        return Resample(resample, slot_ends[-1] <= room)

    return Resampler(draw, f"clusters by {way.name}", clusters.count, {}, {CLUSTER: _DRAWN_CLUSTER}, room > panel.n)


def _of_rows_by_cluster(panel: Panel, way: Grouping, weights: Array | None) -> Resampler:
    """Clusters cut across units here, so a row's weight is multiplied by the times that its cluster is drawn."""
    codes, clusters = _without_gaps(way.codes, way.size)

    def draw(key: Array | None) -> Resample:
        times = jnp.broadcast_to(clusters.times_drawn(key)[codes], panel.outcome.shape)
        return Resample(_with_column(panel, _TIMES_DRAWN, Column(times * (1.0 if weights is None else weights))))

    return Resampler(draw, f"clusters by {way.name}", clusters.count, {WEIGHTS: _TIMES_DRAWN}, None)


def _without_gaps(codes: Any, size: int) -> tuple[Any, Groups]:
    """Number the groups that occur from 0, so that no empty one is drawn."""
    if not is_traced(codes):
        occurring, numbers = np.unique(codes, return_inverse=True)
        return numbers.reshape(codes.shape), Groups(len(occurring), len(occurring))
    occurs = jnp.zeros(size, bool).at[codes].set(True)
    return (jnp.cumsum(occurs) - 1)[codes], Groups(size, occurs.sum())


def _with_column(panel: Panel, name: str, column: Column) -> Panel:
    return replace(panel, columns={**(panel.columns or {}), name: column})


def _with_units_masked(panel: Panel, is_real: Array) -> Panel:
    """Cells outside a mask hold zeros."""
    plain = replace(panel, observed=full_mask(panel.observed, panel.outcome.shape), extras=None)
    masked = jax.tree.map(lambda array: jnp.where(is_real, array, jnp.zeros_like(array)), plain)
    return replace(masked, extras=panel.extras)


def differ(coef: Array, other: Array) -> Array:
    """Whether two estimates, which should be the same, differ by more than rounding and a search's tolerance."""
    tolerance = jnp.finfo(coef.dtype).eps ** (1 / 3)
    return ~(abs(coef - other) <= tolerance * abs(coef).max()).all() & jnp.isfinite(coef).all()
