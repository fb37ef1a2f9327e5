"""The design that `calibrate` returns, which draws panels like the user's own."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel import random
from jaxpanel.core.algebra.sums import combine
from jaxpanel.core.panel import Panel, history_of
from jaxpanel.designs.common import autoregress
from jaxpanel.effects.filters import full_mask, masked


def outcome_lags(panel: Panel) -> dict[int, int]:
    """Return the lag of each regressor that is a lag of the outcome, by the regressor's place."""
    return {j: lag for j, (variable, lag) in enumerate(history_of(panel).terms) if variable == 0}


def is_outcome_lag(panel: Panel) -> np.ndarray:
    """Flag the regressors that are lags of the outcome, (k,). Their coefficients are common to all units."""
    return np.isin(range(panel.k), list(outcome_lags(panel)))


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
    # (T, n): the unit effects, plus any time effects.
    _effects: np.ndarray
    # (k, n): each regressor's variance within the unit, standardised across units.
    _movement: np.ndarray
    # (k, n): each regressor's mean within the unit.
    _mean_regressors: np.ndarray
    serial_correlation: float = 0.0
    unit_error_sd: np.ndarray | None = None

    limits = (("correlation must lie between -1 and 1", lambda correlation: abs(correlation) <= 1),)

    def __call__(
        self, key: Array, *, correlation: float = 0.0, heterogeneity: float = 1.0, noise: float = 1.0
    ) -> tuple[Panel, dict[str, float]]:
        panel = jax.tree.map(jnp.asarray, self._panel)
        slope_key, error_key = random.split(key)
        slope_shocks = self._slope_shocks(slope_key, correlation)
        mean_slopes = jnp.array([self.slopes[name] for name in panel.names])[:, None]
        slope_sds = jnp.array([self.slope_sd[name] for name in panel.names])[:, None]

        # Lags of the outcome get a slope of 0 here, since their part is added period by period.
        is_lag = is_outcome_lag(panel)[:, None]
        deviations = jnp.where(is_lag, 0, heterogeneity * slope_sds * slope_shocks)
        unit_slopes = jnp.where(is_lag, 0, mean_slopes) + deviations
        # Each unit's effect makes up for its own slopes. Otherwise its level would depend on the origin of x.
        effects = self._effects - (deviations * self._mean_regressors).sum(0)
        errors = self._errors(error_key, noise)
        outcome_without_lags = effects + combine(unit_slopes, panel.regressors) + errors
        return _with_new_outcome(panel, outcome_without_lags, mean_slopes), self.slopes

    def _slope_shocks(self, key: Array, correlation: float) -> Array:
        """Draw (k, n) shocks of variance 1, with this correlation to how much the regressor moves within the unit."""
        tied_part = correlation * self._movement
        free_part = jnp.sqrt(1 - correlation**2) * random.normal(key, (self._panel.n, self._panel.k)).T
        return tied_part + free_part

    def _errors(self, key: Array, noise: float) -> Array:
        """Draw (T, n) errors: a stationary AR(1), with `noise` times the calibrated standard deviation."""
        standardised = random.normal(key, (self._panel.n, self._panel.T)).T
        rho = self.serial_correlation
        if rho:
            first = standardised[:1]
            innovations = (1 - rho**2) ** 0.5 * standardised[1:]
            standardised = jnp.concatenate([first, autoregress(rho, innovations, standardised[0])])
        error_sd = self.error_sd if self.unit_error_sd is None else self.unit_error_sd
        return noise * error_sd * standardised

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


def _with_new_outcome(panel: Panel, outcome_without_lags: Array, mean_slopes: Array) -> Panel:
    """Return the panel with y_t = outcome_without_lags_t + sum of slope * y_{t-lag}, and with those lags to match.

    outcome_without_lags is (T, n), and mean_slopes (k, 1). Cells outside the sample keep their observed outcomes.
    """
    history = history_of(panel)
    lags = outcome_lags(panel)
    observed = full_mask(panel.observed, outcome_without_lags.shape)
    # The history begins with the periods that lags used up.
    start = history.series.shape[1] - panel.T

    def fill_period(t: Array, y: Array) -> Array:
        value = outcome_without_lags[t] + sum(mean_slopes[j] * y[start + t - lag] for j, lag in lags.items())
        return y.at[start + t].set(jnp.where(observed[t], value, y[start + t]))

    y = lax.fori_loop(0, panel.T, fill_period, history.series[0])
    regressors = panel.regressors
    for j, lag in lags.items():
        regressors = regressors.at[j].set(masked(y[start - lag : len(y) - lag], panel.observed))
    history = replace(history, series=history.series.at[0].set(y))
    return replace(panel, outcome=masked(y[start:], panel.observed), regressors=regressors, history=history)
