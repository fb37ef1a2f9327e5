"""Filters that remove unit effects, unit trends and period effects from (..., T, n) arrays.

`observed` is a (T, n) mask, or None for a balanced panel. Cells outside it come back as zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse, invert, noise_floor, rank_tolerance
from jaxpanel.core.algebra.sums import count, divide, running_sum, sum_periods, total
from jaxpanel.core.algebra.xla import materialise


def masked(values: Array, observed: Array | None) -> Array:
    return values if observed is None else jnp.where(observed, values, 0)


def full_mask(observed: Array | None, shape: tuple[int, ...]) -> Array:
    """The mask as an array, also for a balanced panel."""
    return jnp.ones(shape, bool) if observed is None else observed


def both(first: Array | None, second: Array | None) -> Array | None:
    """The rows that are in both masks."""
    if first is None:
        return second
    if second is None:
        return first
    return first & second


def row_counts(observed: Array | None, T: int) -> Array:
    """Each unit's number of rows: (n,), or (1,) when all have T."""
    return jnp.full(1, float(T)) if observed is None else sum_periods(observed.astype(float))


def unit_means(values: Array, observed: Array | None) -> Array:
    """(..., T, n) -> (..., n); zero for a unit with no rows."""
    if observed is None:
        return sum_periods(values) * (1 / values.shape[-2])
    return sum_periods(masked(values, observed)) / jnp.maximum(row_counts(observed, values.shape[-2]), 1)


def period_means(values: Array, observed: Array | None) -> Array:
    """(..., T, n) -> (..., T), over the units present."""
    if observed is None:
        return total(values) / values.shape[-1]
    return divide(total(masked(values, observed)), count(observed))


def within(values: Array, observed: Array | None, trend: bool = False) -> Array:
    """Residuals from each unit's regression on a constant and, with `trend`, on calendar time."""
    centred = masked(values - unit_means(values, observed)[..., None, :], observed)
    if not trend:
        return centred
    time = within(_calendar(values), observed)
    slope = divide(sum_periods(centred * time), sum_periods(time * time))
    return centred - slope[..., None, :] * time


def partial_out(values: Array, controls: Array, floor: Array) -> Array:
    """Residuals of (p, T, n) values from each unit's regression on (c, T, n) controls, by Gram-Schmidt.

    A control is skipped when what the earlier ones leave of its sum of squares is at most `floor`, (c, n).
    """
    for j in range(controls.shape[0]):
        direction = controls[0]
        controls = controls[1:]
        squares = sum_periods(direction * direction)
        scaled = direction * divide(1.0, squares, squares > floor[j])
        values, controls = materialise(
            [block - sum_periods(block * direction)[:, None] * scaled for block in (values, controls)]
        )
    return values


def raw_floor(values: Array) -> Array:
    """(k, T, n) -> (k, n): the size of the rounding error that a filter leaves of each unit's column."""
    return noise_floor(sum_periods(values * values))


def without_noise(filtered: Array, floor: Array) -> Array:
    """Zero the (k, T, n) columns whose sum of squares is at most `floor`, (k,): the filter absorbed them."""
    return jnp.where((total(filtered**2).sum(-1) > floor)[:, None, None], filtered, 0)


def difference(values: Array, observed: Array | None) -> tuple[Array, Array | None]:
    """First differences over periods 2..T, and where they exist: never across a gap."""
    present = None if observed is None else observed[1:] & observed[:-1]
    return masked(values[..., 1:, :] - values[..., :-1, :], present), present


def shift(values: Array, lag: int) -> Array:
    """The values `lag` periods earlier, zero (or false) before the first period."""
    T = values.shape[-2]
    lag = min(lag, T)
    return jnp.pad(values[..., : T - lag, :], [(0, 0)] * (values.ndim - 2) + [(lag, 0), (0, 0)])


