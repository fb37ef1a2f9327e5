"""A Monte Carlo design fitted to the user's own panel."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxpanel import random
from jaxpanel.core.algebra.linalg import diagonal, invert
from jaxpanel.core.algebra.sums import apply, combine, sum_periods
from jaxpanel.core.declaration import ABSORB, CLUSTER, has_time_effects, named_columns
from jaxpanel.core.panel import History, Panel, history_of
from jaxpanel.data.redundancy import invariant_terms
from jaxpanel.designs.common import autoregress
from jaxpanel.effects.filters import full_mask, masked, net_of_periods
from jaxpanel.errors import InputError, check_choice, listing, unknown, warn
from jaxpanel.estimators.shared.time_effects import residual_effects
from jaxpanel.estimators.shared.unit_slopes import centre, loadings, moments, unit_fits
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.fitting.calibrating import variation
from jaxpanel.fitting.calibrating.variation import OwnFits, Spread
from jaxpanel.fitting.layout import lay_out
from jaxpanel.fitting.result import FitResult
from jaxpanel.runtime.backends.kernel import kernel_for

INDEPENDENT_UNITS = (
    "The fit is clustered, but a calibrated design draws each unit's errors independently. Its studies cannot show "
    "how to cluster. For that, write a design with shocks that a cluster's units share."
)
NO_RESIDUALS = (
    "No unit has more rows than coefficients, so the variances of slopes and errors were estimated jointly. That "
    "overstates the slopes' if they are tied to the regressors; slope_sd={term: value} sets it."
)


@dataclass(frozen=True, repr=False)
class CalibratedDesign:
    """A design for `simulate` that keeps a panel's regressors, missing cells, and unit and time effects.

    Each replication draws normal errors with standard deviation `error_sd`, and unit slopes around `slopes`
    with standard deviations `slope_sd`. The errors are an AR(1) with the coefficient `serial_correlation`, and
    `unit_error_sd`, if not None, holds each unit's own standard deviation. The settings are
      correlation: between a unit's slope and the variance of that regressor within the unit;
      heterogeneity, noise: multiples of `slope_sd` and `error_sd`.
    A unit's own slopes turn its line about its mean regressors, so they leave its mean outcome where it is.
    Lags of the outcome are generated afresh from the observed first values, with a common coefficient.
    """

    slopes: dict[str, float]
    slope_sd: dict[str, float]
    error_sd: float
    _panel: Panel
    _effects: np.ndarray
    _movement: np.ndarray
    _mean_regressors: np.ndarray
    serial_correlation: float = 0.0
    unit_error_sd: np.ndarray | None = None

    limits = (("correlation must lie between -1 and 1", lambda correlation: abs(correlation) <= 1),)

    def __call__(
        self, key: Array, *, correlation: float = 0.0, heterogeneity: float = 1.0, noise: float = 1.0
    ) -> tuple[Panel, dict[str, float]]:
        panel = jax.tree.map(jnp.asarray, self._panel)
        history, (slope_key, error_key) = history_of(panel), random.split(key)
        shocks = (
            correlation * self._movement + jnp.sqrt(1 - correlation**2) * random.normal(slope_key, (panel.n, panel.k)).T
        )
        means, spreads = (
            jnp.array([figures[name] for name in panel.names])[:, None] for figures in (self.slopes, self.slope_sd)
        )
        own_lags = {j: lag for j, (source, lag) in enumerate(history.terms) if source == 0}
        is_lag = np.isin(range(panel.k), list(own_lags))[:, None]
        deviations = jnp.where(is_lag, 0, heterogeneity * spreads * shocks)
        slopes = jnp.where(is_lag, 0, means) + deviations
        # Each unit's effect makes up for its own slopes. Otherwise its level would depend on the origin of x.
        effects = self._effects - (deviations * self._mean_regressors).sum(0)
        errors, rho = random.normal(error_key, (panel.n, panel.T)).T, self.serial_correlation
        if rho:
            errors = jnp.concatenate([errors[:1], autoregress(rho, (1 - rho**2) ** 0.5 * errors[1:], errors[0])])
        errors = noise * (self.error_sd if self.unit_error_sd is None else self.unit_error_sd) * errors
        fresh = effects + combine(slopes, panel.regressors) + errors
        observed = full_mask(panel.observed, fresh.shape)
        first = history.series.shape[1] - panel.T

        def period(t: Array, y: Array) -> Array:
            value = fresh[t] + sum(means[j] * y[first + t - lag] for j, lag in own_lags.items())
            return y.at[first + t].set(jnp.where(observed[t], value, y[first + t]))

        y, regressors = lax.fori_loop(0, panel.T, period, history.series[0]), panel.regressors
        for j, lag in own_lags.items():
            regressors = regressors.at[j].set(masked(y[first - lag : len(y) - lag], panel.observed))
        history = replace(history, series=history.series.at[0].set(y))
        return replace(
            panel, outcome=masked(y[first:], panel.observed), regressors=regressors, history=history
        ), self.slopes

    def __repr__(self) -> str:
        terms = "; ".join(
            f"{name}: mean {slope:.4g}, sd {self.slope_sd[name]:.4g}" for name, slope in self.slopes.items()
        )
        errors = f"{self.error_sd:.4g}"
        if self.unit_error_sd is not None:
            errors += f", by unit from {self.unit_error_sd.min():.4g} to {self.unit_error_sd.max():.4g}"
        if self.serial_correlation:
            errors += f", serial correlation {self.serial_correlation:.3g}"
        return (
            f"<Design calibrated to {self._panel.n:,} units by {self._panel.T} periods. Slopes of {terms}. Error "
            f"sd {errors}>"
        )


def calibrate(
    result: FitResult,
    *,
    slope_sd: dict[str, float] | None = None,
    heteroskedastic: bool = False,
    serial_correlation: bool | float = False,
    variances: str = "separate",
) -> CalibratedDesign:
    """A design like the panel behind a fit, to see by `simulate` which estimator can be trusted on it.

    Args:
        result: The fit, whose coefficients become the mean slopes.
        slope_sd: Standard deviations of the slopes, by term, in place of the estimates, which are never zero.
        heteroskedastic: Give each unit an error variance of its own.
        serial_correlation: Make the errors an AR(1): True estimates its coefficient, and a number sets it.
        variances: "separate" takes the errors' variance from what the units' own regressions leave, and the slopes'
            from the spread of theirs. "joint" estimates both from how the units' sums of squares grow with their
            regressors'. It serves where no unit has a residual, but is far off if slopes are tied to the regressors.
    """
    check_choice("variances", variances, ("separate", "joint"))
    check_choice("heteroskedastic", heteroskedastic, (True, False))
    if not isinstance(serial_correlation, Real) or not (serial_correlation is True or -1 < serial_correlation < 1):
        raise InputError(f"serial_correlation is True, or a number between -1 and 1, not {serial_correlation!r}.")
    origin = result._origin if isinstance(result, FitResult) else None
    if origin is None or not isinstance(origin.layout.data, Panel) or origin.model.instruments:
        raise InputError(
            "calibrate takes a result of jp.fit on a panel, without outside instruments. Fit fe or tmg first."
        )
    model = origin.model
    invariant = invariant_terms(model)
    if model.selected.weights is not None or ABSORB in named_columns(
        origin.estimator.function, origin.estimator.options
    ):
        raise InputError(
            "calibrate draws unweighted data with unit and time effects only. Fit without weights and absorb."
        )
    panel = lay_out(model, "calendar", invariant).data
    if not panel.names or not set(panel.names) <= set(result.params.index):
        raise InputError(
            "calibrate needs a fit with a slope for every term that varies over time. Fit fe or tmg first."
        )
    history = history_of(panel)
    own = {column for column, _ in history.made_of[0]}
    mixed = [
        name
        for name, (source, _) in zip(panel.names, history.terms, strict=True)
        if source and own <= {column for column, _ in history.made_of[source]}
    ]
    if mixed:
        warn(
            f"{listing(mixed)} will keep the observed values, though made from the outcome. "
            "Only its plain lags are drawn afresh."
        )
    slopes, time_effects = (result.params[list(panel.names)], has_time_effects(origin.estimator.options))
    varying = np.array([source != 0 for source, _ in history.terms])
    _refuse_if_explosive(slopes, history)
    if CLUSTER in named_columns(origin.estimator.function, origin.estimator.options):
        warn(INDEPENDENT_UNITS)
    _check_slope_sd(slope_sd or {}, list(slopes.index[varying]), list(slopes.index[~varying]))
    decompose = partial(_decompose, time_effects=time_effects)
    with jax.enable_x64(True):
        arguments = panel, slopes.to_numpy()
        pieces = kernel_for(("decompose", time_effects), decompose, *arguments)(*arguments)
    squares, rows, explained, left, movers, fits = jax.tree.map(np.asarray, pieces)

    if movers.sum() < 2:
        raise InputError(
            "calibrate needs units with more periods than regressors, and regressors that vary. Use fewer terms, and "
            "measure any powers of the year from a nearby origin, as in I(year - 2000)."
        )
    if variances == "separate" and fits.degrees >= 1:
        rho = _serial_correlation(fits, serial_correlation)
        common, own_variances = variation.error_variances(fits, rho)
        spread = variation.slope_variances(fits, own_variances, rho)
        unit_sd = _unit_error_sd(fits, common, own_variances) if heteroskedastic else None
    elif heteroskedastic or serial_correlation:
        raise InputError(
            "heteroskedastic and serial_correlation need variances='separate', and units with more rows than "
            "coefficients. Leave them out, or use fewer terms."
        )
    else:
        if variances == "separate":
            warn(NO_RESIDUALS)
        by_unit = (array[..., movers] for array in (squares[varying], rows, explained, left))
        spread, common = variation.joint_variances(panel.k, *by_unit)
        rho = 0.0
        unit_sd = None
    estimated = dict.fromkeys(panel.names, 0.0) | _slope_sds(spread, list(slopes.index[varying]), slope_sd or {})

    variance = squares / np.maximum(rows - 1, 1)
    centred = np.where(movers, variance - variance[:, movers].mean(1, keepdims=True), 0)
    movement = centred / np.maximum(centred[:, movers].std(1, keepdims=True), 1e-9 * variance.max(1, keepdims=True))
    present = np.ones(panel.outcome.shape) if panel.observed is None else np.asarray(panel.observed, float)
    regressors = np.asarray(panel.regressors)
    left_by_slopes = np.asarray(panel.outcome) - np.tensordot(slopes.to_numpy(), regressors, 1)
    return CalibratedDesign(
        {str(name): float(b) for name, b in slopes.items()},
        estimated,
        float(np.sqrt(common)),
        panel,
        _effects(left_by_slopes, present, time_effects),
        movement,
        regressors.sum(1) / present.sum(0),
        rho,
        unit_sd,
    )


def _refuse_if_explosive(slopes: pd.Series, history: History) -> None:
    own_lags = {name: lag for name, (source, lag) in zip(slopes.index, history.terms, strict=True) if source == 0}
    polynomial = np.zeros(1 + max(own_lags.values(), default=0))
    polynomial[0] = 1
    for name, lag in own_lags.items():
        polynomial[lag] -= slopes[name]
    largest_root = np.abs(np.roots(polynomial)).max(initial=0)
    if largest_root >= 1:
        raise InputError(
            f"The fit is explosive in {listing(own_lags)}: its largest root is {largest_root:.4g}, so outcomes drawn "
            "from it would run away from the panel's. Calibrate a fit whose lags are stable, or one in differences."
        )


def _check_slope_sd(slope_sd: dict[str, float], varying: list[str], lags: list[str]) -> None:
    for name, value in slope_sd.items():
        if name not in (*varying, *lags):
            raise unknown("varying term in slope_sd:", name, varying)
        if not 0 <= value < np.inf:
            raise InputError(f"slope_sd of {name} must be a finite number of at least 0, not {value!r}.")
        if name in lags and value > 0:
            raise InputError(f"{name} is a lag of the outcome, whose coefficient is common. Take it out of slope_sd.")


def _slope_sds(spread: Spread, names: list[str], given: dict[str, float]) -> dict[str, float]:
    """The standard deviations of the slopes that vary, with a caution for those that the data hardly show."""
    estimated = dict(zip(names, np.sqrt(spread.positive()).tolist(), strict=True))
    faint = [name for name, variance in zip(names, spread.variance, strict=True) if variance <= 0 and name not in given]
    if faint:
        figures = listing(f"{name} ({estimated[name]:.3g})" for name in faint)
        warn(
            f"The errors alone could explain how the units' slopes differ in {figures}. These standard deviations are "
            "what the data leave room for, and may well be zero. slope_sd={term: value} sets them."
        )
    return estimated | given


def _effects(left: np.ndarray, present: np.ndarray, time_effects: bool) -> np.ndarray:
    """The unit effects, and any time effects, that best fit what the slopes leave. All three are (T, n)."""
    rows = present.sum(0)
    by_period = np.zeros(len(left))
    if time_effects:
        within = present * (left - left.sum(0) / rows)
        normal_matrix = np.diag(present.sum(1)) - (present / rows) @ present.T
        by_period = np.linalg.lstsq(normal_matrix, within.sum(1), rcond=1e-10)[0]
    by_unit = (present * (left - by_period[:, None])).sum(0) / rows
    return by_unit + by_period[:, None]


def _serial_correlation(fits: OwnFits, given: bool | float) -> float:
    if given is not True:
        return float(given)
    if (fits.spare > 1).sum() < 2 or not fits.residuals.any():
        raise InputError(
            "To estimate serial correlation, units need two rows more than their coefficients, and errors. Give "
            "serial_correlation as a number."
        )
    rho = variation.error_correlation(fits)
    if abs(rho) == variation.MOST_CORRELATION:
        warn(f"The errors are more persistent than a stationary AR(1) can match, so its coefficient was set to {rho}.")
    return rho


def _unit_error_sd(fits: OwnFits, common: float, own: np.ndarray) -> np.ndarray:
    variances = variation.without_sampling_noise(common, own, fits.spare) if common else own
    if not np.ptp(variances):
        warn("These data show no spread in the units' error variances, so heteroskedastic has no effect.")
    return np.sqrt(variances)


def _decompose(panel: Panel, slopes: Array, time_effects: bool) -> tuple[Any, ...]:
    """By unit, what its own slopes explain of FE's residual, and its own regression."""
    data, pooled = centre(panel, False), fe(panel, time_effects=time_effects)
    phi = jnp.zeros(panel.T) if pooled.time_effects is None else pooled.time_effects.coef
    errors = net_of_periods(data.y, phi, panel.observed) - combine(pooled.coef, data.x)
    fits, scores = unit_fits(data), sum_periods(data.x * errors)
    explained = (scores * apply(fits.inverse, scores)).sum(0)
    rows = jnp.broadcast_to(data.rows, (panel.n,))
    return (
        diagonal(moments(data)[0]),
        rows,
        explained,
        sum_periods(errors**2) - explained,
        fits.mover,
        _own_fits(panel, slopes, time_effects),
    )


def _own_fits(panel: Panel, slopes: Array, time_effects: bool) -> OwnFits:
    """Lags of the outcome keep their common coefficient, as they do in the design."""
    data = centre(panel, False)
    varying = np.array([source != 0 for source, _ in history_of(panel).terms])
    data = data._replace(y=data.y - combine(slopes, data.x), x=jnp.where(varying[:, None, None], data.x, 0))
    fits, periods = unit_fits(data), jnp.zeros((), int)
    pivots = invert(moments(data)[0], data.floor).pivots > 0
    gaps, residuals = fits.slopes, data.y - combine(fits.slopes, data.x)
    if time_effects:
        effects = residual_effects(data, False)
        gaps, residuals, periods = effects.slopes, effects.residuals, effects.inverse.rank
    present = full_mask(data.observed, data.y.shape)
    spare = jnp.maximum(data.rows - 1 - pivots.sum(0), 0)
    movers = pivots[varying].all(0) & (data.rows > varying.sum())
    pieces: Any = present, data.x[varying], loadings(data)[varying], residuals, spare, gaps[varying], movers, periods
    return OwnFits(*pieces)
