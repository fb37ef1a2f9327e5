"""The algebra of tests on instruments: whether they identify the endogenous terms, how strongly, and validly.

X is the m endogenous columns and Z the q outside instruments, both net of the exogenous columns. That changes no
statistic, and leaves out the exogenous columns' own moments, which for a dummy of one row or cluster have no variance.
Moments are those of the instruments once they are made orthonormal, so that Z'Z = I and Z'X is the first stage.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.linalg import invert, quadratic, rank_tolerance, whitener
from jaxpanel.core.algebra.regression import FEW_REGRESSORS, cross, project, regress, sandwich
from jaxpanel.core.algebra.sums import combine, sum_periods, total, unit_cross
from jaxpanel.core.algebra.xla import materialise, one_at_a_time
from jaxpanel.inference.covariance import Variance

# Up to this many, cross-products are quickest summed by unit first.
_FEW_PRODUCTS = 16
# A study traces its estimators on every call. JAX remembers what these parts trace to, and the program is the same.
_traced_once = partial(jax.jit, inline=True)


class FirstStage(NamedTuple):
    """X = Z Pi + V.

    Attributes:
        endogenous: X, (m, T, n).
        instruments: Z before it is made orthonormal, (q, T, n).
        basis: (q, q), which makes it so. A redundant instrument has a row of zeros.
        kept: (q,), true for the instruments that are not redundant.
        slopes: Pi, (q, m).
    """

    endogenous: Array
    instruments: Array
    basis: Array
    kept: Array
    slopes: Array

    @property
    def n_instruments(self) -> Array:
        return self.kept.sum()

    @property
    def n_spare(self) -> Array:
        """q - m + 1: the instruments that are left to one endogenous term when each of the others has taken one."""
        return self.n_instruments - len(self.endogenous) + 1

    def errors(self) -> Array:
        """Return V, (m, T, n)."""
        raw_slopes = self.slopes.T @ self.basis
        fitted = jnp.stack([combine(row, self.instruments) for row in raw_slopes])
        return self.endogenous - fitted


@_traced_once
def first_stage(endogenous: Array, outside: Array, exogenous: Array) -> FirstStage:
    """Fit X = Z Pi + V to columns of shape (., T, n), with zeros in absent rows. There may be no exogenous one."""
    instruments = outside
    if len(exogenous):
        endogenous = _net_of(exogenous, endogenous)
        instruments = _net_of(exogenous, outside)

    # Of an instrument that the exogenous columns reproduce, only rounding error is left.
    products = _products(instruments, instruments)
    is_new = jnp.diagonal(products) > rank_tolerance(products) * total(sum_periods(outside**2))
    basis, pivots = whitener(jnp.where(is_new[:, None] & is_new, products, 0))
    return FirstStage(
        endogenous=endogenous,
        instruments=instruments,
        basis=basis,
        kept=pivots > 0,
        slopes=basis @ _products(instruments, endogenous),
    )


class MomentSpread(NamedTuple):
    """How the moments Z'E vary, for p columns of errors E.

    Attributes:
        moment_cov: Their covariance, (p, q, p, q).
        error_cov: The errors' own, (p, p), beside which a moment's variance is judged to be zero.
    """

    moment_cov: Array
    error_cov: Array

    def times(self, factor: Any) -> "MomentSpread":
        return self._replace(moment_cov=self.moment_cov * factor)

    def combined(self, weights: Array) -> "MomentSpread":
        """Return the spread of the one column of errors E w."""
        moment_cov = jnp.einsum("a,aibj,b->ij", weights, self.moment_cov, weights)
        error_variance = weights @ self.error_cov @ weights
        return MomentSpread(moment_cov[None, :, None, :], error_variance[None, None])


def spread_of(stage: FirstStage, errors: Array, variance: Variance, rows: Any) -> MomentSpread:
    """Estimate the spread of Z'E from (p, T, n) errors in so many rows, with no small-sample factor."""
    p = len(errors)
    q = len(stage.instruments)
    error_cov = _products(errors, errors) / rows
    if variance.kind == "classical":
        identity = jnp.diag(stage.kept.astype(errors.dtype))
        return MomentSpread(jnp.einsum("ab,ij->aibj", error_cov, identity), error_cov)

    scores = (errors[:, None] * stage.instruments[None]).reshape(p * q, *errors.shape[1:])
    meat = variance.meat(sum_periods(scores), lambda: scores).reshape(p, q, p, q)
    return MomentSpread(jnp.einsum("ik,akbl,jl->aibj", stage.basis, meat, stage.basis), error_cov)


@_traced_once
def first_stage_f(stage: FirstStage, spread: MomentSpread) -> Array:
    """Return each endogenous term's Wald statistic of the instruments, over q, (m,). `spread` is that of Z'V."""
    single_terms = jnp.eye(len(stage.endogenous), dtype=stage.slopes.dtype)
    return jnp.stack([_wald(stage, spread, term) for term in single_terms]) / stage.n_instruments


@_traced_once
def conditional_f(stage: FirstStage, spread: MomentSpread) -> Array:
    """Sanderson and Windmeijer's (2016) F for each of several terms, (m,). `spread` is that of Z'V.

    With d from the 2SLS of x_j on the other endogenous terms, it is the Wald statistic of the instruments in a
    regression of x_j - X_others d, over q - m + 1. Under a robust variance it is what Stata's ivreg2 reports.
    """
    m = len(stage.endogenous)
    explained = stage.slopes.T @ stage.slopes
    statistics = []
    for j in range(m):
        others = np.delete(np.arange(m), j)
        d = invert(explained[np.ix_(others, others)]).matrix @ explained[others, j]
        statistics.append(_wald(stage, spread, jnp.insert(-d, j, 1)))
    return jnp.stack(statistics) / stage.n_spare


