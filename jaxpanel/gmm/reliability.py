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
from jaxpanel.gmm.steps import Found, Solution, lowest
from jaxpanel.inference.overidentification import j_test

_SHORT_STEP = 0.01


def efficient_weight_and_covariance(slopes: Array, meat: Array) -> tuple[Inverse, Inverse]:
    """inv(V), and inv(G' inv(V) G). Going through V's factor keeps the digits that the plain product would cancel."""
    root, pivots = whitener(meat)
    whitened = root @ slopes.T
    return Inverse(root.T @ root, pivots), invert(whitened.T @ whitened)


def one_step_covariance(slopes: Array, weight: Array, meat: Array) -> Array:
    """slopes: G', (k, q)."""
    return sandwich(invert(sandwich(slopes, weight)).matrix @ slopes @ weight, meat)


def windmeijer_covariance(problem: RowProblem, found: Found, slopes: Array) -> Array:
    """Windmeijer's (2005) V2 + D V2 + V2 D' + D V1 D'. D is the second step's response to the first's estimate."""
    solution = found.solution
    meat = problem.meat(solution.first)
    weight, information = efficient_weight_and_covariance(slopes, meat + solution.padding)
    gain = information.matrix @ slopes @ weight.matrix
    naive = information.matrix - found.excess
    pull = weight.matrix @ problem.sums(solution.point)
    changes = problem.derivatives.jacobian(lambda at: problem.meat_times(at, pull), solution.first)
    response = gain @ changes.T
    first = one_step_covariance(problem.slopes(solution.first), problem.first_weight, meat)
    return naive + response @ naive + naive @ response.T + sandwich(response, first)


def read_suspects(given: Any, q: int, k: int) -> np.ndarray:
    """(q,) flags, from positions among the moments."""
    places = np.atleast_1d(np.asarray(given))
    if places.dtype.kind not in "iu" or places.ndim > 1 or not ((-q <= places) & (places < q)).all():
        raise InputError(f"suspect lists positions among the moments, from 0 to {q - 1}, not {given!r}.")
    flags = np.isin(np.arange(q), places % q)
    if q - flags.sum() < k:
        raise InputError(
            f"Without the suspect moments {q - flags.sum()} are left, too few for {k} parameters. Suspect fewer."
        )
    return flags


def subset_test(problem: RowProblem, solution: Solution, suspect: np.ndarray, most_iterations: int) -> Diagnostic:
    """The least g'Wg, less that without the suspect moments (Eichenbaum, Hansen and Singleton 1988).

    One covariance serves both, so the difference is not negative. It is NaN if the others do not identify the model.
    """
    kept = np.stack([np.ones_like(suspect), ~suspect])
    meat = problem.meat(solution.first) + solution.padding
    held, point = lax.stop_gradient((problem, solution.point))

    def least(flags: Array) -> tuple[Array, Array]:
        weight = invert(jnp.where(flags[:, None] & flags, meat, 0))
        found = lowest(FixedWeight(held, lax.stop_gradient(weight.matrix)), point, most_iterations)
        return jnp.where(found.converged, quadratic(problem.sums(found.point), weight.matrix), jnp.nan), weight.rank

    (whole, rest), ranks = map_rows(least, jnp.asarray(kept))
    return j_test(jnp.maximum(whole - rest, 0), ranks[0] - ranks[1], "Test of the suspect moments", len(suspect))


def least_f(problem: RowProblem, point: Array, slopes: Array, weight: Array, information: Inverse) -> Array:
    """Over the parameters, the least ratio of signal to noise in the part of the Jacobian that tells it from the rest.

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
    return (1 / jnp.abs(lax.map(sampling_noise, directions) + lax.map(drift, errors).sum(0))).min()


def _unforeseen_changes(problem: RowProblem, point: Array, direction: Array) -> Array:
    """Each row's slope in this direction, (q, n). What the instruments predict of a residual's slope is no noise."""
    changes = problem.derivatives.along(problem.function, point, direction)
    if not problem.instruments:
        return changes
    pairs = zip(problem.instruments, changes, strict=True)
    return jnp.concatenate([z * (own - invert(gram(z)).matrix @ (z @ own) @ z) for z, own in pairs])
