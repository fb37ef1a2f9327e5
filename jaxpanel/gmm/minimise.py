"""A damped Newton method for sums of squares with few parameters, under `jit` and `vmap`."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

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

Tree = TypeVar("Tree")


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


class _NewtonState(NamedTuple):
    """What one pass of `minimise` hands to the next.

    Attributes:
        point: The best point so far.
        local: The objective there.
        trial: The point that the next pass evaluates.
        damping: The multiple of the Gauss-Newton matrix's diagonal that a damped step adds to the curvature.
        iterations: The passes so far.
        close: Whether the step to `trial` promises so little that the one after it may be undamped.
        undamped: Whether the step to `trial` is undamped.
        near: The share of the objective that a step may promise, and still be `close`.
        done: Whether to stop.
        converged: As in `Minimum`.
        no_derivative: As in `Minimum`.
    """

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
    """Minimise by Levenberg-Marquardt steps, on the exact Hessian wherever that is positive definite.

    A step is -inv(H + damping diag(A)) g, for the gradient g, the Hessian H and the Gauss-Newton matrix A. Only an
    undamped pass can declare convergence. The loop has one call of the model and one of the linear solver, so that
    each is compiled once.

    Args:
        model: Gives the objective and its derivatives at a point.
        start: (k,).
        bounds: The lower and the upper limits, each (k,).
        retract: Brings a trial point back to a constraint surface.
        most_iterations: The limit on the passes.
        close: Whether the start is thought to be close to the minimum. The first pass is then undamped.
        needed: If false, there is no pass at all.
        rounding: The error of the terms that are squared, over the root of the objective's scale, if it is more than
            usual.
    """
    eps = jnp.finfo(start.dtype).eps
    blur = ROUNDING_MARGIN * rounding

    def feasible(point: Array) -> Array:
        return retract(clip_to_bounds(point, bounds))

    def iterate(state: _NewtonState) -> _NewtonState:
        tried = materialise(model(state.trial))
        better = is_better(tried.value, tried.gradient, state.local.value, tried.scale, rounding)
        point = jnp.where(better, state.trial, state.point)
        local = select(better, tried, state.local)

        # An undamped step that fails says nothing about the damping, only that it was tried too early.
        premature = state.undamped & ~better
        damping = jnp.where(better, state.damping / 5, jnp.maximum(state.damping * 8, FIRST_DAMPING))
        damping = jnp.where(premature, state.damping, damping)
        near = jnp.where(premature, jnp.maximum(state.near * 1e-3, eps**0.6), state.near)
        undamped = better & state.close

        free = None if bounds is None else free_of_bounds(point, local.gradient, bounds)
        step, is_newton_step = _damped_step(local, jnp.where(undamped, 0, damping), free)
        size = local.value + local.scale
        gain = -jnp.sum(local.gradient * step)

        flat = undamped & (gain <= (eps**0.6 + blur**2) * size)
        converged = flat & is_newton_step & _is_short(step, point, size / diagonal(local.gauss_newton), blur)
        stuck = (flat & ~(gain > eps * size)) | ~(damping < _MOST_DAMPING) | ~jnp.isfinite(local.value)
        return _NewtonState(
            point=point,
            local=local,
            trial=feasible(point + step),
            damping=damping,
            iterations=state.iterations + 1,
            close=gain <= near * size,
            undamped=undamped,
            near=near,
            done=converged | stuck | (state.iterations >= most_iterations),
            converged=converged,
            no_derivative=jnp.isfinite(tried.value) & ~jnp.isfinite(tried.gradient.sum() + tried.hessian.sum()),
        )

    first = _first_state(feasible(start), close, needed)
    final = lax.while_loop(lambda state: ~state.done, iterate, first)
    # At a minimum the last Newton step doubles the digits, for nothing.
    point = jnp.where(final.converged, final.trial, final.point)
    return Minimum(point, final.local.value, final.converged, final.iterations, final.no_derivative)


def _first_state(start: Array, close: Array | bool, needed: Array | bool) -> _NewtonState:
    """Return a state with an infinite value, so that the first pass accepts the start as it would any better trial."""
    zeros = jnp.zeros_like(start)
    zero_matrix = jnp.zeros((len(start), len(start)), start.dtype)
    false = jnp.asarray(False)
    return _NewtonState(
        point=start,
        local=Local(jnp.asarray(jnp.inf, start.dtype), zeros, zero_matrix, zero_matrix, zeros[0]),
        trial=start,
        damping=jnp.asarray(5 * FIRST_DAMPING, start.dtype),
        iterations=jnp.int32(0),
        close=jnp.asarray(close),
        undamped=false,
        near=jnp.asarray(_NEAR, start.dtype),
        done=~jnp.asarray(needed),
        converged=false,
        no_derivative=false,
    )


def _is_short(step: Array, point: Array, rough_variances: Array, blur: Array | float) -> Array:
    """Return whether each entry of the step is negligible beside the point, or is under `blur` standard errors."""
    eps = jnp.finfo(point.dtype).eps
    errors = jnp.sqrt(rough_variances)
    reach = jnp.abs(point) + jnp.minimum(errors, 1)
    return ((jnp.abs(step) <= eps**0.3 * reach) | (jnp.abs(step) < blur * errors)).all()


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Return `jnp.where` of two pytrees, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def clip_to_bounds(point: Array, bounds: tuple[Array, Array] | None) -> Array:
    return point if bounds is None else jnp.clip(point, *bounds)


def is_better(value: Array, gradient: Array, before: Array, scale: Array, rounding: Array | float) -> Array:
    """Return whether a point's value and gradient are finite, and the value is no higher than `before`."""
    # Near the minimum the objective changes by less than its rounding error, and the gradient decides.
    slack = ROUNDING_MARGIN * (jnp.finfo(value.dtype).eps + rounding) * (value + scale)
    return (value <= before + slack) & jnp.isfinite(value + gradient.sum())


