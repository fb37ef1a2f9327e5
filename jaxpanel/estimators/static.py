"""Pooled, between, random-effects and first-difference estimators, and the Hausman test of FE against RE."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.filters import difference, masked, raw_floor, row_counts, unit_means, within, without_noise
from jaxpanel.core.linalg import invert_general, quadratic
from jaxpanel.core.panel import Panel, require, require_varying
from jaxpanel.core.regression import cross
from jaxpanel.core.results import Estimate, Test, chi2_p_value, no_fault
from jaxpanel.core.sums import count, total
from jaxpanel.estimators import linear_model
from jaxpanel.estimators.fixed_effects import fe
from jaxpanel.estimators.linear_model import Sample

Names = str | Sequence[str]

NO_COMPONENTS = (
    "Random effects need more units than regressors, and units seen more than once, to estimate the two "
    "variances. Drop terms, or use pooled."
)
SAME_VARIANCE = (
    "FE and RE have the same variance in some direction, as with period dummies or a common trend among the "
    "terms. Use time_effects in their place."
)


def pooled(
    panel: Panel, *, intercept: bool = True, time_effects: bool = False, endogenous: Names = (), vcov: str = "cluster"
) -> Estimate:
    """Pooled least squares on all rows, ignoring unit effects. Time effects are relative to the first period."""
    require(panel, "pooled")
    sample, means = _levels(panel, intercept, time_effects)
    return _reported(linear_model.estimate(sample, endogenous, vcov), sample, means)


def between(panel: Panel, *, intercept: bool = True, endogenous: Names = (), vcov: str = "cluster") -> Estimate:
    """Least squares on unit means, each unit counting once."""
    require(panel, "between")
    sample, means = _levels(panel, intercept, False)
    result = linear_model.estimate(_unit_means(sample, panel.observed, 1.0), endogenous, vcov)
    details = {
        **result.details,
        "used": sample.used,
        "residuals": jnp.broadcast_to(result.details["residuals"], sample.y.shape),
    }
    return _reported(replace(result, details=details), sample, means)


def re(
    panel: Panel, *, intercept: bool = True, time_effects: bool = False, endogenous: Names = (), vcov: str = "cluster"
) -> Estimate:
    """Random effects: GLS with Swamy and Arora's variance components.

    Least squares on v_it - theta_i mean_i(v), with theta_i = 1 - sqrt(s2_e / (s2_e + T_i s2_a)). For unequal
    T_i, s2_a has Baltagi and Chang's (1994) trace correction. With `endogenous` it is G2SLS.
    """
    require(panel, "re", 2)
    sample, means = _levels(panel, intercept, time_effects)
    observed, rows = panel.observed, jnp.broadcast_to(row_counts(panel.observed, panel.T), (panel.n,))
    n, total_rows = count(rows > 0), total(rows)

    inside = _transformed(sample, lambda values: within(values, observed))
    inside_fit = linear_model.solve(inside, endogenous)
    inside_df = total_rows - n - inside_fit.bread.rank
    error_variance = jnp.sum(linear_model.residuals(inside, inside_fit) ** 2) / inside_df

    across = _unit_means(sample, observed, jnp.sqrt(rows))
    across_fit = linear_model.solve(across, endogenous)
    across_df = n - across_fit.bread.rank
    excess = jnp.sum(linear_model.residuals(across, across_fit) ** 2) - across_df * error_variance
    trace = jnp.sum(across_fit.bread.matrix * cross(across.x * rows, across.x))
    unit_variance = jnp.maximum(excess / (total_rows - trace), 0)

    theta = 1 - jnp.sqrt(error_variance / (error_variance + rows * unit_variance))
    gls = _transformed(sample, lambda v: masked(v - theta * unit_means(v, observed)[..., None, :], observed))
    result = linear_model.estimate(gls, endogenous, vcov)
    faults = {NO_COMPONENTS: (inside_df < 1) | (across_df < 1), **result.faults}
    stats = {
        "sigma2_idiosyncratic": error_variance,
        "sigma2_unit": unit_variance,
        "theta_min": jnp.where(rows > 0, theta, 1).min(),
        "theta_max": theta.max(),
        **result.stats,
    }
    return _reported(replace(result, stats=stats, faults=faults, ok=no_fault(faults)), sample, means)


def fd(
    panel: Panel, *, intercept: bool = True, time_effects: bool = False, endogenous: Names = (), vcov: str = "cluster"
) -> Estimate:
    """Least squares on first differences, never taken across a gap.

    The intercept is a common trend in levels. Time effects, relative to the first period, replace it.
    """
    require_varying(panel, "fd", 2)
    columns, names, dummies = [panel.regressors], panel.names, (panel.T - 1) * time_effects
    if time_effects:
        columns.insert(0, linear_model.period_dummies(panel.T, panel.n, 1))
        names = (*[""] * dummies, *names)
    elif intercept:
        columns.insert(0, jnp.broadcast_to(jnp.arange(panel.T, dtype=float)[:, None], (1, panel.T, panel.n)))
        names = ("const", *names)
    levels = jnp.concatenate(columns)
    y, present = difference(panel.outcome, panel.observed)
    outside = None if panel.outside is None else difference(panel.outside, panel.observed)[0]
    used, floor = linear_model.all_rows(y, present), total(raw_floor(levels))
    sample = Sample(y, difference(levels, panel.observed)[0], outside, names, used, floor, dummies=dummies)
    result = linear_model.estimate(sample, endogenous, vcov)
    padded = {name: jnp.pad(result.details[name], ((1, 0), (0, 0))) for name in ("residuals", "used")}
    return linear_model.split_dummies(replace(result, details={**result.details, **padded}), dummies, 2)


def hausman(panel: Panel, *, time_effects: bool = False) -> Test:
    """Hausman test of fixed against random effects. A rejection says that RE is biased.

    |d' inv(V_fe - V_re) d| over the slopes that both estimate, each with its classical variance. The
    stat `negative` is 1 when the quadratic form was below zero, as it can be in finite samples.
    """
    require_varying(panel, "hausman", 2)
    fixed, random = (f(panel, time_effects=time_effects, vcov="classical") for f in (fe, re))
    common = slice(1, 1 + panel.k)
    weight = invert_general((fixed.cov - random.cov[common, common]) / jnp.outer(fixed.se, fixed.se))
    form = quadratic((fixed.coef - random.coef[common]) / fixed.se, weight.matrix)
    faults = {message: fixed.faults.get(message, False) | flag for message, flag in random.faults.items()}
    faults[SAME_VARIANCE] = weight.singular
    stats = {"df": panel.k, "negative": form < 0}
    return Test(jnp.abs(form), chi2_p_value(jnp.abs(form), panel.k), stats=stats, ok=no_fault(faults), faults=faults)


def _levels(panel: Panel, intercept: bool, time_effects: bool) -> tuple[Sample, Array | None]:
    """Columns (dummies, const, x, invariant), and the means at which the last two were centred.

    Centring costs nothing in the estimates, and keeps them accurate when a regressor is far from zero.
    """
    x, outside, names = panel.regressors, panel.outside, panel.names + panel.invariant_names
    if panel.unit_regressors is not None:
        spread = jnp.broadcast_to(panel.unit_regressors[:, None], (len(panel.invariant_names), panel.T, panel.n))
        x = jnp.concatenate([x, masked(spread, panel.observed)])
    floor, means, leading = total(raw_floor(x)), None, []
    if time_effects:
        leading.append(linear_model.period_dummies(panel.T, panel.n, int(intercept)))
    dummies = sum(len(block) for block in leading)
    if intercept:
        rows = panel.T * panel.n if panel.observed is None else count(panel.observed).sum()
        means = total(x).sum(-1) / rows
        x, names = x - means[:, None, None], ("const", *names)
        if outside is not None:
            outside = masked(outside - (total(outside).sum(-1) / rows)[:, None, None], panel.observed)
        leading.append(jnp.ones((1, panel.T, panel.n)))
    x = masked(jnp.concatenate([*leading, x]), panel.observed)
    floor = jnp.pad(floor, (len(x) - len(floor), 0))
    used = linear_model.all_rows(panel.outcome, panel.observed)
    return Sample(panel.outcome, x, outside, (*[""] * dummies, *names), used, floor, dummies=dummies), means


def _reported(result: Estimate, sample: Sample, means: Array | None) -> Estimate:
    result = linear_model.split_dummies(result, sample.dummies, 1 if means is None else 2)
    return result if means is None else linear_model.restore_intercept(result, means)


def _transformed(sample: Sample, transform: Callable[[Array], Array]) -> Sample:
    def columns(values: Array, floor: Array | float = 0.0) -> Array:
        return without_noise(transform(values), jnp.maximum(floor, total(raw_floor(values))))

    outside = None if sample.outside is None else columns(sample.outside)
    return sample._replace(y=transform(sample.y), x=columns(sample.x, sample.floor), outside=outside)


def _unit_means(sample: Sample, observed: Array | None, weight: Array | float) -> Sample:
    means = _transformed(sample, lambda values: (unit_means(values, observed) * weight)[..., None, :])
    return means._replace(used=linear_model.all_rows(means.y, None if observed is None else observed.any(0)[None]))
