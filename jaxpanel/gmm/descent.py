"""A search that needs first derivatives only, with Newton's method to confirm its end or to take over.

Each round takes the Jacobian once, for a Gauss-Newton step. Further steps then need only the gradient, which is as
cheap as the moments: they correct the same matrix by BFGS, for as long as each gains much on the last.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.linalg import diagonal, invert
from jaxpanel.core.algebra.sums import apply, divide
from jaxpanel.gmm.minimise import (
    FIRST_DAMPING,
    ROUNDING_MARGIN,
    Minimum,
    clip_to_bounds,
    free_of_bounds,
    is_better,
    minimise,
    select,
)
from jaxpanel.gmm.objectives import Objective

_MOST_ROUNDS = 12
_CAUTIOUS = 10.0  # the first damping of a second attempt
# A round goes on while a step promises less than this share of what the last one did.
_CONTRACTION = 0.5
# Past this many times the noise, a point is too far away for its noise to say what is small at the minimum.
_FAR = 1e3


class _Secant(NamedTuple):
    """The state of the BFGS steps within a round.

    Attributes:
        point: The best point so far.
        value: The objective there.
        gradient: Half its gradient there.
        inverse: The inverse of half the Hessian, as far as it is known.
        gain: The fall in the objective that the next step promises.
        evaluations: The gradients taken so far, in all rounds.
        going: Whether to take another step.
    """

    point: Array
    value: Array
    gradient: Array
    inverse: Array
    gain: Array
    evaluations: Array
    going: Array


class _Round(NamedTuple):
    """The state between rounds. It is `settled` where an undamped step of full rank promises next to nothing."""

    point: Array
    value: Array
    damping: Array
    rounds: Array
    evaluations: Array
    settled: Array
    done: Array


def search(objective: Objective, start: Array, most_iterations: int, confirm: Array | bool = True) -> Minimum:
    """Minimise the objective from one start.

    Without `confirm`, a point where the gradient vanishes will do, and its Hessian is not taken. A full first step may
    leap into a valley that has no end. A search that fails is therefore repeated in short steps.
    """

    def attempt(attempts: Array, last: Minimum) -> Minimum:
        damping = _CAUTIOUS * attempts.astype(start.dtype)
        minimum = _search_once(objective, start, damping, most_iterations, confirm)
        return select((attempts == 0) | minimum.converged, minimum, last)

    return until_converged(attempt, unsearched(start, jnp.zeros((), start.dtype)), most_attempts=2)


def unsearched(start: Array, value: Array) -> Minimum:
    """Return a `Minimum` that has not converged, for a loop of searches to begin with."""
    return Minimum(start, value, converged=jnp.asarray(False), iterations=jnp.int32(0))


def until_converged(attempt: Callable[[Array, Minimum], Minimum], first: Minimum, most_attempts: int) -> Minimum:
    """Repeat `attempt(attempts so far, last result)` until its result has converged, or the attempts are used up."""

    def goes_on(state: tuple[Array, Minimum]) -> Array:
        attempts, last = state
        return (attempts < most_attempts) & ~last.converged

    def advance(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        attempts, last = state
        return attempts + 1, attempt(attempts, last)

    _, minimum = lax.while_loop(goes_on, advance, (jnp.int32(0), first))
    return minimum


def _search_once(
    objective: Objective, start: Array, damping: Array, most_iterations: int, confirm: Array | bool
) -> Minimum:
    """Descend by first derivatives, and then by Newton's method if that has not settled or must be confirmed."""
    problem = objective.problem
    eps = jnp.finfo(start.dtype).eps
    confirm = jnp.asarray(confirm) | (problem.bounds is not None)
    # Newton's step will double the digits.
    tolerance = jnp.where(confirm, eps**0.7, eps**0.85) + (ROUNDING_MARGIN * problem.rounding) ** 2
    rough = _descend(objective, start, damping, tolerance, most_iterations)
    needs_newton = confirm | ~rough.settled
    exact = minimise(
        lambda point: objective.local(point, exact=True),
        rough.point,
        problem.bounds,
        most_iterations=most_iterations,
        close=rough.settled,
        needed=needs_newton,
        rounding=problem.rounding,
    )
    unconfirmed = Minimum(rough.point, rough.value, rough.settled, rough.evaluations)
    return select(needs_newton, exact, unconfirmed)


