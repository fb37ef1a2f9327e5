"""A search that needs first derivatives only, with Newton's method to confirm its end or to take over.

Each round takes the Jacobian once, for a Gauss-Newton step. Further steps then need only the gradient, which is as
cheap as the moments: they correct the same matrix by BFGS, for as long as each gains much on the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.linalg import diagonal, invert
from jaxpanel.core.algebra.sums import apply, divide
from jaxpanel.gmm.minimise import FIRST_DAMPING, ROUNDING_MARGIN, Minimum, free_of_bounds, is_better, minimise
from jaxpanel.gmm.objectives import Objective

_MOST_ROUNDS = 12
_CAUTIOUS = 10.0  # the first damping of a second attempt
# A round goes on while a step promises less than this share of what the last one did.
_CONTRACTION = 0.5
# Past this many times the noise, a point is too far away for its noise to say what is small at the minimum.
_FAR = 1e3


class _Secant(NamedTuple):
    """gain: what the next step promises. inverse: that of the Hessian, as far as it is known."""

    point: Array
    value: Array
    gradient: Array
    inverse: Array
    gain: Array
    evaluations: Array
    going: Array


class _Round(NamedTuple):
    point: Array
    value: Array
    damping: Array
    rounds: Array
    evaluations: Array
    settled: Array
    done: Array


def search(objective: Objective, start: Array, most_iterations: int, confirm: Array | bool = True) -> Minimum:
    """Without `confirm`, a point where the gradient vanishes will do, and its Hessian is not taken.

    A full first step may leap into a valley that has no end. A search that fails is therefore repeated in short steps.
    """

    def attempt(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        attempts, last = state
        found = _search_once(objective, start, _CAUTIOUS * attempts.astype(start.dtype), most_iterations, confirm)
        better = (attempts == 0) | found.converged
        return attempts + 1, jax.tree.map(lambda new, old: jnp.where(better, new, old), found, last)

    begin = jnp.int32(0), Minimum(start, jnp.zeros((), start.dtype), jnp.asarray(False), jnp.int32(0))
    return lax.while_loop(lambda state: (state[0] < 2) & ~state[1].converged, attempt, begin)[1]


def _search_once(
    objective: Objective, start: Array, damping: Array, most_iterations: int, confirm: Array | bool
) -> Minimum:
    bounds, eps = objective.problem.bounds, jnp.finfo(start.dtype).eps
    confirm = jnp.asarray(confirm) | (bounds is not None)
    # Newton's step will double the digits.
    tolerance = jnp.where(confirm, eps**0.7, eps**0.85) + (ROUNDING_MARGIN * objective.problem.rounding) ** 2
    rough = _descend(objective, start, damping, tolerance, most_iterations)
    needed = confirm | ~rough.settled
    exact = minimise(
        lambda point: objective.local(point, exact=True),
        rough.point,
        bounds,
        most_iterations=most_iterations,
        close=rough.settled,
        needed=needed,
        rounding=objective.problem.rounding,
    )
    unconfirmed = Minimum(rough.point, rough.value, rough.settled, rough.evaluations)
    return jax.tree.map(lambda a, b: jnp.where(needed, a, b), exact, unconfirmed)


def _descend(objective: Objective, start: Array, damping: Array, tolerance: Array, most_evaluations: int) -> _Round:
    bounds = objective.problem.bounds

    def inside(point: Array) -> Array:
        return point if bounds is None else jnp.clip(point, *bounds)

    def one_round(state: _Round) -> _Round:
        local = objective.local(state.point, exact=False)
        matrix, sizes = local.gauss_newton, diagonal(local.gauss_newton)
        matrix += jnp.diag(state.damping * sizes)
        free = np.ones(len(start), bool) if bounds is None else free_of_bounds(state.point, local.gradient, bounds)
        inverse = invert(matrix * (free[:, None] & free))
        noise = jnp.where(local.value < _FAR * local.scale, local.scale, 0)

        def is_small(gain: Array, value: Array) -> Array:
            return gain <= tolerance * (value + noise)

        def one_step(last: _Secant) -> _Secant:
            trial = inside(last.point - apply(last.inverse, last.gradient))
            value, gradient = objective.first_order(trial)
            better = is_better(value, gradient, last.value, noise, objective.problem.rounding)
            updated, convex = _bfgs(last.inverse, trial - last.point, (gradient - last.gradient) * free)
            gain = gradient @ apply(updated, gradient)
            going = better & convex & (gain < _CONTRACTION * last.gain) & ~is_small(gain, value)
            tried = trial, value, gradient, updated, gain
            kept = (jnp.where(better, new, old) for new, old in zip(tried, last, strict=False))
            return _Secant._make([*kept, last.evaluations + 1, going & (last.evaluations < most_evaluations)])

        gain = local.gradient @ apply(inverse.matrix, local.gradient)
        going = jnp.isfinite(gain) & ~is_small(gain, local.value)
        first = _Secant(state.point, local.value, local.gradient, inverse.matrix, gain, state.evaluations, going)
        last = lax.while_loop(lambda last: last.going, one_step, first)

        small = is_small(last.gain, last.value)
        flat = small & (state.damping == 0)
        settled = flat & ~((inverse.pivots == 0) & free).any()
        eased = jnp.where(small | (state.damping <= FIRST_DAMPING), 0, state.damping / 5)
        damping = jnp.where(small | (last.value < local.value), eased, jnp.maximum(8 * state.damping, FIRST_DAMPING))
        done = flat | ~jnp.isfinite(gain) | (state.rounds >= _MOST_ROUNDS) | (last.evaluations >= most_evaluations)
        point = jnp.where(settled, inside(last.point - apply(last.inverse, last.gradient)), last.point)
        return _Round(point, last.value, damping, state.rounds + 1, last.evaluations, settled, done)

    zero, no = jnp.zeros((), start.dtype), jnp.asarray(False)
    first = _Round(inside(start), zero, damping, jnp.int32(1), jnp.int32(0), no, no)
    return lax.while_loop(lambda state: ~state.done, one_round, first)


def _bfgs(inverse: Array, step: Array, change: Array) -> tuple[Array, Array]:
    """The inverse Hessian, corrected to take this change in the gradient to this step, if the curvature is positive."""
    curvature, image = step @ change, apply(inverse, change)
    scaled = step * divide(1.0, curvature)
    other = scaled * (curvature + change @ image) / 2 - image
    return inverse + scaled[:, None] * other + other[:, None] * scaled, curvature > 0
