"""IV for a lagged outcome by lags of the other regressors, solved from each unit's products or from their sum."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import collinearity_floor, invert, rank_tolerance, sweep
from jaxpanel.core.algebra.sums import divide, sum_axis, unit_cross
from jaxpanel.core.algebra.units.mapping import each_unit
from jaxpanel.core.panel import Panel, history_of, require_varying
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import both
from jaxpanel.errors import InputError, check_count
from jaxpanel.estimators.dynamic.averaging import MOST_SETS, averaging_weights
from jaxpanel.estimators.shared.unit_slopes import (
    Centred,
    centre_arrays,
)


class LagModel(NamedTuple):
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


def read_model(
    panel: Panel, name: str, lags: int | None, average: bool, trend: bool, presample: int | None, per_unit: bool
) -> LagModel:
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
    skip = rows_to_skip(panel, presample, lags + own_lag)
    rows = 2 + trend + (lags + 1) * k * per_unit
    require_varying(panel, name, skip + rows, f" with {lags} lags as instruments")
    # On the same balanced rows, estimators with fewer lags can share the products of those with more.
    shareable = presample is not None and panel.observed is None and presample - own_lag <= MOST_SETS
    return LagModel(k, lags, presample - own_lag if presample and shareable else lags, skip, terms.index((0, 1)))


def rows_to_skip(panel: Panel, presample: int | None, needed: int) -> int:
    if presample is not None:
        check_count("presample", presample, max(needed, 1))
    return max(0, (presample or needed) - (history_of(panel).series.shape[1] - panel.T))


@shared
def stacked_columns(panel: Panel, skip: int, lags: int, trend: bool) -> tuple[Centred, Array]:
    """The filtered columns, and each unit's products of them and y, y last."""
    history = history_of(panel)
    periods, T = history.series.shape[1], panel.T - skip
    exogenous = [term for term in history.terms if term[0]]
    wanted = [(source, own + lag) for lag in range(lags + 1) for source, own in exogenous] + [(0, 1)]
    windows = [(source, slice(periods - T - lag, periods - lag)) for source, lag in wanted]
    observed = None if panel.observed is None else panel.observed[skip:]
    if history.known is not None:
        observed = both(observed, jnp.stack([history.known[window] for window in windows]).all(0))
    columns = jnp.stack([*(history.series[window] for window in windows), panel.outcome[skip:]])
    both_sides = centre_arrays(columns[-1], columns, observed, trend)
    data = both_sides._replace(y=both_sides.x[-1], x=both_sides.x[:-1], floor=both_sides.floor[:-1])
    return data, unit_cross(both_sides.x, both_sides.x)


def unit_products(data: Centred) -> Array:
    stacked = jnp.concatenate([data.x, data.y[None]])
    return unit_cross(stacked, stacked)


class IVSolution(NamedTuple):
    """By unit: coef (k + 1, n); first_stage (instruments, k + 1, n), with H = Z first_stage; weights (J, n)."""

    coef: Array
    first_stage: Array
    weights: Array
    solvable: Array


def solve(model: LagModel, products: Array, floor: Array, rows: Array, average: bool) -> IVSolution:
    """IV from the products alone, by sweeping out one lag of x at a time."""
    k, size = model.k, model.instruments
    chosen = np.r_[:size, -2, -1]
    if len(chosen) < len(products):
        products = products[np.ix_(chosen, chosen)]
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
    return IVSolution(coef, jnp.insert(own, model.lag_position, fitted_lag, axis=1), weights, solvable)


def bread_of(model: LagModel, fit: IVSolution, products: Array) -> Array:
    """H'W for each unit."""
    return each_unit(lambda first, zw: first.T @ zw)(
        fit.first_stage, products[: model.instruments, model.regressor_rows]
    )


def maps_of(model: LagModel, fit: IVSolution, data: Centred, products: Array) -> Array:
    """inv(H'W) H', which maps a unit's outcomes to its coefficients: (k + 1, T, n)."""
    inverse, z = invert(bread_of(model, fit, products)).matrix, data.x[: model.instruments]
    return each_unit(lambda inverse, first, z: inverse @ first.T @ z)(inverse, fit.first_stage, z)
