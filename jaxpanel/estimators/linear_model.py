"""What the static estimators share once each has transformed its data: 2SLS, variances and diagnostics."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.linalg import Inverse, invert, quadratic
from jaxpanel.core.panel import positions
from jaxpanel.core.regression import COLLINEAR, ONE_UNIT, Regression, cross, project, regress, sandwich
from jaxpanel.core.results import Estimate, chi2_p_value, no_fault
from jaxpanel.core.sums import apply, combine, count, gram, sum_periods
from jaxpanel.errors import InputError, check_choice, counted
from jaxpanel.estimators.time_effects import effects_estimate

VARIANCES = ("cluster", "classical", "plm", "stata", "fixest")
NO_DEGREES = "There are no more rows than parameters, so no variance can be estimated. Drop terms or add data."


class Sample(NamedTuple):
    """Transformed data, with zeros outside `used`, (T, n).

    outside: (q, T, n) instruments or None. floor: (k,), see `regress`. absorbed: how many effects the
    transformation removed. unnested: those of them that Stata and fixest count when clustering by unit.
    dummies: how many leading columns are period dummies, which may be collinear without harm.
    """

    y: Array
    x: Array
    outside: Array | None
    names: tuple[str, ...]
    used: Array
    floor: Any = 0.0
    absorbed: Any = 0
    unnested: Any = 0
    dummies: int = 0


def endogenous_positions(names: Sequence[str], endogenous: str | Sequence[str], outside: Array | None) -> list[int]:
    chosen = positions(endogenous, names)
    supplied = 0 if outside is None else outside.shape[0]
    if len(chosen) > supplied:
        raise InputError(
            f"The model has {counted(len(chosen), 'endogenous regressor')} but "
            f"{counted(supplied, 'outside instrument')}. Supply at least one instrument for each."
        )
    return chosen


def solve(sample: Sample, endogenous: str | Sequence[str]) -> Regression:
    """Least squares, or two-stage least squares if any regressor is endogenous."""
    chosen = endogenous_positions(sample.names, endogenous, sample.outside)
    fitted = project(sample.x, _instruments(sample, chosen)) if chosen else None
    return regress(sample.y, sample.x, fitted, sample.floor)


def residuals(sample: Sample, fit: Regression) -> Array:
    return sample.y - combine(fit.coef, sample.x)


def covariance(sample: Sample, fit: Regression, vcov: str) -> Array:
    check_choice("vcov", vcov, VARIANCES)
    if vcov == "cluster":
        return fit.cov
    units, rows = _sizes(sample)
    k = fit.bread.rank
    if vcov == "classical":
        return fit.bread.matrix * jnp.sum(residuals(sample, fit) ** 2) / (rows - k - sample.absorbed)
    counted_terms = k if vcov == "plm" else k + sample.unnested
    return fit.cov * (units / (units - 1) * (rows - 1) / (rows - counted_terms))


def estimate(sample: Sample, endogenous: str | Sequence[str], vcov: str, fit: Regression | None = None) -> Estimate:
    """Fit the sample, unless `fit` already has, and report it."""
    fit = solve(sample, endogenous) if fit is None else fit
    errors, (units, rows) = residuals(sample, fit), _sizes(sample)
    degrees = rows - fit.bread.rank - sample.absorbed
    faults = {ONE_UNIT: units < 2, COLLINEAR: collinear(fit.bread, sample.dummies), NO_DEGREES: degrees < 1}
    chosen = positions(endogenous, sample.names)
    return Estimate(
        fit.coef,
        covariance(sample, fit, vcov),
        names=sample.names,
        stats=_instrument_tests(sample, chosen, errors, vcov) if chosen else {},
        ok=no_fault(faults),
        faults=faults,
        details={
            "residuals": errors,
            "used": sample.used,
            "stats": {"rss": jnp.sum(errors**2), "df_residual": degrees},
        },
    )


def collinear(bread: Inverse, dummies: int) -> Array:
    return ~(bread.pivots[dummies:] > 0).all()


def split_dummies(result: Estimate, dummies: int, first: int) -> Estimate:
    """Move the leading coefficients, the effects of periods `first`, ..., into `time_effects`."""
    if not dummies:
        return result
    cov = result.cov[:dummies, :dummies]
    effects = effects_estimate(result.coef[:dummies], cov, (jnp.diagonal(cov) > 0).all(), first)
    names = (result.names or ())[dummies:]
    return replace(
        result, coef=result.coef[dummies:], cov=result.cov[dummies:, dummies:], names=names, time_effects=effects
    )


def period_dummies(T: int, n: int, skipped: int) -> Array:
    """Indicators of all periods but the first `skipped`: (T - skipped, T, n)."""
    return jnp.broadcast_to(jnp.eye(T)[skipped:, :, None], (T - skipped, T, n))


def restore_intercept(result: Estimate, means: Array) -> Estimate:
    """Undo the centring at `means` of the regressors that follow `const`."""
    first = jnp.arange(len(result.coef))[:, None] == 0
    back = jnp.eye(len(result.coef)) - jnp.where(first, jnp.pad(means, (1, 0)), 0)
    return replace(result, coef=apply(back, result.coef), cov=sandwich(back, result.cov))


def _sizes(sample: Sample) -> tuple[Any, Any]:
    if isinstance(sample.used, np.ndarray):
        return float(sample.used.shape[1]), float(sample.used.size)
    return count(sample.used.any(0)), count(sample.used).sum()


def all_rows(y: Array, observed: Array | None) -> Any:
    """`Sample.used` for this mask. A balanced panel gets a constant, so that it pays for no counting."""
    return np.broadcast_to(True, y.shape) if observed is None else observed


def _instruments(sample: Sample, chosen: list[int]) -> Array:
    assert sample.outside is not None
    return jnp.concatenate([jnp.delete(sample.x, np.array(chosen), axis=0), sample.outside])


def _instrument_tests(sample: Sample, chosen: list[int], errors: Array, vcov: str) -> dict[str, Array]:
    """The first-stage F of the outside instruments, under `vcov`; Hansen's J, or Sargan's if classical."""
    z = _instruments(sample, chosen)
    inside = len(sample.names) - len(chosen)
    strengths = {}
    for j in chosen:
        first = sample._replace(y=sample.x[j], x=z)
        fit = regress(first.y, z)
        inverse = invert(covariance(first, fit, vcov)[inside:, inside:])
        strengths[sample.names[j]] = quadratic(fit.coef[inside:], inverse.matrix) / inverse.rank
    stats = {"first_stage_f": jnp.min(jnp.stack(list(strengths.values())))}
    if len(chosen) > 1:
        stats |= {f"first_stage_f[{name}]": value for name, value in strengths.items()}
    if z.shape[0] == len(sample.names):
        return stats

    scores = sum_periods(z * errors)
    if vcov == "classical":
        _, rows = _sizes(sample)
        meat = cross(z, z) * jnp.sum(errors**2) / (rows - sample.absorbed)
    else:
        meat = gram(scores)
    weight, zx, moment = invert(meat), cross(z, sample.x), scores.sum(-1)
    # One efficient step from the 2SLS estimate gives the minimum of the two-step objective.
    pull = zx.T @ weight.matrix @ moment
    bread = invert(sandwich(zx.T, weight.matrix))
    j_statistic = quadratic(moment, weight.matrix) - quadratic(pull, bread.matrix)
    df = weight.rank - bread.rank
    return stats | {"j": j_statistic, "j_df": df, "j_p_value": chi2_p_value(j_statistic, df)}
