"""Removes any effects from (k, T, n) arrays, under weights: those of units exactly, and further ones by iteration."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.sums import add_up, divide, sum_periods, total
from jaxpanel.core.algebra.xla import materialise
from jaxpanel.core.columns import Grouping

MOST_ITERATIONS = 10_000
NOT_CONVERGED = (
    "The absorbed effects did not converge, as happens when few rows link their groups. Absorb fewer or coarser "
    "effects, or put the smallest of them in the formula as C(...)."
)


class Absorbed(NamedTuple):
    """values (k, T, n), net of all effects. floor (k,): a sum of squares up to this is what they left of nothing.

    effects (k, L): those of the further groupings, one after another, up to constants.
    """

    values: Array
    floor: Array
    effects: Array
    converged: Array


class FixedEffects(NamedTuple):
    """weight (T, n) is zero outside the sample. per_unit: 1 for unit effects, 2 with unit trends, 0 for neither."""

    weight: Array
    per_unit: int
    further: tuple[Grouping, ...]

    def within(self, values: Array) -> Array:
        """Net of the units' own effects, and zero outside the sample."""
        if self.per_unit:
            values = self._centred(values)
        if self.per_unit == 2:
            time = self._centred(jnp.arange(len(self.weight), dtype=values.dtype)[:, None] - len(self.weight) // 2)
            slopes = divide(sum_periods(self.weight * time * values), sum_periods(self.weight * time**2))
            values = values - slopes[..., None, :] * time
        return jnp.where(self.weight > 0, values, 0)

    def _centred(self, values: Array) -> Array:
        return values - divide(sum_periods(self.weight * values), sum_periods(self.weight))[..., None, :]

    def remove(self, values: Array) -> Absorbed:
        """Conjugate gradients on the normal equations of the further effects, given those of the units."""
        eps = jnp.finfo(values.dtype).eps
        raw = total(sum_periods(self.weight * values**2))
        mean = total(sum_periods(self.weight * values)) / self.weight.sum()
        # Further effects hold a constant, and taking it out first keeps the tolerance meaningful.
        centred = materialise(
            self.within(values if self.per_unit or not self.further else values - mean[:, None, None])
        )
        floor = raw * (1e4 * eps) ** 2
        if not self.further:
            return Absorbed(centred, floor, jnp.zeros((len(values), 0)), jnp.asarray(True))
        squares = lax.stop_gradient(total(sum_periods(self.weight * centred**2)))
        # What rounding leaves of a column that the units' effects absorb could never converge.
        tolerance = jnp.where(squares <= floor, jnp.inf, eps**1.25 * squares)
        scale = lax.stop_gradient(divide(1.0, self._sums(jnp.ones_like(self.weight))))

        def solve(multiply: Callable[[Array], Array], target: Array) -> tuple[Array, Array]:
            return _conjugate_gradients(multiply, target, scale, tolerance)

        effects, converged = lax.custom_linear_solve(
            lambda effects: self._sums(self._spread(effects)), self._sums(centred), solve, symmetric=True, has_aux=True
        )
        net = materialise(centred - self._spread(effects))
        return Absorbed(net, jnp.maximum(floor, eps**0.75 * squares), effects, converged)

    def _sums(self, values: Array) -> Array:
        weighted = materialise(self.weight * values)
        return jnp.concatenate([grouping.sums(weighted) for grouping in self.further], axis=-1)

    def _spread(self, effects: Array) -> Array:
        parts = jnp.split(effects, np.cumsum([grouping.size for grouping in self.further])[:-1], axis=-1)
        shape = (len(effects), *self.weight.shape)
        spread = (jnp.broadcast_to(way.spread(part), shape) for way, part in zip(self.further, parts, strict=True))
        return self.within(materialise(add_up(spread)))


class _Iterate(NamedTuple):
    """The state of conjugate gradients. `size` is the squared norm of the residual, under the preconditioner."""

    iteration: Array
    solution: Array
    residual: Array
    direction: Array
    size: Array


def _conjugate_gradients(
    multiply: Callable[[Array], Array], target: Array, scale: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Solve a positive semi-definite system for each row of `target`, which stops by itself. `scale` preconditions."""

    def step(state: _Iterate) -> _Iterate:
        moved = multiply(state.direction)
        is_active = state.size > tolerance
        curvature = (state.direction * moved).sum(-1)
        length = divide(state.size, curvature, is_active & (curvature > 0))[:, None]
        solution = state.solution + length * state.direction
        residual = state.residual - length * moved
        size = (scale * residual**2).sum(-1)
        direction = scale * residual + divide(size, state.size)[:, None] * state.direction
        return _Iterate(state.iteration + 1, solution, residual, direction, size)

    def is_unfinished(state: _Iterate) -> Array:
        return (state.iteration < MOST_ITERATIONS) & (state.size > tolerance).any()

    start = _Iterate(jnp.int32(0), jnp.zeros_like(target), target, scale * target, (scale * target**2).sum(-1))
    end = lax.while_loop(is_unfinished, step, start)
    return end.solution, (end.size <= tolerance).all()


def without_singletons(used: Array, per_unit: int, further: Sequence[Grouping]) -> Array:
    """Drop each row that an effect of its own fits exactly, again and again, as fixest and reghdfe do."""

    def once(used: Array) -> Array:
        rows = used.astype(jnp.int32)
        if per_unit:
            used &= sum_periods(rows) > per_unit
        for grouping in further:
            used &= grouping.spread(grouping.sums(rows) > 1)
        return used

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        before, _ = state
        after = once(before)
        return after, (after != before).any()

    # Without further effects, dropping a unit's rows leaves no other row alone.
    if not further:
        return once(used)
    used, _ = lax.while_loop(lambda state: state[1], again, (used, jnp.asarray(True)))
    return used
