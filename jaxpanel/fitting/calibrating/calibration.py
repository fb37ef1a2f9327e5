"""`jp.calibrate`: a Monte Carlo design fitted to the user's own panel."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.declaration import ABSORB, CLUSTER, has_time_effects, named_columns
from jaxpanel.core.panel import Panel, history_of
from jaxpanel.data.redundancy import invariant_terms
from jaxpanel.errors import InputError, check_choice, listing, unknown, warn
from jaxpanel.fitting.calibrating import variation
from jaxpanel.fitting.calibrating.decomposition import Decomposition, decompose
from jaxpanel.fitting.calibrating.design import CalibratedDesign, is_outcome_lag, outcome_lags
from jaxpanel.fitting.calibrating.variation import OwnFits, Spread
from jaxpanel.fitting.layout import lay_out
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.result import FitResult

INDEPENDENT_UNITS = (
    "The fit is clustered, but a calibrated design draws each unit's errors independently. Its studies cannot show "
    "how to cluster. For that, write a design with shocks that a cluster's units share."
)
NO_RESIDUALS = (
    "No unit has more rows than coefficients, so the variances of slopes and errors were estimated jointly. That "
    "overstates the slopes' if they are tied to the regressors; slope_sd={term: value} sets it."
)


class _Variation(NamedTuple):
    """How much the slopes and the errors vary. unit_error_sd: (n,), or None if all units share `error_variance`."""

    slope_spread: Spread
    error_variance: float
    serial_correlation: float = 0.0
    unit_error_sd: np.ndarray | None = None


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
    slope_sd = slope_sd or {}

    origin = _origin_of(result)
    panel = _panel_of(origin, result)
    slopes = result.params[list(panel.names)]
    time_effects = has_time_effects(origin.estimator.options)
    is_lag = is_outcome_lag(panel)
    varying_terms = list(slopes.index[~is_lag])

    _warn_of_terms_made_from_outcome(panel)
    _refuse_if_explosive(slopes, panel)
    if CLUSTER in named_columns(origin.estimator.function, origin.estimator.options):
        warn(INDEPENDENT_UNITS)
    _check_slope_sd(slope_sd, varying_terms, lags=list(slopes.index[is_lag]))

    units = decompose(panel, slopes.to_numpy(), time_effects)
    estimated = _estimate_variation(units, is_lag, variances, heteroskedastic, serial_correlation)
    slope_sds = dict.fromkeys(panel.names, 0.0) | _slope_sds(estimated.slope_spread, varying_terms, slope_sd)

    present = np.ones(panel.outcome.shape) if panel.observed is None else np.asarray(panel.observed, float)
    regressors = np.asarray(panel.regressors)
    net_outcome = np.asarray(panel.outcome) - np.tensordot(slopes.to_numpy(), regressors, 1)
    return CalibratedDesign(
        slopes={str(name): float(slope) for name, slope in slopes.items()},
        slope_sd=slope_sds,
        error_sd=float(np.sqrt(estimated.error_variance)),
        _panel=panel,
        _effects=_effects(net_outcome, present, time_effects),
        _movement=_movement(units),
        _mean_regressors=regressors.sum(1) / present.sum(0),
        serial_correlation=estimated.serial_correlation,
        unit_error_sd=estimated.unit_error_sd,
    )


def _origin_of(result: FitResult) -> Origin:
    """Return what the fit was computed from, if a calibrated design can imitate its model."""
    origin = result._origin if isinstance(result, FitResult) else None
    if origin is None or not isinstance(origin.layout.data, Panel) or origin.model.instruments:
        raise InputError(
            "calibrate takes a result of jp.fit on a panel, without outside instruments. Fit fe or tmg first."
        )
    absorbs_effects = ABSORB in named_columns(origin.estimator.function, origin.estimator.options)
    if origin.model.selected.weights is not None or absorbs_effects:
        raise InputError(
            "calibrate draws unweighted data with unit and time effects only. Fit without weights and absorb."
        )
    return origin


def _panel_of(origin: Origin, result: FitResult) -> Panel:
    """Return the fit's data by calendar period, if the fit has a slope for each of its regressors."""
    panel = lay_out(origin.model, "calendar", invariant_terms(origin.model)).data
    if not panel.names or not set(panel.names) <= set(result.params.index):
        raise InputError(
            "calibrate needs a fit with a slope for every term that varies over time. Fit fe or tmg first."
        )
    return panel


