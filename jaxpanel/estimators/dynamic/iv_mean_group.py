"""Dynamic panels whose slopes differ by unit: least-squares and IV mean group, and pooled IV.

The lagged outcome is instrumented by lags of the strictly exogenous regressors. The forward filter of the
source enters only through F'F = Q, so the data are simply demeaned or detrended within units.

Options: `lags`, the longest lag of x among the instruments (1, or 4 with `average`); `average`, to weight
the sets with 1, ..., `lags` lags by Kuersteiner and Okui's criterion; `trend`; and `presample`, the number
of first periods that only supply lags, which puts several estimators on the same rows. `weights` are by unit,
and `min_rows` leaves out the units that have fewer usable rows. The mean-group estimators take `time_effects` from
what the units' own regressions leave, as if the period dummies were common regressors and their own instruments.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.declaration import estimator
from jaxpanel.core.details import UnitEstimates
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.filters import both, masked, net_of_periods
from jaxpanel.core.linalg import collinearity_floor, invert, rank_tolerance, sweep
from jaxpanel.core.panel import Panel, history_of, require_varying
from jaxpanel.core.regression import COLLINEAR, ONE_UNIT, mean_group, sandwich
from jaxpanel.core.results import Estimate, after_periods
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import apply, combine, count, divide, gram, sum_axis, sum_periods, total, unit_cross
from jaxpanel.core.xla import materialise
from jaxpanel.errors import InputError, check_count, counted
from jaxpanel.estimators.dynamic.averaging import MOST_SETS, averaging_weights
from jaxpanel.estimators.heterogeneous.mean_group import average_slopes
from jaxpanel.estimators.time_effects import UNIDENTIFIED, effects_given_maps, period_sweep, reported_effects
from jaxpanel.estimators.unit_slopes import (
    Centred,
    centre_arrays,
    loadings,
    long_enough,
    rows_of,
    short_units_caution,
    unit_fits,
)
from jaxpanel.estimators.weighting import unit_weights
from jaxpanel.inference.reliability import LEAST_F, bias_matters, dominate

FEW_UNITS = (
    "Fewer than two units have more rows than instruments, and regressors whose lags explain the lagged "
    "outcome. Use fewer lags, or iv-pooled."
)
SHORT_HISTORIES = (
    "Each unit's least squares has a bias of order 1/T, which does not average out, and with this many units makes "
    "tests reject too often. Use ivmg."
)
WEAK_UNITS = (
    "Units whose lags of x are weak instruments make most of the variance. Their estimates have very heavy tails, so "
    "tests are unreliable. Look at unit_estimates(); if the slopes may be common, use iv-pooled or iv-b."
)
MANY_LAGS = (
    "With more than one lag, each unit's IV estimate is biased toward least squares. That does not average out, and "
    "with this many units is likely to make tests reject too often. Use lags=1."
)


@estimator(columns="weights")
def lsmg(
    panel: Panel,
    *,
    trend: bool = False,
    presample: int | None = None,
    weights: Any = None,
    time_effects: bool = False,
    min_rows: int | None = None,
) -> Estimate:
    """Least-squares mean group for a dynamic model: the average of the units' own regressions, (45) and (52)."""
    require_varying(panel, "lsmg")
    skip = _rows_to_skip(panel, presample, 0)
    require_varying(panel, "lsmg", skip + panel.k + 1 + trend)
    observed = None if panel.observed is None else panel.observed[skip:]
    data = long_enough(centre_arrays(panel.outcome[skip:], panel.regressors[:, skip:], observed, trend), min_rows)
    fits = unit_fits(data)
    effects = effects_given_maps(data, loadings(data), fits.mover) if time_effects else None
    result = average_slopes(data, None, effects or False, panel.names, partial(unit_weights, panel, weights))
    if effects is not None:
        result = replace(result, time_effects=reported_effects(effects, data, fits.mover, skip))
    if (0, 1) in (terms := history_of(panel).terms):
        biased = _short_history_bias(result, data, terms.index((0, 1)))
        result = replace(result, cautions={**result.cautions, SHORT_HISTORIES: biased})
    return after_periods(result, skip)


