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

# A term of a panel's history is (variable, lag), and the outcome is variable 0.
LAGGED_OUTCOME = (0, 1)
_LAGS_TO_AVERAGE = 4


class LagModel(NamedTuple):
    """The model y ~ lag(y) + x, and its instruments. The stacked columns are x and its lags, then the lagged outcome.

    Attributes:
        k: The number of exogenous regressors x.
        lags: The longest lag of x among the instruments.
        stacked_lags: The longest among the stacked columns, which may be more.
        skip: How many of the panel's first periods only supply lags.
        lag_position: Where the lagged outcome stands among the panel's regressors.
    """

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
    if [term for term in terms if term[0] == 0] != [LAGGED_OUTCOME] or panel.k < 2:
        raise InputError(
            f"{name} is for the model y ~ lag(y) + x: one lag of the outcome (y_lags=1), and at least one "
            "strictly exogenous regressor whose lags instrument it."
        )
    if lags is None:
        lags = _LAGS_TO_AVERAGE if average else 1
    check_count("lags", lags)
    if average and lags > MOST_SETS:
        raise InputError(f"Averaging tries 2^lags faces, so it takes at most {MOST_SETS} lags, not {lags}.")
    k = panel.k - 1
    longest_x_lag = max(lag for source, lag in terms if source)
    skip = rows_to_skip(panel, presample, lags + longest_x_lag)
    rows_needed = 2 + trend
    if per_unit:
        rows_needed += (lags + 1) * k
    require_varying(panel, name, skip + rows_needed, f" with {lags} lags as instruments")

    # On the same balanced rows, estimators with fewer lags can share the products of those with more.
    stacked_lags = lags
    if presample and panel.observed is None and presample - longest_x_lag <= MOST_SETS:
        stacked_lags = presample - longest_x_lag
    return LagModel(k, lags, stacked_lags, skip, terms.index(LAGGED_OUTCOME))


def rows_to_skip(panel: Panel, presample: int | None, needed: int) -> int:
    if presample is not None:
        check_count("presample", presample, max(needed, 1))
    return max(0, (presample or needed) - (history_of(panel).series.shape[1] - panel.T))


@shared
def stacked_columns(panel: Panel, skip: int, lags: int, trend: bool) -> tuple[Centred, Array]:
    """The filtered columns, and each unit's products of them and y, y last."""
    history = history_of(panel)
    periods = history.series.shape[1]
    T = panel.T - skip
    exogenous = [term for term in history.terms if term[0]]
    wanted = [(source, term_lag + lag) for lag in range(lags + 1) for source, term_lag in exogenous]
    wanted.append(LAGGED_OUTCOME)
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
    k = model.k
    size = model.instruments
    # The positions of the last two columns, after the instruments.
    lag_y = -2
    y = -1
    needed = np.r_[:size, lag_y, y]
    if len(needed) < len(products):
        products = products[np.ix_(needed, needed)]
    floor = collinearity_floor(products, jnp.pad(floor[np.r_[:size, -1]], ((0, 1), (0, 0))))

    # The products net of x; then, for each set of instruments, the lagged outcome's column net of that set.
    net, pivots = sweep(products, 0, k, floor)
    swept = net
    by_set = []
    for lag in range(1, model.lags + 1):
        swept, _ = sweep(swept, lag * k, (lag + 1) * k, floor)
        by_set.append(swept[:, lag_y])
    sets = jnp.stack(by_set if average else by_set[-1:])
    # What each set's lags explain of the lagged outcome, and of its product with y, beyond x itself.
    explained = net[lag_y, lag_y] - sets[:, lag_y]
    covariance = net[y, lag_y] - sets[:, y]

    weights = jnp.ones_like(explained)
    if average:
        # The errors u of the equation and v of its first stage, under the largest set.
        preliminary = divide(covariance[-1], explained[-1])
        s_uu = divide(net[y, y] - 2 * preliminary * net[y, lag_y] + preliminary**2 * net[lag_y, lag_y], rows)
        s_vv = divide(sets[-1, lag_y], rows)
        s_uv = divide(sets[-1, y] - preliminary * sets[-1, lag_y], rows)
        weights = averaging_weights(jnp.diff(explained, axis=0), k, s_uu, s_vv, s_uv)

    strength = sum_axis(weights * explained, 0)
    least_strength = jnp.maximum(rank_tolerance(net) * net[lag_y, lag_y], floor[lag_y])
    solvable = (pivots[:k] > 0).all(0) & (strength > least_strength)
    phi = divide(sum_axis(weights * covariance, 0), strength, solvable)
    beta = net[:k, y] - net[:k, lag_y] * phi
    coef = jnp.insert(beta, model.lag_position, phi, axis=0)

    in_set = np.arange(size) < k * (np.arange(model.lags - len(sets), model.lags)[:, None] + 2)
    fitted_lag = sum_axis(jnp.where(in_set[..., None], weights[:, None] * sets[:, :size], 0), 0)
    x_on_itself = jnp.broadcast_to(jnp.eye(size, k)[..., None], (size, k, len(phi)))
    first_stage = jnp.insert(x_on_itself, model.lag_position, fitted_lag, axis=1)
    return IVSolution(coef, first_stage, weights, solvable)


def bread_of(model: LagModel, fit: IVSolution, products: Array) -> Array:
    """H'W for each unit."""
    return each_unit(lambda first, zw: first.T @ zw)(
        fit.first_stage, products[: model.instruments, model.regressor_rows]
    )


def maps_of(model: LagModel, fit: IVSolution, data: Centred, products: Array) -> Array:
    """inv(H'W) H', which maps a unit's outcomes to its coefficients: (k + 1, T, n)."""
    inverse = invert(bread_of(model, fit, products)).matrix
    z = data.x[: model.instruments]
    return each_unit(lambda inverse, first, z: inverse @ first.T @ z)(inverse, fit.first_stage, z)
