"""Each unit's own regression: the building blocks of the within and mean-group families."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import diagonal, invert, noise_floor, rank_tolerance
from jaxpanel.core.algebra.sums import apply, count, divide, sum_periods, total, unit_cross
from jaxpanel.core.algebra.units.mapping import each_unit
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import masked, raw_floor, row_counts, unit_means, within
from jaxpanel.errors import InputError, check_count
from jaxpanel.inference.reliability import dominate

NO_MOVERS = (
    "Fewer than two units have regressors that vary enough over time to give them slopes of their own. "
    "Drop terms that are constant or collinear within units, or use a pooled estimator such as fe."
)
_FEW_SPARE_ROWS = 2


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

    @property
    def trend(self) -> bool:
        return self.removed == 2


def centre_arrays(y: Array, x: Array, observed: Array | None, trend: bool = False) -> Centred:
    """Take each unit's mean, and with `trend` its linear trend, out of y, (T, n), and x, (k, T, n)."""
    rows = row_counts(observed, len(y))
    floor = raw_floor(masked(x, observed)) if trend else noise_floor(rows * unit_means(x, observed) ** 2)
    return Centred(within(y, observed, trend), within(x, observed, trend), floor, rows, observed, removed=1 + trend)


@shared
def centre(panel: Panel, trend: bool) -> Centred:
    return centre_arrays(panel.outcome, panel.regressors, panel.observed, trend)


@shared
def long_enough(data: Centred, min_rows: int | None) -> Centred:
    """The same data without the units that have fewer rows."""
    if min_rows is None:
        return data
    check_count("min_rows", min_rows)
    if min_rows > len(data.y):
        raise InputError(f"min_rows is {min_rows}, but no unit can have more than {len(data.y)} usable rows. Lower it.")
    if data.observed is None:
        return data
    kept = data.rows >= min_rows
    return data._replace(
        y=masked(data.y, kept), x=masked(data.x, kept), rows=masked(data.rows, kept), observed=data.observed & kept
    )


def short_units_caution(influence: Array, rows: Array, needed: int, trimmed: bool = False) -> dict[str, Array]:
    """Whether units with hardly more than the `needed` rows make most of the variance of an average, (k, n).

    Their slopes have no finite variance. Trimming is the cure for a panel of such units, but a few may still rule it.
    """
    most_rows = needed + _FEW_SPARE_ROWS
    is_short = rows <= most_rows
    sentence = (
        f"Units with at most {most_rows} usable rows make most of the variance, as their own slopes are "
        f"very noisy. Leave them out with min_rows={most_rows + 1}"
    )
    are_few: bool | Array = True
    if trimmed:
        is_averaged = influence[0] != 0
        are_few = count(is_short & is_averaged) < count(is_averaged) / 4
        sentence += "."
    else:
        sentence += ", or in a static model shrink them with tmg."
    return {sentence: dominate(is_short, influence) & are_few}


@shared
def moments(data: Centred) -> tuple[Array, Array]:
    """Psi_i = X_i'X_i, (k, k, n), and X_i'y_i, (k, n)."""
    return unit_cross(data.x, data.x), sum_periods(data.x * data.y)


class UnitFits(NamedTuple):
    """Each unit's own least squares. A mover has slopes; a stayer's regressors vary too little to give it any.

    Attributes:
        inverse: That of Psi_i = X_i'X_i, (k, k, n).
        slopes: b_i = inv(Psi_i) X_i'y_i, (k, n).
        determinant: d_i = det(Psi_i), (n,), up to a factor that all units share. On an unbalanced panel, it is
            divided by (T_i - 1) ... (T_i - k). Zero for a stayer.
        mover: Whether the unit is a mover, (n,).
        n: The number of movers.
    """

    inverse: Array
    slopes: Array
    determinant: Array
    mover: Array
    n: Array


@shared
def unit_fits(data: Centred) -> UnitFits:
    """Least squares for every unit, and the rule that tells movers from stayers."""
    psi, xy = moments(data)
    inverse = invert(psi, data.floor)
    slopes = apply(inverse.matrix, xy)

    # The determinant is the product of the pivots.
    k = len(psi)
    pivots = inverse.pivots
    if data.observed is not None:
        # A short history alone must not shrink a unit, so d_i is divided by (T_i - 1) ... (T_i - k).
        degrees = data.rows - jnp.arange(1, k + 1)[:, None]
        pivots = masked(divide(pivots, degrees), data.rows >= k + data.removed)
    if k == 1:
        has_full_rank = pivots[0] > 0
        determinant = pivots[0]
    else:
        # The others leave the share 1 / inflation of a regressor, in whatever order they stand.
        inflation = diagonal(inverse.matrix) * diagonal(psi)
        has_full_rank = functools.reduce(operator.and_, (pivots > 0) & (inflation * rank_tolerance(psi) < 1))
        # Each pivot relative to its mean, as a product of many sums of squares can overflow or vanish.
        relative_pivots = pivots * divide(psi.shape[-1], total(pivots))[:, None]
        determinant = functools.reduce(operator.mul, relative_pivots)
        determinant = jnp.maximum(determinant, jnp.finfo(determinant.dtype).tiny)
    determinant = jnp.where(has_full_rank, determinant, 0)
    mover = determinant > 0
    return UnitFits(inverse.matrix, slopes, determinant, mover, count(mover))


@shared
def loadings(data: Centred) -> Array:
    """P_i = inv(Psi_i) X_i', which maps a unit's outcomes to its slopes: (k, T, n)."""
    return each_unit(jnp.matmul)(unit_fits(data).inverse, data.x)


def rows_of(data: Centred, units: Array) -> Array:
    """The (T, n) rows that belong to these units."""
    return jnp.broadcast_to(units, data.y.shape) if data.observed is None else data.observed & units


def stayers(data: Centred) -> Diagnostic:
    """How many units have rows but no slopes."""
    present = data.y.shape[-1] if data.observed is None else count(data.rows > 0)
    return Diagnostic("Units without slopes (stayers)", present - unit_fits(data).n, count=True)
