"""A Monte Carlo design fitted to the user's own panel."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import optimize

from jaxpanel import random
from jaxpanel.core.declaration import ABSORB, has_time_effects, named_columns
from jaxpanel.core.filters import masked, net_of_periods, unit_means
from jaxpanel.core.linalg import diagonal
from jaxpanel.core.panel import Panel, history_of
from jaxpanel.core.sums import apply, combine, sum_periods
from jaxpanel.data.redundancy import invariant_terms
from jaxpanel.errors import InputError, listing, warn
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.estimators.unit_slopes import centre, moments, unit_fits
from jaxpanel.fitting.layout import lay_out
from jaxpanel.fitting.result import FitResult
from jaxpanel.runtime.kernels import kernel_for


@dataclass(frozen=True, repr=False)
class CalibratedDesign:
    """A design for `simulate` that keeps a panel's regressors, missing cells, and unit and time effects.

    Each replication draws normal errors with standard deviation `error_sd`, and unit slopes around `slopes`
    with standard deviations `slope_sd`. The settings are
      correlation: between a unit's slope and the variance of that regressor within the unit;
      heterogeneity, noise: multiples of `slope_sd` and `error_sd`.
    Lags of the outcome are generated afresh from the observed first values, with a common coefficient.
    """

    slopes: dict[str, float]
    slope_sd: dict[str, float]
    error_sd: float
    _panel: Panel
    _effects: np.ndarray
    _movement: np.ndarray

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
        slopes = jnp.where(
            np.isin(range(panel.k), list(own_lags))[:, None], 0, means + heterogeneity * spreads * shocks
        )
        errors = noise * self.error_sd * random.normal(error_key, (panel.n, panel.T)).T
        fresh = self._effects + combine(slopes, panel.regressors) + errors
        observed = jnp.ones(fresh.shape, bool) if panel.observed is None else panel.observed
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
        return (
            f"<Design calibrated to {self._panel.n:,} units by {self._panel.T} periods. Slopes of {terms}. Error "
            f"sd {self.error_sd:.4g}>"
        )


def calibrate(result: FitResult, *, slope_sd: dict[str, float] | None = None) -> CalibratedDesign:
    """A design like the panel behind a fit, to see by `simulate` which estimator can be trusted on it.

    The mean slopes are the fit's. The variances of slopes and errors are estimated together, from how the
    units' sums of squares grow with their regressors'; `slope_sd` replaces the estimates for some terms.
    """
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
    decompose = partial(_decompose, time_effects=time_effects)
    with jax.enable_x64(True):
        arguments = panel, slopes.to_numpy()
        pieces = kernel_for(("decompose", time_effects), decompose, *arguments)(*arguments)
    effects, squares, rows, explained, left, movers = pieces

    # E explained = sum_j var(slope_j) Psi_jj + k var(error), and E left = (T_i - 1 - k) var(error).
    varying = np.array([source != 0 for source, _ in history.terms])
    design = np.block(
        [[squares.T * varying, np.full((panel.n, 1), panel.k)], [0 * squares.T, rows[:, None] - 1 - panel.k]]
    )
    if movers.sum() < 2:
        raise InputError(
            "calibrate needs units with more periods than regressors, and regressors that vary. Use fewer terms."
        )
    scale = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    kept = np.tile(movers, 2)
    *spreads, error_sd = np.sqrt(
        optimize.nnls(design[kept] / scale, np.concatenate([explained, left])[kept])[0] / scale
    )
    estimated = dict(zip(panel.names, map(float, spreads), strict=True))
    if strangers := (slope_sd or {}).keys() - estimated.keys():
        raise InputError(
            f"slope_sd names {strangers.pop()!r}, which is not among the varying terms {', '.join(estimated)}."
        )
    estimated |= slope_sd or {}
    if not any(estimated.values()):
        warn(
            "These data show no spread in the slopes, so correlation has no effect. Set one with "
            "slope_sd={term: value}."
        )

    variance = squares / np.maximum(rows - 1, 1)
    centred = np.where(movers, variance - variance[:, movers].mean(1, keepdims=True), 0)
    movement = centred / np.maximum(centred[:, movers].std(1, keepdims=True), 1e-9 * variance.max(1, keepdims=True))
    return CalibratedDesign(
        {str(name): float(b) for name, b in slopes.items()}, estimated, float(error_sd), panel, effects, movement
    )


def _decompose(panel: Panel, slopes: Array, time_effects: bool) -> tuple[Any, ...]:
    """The unit and time effects given these slopes; and by unit, what its own slopes explain of FE's residual."""
    data, pooled = centre(panel, False), fe(panel, time_effects=time_effects)
    phi = jnp.zeros(panel.T) if pooled.time_effects is None else pooled.time_effects.coef
    level = unit_means(panel.outcome - phi[:, None] - combine(slopes, panel.regressors), panel.observed)
    errors = net_of_periods(data.y, phi, panel.observed) - combine(pooled.coef, data.x)
    fits, scores = unit_fits(data), sum_periods(data.x * errors)
    explained = (scores * apply(fits.inverse, scores)).sum(0)
    rows = jnp.broadcast_to(data.rows, (panel.n,))
    return (
        level + phi[:, None],
        diagonal(moments(data)[0]),
        rows,
        explained,
        sum_periods(errors**2) - explained,
        fits.mover,
    )
