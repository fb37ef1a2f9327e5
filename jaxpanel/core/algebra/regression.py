"""Pooled least squares and instrumental variables, with sandwiches clustered by unit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse, invert, invert_general
from jaxpanel.core.algebra.sums import apply, combine, gram, sum_periods, total, unit_cross
from jaxpanel.core.algebra.xla import materialise

# Up to this many regressors, per-unit moments beat a second pass over the data for the residuals.
FEW_REGRESSORS = 3

COLLINEAR = (
    "The regressors are collinear once the estimator has transformed them, or the instruments do not "
    "explain them. Drop or combine terms."
)
ONE_UNIT = "Fewer than two units have enough rows for this estimator. Use more units or more periods."


class Regression(NamedTuple):
    """The solution b of sum_i Z_i'(y_i - X_i b) = 0.

    Attributes:
        coef: b, (k,).
        bread: The inverse of the sum of Z_i'X_i.
        scores: Each unit's Z_i'u_i, (k, n).
        by_unit: Each unit's Z_i'X_i, (k, k, n), if the regression was solved from those.
    """

    coef: Array
    bread: Inverse
    scores: Array
    by_unit: Array | None = None

    @property
    def influence(self) -> Array:
        """Each unit's share of the estimation error, (k, n)."""
        return apply(self.bread.matrix, self.scores)

    @property
    def cov(self) -> Array:
        """The sandwich clustered by unit, with no small-sample factor."""
        return sandwich(self.bread.matrix, gram(self.scores))


def sandwich(bread: Array, meat: Array) -> Array:
    """Return B M B', for a symmetric M."""
    return apply(bread, apply(bread, meat).T)


def regress_moments(zx: Array, zy: Array, floor: Any = 0.0, symmetric: bool = True) -> Regression:
    """Solve sum(Z_i'y_i - Z_i'X_i b) = 0 from per-unit moments: zx (k, k, n), zy (k, n)."""
    bread = invert(total(zx), floor) if symmetric else invert_general(total(zx))
    coef = materialise(apply(bread.matrix, total(zy)))
    return Regression(coef, bread, materialise(zy - apply(zx, coef)), zx)


def regress(y: Array, x: Array, z: Array | None = None, floor: Any = 0.0, symmetric: bool = True) -> Regression:
    """Regress y (T, n) on x (k, T, n), with as many instruments z; rows that are absent hold zeros.

    `symmetric` says that z'x is, as it is when z is x or x's first-stage fit. `floor` (k,) is the sum
    of squares below which a column counts as absorbed.
    """
    z = x if z is None else z
    if x.shape[0] <= FEW_REGRESSORS:
        return regress_moments(unit_cross(z, x), sum_periods(z * y), floor, symmetric)
    bread = invert(cross(z, x), floor) if symmetric else invert_general(cross(z, x))
    coef = apply(bread.matrix, cross(z, y[None])[:, 0])
    return Regression(coef, bread, sum_periods(z * materialise(y - combine(coef, x))))


def cross(a: Array, b: Array) -> Array:
    """Return the sum over all rows of a b': (p, T, n), (q, T, n) -> (p, q)."""
    return gram(a.reshape(a.shape[0], -1), b.reshape(b.shape[0], -1))


def project(x: Array, z: Array, floor: Any = 0.0) -> Array:
    """Return the fit of x (k, T, n) on the span of z (q, T, n)."""
    squares = cross(z, z)
    products = cross(z, x)
    inverse = invert(squares, floor).matrix
    slopes = inverse @ products
    # The second stage would magnify an inverse's error by its own condition number. One correction removes it.
    slopes += inverse @ (products - squares @ slopes)
    return materialise(apply(slopes.T, z.reshape(z.shape[0], -1)).reshape(x.shape))


class Average(NamedTuple):
    """A mean of the units' slopes.

    Attributes:
        coef: The mean, (k,).
        cov: Its covariance, (k, k).
        deviations: (k, n), from which `cov` is made.
        influence: (k, n), from which a clustered covariance is made.
    """

    coef: Array
    cov: Array
    deviations: Array
    influence: Array


def mean_group(slopes: Array, kept: Array, trimming: Any = None, weights: Array | None = None) -> Average:
    """Average (k, n) slopes over the kept units: Pesaran and Yang's (4.13), or (2.6) without trimming.

    trimming: its (n,) weights and their sum. weights: the user's, with mean 1 over the kept units.
    """
    n = total(kept.astype(slopes.dtype))
    shrink: Array | float = 1.0
    weight_sum = n
    terms = slopes
    if trimming is not None:
        shrink, weight_sum = trimming[:2]
        terms = shrink * slopes
    if weights is not None:
        kept = kept & (weights > 0)
        n = total(kept.astype(slopes.dtype))
        weight_sum = total(weights * shrink)

    def weighted(values: Array) -> Array:
        return jnp.where(kept, values if weights is None else weights * values, 0)

    coef = materialise(total(weighted(terms)) / weight_sum)
    deviations = weighted(terms - coef[:, None])
    scale = n / ((n - 1) * weight_sum**2)
    influence = weighted(shrink * (slopes - coef[:, None])) * jnp.sqrt(scale)
    return Average(coef, gram(deviations) * scale, deviations, influence)
