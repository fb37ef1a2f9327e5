"""Each unit's own regression: the building blocks of the within and mean-group families."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.filters import masked, partial_out, raw_floor, row_counts, unit_means, within
from jaxpanel.core.linalg import diagonal, invert, noise_floor, rank_tolerance
from jaxpanel.core.panel import Panel
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import apply, combine, count, divide, sum_periods, total, unit_cross
from jaxpanel.core.xla import materialise

NO_MOVERS = (
    "Fewer than two units have regressors that vary enough over time to give them slopes of their own. "
    "Drop terms that are constant or collinear within units, or use a pooled estimator such as fe."
)


class Centred(NamedTuple):
    """y (T, n) and x (k, T, n) net of unit effects.

    floor (k, n): a sum of squares up to this is rounding error. rows (n,) or (1,): each unit's count.
    removed: how many columns were taken out per unit.
    """

    y: Array
    x: Array
    floor: Array
    rows: Array
    observed: Array | None
    removed: int


def centre_arrays(y: Array, x: Array, observed: Array | None, trend: bool = False) -> Centred:
    rows = row_counts(observed, y.shape[0])
    floor = raw_floor(masked(x, observed)) if trend else noise_floor(rows * unit_means(x, observed) ** 2)
    y, x = materialise((within(y, observed, trend), within(x, observed, trend)))
    return Centred(y, x, floor, rows, observed, 1 + trend)


@shared
def centre(panel: Panel, trend: bool) -> Centred:
    return centre_arrays(panel.outcome, panel.regressors, panel.observed, trend)


def net_of_controls(data: Centred, controls: Array, floor: Array) -> Centred:
    """The same data with x also net of each unit's regression on centred controls (c, T, n)."""
    return data._replace(x=partial_out(data.x, controls, floor))


@shared
def moments(data: Centred) -> tuple[Array, Array]:
    """Psi_i = X_i'X_i, (k, k, n), and X_i'y_i, (k, n)."""
    return unit_cross(data.x, data.x), sum_periods(data.x * data.y)


class UnitFits(NamedTuple):
    """Unit by unit: inverse (k, k, n) of Psi_i; slopes (k, n); size (n,), the determinant d_i up to a
    common factor and zero for a stayer; mover (n,), true where the slopes exist; n, the movers' count."""

    inverse: Array
    slopes: Array
    size: Array
    mover: Array
    n: Array


@shared
def unit_fits(data: Centred) -> UnitFits:
    """Least squares for every unit, and the rule that tells movers from stayers."""
    psi, xy = moments(data)
    k, squares = psi.shape[0], diagonal(psi)
    inverse = invert(psi, data.floor)
    mover, size = inverse.pivots[0] > 0, inverse.pivots[0]
    if k > 1:
        mover = _product(divide(inverse.pivots, squares)) > rank_tolerance(psi)
        # Scaled, as a product of many sums of squares can overflow.
        size = _product(inverse.pivots * divide(psi.shape[-1], total(squares))[:, None])
    if data.observed is not None:
        mover &= data.rows >= k + data.removed
        # A short history alone must not shrink a unit.
        size = divide(size, _product(data.rows - jnp.arange(1, k + 1)[:, None]))
    matrix, size = materialise((inverse.matrix, jnp.where(mover, size, 0)))
    return UnitFits(matrix, materialise(apply(matrix, xy)), size, size > 0, count(size > 0))


@shared
def loadings(data: Centred) -> Array:
    """P_i = inv(Psi_i) X_i', which maps a unit's outcomes to its slopes: (k, T, n)."""
    inverse = unit_fits(data).inverse
    return materialise(combine(inverse.swapaxes(0, 1)[:, :, None], data.x[:, None]))


def rows_of(data: Centred, units: Array) -> Array:
    """The (T, n) rows that belong to these units."""
    return jnp.broadcast_to(units, data.y.shape) if data.observed is None else data.observed & units


def stayers(data: Centred) -> Diagnostic:
    """How many units have rows but no slopes."""
    present = data.y.shape[-1] if data.observed is None else count(data.rows > 0)
    return Diagnostic("Units without slopes (stayers)", present - unit_fits(data).n, count=True)


def _product(factors: Array) -> Array:
    result = factors[0]
    for factor in factors[1:]:
        result = result * factor
    return result
