"""The estimators that use the variation between units: pooled, between and random effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.regression import cross
from jaxpanel.core.algebra.sums import count, total
from jaxpanel.core.columns import ColumnSpec, GroupSpec, as_mask, by_period, groupings_of, weights_of
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, require
from jaxpanel.core.results import Estimate
from jaxpanel.effects.filters import masked, raw_floor, row_counts, unit_means, without_noise
from jaxpanel.effects.period_dummies import indicators
from jaxpanel.estimators.shared import linear_model, linear_sample
from jaxpanel.estimators.shared.linear_sample import LinearSample
from jaxpanel.estimators.shared.weighting import net_of_effects, unit_weights, weighted
from jaxpanel.estimators.static.wild_tests import with_wild_bootstrap
from jaxpanel.inference.covariance import JACKKNIFE, UnitVcov, Vcov, VcovWithoutJackknife, read_variance
from jaxpanel.inference.influence import over_whole_units

Names = str | Sequence[str]

NO_COMPONENTS = (
    "Random effects need more units than regressors, and units seen more than once, to estimate the two "
    "variances. Drop terms, or use pooled."
)


@estimator(
    link="identity",
    layout="rows",
    invariant="keeps",
    unit_effects="none",
    instruments=True,
    single_period=True,
    columns=("weights", "cluster", "absorb"),
)
def pooled(
    panel: Panel,
    *,
    intercept: bool = True,
    time_effects: bool = False,
    endogenous: Names = (),
    vcov: Vcov = "stata",
    weights: ColumnSpec | None = None,
    cluster: GroupSpec | None = None,
    absorb: GroupSpec | None = None,
    bandwidth: int | None = None,
    wild: int = 0,
    wild_seed: int = 0,
) -> Estimate:
    """Pooled least squares on all rows, ignoring unit effects. Time effects are relative to the first period.

    Effects that `absorb` names take in the intercept and any time effects. The other options are as in `fe`.
    """
    require(panel, "pooled")
    variance = read_variance(panel, vcov, cluster, bandwidth, has_jackknife=True)
    further = groupings_of(panel, absorb, "absorb")
    row_weights = weights_of(panel, weights)
    if further:
        if time_effects:
            further += (by_period(panel.T),)
        levels = _levels(panel, intercept=False, time_effects=False)
        sample, _ = net_of_effects(levels, row_weights, per_unit=0, further=further)
    else:
        sample = weighted(_levels(panel, intercept, time_effects), row_weights)
    centred = linear_model.estimate(sample, endogenous, variance)
    result = _reported(centred, sample)
    if variance.kind == JACKKNIFE:
        # It has undone the centring itself.
        result = replace(result, cov=centred.cov[sample.dummies :, sample.dummies :])
    result = linear_model.with_usable_effect_errors(result, variance)
    return with_wild_bootstrap(result, sample, endogenous, variance, wild, wild_seed)


@estimator(
    link="identity",
    layout="rows",
    invariant="keeps",
    unit_effects="none",
    instruments=True,
    single_period=True,
    columns=("weights", "cluster"),
)
def between(
    panel: Panel,
    *,
    intercept: bool = True,
    endogenous: Names = (),
    vcov: UnitVcov = "stata",
    weights: ColumnSpec | None = None,
    cluster: GroupSpec | None = None,
) -> Estimate:
    """Least squares on unit means, each unit counting once, or by its own weight."""
    require(panel, "between")
    sample = _levels(panel, intercept, time_effects=False)
    rows = as_mask(sample.used)
    by_unit, weight_faults = unit_weights(panel, weights, rows.any(0))
    averaged = weighted(_unit_means(sample, panel.observed, 1.0), by_unit)
    variance, cluster_faults = over_whole_units(read_variance(panel, vcov, cluster), rows)
    result = linear_model.estimate(averaged._replace(faults=weight_faults | cluster_faults), endogenous, variance)
    residuals = jnp.broadcast_to(result.residuals, (panel.n, panel.T))
    used = rows & as_mask(averaged.used)
    return _reported(replace(result, residuals=residuals, used=used.T, in_levels=False), sample)


@estimator(
    link="identity", layout="rows", invariant="keeps", unit_effects="random", instruments=True, columns="cluster"
)
def re(
    panel: Panel,
    *,
    intercept: bool = True,
    time_effects: bool = False,
    endogenous: Names = (),
    vcov: VcovWithoutJackknife = "stata",
    cluster: GroupSpec | None = None,
    bandwidth: int | None = None,
) -> Estimate:
    """Random effects: GLS with Swamy and Arora's variance components.

    Least squares on v_it - theta_i mean_i(v), with theta_i = 1 - sqrt(s2_e / (s2_e + T_i s2_a)). For unequal
    T_i, s2_a has Baltagi and Chang's (1994) trace correction. With `endogenous` it is G2SLS.
    """
    require(panel, "re", 2)
    gls = quasi_demeaned(panel, intercept, time_effects, endogenous)
    variance = read_variance(panel, vcov, cluster, bandwidth)
    result = linear_model.estimate(gls.sample, endogenous, variance)
    result = replace(
        result, stats={**gls.stats, **result.stats}, faults={**gls.faults, **result.faults}, in_levels=False
    )
    return linear_model.with_usable_effect_errors(_reported(result, gls.sample), variance)


class QuasiDemeaned(NamedTuple):
    """The sample of random effects, and how it was weighted."""

    sample: LinearSample
    stats: dict[str, Diagnostic]
    faults: dict[str, Array]


def quasi_demeaned(panel: Panel, intercept: bool, time_effects: bool, endogenous: Names) -> QuasiDemeaned:
    """Estimate the two variances, and take the share theta_i of each unit's mean out of every variable."""
    sample = _levels(panel, intercept, time_effects)
    observed = panel.observed
    rows = jnp.broadcast_to(row_counts(observed, panel.T), (panel.n,))
    n = count(rows > 0)
    total_rows = total(rows)

    within = _less_means(sample, observed, jnp.ones(panel.n))
    within_fit = linear_sample.solve(within, endogenous)
    within_df = total_rows - n - within_fit.bread.rank
    error_variance = jnp.sum(linear_sample.residuals(within, within_fit) ** 2) / within_df

    means = _unit_means(sample, observed, jnp.sqrt(rows))
    between_fit = linear_sample.solve(means, endogenous)
    between_df = n - between_fit.bread.rank
    between_rss = jnp.sum(linear_sample.residuals(means, between_fit) ** 2)
    trace = jnp.sum(between_fit.bread.matrix * cross(means.x * rows, means.x))
    unit_variance = jnp.maximum((between_rss - between_df * error_variance) / (total_rows - trace), 0)

    theta = 1 - jnp.sqrt(error_variance / (error_variance + rows * unit_variance))
    gls = _less_means(sample, observed, theta)
    stats = {
        **linear_model.variance_components(error_variance, unit_variance),
        "theta_min": Diagnostic("Least theta", jnp.where(rows > 0, theta, 1).min()),
        "theta_max": Diagnostic("Greatest theta", theta.max()),
    }
    return QuasiDemeaned(gls, stats, {NO_COMPONENTS: (within_df < 1) | (between_df < 1)})