def effective_f(stage: FirstStage, spread: MomentSpread) -> Array:
    """Montiel Olea and Pflueger's (2013) F for one term: pi' Z'Z pi / trace(Var(pi) Z'Z). `spread` is that of Z'V."""
    noise = jnp.trace(spread.moment_cov[0, :, 0, :])
    return jnp.where(noise > _least_variance(spread), jnp.sum(stage.slopes**2) / noise, jnp.nan)


def rank_lm(stage: FirstStage, variance: Variance, rows: Any) -> Array:
    """Kleibergen and Paap's (2006) rk LM statistic for the hypothesis that Pi has rank m - 1; chi-squared(q - m + 1).

    With a the combination of X that Z explains least, it is the J statistic of the moments Z'X a, given that the other
    canonical combinations are estimated. The variance is taken under the hypothesis, so from X a and not from V a.
    Under the classical variance it is Anderson's statistic: the rows times the least squared canonical correlation.
    """
    combinations = _canonical_combinations(stage)
    weakest = combinations[:, 0]
    errors = combine(weakest, stage.endogenous)
    spread = spread_of(stage, errors[None], variance, rows)
    return _j(stage, spread, stage.slopes @ weakest, stage.slopes @ combinations[:, 1:])


def overidentification(stage: FirstStage, errors: Array, variance: Variance, rows: Any) -> Array:
    """Hansen's J from the (T, n) residuals of 2SLS, or Sargan's under the classical variance; chi-squared(q - m)."""
    moments = stage.basis @ total(sum_periods(errors * stage.instruments))
    return _j(stage, spread_of(stage, errors[None], variance, rows), moments, stage.slopes)


def _net_of(exogenous: Array, columns: Array) -> Array:
    """Return what least squares on the exogenous columns leaves of each of these columns."""
    if len(exogenous) > FEW_REGRESSORS:
        return columns - project(columns, exogenous)

    # With few, regressions from the units' moments are quicker than a projection.
    def residuals(column: Array) -> Array:
        return column - combine(regress(column, exogenous).coef, exogenous)

    return materialise(jax.vmap(residuals)(columns))


@_traced_once
def _canonical_combinations(stage: FirstStage) -> Array:
    """Return (m, m), whose columns combine X, in rising order of their canonical correlation with Z."""
    if len(stage.endogenous) == 1:
        return jnp.ones((1, 1), stage.slopes.dtype)
    to_orthonormal = whitener(_products(stage.endogenous, stage.endogenous)).matrix.T
    correlations = stage.slopes @ to_orthonormal
    return to_orthonormal @ _eigenvectors(lax.stop_gradient(correlations.T @ correlations))


@one_at_a_time
def _eigenvectors(matrix: Array) -> Array:
    return jnp.linalg.eigh(matrix)[1]


def _wald(stage: FirstStage, spread: MomentSpread, weights: Array) -> Array:
    """Return the Wald statistic for the hypothesis that the instruments explain nothing of X w."""
    return _standardised_square(stage, spread.combined(weights), stage.slopes @ weights)


@_traced_once
def _j(stage: FirstStage, spread: MomentSpread, moments: Array, slopes: Array) -> Array:
    """Return the least of (g - G b)' inv(S) (g - G b) over b, for moments g, (q,), and slopes G, (q, .).

    That is (M g)' pinv(M S M) (M g), where M projects off G. This form needs a variance only where b cannot reach.
    """
    if not slopes.shape[1]:
        return _standardised_square(stage, spread, moments)
    onto_slopes = sandwich(slopes, invert(slopes.T @ slopes).matrix)
    off_slopes = jnp.eye(len(slopes), dtype=slopes.dtype) - onto_slopes
    # M g is zero along G, so any variance may be put there, and the matrix then has an inverse.
    filled = sandwich(off_slopes, spread.moment_cov[0, :, 0, :]) + spread.error_cov[0, 0] * onto_slopes
    return _standardised_square(stage, spread._replace(moment_cov=filled[None, :, None, :]), off_slopes @ moments)


def _standardised_square(stage: FirstStage, spread: MomentSpread, moments: Array) -> Array:
    """Return g' inv(S) g, for the moments of one column of errors.

    It is NaN if a combination of them has no positive variance, as with more instruments than clusters, or two ways of
    clustering. Leaving some moments out instead would make it depend on the order of the instruments.
    """
    inverse = invert(spread.moment_cov[0, :, 0, :], _least_variance(spread))
    return jnp.where(inverse.rank == stage.n_instruments, quadratic(moments, inverse.matrix), jnp.nan)


def _least_variance(spread: MomentSpread) -> Array:
    """Return the variance below which a moment's is rounding error. Orthonormal instruments cost some digits."""
    return rank_tolerance(spread.error_cov) ** (2 / 3) * spread.error_cov[0, 0]


def _products(a: Array, b: Array) -> Array:
    """Return the sum over all rows of a b': (p, T, n), (q, T, n) -> (p, q)."""
    if len(a) * len(b) <= _FEW_PRODUCTS:
        return total(unit_cross(a, b))
    return cross(a, b)
