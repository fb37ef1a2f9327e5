"""What the static estimators share once each has transformed its data: the estimate with its diagnostics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.linalg import Inverse, invert
from jaxpanel.core.algebra.regression import COLLINEAR, ONE_UNIT, Regression, cross, sandwich
from jaxpanel.core.algebra.sums import apply, count, divide, total
from jaxpanel.core.columns import as_mask
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import positions
from jaxpanel.core.results import Estimate, TimeEffects, no_fault
from jaxpanel.estimators.shared.cluster_jackknife import jackknife_covariance
from jaxpanel.estimators.shared.instrument_tests import InstrumentTests, instrument_tests
from jaxpanel.estimators.shared.linear_sample import (
    LinearSample,
    counts_of,
    covariance,
    fitted_regressors,
    partial_leverages,
    residuals,
    solve,
)
from jaxpanel.inference.covariance import JACKKNIFE, Counts, Variance, bartlett

NO_DEGREES = "There are no more rows than parameters, so no variance can be estimated. Drop terms or add data."
MANY_EFFECTS = (
    "Many absorbed effects cut across the clusters. They shrink the residuals, so these standard errors are too "
    "small. Use vcov=stata, which allows for that, or cluster by something that holds them."
)
MANY_TRENDS = (
    "fixest's factor counts each unit's trend, though clustering allows for it already. With so few periods these "
    "standard errors are then too large. Use vcov=stata."
)
SLOW_REGRESSOR = (
    "A regressor drifts in common across units. With this many periods, Driscoll-Kraay standard errors are then too "
    "small. Add time_effects, which take the drift out."
)
# As shares of the rows.
_MOST_EFFECTS = 0.04
_MOST_TRENDS = 0.15
# As a share of the long-run variance.
_MOST_LONG_RUN = 0.02


def estimate(
    sample: LinearSample, endogenous: str | Sequence[str], variance: Variance, fit: Regression | None = None
) -> Estimate:
    """Fit the sample, unless `fit` already has, and report it."""
    if fit is None:
        fit = solve(sample, endogenous)
    errors = residuals(sample, fit)
    counts = counts_of(sample, fit)
    degrees = counts.rows - counts.k - sample.absorbed
    instrumented = positions(endogenous, sample.names)
    faults = {
        **sample.faults,
        ONE_UNIT: Variance().groups(sample.used) < 2,
        COLLINEAR: collinear(fit.bread, sample.dummies),
        NO_DEGREES: degrees < 1,
        **variance.faults(sample.used),
    }

    if variance.kind == JACKKNIFE:
        cov, jackknife_faults = jackknife_covariance(sample, instrumented, fit, errors, variance)
        faults |= jackknife_faults
    else:
        cov = covariance(fit, errors, lambda: fitted_regressors(sample, endogenous), counts, variance)

    tests = InstrumentTests({}, {}, {})
    pivots = fit.bread.pivots
    if instrumented:
        tests = instrument_tests(sample, instrumented, errors, variance.as_sandwich)
        # Instruments that explain too little do not make a regressor redundant.
        pivots = invert(cross(sample.x, sample.x), sample.floor).pivots

    return Estimate(
        fit.coef,
        cov,
        names=sample.names,
        stats=tests.stats,
        faults=faults,
        cautions={
            **variance.cautions(sample.used),
            **tests.cautions,
            MANY_EFFECTS: _many_effects(sample, counts, variance),
            MANY_TRENDS: _many_trends(sample, counts, variance),
            SLOW_REGRESSOR: _slow_regressor(sample, variance),
        },
        collinear=no_fault(sample.faults) & (pivots <= 0),
        fit_stats={
            **tests.fit_stats,
            **_r_squared(sample, errors, counts.rows, degrees),
            **variance.stats(sample.used),
        },
        residuals=(errors if sample.root is None else divide(errors, sample.root)).T,
        used=sample.used.T,
        clustered=variance.by_unit,
        variance=variance.label,
        missing_se=variance.missing_se,
        effective_clusters=_effective_clusters(sample, endogenous, fit, variance),
        df=variance.df(counts),
    )


def _r_squared(sample: LinearSample, errors: Array, rows: float | Array, degrees: Array) -> dict[str, Diagnostic]:
    rss = jnp.sum(errors**2)
    total_squares = sample.total_squares
    if total_squares is None:
        total_squares = centred_squares(sample.y, sample.row_scale)
    r2 = 1 - rss / total_squares
    has_constant = "const" in sample.names or bool(sample.per_unit or sample.further or sample.dummies)

    stats = goodness_of_fit(rss, degrees)
    stats["r2"] = Diagnostic("R-squared", r2)
    stats["r2_adjusted"] = Diagnostic("Adjusted R-squared", 1 - (1 - r2) * (rows - has_constant) / degrees)
    if sample.total_squares is not None:
        stats["r2_within"] = Diagnostic("Within R-squared", 1 - rss / jnp.sum(sample.y**2))
    return stats


def _effective_clusters(
    sample: LinearSample, endogenous: str | Sequence[str], fit: Regression, variance: Variance
) -> Array | None:
    """NaN for the period dummies, and for the intercept, which is still that of centred regressors."""
    if not variance.is_clustered:
        return None
    of_whole_units = all(len(way.codes) == 1 for way in variance.clusters)
    effective = variance.effective_clusters(partial_leverages(sample, endogenous, fit, of_whole_units))
    is_slope = np.array([name not in ("", "const") for name in sample.names])
    return jnp.where(is_slope, jnp.pad(effective, (sample.dummies, 0)), jnp.nan)


def _many_effects(sample: LinearSample, counts: Counts, variance: Variance) -> bool | Array:
    """Whether absorbed effects that cut across the clusters shrink the residuals by more than the variance allows."""
    if sample.root is None or not sample.further or variance.kind not in ("cluster", "plm"):
        return False
    most = counts.rows * _MOST_EFFECTS
    further = sample.absorbed - sample.per_unit * count(sample.used.any(0))
    # Finding out what is nested takes a pass over the rows.
    return lax.cond(
        further > most,
        lambda: jnp.asarray(counts.unnested(variance.clusters, False) > most),
        lambda: jnp.asarray(False),
    )


def _many_trends(sample: LinearSample, counts: Counts, variance: Variance) -> bool | Array:
    if variance.kind != "fixest" or sample.per_unit < 2:
        return False
    nested_trends = counts.unnested(variance.clusters, True) - counts.unnested(variance.clusters, False)
    return nested_trends > _MOST_TRENDS * counts.rows


def _slow_regressor(sample: LinearSample, variance: Variance) -> bool | Array:
    """Whether fitting a regressor that drifts in common takes a notable share of Driscoll-Kraay's long-run variance."""
    if variance.kind != DRISCOLL_KRAAY:
        return False
    x = sample.x[np.array([name not in ("", "const") for name in sample.names])]
    paths = divide(total(x), jnp.sqrt(count(as_mask(sample.used))))
    share = divide(jnp.diagonal(bartlett(paths, variance.bandwidth)), total(x**2).sum(-1))
    return (share > _MOST_LONG_RUN * variance.groups(sample.used)).any()


