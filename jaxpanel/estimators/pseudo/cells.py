"""The equations of a pseudo panel, their sampling covariance, and GLS on them. Cohorts are the last axis.

A weight is (T, S) when the cells' errors are independent, and (T, T, S) when lags tie a cohort's together.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse, invert, rank_tolerance
from jaxpanel.core.algebra.sums import combine, divide, sum_axis
from jaxpanel.core.algebra.units.mapping import each_unit
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.core.results import Estimate, after_periods
from jaxpanel.core.sharing import shared
from jaxpanel.errors import InputError, check_choice

CellVariance = Literal["pooled", "cell"]

NO_VARIANCE = "A cell has no residual variance, as when it holds one person. Use variance=pooled, or wider cohorts."
NOT_IDENTIFIED = (
    "The cell means of the regressors are collinear with each other, or with the cohort effects or factors. "
    "Drop the terms that vary only by cohort or period, or use fewer effects."
)
TOO_FEW_CELLS = (
    "There are fewer non-empty cells than parameters. Use more cohorts or periods, or fewer effects or factors."
)


class Cells(NamedTuple):
    """y (T, S), x (K, T, S) and counts (T, S) of the usable cells, zero elsewhere.

    noise (k + 1, k + 1, P, S): the sampling covariance of each cell's means, lag periods included.
    proportional: the errors' variances are a common factor over the counts, whatever theta is.
    """

    y: Array
    x: Array
    counts: Array
    noise: Array
    lags: int
    proportional: bool

    @property
    def used(self) -> Array:
        return self.counts > 0


def checked(data: Any, name: str, variance: str) -> Cells:
    if not isinstance(data, PseudoPanel):
        raise InputError(
            f"{name} takes a PseudoPanel, not {type(data).__name__}. Build one with PseudoPanel.from_individuals."
        )
    if not data.names:
        raise InputError(f"{name} needs at least one regressor or lag. Add one.")
    check_choice("variance", variance, get_args(CellVariance))
    return _cells(data, variance)


@shared
def _cells(data: PseudoPanel, variance: str) -> Cells:
    p = data.y_lags
    periods = len(data.sizes)
    filled = data.sizes > 0
    spread = data.spread
    if variance == "pooled":
        spread = spread.sum((2, 3), keepdims=True) / filled.sum()
    windows = [slice(p - lag, periods - lag) for lag in range(p + 1)]
    used = jnp.stack([filled[window] for window in windows]).all(0)
    x = jnp.concatenate([*(data.outcome[None, window] for window in windows[1:]), data.regressors[:, p:]])
    return Cells(
        y=jnp.where(used, data.outcome[p:], 0),
        x=jnp.where(used, x, 0),
        counts=jnp.where(used, data.sizes[p:], 0),
        noise=divide(spread, data.sizes),
        lags=p,
        proportional=variance == "pooled" and not p,
    )


def error_covariance(cells: Cells, theta: Array) -> Array:
    """V(theta), the sampling covariance of y - x'theta: (4.1), banded within a cohort when there are lags."""
    p = cells.lags
    T = len(cells.y)
    current = jnp.concatenate([jnp.ones(1), -theta[p:]])
    if not p:
        return combine(current, combine(current, cells.noise))
    # loads[a, t, q]: how the mean of variable a in period q enters equation t.
    loads = current[:, None, None] * jnp.eye(T, T + p, p)
    loads = loads.at[0].add(-sum(theta[lag - 1] * jnp.eye(T, T + p, p - lag) for lag in range(1, p + 1)))
    return jnp.einsum("atq,abqs,buq->tus", loads, cells.noise, loads) * (cells.used[:, None] & cells.used)


def efficient_weight(cells: Cells, theta: Array) -> tuple[Array, Array]:
    """The inverse of V(theta) on the usable cells, and whether any of those has no variance."""
    covariance = error_covariance(cells, theta)
    if covariance.ndim == 2:
        weight = divide(1.0, covariance, covariance > rank_tolerance(covariance) * covariance.max())
        return weight, (cells.used & (weight == 0)).any()
    inverse = invert(covariance)
    return inverse.matrix, (cells.used & (inverse.pivots == 0)).any()