def _warn_of_terms_made_from_outcome(panel: Panel) -> None:
    """Warn of terms such as lag(y):x, which will not follow the outcomes that the design draws."""
    history = history_of(panel)
    columns_by_variable = [{column for column, _ in sources} for sources in history.made_of]
    outcome_columns = columns_by_variable[0]
    terms = [
        name
        for name, (variable, _) in zip(panel.names, history.terms, strict=True)
        if variable != 0 and outcome_columns <= columns_by_variable[variable]
    ]
    if terms:
        warn(
            f"{listing(terms)} will keep the observed values, though made from the outcome. "
            "Only its plain lags are drawn afresh."
        )


def _refuse_if_explosive(slopes: pd.Series, panel: Panel) -> None:
    """Refuse a fit whose autoregression has a root on or outside the unit circle."""
    lag_by_term = {panel.names[j]: lag for j, lag in outcome_lags(panel).items()}
    polynomial = np.zeros(1 + max(lag_by_term.values(), default=0))
    polynomial[0] = 1
    for name, lag in lag_by_term.items():
        polynomial[lag] -= slopes[name]
    largest_root = np.abs(np.roots(polynomial)).max(initial=0)
    if largest_root >= 1:
        raise InputError(
            f"The fit is explosive in {listing(lag_by_term)}: its largest root is {largest_root:.4g}, so outcomes "
            "drawn from it would run away from the panel's. Calibrate a fit whose lags are stable, or one in "
            "differences."
        )


def _check_slope_sd(slope_sd: dict[str, float], varying: list[str], lags: list[str]) -> None:
    """Check the user's `slope_sd` against the terms whose slopes vary, and the lags of the outcome."""
    for name, value in slope_sd.items():
        if name not in (*varying, *lags):
            raise unknown("varying term in slope_sd:", name, varying)
        if not 0 <= value < np.inf:
            raise InputError(f"slope_sd of {name} must be a finite number of at least 0, not {value!r}.")
        if name in lags and value > 0:
            raise InputError(f"{name} is a lag of the outcome, whose coefficient is common. Take it out of slope_sd.")


def _estimate_variation(
    units: Decomposition, is_lag: np.ndarray, variances: str, heteroskedastic: bool, serial_correlation: bool | float
) -> _Variation:
    """Estimate the variances by the method asked for, or jointly if no unit has a residual.

    `is_lag` flags the regressors whose slope is common. The other options are those of `calibrate`.
    """
    if units.movers.sum() < 2:
        raise InputError(
            "calibrate needs units with more periods than regressors, and regressors that vary. Use fewer terms, and "
            "measure any powers of the year from a nearby origin, as in I(year - 2000)."
        )
    if variances == "separate" and units.own_fits.degrees >= 1:
        return _separate_variation(units.own_fits, heteroskedastic, serial_correlation)
    if heteroskedastic or serial_correlation:
        raise InputError(
            "heteroskedastic and serial_correlation need variances='separate', and units with more rows than "
            "coefficients. Leave them out, or use fewer terms."
        )
    if variances == "separate":
        warn(NO_RESIDUALS)
    return _joint_variation(units, is_lag)


def _separate_variation(fits: OwnFits, heteroskedastic: bool, serial_correlation: bool | float) -> _Variation:
    """Take the errors' variance from the units' residuals, and the slopes' from the spread of the units' slopes."""
    rho = _serial_correlation(fits, serial_correlation)
    common_variance, unit_variances = variation.error_variances(fits, rho)
    slope_spread = variation.slope_variances(fits, unit_variances, rho)
    unit_error_sd = _unit_error_sd(fits, common_variance, unit_variances) if heteroskedastic else None
    return _Variation(slope_spread, common_variance, rho, unit_error_sd)