def _short_history_bias(result: Estimate, data: Centred, lag: int) -> Array:
    """An AR(1)'s least-squares bias is (1 + 3a) / (1 - a^2) times its variance, and a regressor lessens both alike."""
    fits, a = unit_fits(data), jnp.clip(result.coef[lag], 0, 0.95)
    spare = data.rows - data.removed - len(data.x)
    variances = fits.inverse[lag, lag] * divide(sum_periods(result.residuals.T**2), spare)
    bias = (1 + 3 * a) / (1 - a**2) * total(masked(jnp.minimum(variances, 1), fits.mover)) / fits.n
    return bias_matters(bias, result.cov[lag : lag + 1, lag : lag + 1])


@estimator(columns="weights")
def ivmg(
    panel: Panel,
    *,
    lags: int | None = None,
    average: bool = False,
    trend: bool = False,
    presample: int | None = None,
    weights: Any = None,
    time_effects: bool = False,
    min_rows: int | None = None,
) -> Estimate:
    """IV mean group: the average of each unit's own IV estimate, (17), with the variance (22) over n.

    A fit's `unit_estimates()` gives the per-unit IV estimates with their robust standard errors.
    """
    model = _model(panel, "ivmg", lags, average, trend, presample, per_unit=True)
    data, products = _stacked(panel, model.skip, model.stacked_lags, trend)
    data, needed = long_enough(data, min_rows), data.removed + model.instruments
    rows, faults, effects = jnp.broadcast_to(data.rows, (panel.n,)), {}, None
    if time_effects:
        plain = _solve(model, products, data.floor, rows, False)
        own, informative = data._replace(x=data.x[model.regressor_rows]), plain.solvable & (rows > needed)
        effects = effects_given_maps(own, _maps(model, plain, data, products), informative)
        faults[UNIDENTIFIED] = effects.inverse.singular
        data = data._replace(y=materialise(net_of_periods(data.y, effects.phi, data.observed, trend)))
        products = _products(data)
    fit = _solve(model, products, data.floor, rows, average)
    kept, maps = fit.solvable & (rows > needed), _maps(model, fit, data, products)
    by_unit, wrong = unit_weights(panel, weights, kept)
    coef, cov, _, shares = mean_group(fit.coef, kept, weights=by_unit)
    if effects is not None:
        shares -= effects.shifts(mean_group(maps.reshape(-1, panel.n), kept, weights=by_unit).coef.reshape(panel.k, -1))
        cov = gram(materialise(shares))

    errors = data.y - combine(fit.coef, data.x[model.regressor_rows])
    unit_variance = sum_periods((maps * errors) ** 2) * divide(data.rows, data.rows - data.removed - panel.k)
    n, present = count(kept), panel.n if data.observed is None else count(data.rows > 0)
    # The variance of a unit's coefficient on the lag is about 1 / F of its first stage, and each further lag adds to
    # its bias in proportion. The factor is a rough one, from the validity record's design.
    weakness, lag = unit_variance[model.lag_position], slice(model.lag_position, model.lag_position + 1)
    bias = 0.25 * total(masked(jnp.minimum((model.lags - 1) * weakness, 1), kept)) / n
    cautions = short_units_caution(shares, rows, needed) | {
        WEAK_UNITS: dominate(weakness > 1 / LEAST_F, shares[lag]),
        MANY_LAGS: bias_matters(bias, cov[lag, lag]),
    }
    dropped = Diagnostic("Units without an estimate", present - n, count=True)
    result = Estimate(
        coef,
        cov,
        names=panel.names,
        stats={"units_dropped": dropped, **_weight_stats(total(masked(fit.weights, kept)) / n, average)},
        faults={FEW_UNITS: n < 2, **wrong, **faults},
        cautions=cautions,
        residuals=errors.T,
        used=rows_of(data, kept).T,
        units=UnitEstimates(fit.coef.T, jnp.sqrt(unit_variance).T, kept, by_unit),
        influence=shares.T,
        time_effects=None if effects is None else reported_effects(effects, data, informative, model.skip),
    )
    return after_periods(result, model.skip)


