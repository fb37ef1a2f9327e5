"""Least squares on data net of unit effects, and of period effects too: what `fe` is without weights."""

from collections.abc import Sequence
from dataclasses import replace

from jax import Array

from jaxpanel.core.algebra.regression import FEW_REGRESSORS, Regression, regress, regress_moments
from jaxpanel.core.algebra.sums import count, total
from jaxpanel.core.columns import by_period
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import masked, raw_floor, within, without_noise
from jaxpanel.estimators.shared import linear_model, linear_sample
from jaxpanel.estimators.shared.linear_sample import LinearSample
from jaxpanel.estimators.shared.time_effects import period_sweep
from jaxpanel.estimators.shared.unit_slopes import Centred, centre, moments
from jaxpanel.inference.covariance import CLUSTERED, Variance


def one_way_fit(
    panel: Panel, variance: Variance, endogenous: str | Sequence[str] = (), trend: bool = False
) -> tuple[Estimate, LinearSample]:
    """Return the estimate with unit effects, and with unit trends if `trend`, and the sample that it was fitted on."""
    data = centre(panel, trend)
    sample = _within_sample(panel, data, with_instruments=bool(endogenous))
    fit = linear_sample.solve(sample, endogenous) if endogenous else within_regression(data)
    return linear_model.estimate(sample, endogenous, variance, fit), sample


def two_way_fit(
    panel: Panel, variance: Variance, endogenous: str | Sequence[str] = ()
) -> tuple[Estimate, LinearSample]:
    """Return the estimate with unit and period effects, and the sample that it was fitted on."""
    data = centre(panel, False)
    one_way = _within_sample(panel, data, with_instruments=bool(endogenous))
    sweep = period_sweep(data)

    x = sweep.remove(data.x)
    if endogenous:
        x = without_noise(x, one_way.floor)
    outside = None
    if one_way.outside is not None and panel.outside is not None:
        outside = without_noise(sweep.remove(one_way.outside), total(raw_floor(panel.outside)))
    sample = one_way._replace(
        y=sweep.remove(data.y),
        x=x,
        outside=outside,
        absorbed=one_way.absorbed + sweep.inverse.rank,
        further=(by_period(panel.T),),
    )

    fit = linear_sample.solve(sample, endogenous)
    effects = sweep.estimate(data, fit.coef, fit.influence, linear_sample.residuals(sample, fit))
    # The effects' covariance is clustered by unit. It is kept only beside slopes that are too, or are classical.
    if variance.clusters or variance.kind not in (*CLUSTERED, "classical"):
        effects = replace(effects, cov=None)
    result = linear_model.estimate(sample, endogenous, variance, fit)
    return replace(result, time_effects=effects), sample


@shared
def within_regression(data: Centred) -> Regression:
    """b = inv(sum X_i'X_i) sum X_i'y_i, over all units."""
    return within_regression_over(data, None)


def within_regression_over(data: Centred, keep: Array | None) -> Regression:
    """b = inv(sum X_i'X_i) sum X_i'y_i, over the units that `keep`, (n,), marks."""
    floor = total(data.floor)
    if len(data.x) > FEW_REGRESSORS:
        return regress(masked(data.y, keep), masked(data.x, keep), floor=floor)
    psi, xy = moments(data)
    return regress_moments(masked(psi, keep), masked(xy, keep), floor)


def _within_sample(panel: Panel, data: Centred, with_instruments: bool) -> LinearSample:
    """The centred data as a sample, without the units whose own effects fit their rows exactly."""
    informative = None
    n_units: int | Array = panel.n
    if data.observed is not None:
        has_spare_row = data.rows > data.removed
        informative = data.observed & has_spare_row
        n_units = count(has_spare_row)
    used = linear_sample.all_rows(data.y, informative)

    outside = None
    if with_instruments and panel.outside is not None:
        outside = without_noise(within(panel.outside, panel.observed, data.trend), total(raw_floor(panel.outside)))
    return LinearSample(
        data.y,
        data.x,
        outside,
        panel.names,
        used,
        total(data.floor),
        absorbed=n_units * data.removed,
        per_unit=data.removed,
        total_squares=linear_model.centred_squares(masked(panel.outcome, informative), used),
    )
