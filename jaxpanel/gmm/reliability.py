"""After a GMM estimate: a better variance, a test of some moments, and a gauge of how well it is identified."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.linalg import Inverse, diagonal, invert, quadratic, whitener
from jaxpanel.core.algebra.regression import sandwich
from jaxpanel.core.algebra.sums import gram
from jaxpanel.core.algebra.xla import map_rows
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.errors import InputError
from jaxpanel.gmm.objectives import FixedWeight
from jaxpanel.gmm.problem import RowProblem
from jaxpanel.gmm.steps import GmmSolution, SearchResult, lowest
from jaxpanel.inference.overidentification import j_test

_SHORT_STEP = 0.01


def efficient_weight_and_covariance(slopes: Array, meat: Array) -> tuple[Inverse, Inverse]:
    """Return inv(V) and inv(G' inv(V) G), for `slopes` G' and `meat` V.

    Going through V's factor keeps the digits that the plain product would cancel.
    """
    root, pivots = whitener(meat)
    whitened = root @ slopes.T
    return Inverse(root.T @ root, pivots), invert(whitened.T @ whitened)


def one_step_covariance(slopes: Array, weight: Array, meat: Array) -> Array:
    """Return inv(G'WG) G'WVWG inv(G'WG), for `slopes` G', (k, q), `weight` W and `meat` V."""
    return sandwich(invert(sandwich(slopes, weight)).matrix @ slopes @ weight, meat)


def windmeijer_covariance(problem: RowProblem, result: SearchResult, slopes: Array) -> Array:
    """Return Windmeijer's (2005) V2 + D V2 + V2 D' + D V1 D'.

    V1 and V2 are the two steps' usual covariances, and D is the second step's response to the first's estimate.
    """
    solution = result.solution
    meat = problem.meat(solution.first)
    weight, information = efficient_weight_and_covariance(slopes, meat + solution.padding)
    gain = information.matrix @ slopes @ weight.matrix
    v2 = information.matrix - result.excess
    weighted_moment = weight.matrix @ problem.sums(solution.point)
    changes = problem.derivatives.jacobian(lambda at: problem.meat_times(at, weighted_moment), solution.first)
    response = gain @ changes.T
    v1 = one_step_covariance(problem.slopes(solution.first), problem.first_weight, meat)
    return v2 + response @ v2 + v2 @ response.T + sandwich(response, v1)


def read_suspects(suspect: Any, q: int, k: int) -> np.ndarray:
    """Return (q,) flags, from positions among the moments."""
    places = np.atleast_1d(np.asarray(suspect))
    if places.dtype.kind not in "iu" or places.ndim > 1 or not ((-q <= places) & (places < q)).all():
        raise InputError(f"suspect lists positions among the moments, from 0 to {q - 1}, not {suspect!r}.")
    flags = np.isin(np.arange(q), places % q)
    if q - flags.sum() < k:
        raise InputError(
            f"Without the suspect moments {q - flags.sum()} are left, too few for {k} parameters. Suspect fewer."
        )
    return flags


def subset_test(problem: RowProblem, solution: GmmSolution, suspect: np.ndarray, most_iterations: int) -> Diagnostic:
    """Return the least g'Wg, less that without the suspect moments (Eichenbaum, Hansen and Singleton 1988).

    One covariance serves both, so the difference is not negative. It is NaN if the others do not identify the model.
    """
    kept = np.stack([np.ones_like(suspect), ~suspect])
    meat = problem.meat(solution.first) + solution.padding
    constant_problem = lax.stop_gradient(problem)
    start = lax.stop_gradient(solution.point)

    def least_value_and_rank(flags: Array) -> tuple[Array, Array]:
        weight = invert(jnp.where(flags[:, None] & flags, meat, 0))
        minimum = lowest(FixedWeight(constant_problem, lax.stop_gradient(weight.matrix)), start, most_iterations)
        value = quadratic(problem.sums(minimum.point), weight.matrix)
        return jnp.where(minimum.converged, value, jnp.nan), weight.rank

    values, ranks = map_rows(least_value_and_rank, jnp.asarray(kept))
    with_all, without_suspects = values
    statistic = jnp.maximum(with_all - without_suspects, 0)
    return j_test(statistic, ranks[0] - ranks[1], "Test of the suspect moments", len(suspect))


def least_f(problem: RowProblem, point: Array, slopes: Array, weight: Array, information: Inverse) -> Array:
    """Return the least, over the parameters, of a ratio of signal to noise in the Jacobian.

    A parameter's signal is the part of the Jacobian that tells it from the other parameters.

    The noise is the sample's, and what the error in the estimate adds, as when b exp(c x) has a b near zero. With one
    linear regressor and homoskedastic errors, this tends to the first stage's F.
    """
    bread = information.matrix
    unexplained = weight - sandwich(weight @ slopes.T, bread)
    # Scaled so that each one's signal is 1.
    if problem.basis is None:
        directions = bread / jnp.sqrt(diagonal(bread))[:, None]
    else:
        directions = problem.basis.matrix @ bread / jnp.sqrt(diagonal(problem.basis.covariance(bread)))[:, None]

    def sampling_noise(direction: Array) -> Array:
        changes = _unforeseen_changes(problem, point, direction)
        noise = problem.covariance(changes - changes.mean(-1, keepdims=True))
        return jnp.sum(unexplained * noise) + quadratic(weight @ slopes.T @ direction, noise)

    def drift(error: Array) -> Array:
        changes = directions @ (problem.slopes(point + _SHORT_STEP * error) - slopes) / _SHORT_STEP
        # Past a bound the moments may not exist.
        return jnp.nan_to_num(diagonal(sandwich(changes, weight)))

    errors = whitener(sandwich(slopes, weight)).matrix
    noise = lax.map(sampling_noise, directions) + lax.map(drift, errors).sum(0)
    return (1 / jnp.abs(noise)).min()


def _unforeseen_changes(problem: RowProblem, point: Array, direction: Array) -> Array:
    """Return each row's slope in this direction, (q, n), less what the instruments predict of a residual's slope."""
    changes = problem.derivatives.along(problem.function, point, direction)
    if not problem.instruments:
        return changes
    by_equation = []
    for z, slope in zip(problem.instruments, changes, strict=True):
        predicted = invert(gram(z)).matrix @ (z @ slope) @ z
        by_equation.append(z * (slope - predicted))
    return jnp.concatenate(by_equation)