def centred_squares(values: Array, constant: Any) -> Array:
    """What a regression on `constant`, which is 1 or the root of the weight in each used row, leaves of the values."""
    constant = as_mask(constant).astype(values.dtype)
    return jnp.sum((values - constant * (jnp.sum(constant * values) / jnp.sum(constant**2))) ** 2)


def goodness_of_fit(rss: Array, degrees: Array) -> dict[str, Diagnostic]:
    return {
        "rss": Diagnostic("Residual sum of squares", rss),
        "df_residual": Diagnostic("Residual degrees of freedom", degrees, count=True),
    }


def variance_components(error: Array, unit: Array) -> dict[str, Diagnostic]:
    return {
        "sigma2_idiosyncratic": Diagnostic("Variance of the errors", error),
        "sigma2_unit": Diagnostic("Variance of the unit effects", unit),
    }


def collinear(bread: Inverse, dummies: int) -> Array:
    return ~(bread.pivots[dummies:] > 0).all()


def split_dummies(result: Estimate, dummies: int, T: int) -> Estimate:
    """Move the leading coefficients, the effects of the last `dummies` of T periods, into `time_effects`."""
    if not dummies:
        return result
    cov = result.cov[:dummies, :dummies]
    # A dummy that was left out as collinear has a variance of exactly zero.
    identified = (jnp.diagonal(cov) != 0).all()
    effective = result.effective_clusters
    return replace(
        result,
        coef=result.coef[dummies:],
        cov=result.cov[dummies:, dummies:],
        names=(result.names or ())[dummies:],
        collinear=result.collinear[dummies:],
        effective_clusters=None if effective is None else effective[dummies:],
        time_effects=TimeEffects(result.coef[:dummies], cov, periods=range(T - dummies, T), ok=identified),
    )


def with_usable_effect_errors(result: Estimate, variance: Variance) -> Estimate:
    """Without the time effects' covariance if it rests on sums by period: one period alone identifies each effect."""
    by_period = variance.kind == DRISCOLL_KRAAY or any(len(way.codes) > 1 for way in variance.clusters)
    if result.time_effects is None or not by_period:
        return result
    return replace(result, time_effects=replace(result.time_effects, cov=None))


def restore_intercept(result: Estimate, means: Array) -> Estimate:
    """Undo the centring at `means` of the regressors that follow `const`."""
    first = jnp.arange(len(result.coef))[:, None] == 0
    back = jnp.eye(len(result.coef)) - jnp.where(first, jnp.pad(means, (1, 0)), 0)
    return replace(result, coef=apply(back, result.coef), cov=sandwich(back, result.cov))