def weigh(weight: Array, values: Array) -> Array:
    """Each cohort's weight matrix times (..., T, S) values."""
    return weight * values if weight.ndim == 2 else sum_axis(weight * values[..., None, :, :], -2)


def inner(a: Array, b: Array) -> Array:
    """Sums over all cells: (p, T, S), (q, T, S) -> (p, q)."""
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def cohort_inverse(weighted_factors: Array, factors: Array) -> Array:
    """Each cohort's inv(F'WF), (L, L, S), from WF (L, T, S) and F (L, T)."""
    return invert(each_unit(lambda weighted: weighted @ factors.T)(weighted_factors)).matrix


def loadings(values: Array, weighted_factors: Array, inverse: Array) -> Array:
    """Each cohort's GLS coefficients of (p, T, S) values on the factors: (p, L, S)."""
    return each_unit(lambda cohort, weighted, inverse: cohort @ weighted.T @ inverse)(values, weighted_factors, inverse)


def explained(coefficients: Array, factors: Array) -> Array:
    """(p, L, S) loadings times (L, T) factors: (p, T, S)."""
    return each_unit(lambda cohort: cohort @ factors)(coefficients)


def spread_over_cohorts(weight: Array, factors: Array) -> Array:
    """WF, (L, T, S)."""
    return weigh(weight, jnp.broadcast_to(factors[..., None], (*factors.shape, weight.shape[-1])))


class Fit(NamedTuple):
    """coef; the inverse that is its covariance under the efficient weight; the weighted sum of squares;
    residuals (T, S); and how many of the period columns counted."""

    coef: Array
    inverse: Inverse
    objective: Array
    residuals: Array
    period_rank: Array | int


def gls(cells: Cells, weight: Array, factors: Array | None = None, period_loadings: Array | None = None) -> Fit:
    """GLS of y on x, on factors (L, T) with loadings by cohort, and on period effects times loadings (L, S)."""
    K, T, S = cells.x.shape
    columns = jnp.concatenate([cells.x, cells.y[None]])
    if period_loadings is not None:
        dummies = jnp.eye(T)[None, :, :, None] * period_loadings[:, None, None]
        columns = jnp.concatenate([columns, dummies.reshape(-1, T, S)])
    raw = jnp.sum(columns * weigh(weight, columns), (1, 2))

    # Partial out the factors, cohort by cohort, and then the period columns.
    if factors is not None:
        weighted = spread_over_cohorts(weight, factors)
        columns = columns - explained(loadings(columns, weighted, cohort_inverse(weighted, factors)), factors)
    tolerance = rank_tolerance(raw)
    nuisance = columns[K + 1 :]
    columns = columns[: K + 1]
    rank = jnp.int32(0)
    if period_loadings is not None:
        weighted = weigh(weight, nuisance)
        inverse = invert(inner(weighted, nuisance), 100 * tolerance * raw[K + 1 :])
        columns = columns - jnp.tensordot(inner(columns, weighted) @ inverse.matrix, nuisance, 1)
        rank = inverse.rank

    products = inner(weigh(weight, columns), columns)
    inverse = invert(products[:K, :K], tolerance**1.5 * raw[:K])
    coef = inverse.matrix @ products[:K, K]
    residuals = columns[K] - combine(coef, columns[:K])
    return Fit(coef, inverse, jnp.sum(residuals * weigh(weight, residuals)), residuals, rank)


def with_cells(result: Estimate, cells: Cells, residuals: Array) -> Estimate:
    """The estimate with its (T, S) residuals and its cells' counts. Its variance rests on the people within cells."""
    fit_stats = {
        "n_cells": Diagnostic("Cells", cells.used.sum()),
        "mean_cell_size": Diagnostic("Mean cell size", cells.counts.sum() / cells.used.sum()),
    }
    people_less_cells = cells.counts.sum() - cells.used.sum()
    result = replace(
        result, fit_stats=fit_stats, residuals=residuals.T, used=cells.used.T, clustered=False, df=people_less_cells
    )
    return after_periods(result, cells.lags)
