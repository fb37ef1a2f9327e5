"""Difference GMM (Arellano and Bond 1991) and system GMM (Blundell and Bond 1998), by plm's conventions.

Options. lags: how many lags instrument each variable, a range such as (2, 4), or ranges by variable; all
by default. endogenous, predetermined: variables instrumented from their second and first lag on; lags of
the outcome always are, and every other term instruments itself. collapse: one column per lag rather than
per lag and period. steps: 1 or 2. vcov: "cluster" is robust, with Windmeijer's (2005) correction after
two steps; "classical" is not. Stats: Hansen's J and Arellano and Bond's AR(1) and AR(2) tests, each NaN
where the panel cannot give it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.filters import difference, masked, raw_floor, shift, without_noise
from jaxpanel.core.linalg import Inverse, invert, quadratic
from jaxpanel.core.panel import Panel, history_of, require_varying
from jaxpanel.core.regression import COLLINEAR, ONE_UNIT, cross, sandwich
from jaxpanel.core.results import Estimate, chi2_p_value, no_fault, normal_p_value
from jaxpanel.core.sums import combine, count, gram, sum_periods, total
from jaxpanel.core.xla import materialise
from jaxpanel.errors import InputError, check_choice
from jaxpanel.estimators import lag_instruments
from jaxpanel.estimators.linear_model import collinear, period_dummies, split_dummies

Names = str | Sequence[str]

_MOST_INSTRUMENTS = 4000
_MOST_BEYOND_UNITS = 500
_MOST_ENTRIES = 4 * 10**8
_ADVICE = "Use collapse=true, or limit the lags, as with lags=2."
CROWDED = f"There are more instruments than the units can support, so the two-step weight is singular. {_ADVICE}"


def arellano_bond(
    panel: Panel,
    *,
    lags: Any = None,
    endogenous: Names = (),
    predetermined: Names = (),
    collapse: bool = False,
    steps: int = 1,
    time_effects: bool = False,
    vcov: str = "cluster",
) -> Estimate:
    """Difference GMM: first differences, instrumented by lagged levels."""
    system = _equations(panel, "arellano-bond", lags, endogenous, predetermined, collapse, time_effects, None)
    return _estimate(system, steps, vcov)


def blundell_bond(
    panel: Panel,
    *,
    lags: Any = None,
    endogenous: Names = (),
    predetermined: Names = (),
    collapse: bool = False,
    steps: int = 1,
    time_effects: bool = False,
    intercept: bool = True,
    vcov: str = "cluster",
) -> Estimate:
    """System GMM: difference GMM plus the equations in levels, instrumented by lagged differences.

    The constant and the time effects instrument the levels only. The first step's weight is the inverse
    of sum Z_i'HZ_i with H = [[DD', D], [D', I]], D being the difference matrix.
    """
    system = _equations(panel, "blundell-bond", lags, endogenous, predetermined, collapse, time_effects, intercept)
    return _estimate(system, steps, vcov)


class Equations(NamedTuple):
    """y (R, n), x (K, R, n), z (L, R, n) and present (R, n): T - 1 differenced rows, then any T in levels."""

    y: Array
    x: Array
    z: Array
    present: Array
    T: int
    names: tuple[str, ...]
    dummies: int


def _equations(
    panel: Panel,
    name: str,
    lags: Any,
    endogenous: Names,
    predetermined: Names,
    collapse: bool,
    time_effects: bool,
    intercept: bool | None,
) -> Equations:
    """`intercept` is None for difference GMM."""
    require_varying(panel, name, 2)
    history, T, n, system = history_of(panel), panel.T, panel.n, intercept is not None
    ranges = lag_instruments.lag_ranges(panel, history, lags, endogenous, predetermined)
    exogenous = np.array([j for j, (source, _) in enumerate(history.terms) if source not in ranges], int)
    own = panel.regressors[exogenous]
    own = own if panel.outside is None else jnp.concatenate([own, panel.outside])
    dummies = (T - 1 + (intercept is False)) * time_effects
    lagged = lag_instruments.count_columns(ranges, history.series.shape[1], T, collapse, system)
    columns = lagged + len(own) * (1 + system) + dummies + bool(intercept)
    _check_size(name, lagged, columns, panel.k + dummies + bool(intercept), T - 1 + T * system, n)

    deterministic = jnp.concatenate([period_dummies(T, n, T - dummies), jnp.ones((int(bool(intercept)), T, n))])
    observed = jnp.ones((T, n), bool) if panel.observed is None else panel.observed
    present = difference(panel.outcome, observed)[1]
    assert present is not None

    def changes(values: Array) -> Array:
        return without_noise(difference(values, observed)[0], total(raw_floor(values)))

    variables = jnp.concatenate([panel.outcome[None], deterministic, panel.regressors])
    if system:
        present = jnp.concatenate([present, observed])
        variables = jnp.concatenate([changes(variables), variables], axis=1)
        in_levels = jnp.pad(jnp.concatenate([deterministic, own]), ((0, 0), (T - 1, 0), (0, 0)))
        standard = jnp.concatenate([in_levels, jnp.pad(changes(own), ((0, 0), (0, T), (0, 0)))])
    else:
        variables, standard = changes(variables), changes(jnp.concatenate([deterministic, own]))
    z = jnp.concatenate([standard, lag_instruments.lag_columns(history, ranges, T, collapse, system)])
    variables, z = materialise((masked(variables, present), masked(z, present)))
    names = (*[""] * dummies, *["const"] * bool(intercept), *panel.names)
    return Equations(variables[0], variables[1:], z, present, T, names, dummies)


def _check_size(name: str, lagged: int, columns: int, parameters: int, rows: int, n: int) -> None:
    if not lagged or columns < parameters:
        raise InputError(
            f"{name} has {columns} instruments ({lagged} of them lags) for {parameters} coefficients. "
            "Use more periods, or a range of lags that the panel reaches."
        )
    if columns > min(_MOST_INSTRUMENTS, max(n, _MOST_BEYOND_UNITS)) or columns * rows * n > _MOST_ENTRIES:
        raise InputError(
            f"{name} would use {columns:,} instruments for {n:,} units, in an array of "
            f"{columns * rows * n * 8 / 1e9:.2g} GB: too many to estimate with. {_ADVICE}"
        )


class Step(NamedTuple):
    """coef; bread, inv(X'Z W Z'X); gain, which maps Z'y to coef; residuals (R, n); scores Z_i'e_i, (L, n)."""

    coef: Array
    bread: Inverse
    gain: Array
    residuals: Array
    scores: Array


def _step(system: Equations, zx: Array, weight: Array) -> Step:
    bread = invert(zx.T @ weight @ zx)
    gain = bread.matrix @ zx.T @ weight
    coef = gain @ cross(system.z, system.y[None])[:, 0]
    residuals = materialise(system.y - combine(coef, system.x))
    return Step(coef, bread, gain, residuals, sum_periods(system.z * residuals))


def _estimate(system: Equations, steps: int, vcov: str) -> Estimate:
    check_choice("steps", steps, (1, 2))
    check_choice("vcov", vcov, ("cluster", "classical"))
    T, z = system.T, system.z
    # Z'HZ is the Gram matrix of D'Z, with the rows in levels added.
    undifferenced = -jnp.diff(z[:, : T - 1], axis=1, prepend=0.0, append=0.0)
    undifferenced = materialise(undifferenced + z[:, T - 1 :] if z.shape[1] > T - 1 else undifferenced)
    first_weight, zx = invert(cross(undifferenced, undifferenced)), cross(z, system.x)
    first = _step(system, zx, first_weight.matrix)
    meat = gram(first.scores)
    weight, robust = invert(meat), sandwich(first.gain, meat)
    crowded = weight.rank < first_weight.rank

    final = first if steps == 1 else _step(system, zx, weight.matrix)
    if vcov == "cluster":
        cov = robust if steps == 1 else _windmeijer(system, first, final, weight.matrix, robust)
    else:
        spare = count(system.present[: T - 1]).sum() - first.bread.rank
        cov = final.bread.matrix * (1 if steps == 2 else jnp.sum(first.residuals[: T - 1] ** 2) / (2 * spare))

    df = first_weight.rank - final.bread.rank
    j = jnp.where(crowded | (df < 1), jnp.nan, quadratic(total(final.scores), weight.matrix))
    stats = {"n_instruments": first_weight.rank, "j": j, "j_df": df, "j_p_value": chi2_p_value(j, df)}
    for order in (1, 2):
        statistic = _serial_correlation(system, final, cov, order)
        stats |= {f"ar{order}": statistic, f"ar{order}_p_value": normal_p_value(statistic)}
    faults = {ONE_UNIT: count(system.present.any(0)) < 2, COLLINEAR: collinear(first.bread, system.dummies)}
    if steps == 2:
        faults[CROWDED] = crowded
    details = {
        "residuals": jnp.pad(final.residuals, ((1, 0), (0, 0)))[-T:],
        "used": jnp.pad(system.present, ((1, 0), (0, 0)))[-T:],
        "stats": {"n_equations": count(system.present).sum()},
    }
    result = Estimate(
        final.coef, cov, names=system.names, stats=stats, ok=no_fault(faults), faults=faults, details=details
    )
    return split_dummies(result, system.dummies, T - system.dummies + 1)


def _windmeijer(system: Equations, first: Step, second: Step, weight: Array, robust: Array) -> Array:
    """V2 + D V2 + V2 D' + D V1 D', where D is the derivative of the second step in the first's estimate."""
    direction = weight @ total(second.scores)
    x_scores = sum_periods(system.x * combine(direction, system.z))
    derivative = cross(system.z, system.x * (direction @ first.scores)) + gram(first.scores, x_scores)
    d, naive = second.gain @ derivative, second.bread.matrix
    return naive + d @ naive + naive @ d.T + sandwich(d, robust)


def _serial_correlation(system: Equations, fit: Step, cov: Array, order: int) -> Array:
    """Arellano and Bond's (8) and (9), on the differenced residuals."""
    rows = slice(0, system.T - 1)
    errors = fit.residuals[rows]
    earlier = shift(errors, order)
    products = sum_periods(errors * earlier)
    through_coef = cross(system.x[:, rows], earlier[None])[:, 0]
    through_scores = sum_periods(system.z[:, rows] * errors) @ products
    variance = total(products**2) - 2 * through_coef @ fit.gain @ through_scores + quadratic(through_coef, cov)
    available = (system.present[rows] & shift(system.present[rows], order)).any() & (variance > 0)
    return jnp.where(available, total(products) / jnp.sqrt(jnp.where(available, variance, 1)), jnp.nan)
