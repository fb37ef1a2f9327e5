"""What the static estimators share once each has transformed its data: the estimate with its diagnostics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.columns import as_mask
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.linalg import Inverse, invert
from jaxpanel.core.panel import positions
from jaxpanel.core.regression import COLLINEAR, ONE_UNIT, Regression, cross, sandwich
from jaxpanel.core.results import Estimate, TimeEffects, no_fault
from jaxpanel.core.sums import apply, count, divide, total
from jaxpanel.estimators.instrument_tests import InstrumentTests, instrument_tests
from jaxpanel.estimators.linear_sample import Sample, counts_of, covariance, fitted_regressors, residuals, solve
from jaxpanel.inference.covariance import Counts, Variance, bartlett

NO_DEGREES = "There are no more rows than parameters, so no variance can be estimated. Drop terms or add data."
MANY_EFFECTS = (
    "Many absorbed effects cut across the clusters. They shrink the residuals, so these standard errors are too "
    "small. Use vcov=fixest, which allows for that, or cluster by something that holds them."
)
SLOW_REGRESSOR = (
    "A regressor drifts in common across units. With this many periods, Driscoll-Kraay standard errors are then too "
    "small. Add time_effects, which take the drift out."
)
_MOST_EFFECTS, _MOST_LONG_RUN = 0.04, 0.02


def estimate(
    sample: Sample, endogenous: str | Sequence[str], variance: Variance, fit: Regression | None = None
) -> Estimate:
    """Fit the sample, unless `fit` already has, and report it."""
    fit = solve(sample, endogenous) if fit is None else fit
    errors, counts, used = residuals(sample, fit), counts_of(sample, fit), sample.used
    degrees, rss = counts.rows - counts.k - sample.absorbed, jnp.sum(errors**2)
    faults = {
        **sample.faults,
        ONE_UNIT: Variance().groups(used) < 2,
        COLLINEAR: collinear(fit.bread, sample.dummies),
        NO_DEGREES: degrees < 1,
        **variance.faults(used),
    }
    chosen = positions(endogenous, sample.names)
    cov, repairs = variance.repaired(
        covariance(fit, errors, lambda: fitted_regressors(sample, endogenous), counts, variance)
    )
    squares = sample.total_squares
    r2 = 1 - rss / (
        centred_squares(sample.y, used if sample.root is None else sample.root) if squares is None else squares
    )
    constant = "const" in sample.names or bool(sample.per_unit or sample.further or sample.dummies)
    tests = instrument_tests(sample, chosen, errors, variance) if chosen else InstrumentTests({}, {}, {})
    return Estimate(
        fit.coef,
        cov,
        names=sample.names,
        stats=tests.stats,
        faults=faults,
        cautions={
            **variance.cautions(used),
            **repairs,
            **tests.cautions,
            MANY_EFFECTS: _many_effects(sample, counts, variance),
            SLOW_REGRESSOR: _slow_regressor(sample, variance),
        },
        # Instruments that explain too little do not make a regressor redundant.
        collinear=no_fault(sample.faults)
        & ((invert(cross(sample.x, sample.x), sample.floor) if chosen else fit.bread).pivots <= 0),
        fit_stats={
            **tests.fit_stats,
            **goodness_of_fit(rss, degrees),
            "r2": Diagnostic("R-squared", r2),
            "r2_adjusted": Diagnostic("Adjusted R-squared", 1 - (1 - r2) * (counts.rows - constant) / degrees),
            **(
                {"r2_within": Diagnostic("Within R-squared", 1 - rss / jnp.sum(sample.y**2))}
                if squares is not None
                else {}
            ),
            **variance.stats(used),
        },
        residuals=(errors if sample.root is None else divide(errors, sample.root)).T,
        used=used.T,
        clustered=variance.by_unit,
        variance=variance.label,
        df=variance.df(counts),
    )


def _many_effects(sample: Sample, counts: Counts, variance: Variance) -> Any:
    """Whether absorbed effects that cut across the clusters shrink the residuals by more than the variance allows."""
    if sample.root is None or not sample.further or variance.kind not in ("cluster", "plm"):
        return False
    most = counts.rows * _MOST_EFFECTS
    further = sample.absorbed - sample.per_unit * count(sample.used.any(0))
    # Finding out what is nested takes a pass over the rows.
    return lax.cond(further > most, lambda: counts.unnested(variance.clusters) > most, lambda: jnp.asarray(False))


def _slow_regressor(sample: Sample, variance: Variance) -> Any:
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
    effects = TimeEffects(result.coef[:dummies], cov, periods=range(T - dummies, T), ok=(jnp.diagonal(cov) > 0).all())
    names = (result.names or ())[dummies:]
    coef, cov, flags = result.coef[dummies:], result.cov[dummies:, dummies:], result.collinear[dummies:]
    return replace(result, coef=coef, cov=cov, names=names, collinear=flags, time_effects=effects)


def restore_intercept(result: Estimate, means: Array) -> Estimate:
    """Undo the centring at `means` of the regressors that follow `const`."""
    first = jnp.arange(len(result.coef))[:, None] == 0
    back = jnp.eye(len(result.coef)) - jnp.where(first, jnp.pad(means, (1, 0)), 0)
    return replace(result, coef=apply(back, result.coef), cov=sandwich(back, result.cov))