def _descend(objective: Objective, start: Array, damping: Array, tolerance: Array, most_evaluations: int) -> _Round:
    """Take rounds until a step promises less than `tolerance` times the objective and its noise."""
    false = jnp.asarray(False)
    first = _Round(
        point=clip_to_bounds(start, objective.problem.bounds),
        value=jnp.zeros((), start.dtype),
        damping=damping,
        rounds=jnp.int32(1),
        evaluations=jnp.int32(0),
        settled=false,
        done=false,
    )
    return lax.while_loop(
        lambda state: ~state.done, lambda state: _one_round(objective, state, tolerance, most_evaluations), first
    )


def _one_round(objective: Objective, state: _Round, tolerance: Array, most_evaluations: int) -> _Round:
    """Take one Jacobian, and then a Gauss-Newton step and as many BFGS steps as pay."""
    bounds = objective.problem.bounds
    local = objective.local(state.point, exact=False)
    damped = local.gauss_newton + jnp.diag(state.damping * diagonal(local.gauss_newton))
    free = np.ones(len(state.point), bool) if bounds is None else free_of_bounds(state.point, local.gradient, bounds)
    inverse = invert(damped * (free[:, None] & free))
    noise = jnp.where(local.value < _FAR * local.scale, local.scale, 0)

    def is_small(gain: Array, value: Array) -> Array:
        return gain <= tolerance * (value + noise)

    def next_point(secant: _Secant) -> Array:
        return clip_to_bounds(secant.point - apply(secant.inverse, secant.gradient), bounds)

    def one_step(last: _Secant) -> _Secant:
        trial = next_point(last)
        value, gradient = objective.first_order(trial)
        better = is_better(value, gradient, last.value, noise, objective.problem.rounding)
        updated, convex = _bfgs(last.inverse, trial - last.point, (gradient - last.gradient) * free)
        gain = gradient @ apply(updated, gradient)
        is_paying = better & convex & (gain < _CONTRACTION * last.gain) & ~is_small(gain, value)
        return _Secant(
            point=jnp.where(better, trial, last.point),
            value=jnp.where(better, value, last.value),
            gradient=jnp.where(better, gradient, last.gradient),
            inverse=jnp.where(better, updated, last.inverse),
            gain=jnp.where(better, gain, last.gain),
            evaluations=last.evaluations + 1,
            going=is_paying & (last.evaluations < most_evaluations),
        )

    gain = local.gradient @ apply(inverse.matrix, local.gradient)
    going = jnp.isfinite(gain) & ~is_small(gain, local.value)
    first = _Secant(state.point, local.value, local.gradient, inverse.matrix, gain, state.evaluations, going)
    last = lax.while_loop(lambda secant: secant.going, one_step, first)

    small = is_small(last.gain, last.value)
    flat = small & (state.damping == 0)
    is_singular = ((inverse.pivots == 0) & free).any()
    settled = flat & ~is_singular
    less_damping = jnp.where(small | (state.damping <= FIRST_DAMPING), 0, state.damping / 5)
    more_damping = jnp.maximum(8 * state.damping, FIRST_DAMPING)
    return _Round(
        point=jnp.where(settled, next_point(last), last.point),
        value=last.value,
        damping=jnp.where(small | (last.value < local.value), less_damping, more_damping),
        rounds=state.rounds + 1,
        evaluations=last.evaluations,
        settled=settled,
        done=flat | ~jnp.isfinite(gain) | (state.rounds >= _MOST_ROUNDS) | (last.evaluations >= most_evaluations),
    )


def _bfgs(inverse: Array, step: Array, change: Array) -> tuple[Array, Array]:
    """Return the BFGS update of the inverse Hessian H, and whether the curvature s'y is positive, as it must be.

    For the step s and the change y in the gradient, the update is H + u v' + v u', with u = s / s'y and
    v = u (s'y + y'Hy) / 2 - Hy. It takes y to s.
    """
    curvature = step @ change
    predicted_step = apply(inverse, change)
    u = step * divide(1.0, curvature)
    v = u * (curvature + change @ predicted_step) / 2 - predicted_step
    return inverse + u[:, None] * v + v[:, None] * u, curvature > 0
