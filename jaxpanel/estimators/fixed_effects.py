"""The within estimator, with unit effects, unit trends or two-way effects."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.filters import masked, raw_floor, within, without_noise
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.regression import FEW_REGRESSORS, Regression, regress, regress_moments
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import apply, count, gram, total
from jaxpanel.errors import InputError
from jaxpanel.estimators import linear_model
from jaxpanel.estimators.linear_model import Sample
from jaxpanel.estimators.time_effects import effects_estimate, period_sweep
from jaxpanel.estimators.unit_slopes import Centred, centre, moments


def fe(
    panel: Panel,
    *,
    time_effects: bool = False,
    trend: bool = False,
    endogenous: str | Sequence[str] = (),
    vcov: str = "cluster",
) -> Estimate:
    """Fixed effects: least squares on data net of unit means.

    b = inv(sum X_i'X_i) sum X_i'y_i, Pesaran and Yang's (2.3). `time_effects` also removes period
    effects, exactly on unbalanced panels too; `trend` removes a linear trend per unit. `endogenous`
    names regressors to instrument by the panel's instruments. Units with too few rows are left out.
    """
    require_varying(panel, "fe", 2 + trend)
    if time_effects and trend:
        raise InputError("fe takes time_effects or trend, not both. With trends, put period dummies in the model.")
    data = centre(panel, trend)
    sample = within_sample(panel, data)
    if endogenous and panel.outside is not None:
        outside_floor = total(raw_floor(panel.outside))
        sample = sample._replace(outside=without_noise(within(panel.outside, panel.observed, trend), outside_floor))
    if not time_effects:
        fit = linear_model.solve(sample, endogenous) if endogenous else within_regression(data)
        return _with_r2(linear_model.estimate(sample, endogenous, vcov, fit), sample)

    sweep = period_sweep(data)
    sample = sample._replace(
        y=sweep.remove(data.y),
        x=without_noise(sweep.remove(data.x), sample.floor) if endogenous else sweep.remove(data.x),
        outside=None if sample.outside is None else without_noise(sweep.remove(sample.outside), outside_floor),
        absorbed=sample.absorbed + sweep.inverse.rank,
        unnested=1 + sweep.inverse.rank,
    )
    fit = linear_model.solve(sample, endogenous)
    result = _with_r2(linear_model.estimate(sample, endogenous, vcov, fit), sample)
    x_effects = sweep.effects(data.x)
    phi = sweep.effects(data.y) - fit.coef @ x_effects
    errors = linear_model.residuals(sample, fit)
    own = errors / panel.n if panel.observed is None else sweep.inverse.matrix @ errors
    cov = gram(own - apply(x_effects.T, fit.influence))
    return replace(result, time_effects=effects_estimate(phi, cov, ~sweep.inverse.singular))


def within_sample(panel: Panel, data: Centred) -> Sample:
    informative = None if data.observed is None else data.observed & (data.rows > data.removed)
    units = panel.n if data.observed is None else count(data.rows > data.removed)
    used = linear_model.all_rows(data.y, informative)
    return Sample(data.y, data.x, None, panel.names, used, total(data.floor), units * data.removed, 1)


@shared
def within_regression(data: Centred) -> Regression:
    return within_regression_over(data, None)


def within_regression_over(data: Centred, keep: Array | None) -> Regression:
    """Least squares on the centred data of the kept units."""
    if data.x.shape[0] > FEW_REGRESSORS:
        return regress(masked(data.y, keep), masked(data.x, keep), floor=total(data.floor))
    psi, xy = moments(data)
    return regress_moments(masked(psi, keep), masked(xy, keep), total(data.floor))


def _with_r2(result: Estimate, sample: Sample) -> Estimate:
    stats = result.details["stats"]
    r2 = 1 - stats["rss"] / jnp.sum(sample.y**2)
    return replace(result, details={**result.details, "stats": {**stats, "r2_within": r2}})
