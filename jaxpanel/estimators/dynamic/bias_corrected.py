"""Least-squares estimators that reduce the bias of fixed effects in dynamic panels (Hayakawa, Qi and Breitung)."""

from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.regression import COLLINEAR, ONE_UNIT, Regression, cross, regress
from jaxpanel.core.algebra.sums import apply, combine, count, running_sum, sum_periods, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, history_of, require_varying
from jaxpanel.core.results import Estimate, after_periods
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import difference, masked, raw_floor
from jaxpanel.errors import InputError, check_choice
from jaxpanel.estimators.dynamic.double_filter import dynamic_estimate
from jaxpanel.estimators.shared.swept_panel import with_time_effects
from jaxpanel.estimators.shared.unit_slopes import Centred, centre, centre_arrays, moments
from jaxpanel.estimators.shared.within_fit import one_way_fit, within_regression
from jaxpanel.inference.covariance import read_variance
from jaxpanel.inference.reliability import bias_matters

CorrectedVariance = Literal["joint", "published"]

TOO_SMALL = "The published variance of bcbod is too small. Use variance=joint."
BIAS_REMAINS = (
    "With this many units for so few periods, the bias that this correction leaves is likely to make tests reject too "
    "often. Use iv-b, which is consistent at any T."
)
BOD_IS_BIASED = "bod is biased at any fixed T, and here by enough to make tests reject too often. Use iv-b."
UNEQUAL = "bcfe needs every unit to have the same number of periods, without gaps. Use hpj or iv-b."


@estimator(link="identity")
def hpj(panel: Panel, *, trend: bool = False, time_effects: bool = False) -> Estimate:
    """Half-panel jackknife: twice FE, less the mean of FE on each half of every unit's rows.

    A unit with an odd number of rows loses its first. The sandwich has FE's bread, and the scores
    D_i'(y_i - X_i b) with D_i = 2 Q X_i - (X_i filtered within each half).
    """
    require_varying(panel, "hpj", 2 * (1 + trend) + 2)
    if time_effects:
        return with_time_effects(partial(hpj, trend=trend), panel, trend)
    whole, early, late = _whole_and_halves(panel, trend)
    whole_fit = within_regression(whole)
    early_fit = within_regression(early)
    late_fit = within_regression(late)
    coef = 2 * whole_fit.coef - (early_fit.coef + late_fit.coef) / 2
    scores = 2 * _scores(whole, coef) - _scores(early, coef) - _scores(late, coef)

    units = jnp.broadcast_to(whole.rows > 0, (panel.n,))
    faults = {ONE_UNIT: count(units) < 2, COLLINEAR: early_fit.bread.singular | late_fit.bread.singular}
    result = dynamic_estimate(panel, whole, Regression(coef, whole_fit.bread, scores), units, faults)
    result = after_periods(result, panel.T - len(whole.y))

    # The term of order 1 / T^2 is roughly 4 / T times the one that was removed.
    mean_rows = total(jnp.broadcast_to(whole.rows, (panel.n,))) / count(units)
    remaining_bias = (coef - whole_fit.coef) * 4 / mean_rows
    return replace(result, cautions={BIAS_REMAINS: bias_matters(remaining_bias, result.cov)})


def _scores(data: Centred, coef: Array) -> Array:
    """X_i'(y_i - X_i b), (k, n)."""
    psi, xy = moments(data)
    return xy - apply(psi, coef)


def _whole_and_halves(panel: Panel, trend: bool) -> tuple[Centred, Centred, Centred]:
    """An even number of each unit's rows, their earlier half and their later half, each centred by itself."""
    y = panel.outcome
    x = panel.regressors
    if panel.observed is None:
        first = panel.T % 2
        middle = first + panel.T // 2
        whole = centre_arrays(y[1:], x[:, 1:], None, trend) if first else centre(panel, trend)
        early = centre_arrays(y[first:middle], x[:, first:middle], None, trend)
        late = centre_arrays(y[middle:], x[:, middle:], None, trend)
        return whole, early, late

    row_number = running_sum(panel.observed.astype(jnp.int32))
    odd = row_number[-1] % 2
    half = row_number[-1] // 2
    usable = panel.observed & (row_number > odd) & (half > 1 + trend)
    is_early = row_number <= odd + half
    whole = centre_arrays(y, x, usable, trend)
    early = centre_arrays(y, x, usable & is_early, trend)
    late = centre_arrays(y, x, usable & ~is_early, trend)
    return whole, early, late


