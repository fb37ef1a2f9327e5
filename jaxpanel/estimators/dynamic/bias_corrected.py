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
    whole, *halves = _whole_and_halves(panel, trend)
    fits = [within_regression(part) for part in (whole, *halves)]
    coef = 2 * fits[0].coef - (fits[1].coef + fits[2].coef) / 2
    full, early, late = (moments(part)[1] - apply(moments(part)[0], coef) for part in (whole, *halves))
    fit = Regression(coef, fits[0].bread, 2 * full - early - late)
    units = jnp.broadcast_to(whole.rows > 0, (panel.n,))
    faults = {ONE_UNIT: count(units) < 2, COLLINEAR: fits[1].bread.singular | fits[2].bread.singular}
    result = after_periods(dynamic_estimate(panel, whole, fit, units, faults), panel.T - len(whole.y))
    # The term of order 1 / T^2 is roughly 4 / T times the one that was removed.
    rows = total(jnp.broadcast_to(whole.rows, (panel.n,))) / count(units)
    return replace(result, cautions={BIAS_REMAINS: bias_matters((coef - fits[0].coef) * 4 / rows, result.cov)})


def _whole_and_halves(panel: Panel, trend: bool) -> list[Centred]:
    y, x, T = panel.outcome, panel.regressors, panel.T
    if panel.observed is None:
        first, middle = T % 2, T % 2 + T // 2
        halves = [centre_arrays(y[a:b], x[:, a:b], None, trend) for a, b in ((first, middle), (middle, T))]
        return [centre_arrays(y[1:], x[:, 1:], None, trend) if first else centre(panel, trend), *halves]
    rank = running_sum(panel.observed.astype(jnp.int32))
    odd, half = rank[-1] % 2, rank[-1] // 2
    usable = panel.observed & (rank > odd) & (half > 1 + trend)
    early = rank <= odd + half
    return [centre_arrays(y, x, rows, trend) for rows in (usable, usable & early, usable & ~early)]


@estimator(link="identity")
def bod(panel: Panel, *, time_effects: bool = False) -> Estimate:
    """Everaert's backward orthogonal deviations: pooled least squares on x and its running unit means."""
    require_varying(panel, "bod", 2)
    if time_effects:
        return with_time_effects(bod, panel)
    fit, _ = _on_running_means(panel)
    own = slice(0, panel.k)
    result = _reported(panel, fit._replace(coef=fit.coef[own]), fit.bread.singular, fit.cov[own, own])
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
    (first, means), own = _on_running_means(panel), slice(0, panel.k)
    second, overlap = _correction(panel), cross(panel.regressors - means, means)
    scores = second.scores - apply(overlap, first.influence[own])
    fit = Regression(first.coef[own] + second.coef, second.bread, scores)
    cov = first.cov[own, own] if variance == "published" else fit.cov
    result = _reported(panel, fit, first.bread.singular | second.bread.singular, cov)
    influence = first.influence[own].T if variance == "published" else result.influence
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
    seen = (
        jnp.arange(1.0, panel.T + 1)[:, None] if panel.observed is None else running_sum(panel.observed.astype(float))
    )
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
    faults = {}
    T: Array | int = panel.T
    if panel.observed is not None:
        rows = centre(panel, False).rows
        T, neighbours = rows.max(), difference(panel.outcome, panel.observed)[1]
        assert neighbours is not None
        faults[UNEQUAL] = ((rows > 0) & (sum_periods(neighbours.astype(float)) != T - 1)).any()
    faults |= result.faults
    coef, data = result.coef + (1 + result.coef) / T, centre(panel, False)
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
