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

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import invert
from jaxpanel.core.algebra.regression import COLLINEAR, ONE_UNIT, mean_group, sandwich
from jaxpanel.core.algebra.sums import apply, combine, count, divide, gram, sum_periods, total
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.details import UnitEstimates
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, history_of, require_varying
from jaxpanel.core.results import Estimate, after_periods
from jaxpanel.effects.filters import masked, net_of_periods
from jaxpanel.errors import counted
from jaxpanel.estimators.dynamic.lagged_iv import (
    bread_of,
    maps_of,
    read_model,
    rows_to_skip,
    solve,
    stacked_columns,
    unit_products,
)
from jaxpanel.estimators.shared.slope_average import average_slopes
from jaxpanel.estimators.shared.time_effects import UNIDENTIFIED, effects_given_maps, period_sweep, reported_effects
from jaxpanel.estimators.shared.unit_slopes import (
    Centred,
    centre_arrays,
    loadings,
    long_enough,
    rows_of,
    short_units_caution,
    unit_fits,
)
from jaxpanel.estimators.shared.weighting import unit_weights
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


@estimator(link="identity", columns="weights")
def lsmg(
    panel: Panel,
    *,
    trend: bool = False,
    presample: int | None = None,
    weights: ColumnSpec | None = None,
    time_effects: bool = False,
    min_rows: int | None = None,
) -> Estimate:
    """Least-squares mean group for a dynamic model: the average of the units' own regressions, (45) and (52)."""
    require_varying(panel, "lsmg")
    skip = rows_to_skip(panel, presample, 0)
    require_varying(panel, "lsmg", skip + panel.k + 1 + trend)
    observed = None if panel.observed is None else panel.observed[skip:]
    data = long_enough(centre_arrays(panel.outcome[skip:], panel.regressors[:, skip:], observed, trend), min_rows)
    fits = unit_fits(data)
    effects = effects_given_maps(data, loadings(data), fits.mover) if time_effects else None
    result = average_slopes(panel, data, time_effects=effects or False, weights=weights)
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


@estimator(link="identity", columns="weights")
def ivmg(
    panel: Panel,
    *,
    lags: int | None = None,
    average: bool = False,
    trend: bool = False,
    presample: int | None = None,
    weights: ColumnSpec | None = None,
    time_effects: bool = False,
    min_rows: int | None = None,
) -> Estimate:
    """IV mean group: the average of each unit's own IV estimate, (17), with the variance (22) over n.

    A fit's `unit_estimates()` gives the per-unit IV estimates with their robust standard errors.
    """
    model = read_model(panel, "ivmg", lags, average, trend, presample, per_unit=True)
    data, products = stacked_columns(panel, model.skip, model.stacked_lags, trend)
    data, needed = long_enough(data, min_rows), data.removed + model.instruments
    rows, faults, effects = jnp.broadcast_to(data.rows, (panel.n,)), {}, None
    if time_effects:
        plain = solve(model, products, data.floor, rows, False)
        own, informative = data._replace(x=data.x[model.regressor_rows]), plain.solvable & (rows > needed)
        effects = effects_given_maps(own, maps_of(model, plain, data, products), informative)
        faults[UNIDENTIFIED] = effects.inverse.singular
        data = data._replace(y=net_of_periods(data.y, effects.phi, data.observed, trend))
        products = unit_products(data)
    fit = solve(model, products, data.floor, rows, average)
    kept, maps = fit.solvable & (rows > needed), maps_of(model, fit, data, products)
    by_unit, wrong = unit_weights(panel, weights, kept)
    coef, cov, _, shares = mean_group(fit.coef, kept, weights=by_unit)
    if effects is not None:
        shares -= effects.shifts(mean_group(maps.reshape(-1, panel.n), kept, weights=by_unit).coef.reshape(panel.k, -1))
        cov = gram(shares)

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
        df=n - 1,
        time_effects=None if effects is None else reported_effects(effects, data, informative, model.skip),
    )
    return after_periods(result, model.skip)


@estimator(link="identity")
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
    model = read_model(panel, "iv-pooled", lags, average, trend, presample, per_unit=False)
    data, products = stacked_columns(panel, model.skip, model.stacked_lags, trend)
    raw, sweep = data, period_sweep(data) if time_effects else None
    if sweep is not None:
        data = sweep.two_way(data)
        products = unit_products(data)
    kept = jnp.broadcast_to(data.rows > data.removed, (panel.n,))
    summed, rows = total(products)[..., None], total(masked(data.rows, kept))[None]
    fit = solve(model, summed, total(data.floor)[:, None], rows, average)
    coef, moments = fit.coef[:, 0], products[: model.instruments]
    scores = apply(fit.first_stage[..., 0].T, moments[:, -1] - apply(moments[:, model.regressor_rows], coef))
    bread = invert(bread_of(model, fit, summed)[..., 0]).matrix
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
        df=count(kept) - 1,
    )
    if sweep is not None and not trend:
        own = raw._replace(x=raw.x[model.regressor_rows])
        result = replace(result, time_effects=sweep.estimate(own, coef, result.influence.T, errors, model.skip))
    return after_periods(result, model.skip)


def _weight_stats(weights: Array, average: bool) -> dict[str, Diagnostic]:
    if not average:
        return {}
    return {f"weight_{j}": Diagnostic(f"Weight on {counted(j, 'lag')}", weight) for j, weight in enumerate(weights, 1)}