@estimator(link="identity")
def bod(panel: Panel, *, time_effects: bool = False) -> Estimate:
    """Everaert's backward orthogonal deviations: pooled least squares on x and its running unit means."""
    require_varying(panel, "bod", 2)
    if time_effects:
        return with_time_effects(bod, panel)
    fit, _ = _on_running_means(panel)
    slopes = slice(0, panel.k)
    result = _reported(panel, fit._replace(coef=fit.coef[slopes]), fit.bread.singular, fit.cov[slopes, slopes])
    return replace(result, cautions={BOD_IS_BIASED: bias_matters(_correction(panel).coef, result.cov)})


@estimator(link="identity")
def bcbod(panel: Panel, *, variance: CorrectedVariance = "joint", time_effects: bool = False) -> Estimate:
    """BOD plus the regression of its residual y - x'b on z = x - running mean, which removes most of its bias.

    variance: "joint" allows for both steps. "published" is BOD's own, as in the paper's tables; it is
    too small, and a 5% test with it rejects the truth 20 to 70% of the time.
    """
    require_varying(panel, "bcbod", 2)
    check_choice("variance", variance, get_args(CorrectedVariance))
    if time_effects:
        return with_time_effects(partial(bcbod, variance=variance), panel)
    slopes = slice(0, panel.k)
    first, means = _on_running_means(panel)
    second = _correction(panel)
    overlap = cross(panel.regressors - means, means)
    scores = second.scores - apply(overlap, first.influence[slopes])
    fit = Regression(first.coef[slopes] + second.coef, second.bread, scores)
    cov = first.cov[slopes, slopes] if variance == "published" else fit.cov
    result = _reported(panel, fit, first.bread.singular | second.bread.singular, cov)
    influence = first.influence[slopes].T if variance == "published" else result.influence
    # The correction itself rests on BOD's estimate, and keeps this share of its bias.
    remaining = second.bread.matrix @ overlap @ second.coef
    cautions = {TOO_SMALL: variance == "published", BIAS_REMAINS: bias_matters(remaining, fit.cov)}
    return replace(result, cautions=cautions, influence=influence)


def _correction(panel: Panel) -> Regression:
    first, means = _on_running_means(panel)
    errors = panel.outcome - combine(first.coef[: panel.k], panel.regressors)
    return regress(errors, panel.regressors - means)


@shared
def _on_running_means(panel: Panel) -> tuple[Regression, Array]:
    """Return the regression of y on x and its running unit means, and those means."""
    if panel.observed is None:
        seen = jnp.arange(1.0, panel.T + 1)[:, None]
    else:
        seen = running_sum(panel.observed.astype(float))
    means = masked(running_sum(panel.regressors) * (1 / jnp.maximum(seen, 1)), panel.observed)
    columns = jnp.concatenate([panel.regressors, means])
    return regress(panel.outcome, columns, floor=total(raw_floor(columns))), means


def _reported(panel: Panel, fit: Regression, singular: Array, cov: Array) -> Estimate:
    data = centre(panel, False)
    units = jnp.broadcast_to(data.rows > 0, (panel.n,))
    return dynamic_estimate(panel, data, fit, units, {ONE_UNIT: count(units) < 2, COLLINEAR: singular}, cov)


@estimator(link="identity")
def bcfe(panel: Panel, *, time_effects: bool = False) -> Estimate:
    """Hahn and Kuersteiner's correction for a pure AR(1): a + (1 + a)/T from FE's a, with FE's variance."""
    require_varying(panel, "bcfe", 2)
    if history_of(panel).terms != ((0, 1),):
        raise InputError(
            "bcfe is for the model y ~ lag(y) alone (y_lags=1 and no x). With other regressors use hpj or iv-b."
        )
    if time_effects:
        return with_time_effects(bcfe, panel)
    result, _ = one_way_fit(panel, read_variance(panel, "cluster"))
    data = centre(panel, False)
    faults = {}
    T: Array | int = panel.T
    if panel.observed is not None:
        T = data.rows.max()
        _, neighbours = difference(panel.outcome, panel.observed)
        assert neighbours is not None
        faults[UNEQUAL] = ((data.rows > 0) & (sum_periods(neighbours.astype(float)) != T - 1)).any()
    faults |= result.faults
    coef = result.coef + (1 + result.coef) / T
    residuals = data.y - combine(coef, data.x)
    cautions = {BIAS_REMAINS: bias_matters(coef - result.coef + _nickell_bias(coef, T), result.cov, 1 + 1 / T)}
    return Estimate(
        coef,
        result.cov,
        names=panel.names,
        faults=faults,
        cautions=cautions,
        residuals=residuals.T,
        used=result.used,
        df=result.df,
    )


def _nickell_bias(a: Array, T: Array | int) -> Array:
    """That of FE in a stationary AR(1), as n grows: Nickell (1981)."""
    a = jnp.clip(a, -0.99, 0.99)
    share = 1 - (1 - a**T) / (T * (1 - a))
    return -(1 + a) / (T - 1) * share / (1 - 2 * a * share / ((1 - a) * (T - 1)))
