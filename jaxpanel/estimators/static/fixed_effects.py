"""The within estimator, with unit effects or trends, and any further effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jax import Array

from jaxpanel.core.algebra.regression import FEW_REGRESSORS, Regression, regress, regress_moments
from jaxpanel.core.algebra.sums import count, total
from jaxpanel.core.columns import ColumnSpec, Grouping, GroupSpec, by_period, groupings_of, weights_of
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Estimate, TimeEffects
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import demeaning_sum, masked, raw_floor, within, without_noise, zero_sum_inverse
from jaxpanel.estimators.shared import linear_model, linear_sample
from jaxpanel.estimators.shared.linear_sample import Sample
from jaxpanel.estimators.shared.time_effects import period_sweep
from jaxpanel.estimators.shared.unit_slopes import Centred, centre, moments
from jaxpanel.estimators.shared.weighting import net_of_effects
from jaxpanel.estimators.static.wild_tests import with_wild_bootstrap
from jaxpanel.inference.covariance import CLUSTERED, Variance, Vcov, read_variance


@estimator(
    link="identity", layout="rows", calendar_if="trend", instruments=True, columns=("weights", "cluster", "absorb")
)
def fe(
    panel: Panel,
    *,
    time_effects: bool = False,
    trend: bool = False,
    endogenous: str | Sequence[str] = (),
    vcov: Vcov = "stata",
    weights: ColumnSpec | None = None,
    cluster: GroupSpec | None = None,
    absorb: GroupSpec | None = None,
    bandwidth: int | None = None,
    wild: int = 0,
    wild_seed: int = 0,
) -> Estimate:
    """Fixed effects: least squares on data net of unit means.

    b = inv(sum X_i'X_i) sum X_i'y_i, Pesaran and Yang's (2.3). `time_effects` also removes period
    effects, exactly on unbalanced panels too; `trend` removes a linear trend per unit. `endogenous`
    names regressors to instrument by the panel's instruments. Units with too few rows are left out.
    `weights`, `cluster` and `absorb` name columns of the panel; `wild` is a number of wild bootstrap resamples.
    """
    require_varying(panel, "fe", 2 + trend)
    variance = read_variance(panel, vcov, cluster, bandwidth, has_jackknife=True)
    further = groupings_of(panel, absorb, "absorb")
    if weights is not None or further or (time_effects and trend):
        result, sample = _absorbing(
            panel, weights_of(panel, weights), further, time_effects, trend, endogenous, variance
        )
    elif time_effects:
        result, sample = _two_way(panel, endogenous, variance)
    else:
        data = centre(panel, trend)
        sample = within_sample(panel, data, bool(endogenous))
        result = linear_model.estimate(sample, endogenous, variance, None if endogenous else within_regression(data))
    return with_wild_bootstrap(result, sample, endogenous, variance, wild, wild_seed)


def _two_way(panel: Panel, endogenous: Any, variance: Variance) -> tuple[Estimate, Sample]:
    data = centre(panel, False)
    sample, sweep = within_sample(panel, data, bool(endogenous)), period_sweep(data)
    if sample.outside is not None and panel.outside is not None:
        sample = sample._replace(outside=without_noise(sweep.remove(sample.outside), total(raw_floor(panel.outside))))
    sample = sample._replace(
        y=sweep.remove(data.y),
        x=without_noise(sweep.remove(data.x), sample.floor) if endogenous else sweep.remove(data.x),
        absorbed=sample.absorbed + sweep.inverse.rank,
        further=(by_period(panel.T),),
    )
    fit = linear_sample.solve(sample, endogenous)
    effects = sweep.estimate(data, fit.coef, fit.influence, linear_sample.residuals(sample, fit))
    if variance.clusters or variance.kind not in (*CLUSTERED, "classical"):
        effects = replace(effects, cov=None)
    return replace(linear_model.estimate(sample, endogenous, variance, fit), time_effects=effects), sample


def _absorbing(
    panel: Panel,
    weights: Array | None,
    further: tuple[Grouping, ...],
    time_effects: bool,
    trend: bool,
    endogenous: Any,
    variance: Variance,
) -> tuple[Estimate, Sample]:
    outside = panel.outside if endogenous else None
    raw = Sample(
        panel.outcome, panel.regressors, outside, panel.names, linear_sample.all_rows(panel.outcome, panel.observed)
    )
    sample, effects = net_of_effects(raw, weights, 1 + trend, further + (by_period(panel.T),) * time_effects)
    result = linear_model.estimate(sample, endogenous, variance)
    if not time_effects or further or trend:
        return result, sample
    phi = effects[0] - result.coef @ effects[1:]
    identified = ~zero_sum_inverse(demeaning_sum(sample.used)).singular
    return replace(result, time_effects=TimeEffects(phi - phi.mean(), ok=identified)), sample


def within_sample(panel: Panel, data: Centred, instruments: bool) -> Sample:
    informative = None if data.observed is None else data.observed & (data.rows > data.removed)
    units = panel.n if data.observed is None else count(data.rows > data.removed)
    used = linear_sample.all_rows(data.y, informative)
    outside = None
    if instruments and panel.outside is not None:
        outside = without_noise(within(panel.outside, panel.observed, data.trend), total(raw_floor(panel.outside)))
    return Sample(
        data.y,
        data.x,
        outside,
        panel.names,
        used,
        total(data.floor),
        absorbed=units * data.removed,
        per_unit=data.removed,
        total_squares=linear_model.centred_squares(masked(panel.outcome, informative), used),
    )


@shared
def within_regression(data: Centred) -> Regression:
    return within_regression_over(data, None)


def within_regression_over(data: Centred, keep: Array | None) -> Regression:
    """Least squares on the centred data of the kept units."""
    if data.x.shape[0] > FEW_REGRESSORS:
        return regress(masked(data.y, keep), masked(data.x, keep), floor=total(data.floor))
    psi, xy = moments(data)
    return regress_moments(masked(psi, keep), masked(xy, keep), total(data.floor))