@estimator
def iv_pooled(
    panel: Panel,
    *,
    lags: int | None = None,
    average: bool = False,
    trend: bool = False,
    presample: int | None = None,
    time_effects: bool = False,
) -> Estimate:
    """One IV regression on all units' filtered rows, clustered by unit. It misses the mean if slopes differ."""
    model = _model(panel, "iv-pooled", lags, average, trend, presample, per_unit=False)
    data, products = _stacked(panel, model.skip, model.stacked_lags, trend)
    raw, sweep = data, period_sweep(data) if time_effects else None
    if sweep is not None:
        data = sweep.two_way(data)
        products = _products(data)
    kept = jnp.broadcast_to(data.rows > data.removed, (panel.n,))
    summed, rows = total(products)[..., None], total(masked(data.rows, kept))[None]
    fit = _solve(model, summed, total(data.floor)[:, None], rows, average)
    coef, moments = fit.coef[:, 0], products[: model.instruments]
    scores = apply(
        fit.first_stage[..., 0].T, materialise(moments[:, -1] - apply(moments[:, model.regressor_rows], coef))
    )
    bread = invert(_bread(model, fit, summed)[..., 0]).matrix
    cov = sandwich(bread, gram(scores))
    faults = {ONE_UNIT: count(kept) < 2, COLLINEAR: ~fit.solvable[0]}
    errors, stats = data.y - combine(coef, data.x[model.regressor_rows]), _weight_stats(fit.weights[:, 0], average)
    result = Estimate(
        coef,
        cov,
        names=panel.names,
        stats=stats,
        faults=faults,
        residuals=errors.T,
        used=rows_of(data, kept).T,
        influence=apply(bread, scores).T,
    )
    if sweep is not None and not trend:
        own = raw._replace(x=raw.x[model.regressor_rows])
        result = replace(result, time_effects=sweep.estimate(own, coef, result.influence.T, errors, model.skip))
    return after_periods(result, model.skip)


class Model(NamedTuple):
    """k exogenous regressors; the stacked columns are their lags 0..stacked_lags, then the lagged outcome."""

    k: int
    lags: int
    stacked_lags: int
    skip: int
    lag_position: int

    @property
    def instruments(self) -> int:
        return (self.lags + 1) * self.k

    @property
    def regressor_rows(self) -> np.ndarray:
        """Where the panel's regressors stand among the stacked columns."""
        return np.insert(np.arange(self.k), self.lag_position, (self.stacked_lags + 1) * self.k)


def _model(
    panel: Panel, name: str, lags: int | None, average: bool, trend: bool, presample: int | None, per_unit: bool
) -> Model:
    require_varying(panel, name)
    terms = history_of(panel).terms
    if [term for term in terms if term[0] == 0] != [(0, 1)] or panel.k < 2:
        raise InputError(
            f"{name} is for the model y ~ lag(y) + x: one lag of the outcome (y_lags=1), and at least one "
            "strictly exogenous regressor whose lags instrument it."
        )
    lags = (4 if average else 1) if lags is None else lags
    check_count("lags", lags)
    if average and lags > MOST_SETS:
        raise InputError(f"Averaging tries 2^lags faces, so it takes at most {MOST_SETS} lags, not {lags}.")
    own_lag, k = max(lag for source, lag in terms if source), panel.k - 1
    skip = _rows_to_skip(panel, presample, lags + own_lag)
    rows = 2 + trend + (lags + 1) * k * per_unit
    require_varying(panel, name, skip + rows, f" with {lags} lags as instruments")
    # On the same balanced rows, estimators with fewer lags can share the products of those with more.
    shareable = presample is not None and panel.observed is None and presample - own_lag <= MOST_SETS
    return Model(k, lags, presample - own_lag if presample and shareable else lags, skip, terms.index((0, 1)))


def _rows_to_skip(panel: Panel, presample: int | None, needed: int) -> int:
    if presample is not None:
        check_count("presample", presample, max(needed, 1))
    return max(0, (presample or needed) - (history_of(panel).series.shape[1] - panel.T))


