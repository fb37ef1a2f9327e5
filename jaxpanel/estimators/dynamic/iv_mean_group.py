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
    LAGGED_OUTCOME,
    LagModel,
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
    terms = history_of(panel).terms
    if LAGGED_OUTCOME in terms:
        biased = _short_history_bias(result, data, terms.index(LAGGED_OUTCOME))
        result = replace(result, cautions={**result.cautions, SHORT_HISTORIES: biased})
    return after_periods(result, skip)


def _short_history_bias(result: Estimate, data: Centred, lag: int) -> Array:
    """An AR(1)'s least-squares bias is (1 + 3a) / (1 - a^2) times its variance, and a regressor lessens both alike."""
    fits = unit_fits(data)
    a = jnp.clip(result.coef[lag], 0, 0.95)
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
    data = long_enough(data, min_rows)
    rows = jnp.broadcast_to(data.rows, (panel.n,))
    rows_needed = data.removed + model.instruments

    effects = None
    effect_faults = {}
    if time_effects:
        without_effects = solve(model, products, data.floor, rows, average=False)
        informative = without_effects.solvable & (rows > rows_needed)
        first_maps = maps_of(model, without_effects, data, products)
        effects = effects_given_maps(_regressors_only(model, data), first_maps, informative)
        effect_faults[UNIDENTIFIED] = effects.inverse.singular
        data = data._replace(y=net_of_periods(data.y, effects.phi, data.observed, trend))
        products = unit_products(data)

    fit = solve(model, products, data.floor, rows, average)
    maps = maps_of(model, fit, data, products)
    kept = fit.solvable & (rows > rows_needed)
    n = count(kept)
    user_weights, weight_faults = unit_weights(panel, weights, kept)
    coef, cov, _, influence = mean_group(fit.coef, kept, weights=user_weights)
    if effects is not None:
        mean_map = mean_group(maps.reshape(-1, panel.n), kept, weights=user_weights).coef.reshape(panel.k, -1)
        influence -= effects.shifts(mean_map)
        cov = gram(influence)

    errors = data.y - combine(fit.coef, data.x[model.regressor_rows])
    unit_variance = sum_periods((maps * errors) ** 2) * divide(data.rows, data.rows - data.removed - panel.k)
    cautions = short_units_caution(influence, rows, rows_needed)
    cautions |= _instrument_cautions(model, unit_variance, kept, influence, cov)
    n_present = panel.n if data.observed is None else count(data.rows > 0)
    dropped = Diagnostic("Units without an estimate", n_present - n, count=True)
    result = Estimate(
        coef,
        cov,
        names=panel.names,
        stats={"units_dropped": dropped, **_weight_stats(total(masked(fit.weights, kept)) / n, average)},
        faults={FEW_UNITS: n < 2, **weight_faults, **effect_faults},
        cautions=cautions,
        residuals=errors.T,
        used=rows_of(data, kept).T,
        units=UnitEstimates(fit.coef.T, jnp.sqrt(unit_variance).T, kept, user_weights),
        influence=influence.T,
        df=n - 1,
        time_effects=None if effects is None else reported_effects(effects, data, informative, model.skip),
    )
    return after_periods(result, model.skip)


def _instrument_cautions(
    model: LagModel, unit_variance: Array, kept: Array, influence: Array, cov: Array
) -> dict[str, Array]:
    """Whether the units' instruments are weak, or so many that they bias the coefficient of the lagged outcome."""
    lag = slice(model.lag_position, model.lag_position + 1)
    # The variance of a unit's coefficient on the lag is about 1 / F of its first stage, and each further lag adds to
    # its bias in proportion. The factor is a rough one, from the validity record's design.
    weakness = unit_variance[model.lag_position]
    bias = 0.25 * total(masked(jnp.minimum((model.lags - 1) * weakness, 1), kept)) / count(kept)
    return {
        WEAK_UNITS: dominate(weakness > 1 / LEAST_F, influence[lag]),
        MANY_LAGS: bias_matters(bias, cov[lag, lag]),
    }


def _regressors_only(model: LagModel, data: Centred) -> Centred:
    """The stacked columns without the lags that are only instruments."""
    return data._replace(x=data.x[model.regressor_rows])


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
    one_way, products = stacked_columns(panel, model.skip, model.stacked_lags, trend)
    data = one_way
    if time_effects:
        sweep = period_sweep(one_way)
        data = sweep.two_way(one_way)
        products = unit_products(data)
    kept = jnp.broadcast_to(data.rows > data.removed, (panel.n,))

    # Pooling is solving for a single unit that has everybody's rows.
    pooled_products = total(products)[..., None]
    pooled_rows = total(masked(data.rows, kept))[None]
    fit = solve(model, pooled_products, total(data.floor)[:, None], pooled_rows, average)
    coef = fit.coef[:, 0]

    with_instruments = products[: model.instruments]
    moments = with_instruments[:, -1] - apply(with_instruments[:, model.regressor_rows], coef)
    scores = apply(fit.first_stage[..., 0].T, moments)
    bread = invert(bread_of(model, fit, pooled_products)[..., 0]).matrix
    cov = sandwich(bread, gram(scores))
    errors = data.y - combine(coef, data.x[model.regressor_rows])
    result = Estimate(
        coef,
        cov,
        names=panel.names,
        stats=_weight_stats(fit.weights[:, 0], average),
        faults={ONE_UNIT: count(kept) < 2, COLLINEAR: ~fit.solvable[0]},
        residuals=errors.T,
        used=rows_of(data, kept).T,
        influence=apply(bread, scores).T,
        df=count(kept) - 1,
    )
    if time_effects and not trend:
        effects = sweep.estimate(_regressors_only(model, one_way), coef, result.influence.T, errors, model.skip)
        result = replace(result, time_effects=effects)
    return after_periods(result, model.skip)


def _weight_stats(weights: Array, average: bool) -> dict[str, Diagnostic]:
    if not average:
        return {}
    return {f"weight_{j}": Diagnostic(f"Weight on {counted(j, 'lag')}", weight) for j, weight in enumerate(weights, 1)}