def averaged_by_unit(panel: Panel, time_effects: bool) -> LinearSample:
    """The unit means of the columns of random effects: (dummies, const, x, invariant)."""
    return _unit_means(_levels(panel, True, time_effects), panel.observed, 1.0)


def _levels(panel: Panel, intercept: bool, time_effects: bool) -> LinearSample:
    """Columns (dummies, const, x, invariant). With an intercept, the last two are centred.

    Centring costs nothing in the estimates, and keeps them accurate when a regressor is far from zero.
    """
    x = panel.regressors
    outside = panel.outside
    names = panel.names + panel.invariant_names
    if panel.unit_regressors is not None:
        spread = jnp.broadcast_to(panel.unit_regressors[:, None], (len(panel.invariant_names), panel.T, panel.n))
        x = jnp.concatenate([x, masked(spread, panel.observed)])
    floor = total(raw_floor(x))
    means = None
    leading = []
    if intercept:
        rows = panel.T * panel.n if panel.observed is None else count(panel.observed).sum()
        means = total(x).sum(-1) / rows
        x = x - means[:, None, None]
        names = ("const", *names)
        if outside is not None:
            outside = masked(outside - (total(outside).sum(-1) / rows)[:, None, None], panel.observed)
        leading.append(jnp.ones((1, panel.T, panel.n)))
    x = masked(jnp.concatenate([*leading, x]), panel.observed)
    floor = jnp.pad(floor, (len(x) - len(floor), 0))
    used = linear_sample.all_rows(panel.outcome, panel.observed)
    sample = LinearSample(panel.outcome, x, outside, names, used, floor, centre=means)
    return sample.with_dummies(indicators(panel.T, int(intercept))) if time_effects else sample


def _reported(result: Estimate, sample: LinearSample) -> Estimate:
    """Set the period dummies apart, and undo the centring."""
    result = linear_model.split_dummies(result, sample.dummies, len(sample.y))
    return result if sample.centre is None else linear_model.restore_intercept(result, sample.centre)


def _transformed(sample: LinearSample, transform: Callable[[Array], Array]) -> LinearSample:
    """Apply `transform` to y, the instruments and x. The period dummies are left out."""

    def columns(values: Array, floor: Array | float = 0.0) -> Array:
        return without_noise(transform(values), jnp.maximum(floor, total(raw_floor(values))))

    outside = None if sample.outside is None else columns(sample.outside)
    x = columns(sample.explicit_x, sample.floor[sample.dummies :])
    return sample._replace(y=transform(sample.y), x=x, outside=outside, periods=None)


def _less_means(sample: LinearSample, observed: Array | None, theta: Array) -> LinearSample:
    """v_it - theta_i mean_i(v), for every variable."""

    def less_mean(values: Array) -> Array:
        return masked(values - theta * unit_means(values, observed)[..., None, :], observed)

    net = _transformed(sample, less_mean)
    periods = None if sample.periods is None else sample.periods._replace(theta=theta)
    return net.with_columns(net.x, periods)


def _unit_means(sample: LinearSample, observed: Array | None, scale: Array | float) -> LinearSample:
    """A sample with one row per unit: its means, times `scale`."""
    means = _transformed(sample, lambda values: (unit_means(values, observed) * scale)[..., None, :])
    if sample.periods is not None:
        dummy_means = (sample.periods.unit_means() * scale)[:, None]
        means = means._replace(x=jnp.concatenate([dummy_means, means.x]))
    present = None if observed is None else observed.any(0)[None]
    return means._replace(used=linear_sample.all_rows(means.y, present))
