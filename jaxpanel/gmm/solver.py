"""The GMM kernel: one step, two steps, iterated, or continuously updated (Hansen, Heaton and Yaron 1996)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.linalg import diagonal, invert, whitener
from jaxpanel.core.regression import sandwich
from jaxpanel.core.results import Estimate
from jaxpanel.core.xla import in_full_precision
from jaxpanel.errors import InputError, check_choice, check_count
from jaxpanel.gmm.minimise import Local, Minimum, best_of, minimise
from jaxpanel.gmm.parameters import read_parameters
from jaxpanel.inference.moments import moment_covariance
from jaxpanel.inference.overidentification import after_efficient_step, j_test

_STEPS = {"one_step": 1, "two_step": 2, "iterated": 500, "cue": 2}

NOT_FINITE = "The moments are not finite at any starting point. Check the data, or start from other values."
NOT_IDENTIFIED = (
    "The moments do not identify every parameter at the estimate. Add moments, drop a parameter, or start elsewhere."
)
NOT_CONVERGED = (
    "The search did not end at a minimum. Try other starting values, starts=20, bounds, or rescaled moments."
)
ON_BOUND = "{at_bound} of the parameters ended on a bound, where standard errors and J are not valid."
REDUNDANT = (
    "Only {moments_used} of the moments count. The others are left out of the weight: redundant, or more than the "
    "clusters can support."
)


class _Progress(NamedTuple):
    minimum: Minimum
    used: Array
    upcoming: Array
    steps: Array
    moving: Array


@in_full_precision
def solve(
    moments: Callable[[Any, Any], Array],
    data: Any,
    start: Any,
    *,
    method: str = "two_step",
    weight: str | None = None,
    clusters: Any = None,
    lags: int | None = None,
    periods: Any = None,
    center: bool = False,
    initial_weight: Any = None,
    bounds: Any = None,
    starts: Any = 1,
    names: Sequence[str] | None = None,
    max_iterations: int = 200,
) -> Estimate:
    """Minimise g'Wg, where g sums the rows of `moments(theta, data)`, of shape (n, q).

    `ok` is true only at a strict local minimum of the last step's objective. The covariance takes the
    moments' covariance at the estimate; J takes the weight that was minimised.

    Args:
        moments: The moment function.
        data: Whatever it takes.
        start: An array, or a dict; with a dict, theta can be read by name or position.
        method: one_step, two_step, iterated or cue.
        weight: robust, cluster, hac (Bartlett) or driscoll-kraay. For hac, rows are in time order, within `clusters`
            if given.
        clusters: A number per row, or two, (n, 2).
        lags: For hac and driscoll-kraay.
        periods: Each row's date: for driscoll-kraay, and for hac if there are gaps.
        center: Take the moments' mean out of their covariance. Redundant moments are left out of it.
        initial_weight: The first step's W; the identity by default.
        bounds: (low, high) for each parameter, None for no limit.
        starts: How many to try, or further points.
        names: The parameters', if `start` is an array.
        max_iterations: For each search.
    """
    check_choice("method", method, _STEPS)
    check_count("max_iterations", max_iterations)
    parameters = read_parameters(start, names, bounds, starts)
    k = parameters.starts.shape[1]

    def rows(theta: Array) -> Array:
        values = jnp.asarray(moments(parameters.present(theta), data), float)
        return values[:, None] if values.ndim == 1 else values

    shape = jax.eval_shape(rows, parameters.starts[0]).shape
    if len(shape) != 2 or not k <= shape[1] <= shape[0]:
        raise InputError(
            f"The moment function returned shape {shape}. It must be (n, q): a row per observation, not their "
            f"mean, and at least as many columns as the {k} parameters. Use jnp.stack(columns, axis=1)."
        )
    n, q = shape
    covariance = moment_covariance(n, weight, clusters, lags, periods, center)
    first_weight = jnp.eye(q) if initial_weight is None else jnp.asarray(initial_weight, float)
    if first_weight.shape != (q, q):
        raise InputError(f"initial_weight must be ({q}, {q}), one row and column per moment, not {first_weight.shape}.")

    def search(model: Callable[[Array], Local], previous: Array) -> Minimum:
        points = parameters.starts
        points = previous[None] if len(points) == 1 else jnp.concatenate([previous[None], points])
        return best_of(lambda point: minimise(model, point, parameters.bounds, most_iterations=max_iterations), points)[
            0
        ]

    def step(state: _Progress) -> _Progress:
        found = search(lambda theta: _fixed_weight(rows, state.upcoming, theta), state.minimum.point)
        meat = covariance(rows(found.point))
        change = jnp.abs(found.point - state.minimum.point)
        moving = (change > jnp.finfo(change.dtype).eps ** 0.6 * jnp.abs(found.point).max()).any() | (state.steps == 0)
        return _Progress(found, state.upcoming, invert(meat).matrix, state.steps + 1, moving)

    nothing = Minimum(parameters.starts[0], jnp.zeros(()), jnp.asarray(False), jnp.int32(0))
    begin = _Progress(nothing, first_weight, first_weight, jnp.int32(0), jnp.asarray(True))
    found, used, _, steps, moving = lax.while_loop(
        lambda state: state.moving & (state.steps < _STEPS[method]), step, begin
    )
    if method == "cue":
        found = search(lambda theta: _updated_weight(rows, covariance, theta), found.point)
    converged = found.converged & ~(moving & (method == "iterated"))

    values = rows(found.point)
    moment, slopes, meat = (
        values.sum(0),
        jax.jacfwd(lambda theta: rows(theta).sum(0))(found.point),
        covariance(values),
    )
    efficient = invert(meat)
    information = invert(slopes.T @ efficient.matrix @ slopes)
    cov, j = information.matrix, found.value
    if method == "one_step":
        cov = sandwich(invert(slopes.T @ used @ slopes).matrix @ slopes.T @ used, meat)
        j = after_efficient_step(moment, slopes, efficient.matrix, information.matrix)
    stats = {
        "converged": Diagnostic("Converged", converged),
        "moments_used": Diagnostic("Moments used", efficient.rank),
    }
    cautions = {}
    if q > k:
        stats["j"] = j_test(j, efficient.rank - k)
    if method == "iterated":
        stats["steps"] = Diagnostic("Steps", steps)
    if parameters.bounds is not None:
        at_bound = ((found.point <= parameters.bounds[0]) | (found.point >= parameters.bounds[1])).sum()
        stats["at_bound"], cautions[ON_BOUND] = Diagnostic("Parameters on a bound", at_bound), at_bound > 0
    cautions[REDUNDANT] = efficient.rank < q
    faults = {NOT_FINITE: ~jnp.isfinite(found.value), NOT_IDENTIFIED: information.singular, NOT_CONVERGED: ~converged}
    return Estimate(
        found.point, cov, names=parameters.names, stats=stats, faults=faults, cautions=cautions, clustered=False
    )


def _derivatives(function: Callable[[Array], tuple[Array, Array]], theta: Array) -> tuple[Array, Array, Array, Array]:
    """A vector function's value, first and second derivatives and extra output, in one forward-mode pass."""

    def value(point: Array) -> tuple[Array, tuple[Array, Array]]:
        vector, extra = function(point)
        return vector, (vector, extra)

    def slopes(point: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        first, (vector, extra) = jax.jacfwd(value, has_aux=True)(point)
        return first, (vector, first, extra)

    second, (vector, first, extra) = jax.jacfwd(slopes, has_aux=True)(theta)
    return vector, first, second, extra


def _local(residual: Array, first: Array, second: Array, weight: Array, scale: Array) -> Local:
    pull, gauss_newton = weight @ residual, first.T @ weight @ first
    return Local(residual @ pull, pull @ first, gauss_newton + jnp.tensordot(pull, second, 1), gauss_newton, scale)


def _fixed_weight(rows: Callable[[Array], Array], weight: Array, theta: Array) -> Local:
    def summed(point: Array) -> tuple[Array, Array]:
        values = rows(point)
        return values.sum(0), (values**2).sum(0)

    moment, first, second, squares = _derivatives(summed, theta)
    # The least noisy moment sets the scale, so that a noisy one cannot hide the others' errors.
    noise = squares * diagonal(weight)
    smallest = jnp.where(noise > 0, noise, jnp.inf).min()
    return _local(moment, first, second, weight, jnp.where(jnp.isfinite(smallest), smallest, 0))


def _updated_weight(rows: Callable[[Array], Array], covariance: Callable[[Array], Array], theta: Array) -> Local:
    def whitened(point: Array) -> tuple[Array, Array]:
        values = rows(point)
        return whitener(covariance(values)).matrix @ values.sum(0), jnp.ones(())

    residual, first, second, scale = _derivatives(whitened, theta)
    return _local(residual, first, second, jnp.eye(len(residual)), scale)