@shared
def _stacked(panel: Panel, skip: int, lags: int, trend: bool) -> tuple[Centred, Array]:
    """The filtered columns, and each unit's products of them and y, y last."""
    history = history_of(panel)
    periods, T = history.series.shape[1], panel.T - skip
    exogenous = [term for term in history.terms if term[0]]
    wanted = [(source, own + lag) for lag in range(lags + 1) for source, own in exogenous] + [(0, 1)]
    windows = [(source, slice(periods - T - lag, periods - lag)) for source, lag in wanted]
    observed = None if panel.observed is None else panel.observed[skip:]
    if history.known is not None:
        observed = both(observed, jnp.stack([history.known[window] for window in windows]).all(0))
    columns = materialise(jnp.stack([history.series[window] for window in windows]))
    data = centre_arrays(panel.outcome[skip:], columns, observed, trend)
    return data, _products(data)


def _products(data: Centred) -> Array:
    stacked = materialise(jnp.concatenate([data.x, data.y[None]]))
    return unit_cross(stacked, stacked)


class Solution(NamedTuple):
    """By unit: coef (k + 1, n); first_stage (instruments, k + 1, n), with H = Z first_stage; weights (J, n)."""

    coef: Array
    first_stage: Array
    weights: Array
    solvable: Array


def _solve(model: Model, products: Array, floor: Array, rows: Array, average: bool) -> Solution:
    """IV from the products alone, by sweeping out one lag of x at a time."""
    k, size = model.k, model.instruments
    chosen = np.r_[:size, -2, -1]
    if len(chosen) < len(products):
        products = materialise(products[np.ix_(chosen, chosen)])
    floor = collinearity_floor(products, jnp.pad(floor[np.r_[:size, -1]], ((0, 1), (0, 0))))
    net, pivots = sweep(products, 0, k, floor)
    steps, swept = [], net
    for lag in range(1, model.lags + 1):
        swept = sweep(swept, lag * k, (lag + 1) * k, floor)[0]
        steps.append(swept[:, -2])
    sets = jnp.stack(steps if average else steps[-1:])
    # What each set's lags explain of the lagged outcome, and of its product with y, beyond x itself.
    explained, covariance = net[-2, -2] - sets[:, -2], net[-1, -2] - sets[:, -1]

    weights = jnp.ones_like(explained)
    if average:
        phi = divide(covariance[-1], explained[-1])
        s_uu = net[-1, -1] - 2 * phi * net[-1, -2] + phi**2 * net[-2, -2]
        s_vv, s_uv = sets[-1, -2], sets[-1, -1] - phi * sets[-1, -2]
        weights = averaging_weights(jnp.diff(explained, axis=0), k, *(divide(s, rows) for s in (s_uu, s_vv, s_uv)))
    strength = sum_axis(weights * explained, 0)
    solvable = (pivots[:k] > 0).all(0) & (strength > jnp.maximum(rank_tolerance(net) * net[-2, -2], floor[-2]))
    phi = divide(sum_axis(weights * covariance, 0), strength, solvable)
    coef = jnp.insert(net[:k, -1] - net[:k, -2] * phi, model.lag_position, phi, axis=0)

    in_set = np.arange(size) < k * (np.arange(model.lags - len(sets), model.lags)[:, None] + 2)
    fitted_lag = sum_axis(jnp.where(in_set[..., None], weights[:, None] * sets[:, :size], 0), 0)
    own = jnp.broadcast_to(jnp.eye(size, k)[..., None], (size, k, len(phi)))
    return Solution(materialise(coef), jnp.insert(own, model.lag_position, fitted_lag, axis=1), weights, solvable)


def _bread(model: Model, fit: Solution, products: Array) -> Array:
    """H'W for each unit."""
    return sum_axis(fit.first_stage[:, :, None] * products[: model.instruments, model.regressor_rows][:, None], 0)


def _maps(model: Model, fit: Solution, data: Centred, products: Array) -> Array:
    """inv(H'W) H', which maps a unit's outcomes to its coefficients: (k + 1, T, n)."""
    fitted = sum_axis(fit.first_stage[:, :, None] * data.x[: model.instruments, None], 0)
    return sum_axis(invert(_bread(model, fit, products)).matrix[:, :, None] * fitted[None], 1)


def _weight_stats(weights: Array, average: bool) -> dict[str, Diagnostic]:
    if not average:
        return {}
    return {f"weight_{j}": Diagnostic(f"Weight on {counted(j, 'lag')}", weight) for j, weight in enumerate(weights, 1)}