def zero_sum_inverse(normal_matrix: Array, size: Array | None = None) -> Inverse:
    """The pseudo-inverse of a (T, T) matrix whose rows sum to zero. Its T - 1 pivots tell the rank.

    `size` is that of the terms it was summed from, if they may have cancelled.
    """
    size = jnp.abs(normal_matrix).max() if size is None else size
    inverse = invert(normal_matrix[1:, 1:], 100 * rank_tolerance(normal_matrix) * size)
    padded = jnp.pad(inverse.matrix, ((1, 0), (1, 0)))
    padded = padded - padded.mean(0)
    return Inverse(padded - padded.mean(1, keepdims=True), inverse.pivots)


def demeaning_sum(observed: Array, trend: bool = False) -> Array:
    """The sum over units of the (T, T) matrices that `within` applies."""
    present = observed.astype(float)
    summed = jnp.diag(total(present)) - divide(present, row_counts(observed, len(observed))) @ present.T
    if not trend:
        return summed
    time = within(_calendar(present), observed)
    return summed - divide(time, sum_periods(time**2)) @ time.T


def net_of_periods(centred: Array, effects: Array, observed: Array | None, trend: bool = False) -> Array:
    """Take zero-sum period effects (..., T) from data that are already net of unit means, or of unit trends."""
    effects = effects[..., None]
    return centred - (effects if observed is None and not trend else within(effects, observed, trend))


def common_level(values: Array, observed: Array | None, trend: bool = False) -> Array:
    """(..., T, n) -> (..., T): the fit of all rows together on a constant and, with `trend`, on calendar time."""
    means = period_means(values, observed)
    weight = jnp.ones(values.shape[-2]) if observed is None else count(observed)
    level = (means @ weight / weight.sum())[..., None] * jnp.ones_like(weight)
    if not trend:
        return level
    time = _calendar(values)[:, 0]
    time -= time @ weight / weight.sum()
    return level + divide(means @ (weight * time), weight @ time**2)[..., None] * time


class Filtered(NamedTuple):
    """Filtered values (..., T, n), and the rows that have one: (T, n), or (T, 1) if balanced."""

    values: Array
    present: Array


def forward_backward(centred: Array, observed: Array | None, trend: bool) -> tuple[Filtered, Filtered]:
    """The forward and backward orthogonal deviations of Hayakawa, Qi and Breitung, (S.8) and (S.13).

    A row less its least-squares prediction from the unit's later (earlier) rows, scaled to length one.
    `centred` is the output of `within`: its sums over all rows vanish, so a single pass of running sums
    serves both directions, in O(T) per unit.
    """
    time = _calendar(centred)
    weight = jnp.ones_like(time) if observed is None else observed.astype(centred.dtype)
    design = jnp.stack([weight, weight * time, weight * time * time] if trend else [weight])
    data = jnp.stack([centred, centred * time]) if trend else centred[None]
    design_sums = jnp.cumsum(design, axis=1)
    data_sums = running_sum(data)

    def deviation(moments: Array, sums: Array) -> Filtered:
        """From the sums over the predicting rows: `moments` of 1, t and t^2, and `sums` of the data and t times it."""
        present = (weight > 0) & (moments[0] > 0.5 + trend)
        leverage = divide(1.0, moments[0], present)
        on_sum = leverage
        prediction = jnp.zeros(())
        if trend:
            centre = moments[1] * leverage
            on_trend = divide(time - centre, moments[2] - moments[1] * centre, present)
            on_sum = leverage - centre * on_trend
            prediction = on_trend * sums[1]
            leverage = leverage + on_trend * (time - centre)
        scale, on_sum = materialise((jnp.where(present, (1 + leverage) ** -0.5, 0), on_sum))
        return Filtered(materialise(scale * (centred - on_sum * sums[0] - prediction)), present)

    forward = deviation(design_sums[:, -1:] - design_sums, -data_sums)
    backward = deviation(design_sums - design, data_sums - data)
    return forward, backward


def _calendar(like: Array) -> Array:
    T = like.shape[-2]
    return (jnp.arange(T, dtype=like.dtype) - T // 2)[:, None]