def free_of_bounds(point: Array, gradient: Array, bounds: tuple[Array, Array]) -> Array:
    """Return (k,) flags of the parameters that no bound holds back. One whose bounds meet is fixed."""
    low, high = bounds
    held_below = (point <= low) & (gradient > 0)
    held_above = (point >= high) & (gradient < 0)
    return (low < high) & ~(held_below | held_above)


def best_of(search: Callable[[Array], Minimum], starts: Array) -> tuple[Minimum, Minimum]:
    """Search from each row of `starts`. Return the lowest minimum, and all of them."""
    minima = map_rows(search, starts)
    # Among values that are equal to rounding, prefer one that converged.
    penalty = jnp.where(minima.converged, 1, 1 + jnp.finfo(starts.dtype).eps ** 0.5)
    best = jnp.argmin(jnp.where(jnp.isnan(minima.value), jnp.inf, minima.value * penalty))
    return jax.tree.map(lambda leaf: leaf[best], minima), minima


def _damped_step(local: Local, damping: Array, free: Array | None) -> tuple[Array, Array]:
    """Return the step, and whether the Hessian gave it. If that is not definite, the Gauss-Newton matrix does."""
    p = len(local.gradient)
    gradient = local.gradient if free is None else jnp.where(free, local.gradient, 0)
    ridge = jnp.diag(damping * diagonal(local.gauss_newton))

    def solve(curvature: Array) -> tuple[Array, Array]:
        matrix = curvature + ridge
        if free is not None:
            matrix = jnp.where(free[:, None] & free, matrix, jnp.eye(p))
        # Sweeping [[matrix, g], [g', 0]] leaves inv(matrix) g in the last row.
        border = jnp.pad(gradient, (0, 1))[:, None] * (jnp.arange(p + 1) == p)
        bordered = jnp.pad(matrix, (0, 1)) + border + border.T
        swept, pivots = sweep(bordered, 0, p, collinearity_floor(bordered))
        return -swept[p, :p], (pivots[:p] > 0).all()

    def in_turn(exact: Array, approximate: Array) -> tuple[Array, Array]:
        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            attempts, _, _ = state
            step, definite = solve(jnp.where(attempts == 0, exact, approximate))
            return attempts + 1, step, definite

        def is_unsolved(state: tuple[Array, Array, Array]) -> Array:
            attempts, _, definite = state
            return (attempts < 2) & ~definite

        start = (jnp.int32(0), jnp.zeros_like(gradient), jnp.asarray(False))
        attempts, step, definite = lax.while_loop(is_unsolved, attempt, start)
        return step, definite & (attempts == 1)

    def at_once(exact: Array, approximate: Array) -> tuple[Array, Array]:
        steps, definite = jax.vmap(solve)(jnp.stack([exact, approximate]))
        return jnp.where(definite[0], steps[0], steps[1]), definite[0]

    return by_platform(local.hessian, local.gauss_newton, cpu=in_turn, gpu=at_once)
