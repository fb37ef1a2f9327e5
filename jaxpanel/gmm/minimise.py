"""A damped Newton method for sums of squares with few parameters, under `jit` and `vmap`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.algebra.linalg import collinearity_floor, diagonal, sweep
from jaxpanel.core.algebra.xla import by_platform, map_rows, materialise

FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e12
# Once a step promises less than this share of the objective, the next is tried without damping.
_NEAR = 1e-2
# How many times its usual size a rounding error may be.
ROUNDING_MARGIN = 16


class Local(NamedTuple):
    """An objective at a point: its value, and half its gradient, Hessian and Gauss-Newton matrix.

    scale: a size of the objective that matters, against which a value near zero is judged.
    """

    value: Array
    gradient: Array
    hessian: Array
    gauss_newton: Array
    scale: Array


class Minimum(NamedTuple):
    """`converged` holds only where the gradient vanishes and the Hessian is positive definite, bounds aside.

    no_derivative: at the last point that was tried, the value was finite and the gradient or the Hessian was not.
    """

    point: Array
    value: Array
    converged: Array
    iterations: Array
    no_derivative: Array | bool = False


class _State(NamedTuple):
    point: Array
    local: Local
    trial: Array
    damping: Array
    iterations: Array
    close: Array
    undamped: Array
    near: Array
    done: Array
    converged: Array
    no_derivative: Array


def minimise(
    model: Callable[[Array], Local],
    start: Array,
    bounds: tuple[Array, Array] | None = None,
    retract: Callable[[Array], Array] = lambda point: point,
    most_iterations: int = 200,
    close: Array | bool = False,
    needed: Array | bool = True,
    rounding: Array | float = 0.0,
) -> Minimum:
    """Levenberg-Marquardt steps, on the exact Hessian wherever that is positive definite.

    `retract` brings a trial point back to a constraint surface. The loop has one call of the model and one
    of the linear solver, so that each is compiled once. Only an undamped pass can declare convergence: the first,
    if the start is thought to be `close`. Unless it is `needed`, there is no pass at all. `rounding` is the
    error of the terms that are squared, over the root of the objective's scale, if it is more than usual.
    """
    eps = jnp.finfo(start.dtype).eps
    blur = ROUNDING_MARGIN * rounding

    def inside(point: Array) -> Array:
        return retract(point if bounds is None else jnp.clip(point, *bounds))

    def iterate(state: _State) -> _State:
        tried = materialise(model(state.trial))
        better = is_better(tried.value, tried.gradient, state.local.value, tried.scale, rounding)
        point, local = jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (state.trial, tried), (state.point, state.local)
        )
        # An undamped step that fails says nothing about the damping, only that it was tried too early.
        premature = state.undamped & ~better
        damping = jnp.where(better, state.damping / 5, jnp.maximum(state.damping * 8, FIRST_DAMPING))
        damping = jnp.where(premature, state.damping, damping)
        near = jnp.where(premature, jnp.maximum(state.near * 1e-3, eps**0.6), state.near)
        undamped = better & state.close

        free = None if bounds is None else free_of_bounds(point, local.gradient, bounds)
        step, newton = _damped_step(local, jnp.where(undamped, 0, damping), free)
        size, gain = local.value + local.scale, -jnp.sum(local.gradient * step)
        errors = jnp.sqrt(size / diagonal(local.gauss_newton))
        reach = jnp.abs(point) + jnp.minimum(errors, 1)
        flat = undamped & (gain <= (eps**0.6 + blur**2) * size)
        short = (jnp.abs(step) <= eps**0.3 * reach) | (jnp.abs(step) < blur * errors)
        converged = flat & newton & short.all()
        stuck = (flat & ~(gain > eps * size)) | ~(damping < _MOST_DAMPING) | ~jnp.isfinite(local.value)
        done = converged | stuck | (state.iterations >= most_iterations)
        close, trial = gain <= near * size, inside(point + step)
        no_derivative = jnp.isfinite(tried.value) & ~jnp.isfinite(tried.gradient.sum() + tried.hessian.sum())
        iterations = state.iterations + 1
        return _State(point, local, trial, damping, iterations, close, undamped, near, done, converged, no_derivative)

    start, no = inside(start), jnp.asarray(False)
    zeros, square = jnp.zeros_like(start), jnp.zeros((len(start), len(start)), start.dtype)
    nothing = Local(jnp.asarray(jnp.inf, start.dtype), zeros, square, square, zeros[0])
    damping, near = (jnp.asarray(value, start.dtype) for value in (5 * FIRST_DAMPING, _NEAR))
    first = _State(
        start, nothing, start, damping, jnp.int32(0), jnp.asarray(close), no, near, ~jnp.asarray(needed), no, no
    )
    final = lax.while_loop(lambda state: ~state.done, iterate, first)
    # At a minimum the last Newton step doubles the digits, for nothing.
    point = jnp.where(final.converged, final.trial, final.point)
    return Minimum(point, final.local.value, final.converged, final.iterations, final.no_derivative)


def is_better(value: Array, gradient: Array, before: Array, scale: Array, rounding: Array | float) -> Array:
    # Near the minimum the objective changes by less than its rounding error, and the gradient decides.
    slack = ROUNDING_MARGIN * (jnp.finfo(value.dtype).eps + rounding) * (value + scale)
    return (value <= before + slack) & jnp.isfinite(value + gradient.sum())


def free_of_bounds(point: Array, gradient: Array, bounds: tuple[Array, Array]) -> Array:
    """The parameters that no bound holds back. One whose bounds meet is fixed."""
    low, high = bounds
    return (low < high) & ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))


def best_of(search: Callable[[Array], Minimum], starts: Array) -> tuple[Minimum, Minimum]:
    """The lowest of the minima from each row of `starts`, and all of them."""
    every = map_rows(search, starts)
    # Among values that are equal to rounding, prefer one that converged.
    penalty = jnp.where(every.converged, 1, 1 + jnp.finfo(starts.dtype).eps ** 0.5)
    best = jnp.argmin(jnp.where(jnp.isnan(every.value), jnp.inf, every.value * penalty))
    return jax.tree.map(lambda leaf: leaf[best], every), every


def _damped_step(local: Local, damping: Array, free: Array | None) -> tuple[Array, Array]:
    """The step, and whether the Hessian was definite enough to give it."""
    p = len(local.gradient)
    gradient = local.gradient if free is None else jnp.where(free, local.gradient, 0)
    ridge = jnp.diag(damping * diagonal(local.gauss_newton))

    def solve(curvature: Array) -> tuple[Array, Array]:
        matrix = curvature + ridge
        if free is not None:
            matrix = jnp.where(free[:, None] & free, matrix, jnp.eye(p))
        border = jnp.pad(gradient, (0, 1))[:, None] * (jnp.arange(p + 1) == p)
        bordered = jnp.pad(matrix, (0, 1)) + border + border.T
        swept, pivots = sweep(bordered, 0, p, collinearity_floor(bordered))
        return -swept[p, :p], (pivots[:p] > 0).all()

    def in_turn(exact: Array, approximate: Array) -> tuple[Array, Array]:
        def attempt(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return last[0] + 1, *solve(jnp.where(last[0] == 0, exact, approximate))

        start = (jnp.int32(0), jnp.zeros_like(gradient), jnp.asarray(False))
        attempts, step, definite = lax.while_loop(lambda last: (last[0] < 2) & ~last[2], attempt, start)
        return step, definite & (attempts == 1)

    def at_once(exact: Array, approximate: Array) -> tuple[Array, Array]:
        steps, definite = jax.vmap(solve)(jnp.stack([exact, approximate]))
        return jnp.where(definite[0], steps[0], steps[1]), definite[0]

    return by_platform(local.hessian, local.gauss_newton, cpu=in_turn, wide=at_once)