def _joint_variation(units: Decomposition, is_lag: np.ndarray) -> _Variation:
    """Take both variances from how the units' sums of squares grow with their regressors'."""
    movers = units.movers
    slope_spread, error_variance = variation.joint_variances(
        len(is_lag),
        units.regressor_squares[~is_lag][..., movers],
        units.rows[movers],
        units.explained[movers],
        units.unexplained[movers],
    )
    return _Variation(slope_spread, error_variance)


def _serial_correlation(fits: OwnFits, option: bool | float) -> float:
    """Return the errors' AR(1) coefficient: estimated if the option is True, and otherwise the option's value."""
    if option is not True:
        return float(option)
    if (fits.spare > 1).sum() < 2 or not fits.residuals.any():
        raise InputError(
            "To estimate serial correlation, units need two rows more than their coefficients, and errors. Give "
            "serial_correlation as a number."
        )
    rho = variation.error_correlation(fits)
    if abs(rho) == variation.MOST_CORRELATION:
        warn(f"The errors are more persistent than a stationary AR(1) can match, so its coefficient was set to {rho}.")
    return rho


def _unit_error_sd(fits: OwnFits, common_variance: float, unit_variances: np.ndarray) -> np.ndarray:
    """Return each unit's error standard deviation, (n,), without the spread that sampling alone gives them."""
    if common_variance:
        unit_variances = variation.without_sampling_noise(common_variance, unit_variances, fits.spare)
    if not np.ptp(unit_variances):
        warn("These data show no spread in the units' error variances, so heteroskedastic has no effect.")
    return np.sqrt(unit_variances)


def _slope_sds(spread: Spread, names: list[str], set_by_user: dict[str, float]) -> dict[str, float]:
    """Return the standard deviations of the slopes that vary, and warn of those that the data hardly show."""
    estimated = dict(zip(names, np.sqrt(spread.positive()).tolist(), strict=True))
    variance_by_name = dict(zip(names, spread.variance, strict=True))
    faint = [name for name in names if variance_by_name[name] <= 0 and name not in set_by_user]
    if faint:
        figures = listing(f"{name} ({estimated[name]:.3g})" for name in faint)
        warn(
            f"The errors alone could explain how the units' slopes differ in {figures}. These standard deviations are "
            "what the data leave room for, and may well be zero. slope_sd={term: value} sets them."
        )
    return estimated | set_by_user


def _movement(units: Decomposition) -> np.ndarray:
    """Return each regressor's variance within each unit, (k, n), standardised across the movers. Others get 0."""
    movers = units.movers
    variance = units.regressor_squares / np.maximum(units.rows - 1, 1)
    centred = np.where(movers, variance - variance[:, movers].mean(1, keepdims=True), 0)
    spread = centred[:, movers].std(1, keepdims=True)
    # If all units move alike, the spread is rounding error, which must not be scaled up.
    least_spread = 1e-9 * variance.max(1, keepdims=True)
    return centred / np.maximum(spread, least_spread)


def _effects(net_outcome: np.ndarray, present: np.ndarray, time_effects: bool) -> np.ndarray:
    """Return the sum of the unit effects and any time effects that best fit the outcome net of the slopes.

    The result and both arrays are (T, n). `present` is 1 where a unit is observed, and 0 elsewhere.
    """
    rows = present.sum(0)
    by_period = np.zeros(len(net_outcome))
    if time_effects:
        within = present * (net_outcome - net_outcome.sum(0) / rows)
        normal_matrix = np.diag(present.sum(1)) - (present / rows) @ present.T
        by_period = np.linalg.lstsq(normal_matrix, within.sum(1), rcond=1e-10)[0]
    by_unit = (present * (net_outcome - by_period[:, None])).sum(0) / rows
    return by_unit + by_period[:, None]
