"""The factor model with the loadings profiled out: min over theta, F and Lambda of e'inv(V)e.

It needs no normalisation of F, so it does not depend on the order of the periods.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxpanel.core.algebra.sums import combine, divide, sum_axis
from jaxpanel.core.algebra.xla import map_rows, repeat
from jaxpanel.estimators.pseudo import cells as pseudo
from jaxpanel.estimators.pseudo.cells import Cells
from jaxpanel.estimators.pseudo.linear import by_counts
from jaxpanel.gmm.minimise import Local, Minimum, best_of, minimise
from jaxpanel.gmm.parameters import spread_points


class FactorFit(NamedTuple):
    """theta with its covariance; J; residuals (T, S); the last step's minima from every start; its weight;
    faults by cause; and for two steps with one factor, the Wald statistic of a constant factor."""

    coef: Array
    cov: Array
    j: Array
    residuals: Array
    minima: Minimum
    converged: Array
    weight: Array
    faults: dict[str, Array]
    wald: Array | None = None


def fit_profile(cells: Cells, L: int, starts: int) -> FactorFit:
    K = len(cells.x)
    points = starting_points(cells, L, starts)

    def search(weight: Array, points: Array) -> tuple[Minimum, Minimum]:
        def retract(point: Array) -> Array:
            return jnp.concatenate([point[:K], _orthonormal(point[K:].reshape(L, -1) * cells.used.any(1)).ravel()])

        return best_of(
            lambda start: minimise(lambda point: _local(cells, weight, point), start, retract=retract), points
        )

    best, minima = search(cells.counts, points)
    weight, no_variance = pseudo.efficient_weight(cells, best.point[:K])
    if cells.proportional:
        rescale = weight.sum() / cells.counts.sum()
        j = best.value * rescale
        minima = minima._replace(value=minima.value * rescale)
    else:
        best, minima = search(weight, jnp.concatenate([best.point[None], points]))
        j = best.value

    theta = best.point[:K]
    factors = best.point[K:].reshape(L, -1)
    weighted = pseudo.spread_over_cohorts(weight, factors)
    gaps = (cells.y - combine(theta, cells.x))[None]
    loadings = pseudo.loadings(gaps, weighted, pseudo.cohort_inverse(weighted, factors))
    inverse = pseudo.gls(cells, weight, factors, loadings[0]).inverse
    faults = {pseudo.NO_VARIANCE: no_variance, pseudo.NOT_IDENTIFIED: inverse.singular}
    residuals = (gaps - pseudo.explained(loadings, factors))[0]
    return FactorFit(theta, inverse.matrix, j, residuals, minima, best.converged, weight, faults)


def starting_points(cells: Cells, L: int, count: int) -> Array:
    """Rows (theta, F). F is the leading factors of GMMl1's and GMMl0's residuals, then (1, t, ...), then random."""
    T = len(cells.y)
    powers = jnp.asarray(np.vander(np.linspace(-1, 1, T), L, increasing=True).T)
    thetas = jnp.stack([by_counts(cells, effects).coef for effects in (1, 0)])

    def leading(theta: Array) -> Array:
        gaps = cells.y - combine(theta, cells.x)
        products = gaps @ gaps.T
        return repeat(0, 8, lambda _, factors: _orthonormal(factors @ products), powers + 0.1)

    random = special.ndtri(spread_points(max(count - 3, 0), L * T)).reshape(-1, L, T)
    factors = jnp.concatenate([map_rows(leading, thetas), powers[None], jnp.asarray(random)])[:count]
    return jnp.concatenate([thetas[(np.arange(count) == 1).astype(int)], factors.reshape(count, -1)], axis=1)


def _orthonormal(factors: Array) -> Array:
    rows: list[Array] = []
    for row in factors:
        for earlier in rows:
            row = row - jnp.sum(row * earlier) * earlier
        rows.append(row * jnp.sqrt(divide(1.0, jnp.sum(row * row))))
    return jnp.stack(rows)


def _local(cells: Cells, weight: Array, point: Array) -> Local:
    """The profiled objective, with its exact Hessian along the directions that change the span of F."""
    K, T, S = cells.x.shape
    theta = point[:K]
    factors = point[K:].reshape(-1, T)
    L = len(factors)
    weighted = pseudo.spread_over_cohorts(weight, factors)
    inverse = pseudo.cohort_inverse(weighted, factors)
    gaps = (cells.y - combine(theta, cells.x))[None]
    loadings = pseudo.loadings(gaps, weighted, inverse)
    errors = (gaps - pseudo.explained(loadings, factors))[0]
    pulls = pseudo.weigh(weight, errors)

    # A step within the span of F changes nothing, and nor does one in a period without cells.
    idle = factors.T @ factors + jnp.diag(~cells.used.any(1))
    moves = jnp.eye(T) - idle
    slopes = jnp.concatenate([cells.x, (loadings[0][:, None, None] * moves[None, :, :, None]).reshape(-1, T, S)])
    # Per cohort, (p, L, S): the loadings' cross-derivative, without and with the residuals' part.
    coupling = sum_axis(slopes[:, None] * weighted[None], 2)
    through_errors = (jnp.eye(L)[:, None, :, None] * pulls[None, :, None]).reshape(-1, L, S)
    couplings = jnp.stack([coupling - jnp.pad(through_errors, ((K, 0), (0, 0), (0, 0))), coupling])
    solved = sum_axis(inverse * couplings[:, :, None], 3)
    absorbed = jnp.einsum("apc,aqc->apq", couplings.reshape(2, len(slopes), -1), solved.reshape(2, len(slopes), -1))
    direct = pseudo.inner(pseudo.weigh(weight, slopes), slopes)
    stiffness = jnp.trace(direct[K:, K:]) / (L * T)
    direct += jnp.pad(jnp.kron(jnp.eye(L), idle) * stiffness, (K, 0))
    value = jnp.sum(errors * pulls)
    scale = 1e-6 * jnp.sum(gaps[0] * pseudo.weigh(weight, gaps[0]))
    return Local(value, -pseudo.inner(slopes, pulls[None])[:, 0], direct - absorbed[0], direct - absorbed[1], scale)
