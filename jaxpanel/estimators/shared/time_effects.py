"""Period effects that sum to zero, under common slopes and under each unit's own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse, invert_general
from jaxpanel.core.algebra.regression import sandwich
from jaxpanel.core.algebra.sums import add_up, apply, combine, count, gram, total
from jaxpanel.core.algebra.units.mapping import each_unit
from jaxpanel.core.results import TimeEffects
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import (
    demeaning_sum,
    masked,
    net_of_periods,
    raw_floor,
    within,
    without_noise,
    zero_sum_inverse,
)
from jaxpanel.estimators.shared.unit_slopes import Centred, loadings, unit_fits

UNIDENTIFIED = (
    "The time effects are not identified: too few units have more periods than coefficients, a period has "
    "no such unit, or a regressor moves only with time. Drop that term or period, or the time effects."
)


def demeaning_matrix_sum(data: Centred, keep: Array | None) -> Array:
    """The sum of the kept units' demeaning or detrending matrices, (T, T)."""
    if data.observed is not None:
        return demeaning_sum(data.observed if keep is None else data.observed & keep, data.trend)
    T, n = data.y.shape
    per_unit = within(jnp.eye(T), None, True) if data.trend else jnp.eye(T) - 1 / T
    return per_unit * (n if keep is None else count(keep))


class PeriodSweep(NamedTuple):
    """Removes period effects exactly from data net of unit means or trends, in balanced and unbalanced panels."""

    inverse: Inverse
    observed: Array | None
    keep: Array | None
    trend: bool

    def effects(self, centred: Array) -> Array:
        """(..., T, n) -> (..., T)."""
        return total(masked(centred, self.keep)) @ self.inverse.matrix

    def remove(self, centred: Array) -> Array:
        return masked(net_of_periods(centred, self.effects(centred), self.observed, self.trend), self.keep)

    def two_way(self, data: Centred) -> Centred:
        """The data net of period effects too. A regressor that they absorb comes back as zeros."""
        floor = total(data.floor) + total(raw_floor(data.x))
        return data._replace(y=self.remove(data.y), x=without_noise(self.remove(data.x), floor))

    def influence(self, errors: Array) -> Array:
        """Each unit's share, (T, n), of the error in the period effects of these two-way residuals."""
        return errors / errors.shape[-1] if self.observed is None else self.inverse.matrix @ errors

    def estimate(self, data: Centred, slopes: Array, influence: Array, errors: Array, skipped: int = 0) -> TimeEffects:
        """The effects that go with common slopes, given those slopes' (k, n) influence and two-way residuals."""
        x_effects = self.effects(data.x)
        cov = gram(self.influence(errors) - apply(x_effects.T, influence))
        periods = range(skipped, skipped + len(errors))
        return TimeEffects(self.effects(data.y) - slopes @ x_effects, cov, periods=periods, ok=~self.inverse.singular)


def period_sweep(data: Centred, keep: Array | None = None) -> PeriodSweep:
    if data.observed is not None:
        return PeriodSweep(zero_sum_inverse(demeaning_matrix_sum(data, keep)), data.observed, keep, data.trend)
    T, n = data.y.shape
    inverse = (jnp.eye(T) - 1 / T) / (n if keep is None else count(keep))
    return PeriodSweep(Inverse(inverse, jnp.ones(T - 1)), None, keep, data.trend)


def slopes_given(data: Centred, phi: Array) -> Array:
    """Each unit's slopes for the outcome y_i - phi: (k, n)."""
    return unit_fits(data).slopes - each_unit(lambda P: P @ phi)(loadings(data))


def residuals_given(data: Centred, phi: Array, slopes: Array) -> Array:
    """y_i - phi - X_i b, net of the unit's mean, for slopes (k,) or (k, n)."""
    return net_of_periods(data.y, phi, data.observed, data.trend) - combine(slopes, data.x)


class ResidualEffects(NamedTuple):
    """Time effects from what the units' own regressions leave. M_i maps unit i's outcomes to its residuals.

    Attributes:
        phi: The effects, (T,).
        inverse: That of the sum of the M_i. Times `residuals`, it gives each unit's share of the error in phi.
        slopes: Each unit's slopes for the outcome y_i - phi, (k, n).
        residuals: M_i (y_i - phi), (T, n).
    """

    phi: Array
    inverse: Inverse
    slopes: Array
    residuals: Array

    def estimate(self) -> TimeEffects:
        return TimeEffects(self.phi, sandwich(self.inverse.matrix, gram(self.residuals)))

    def shifts(self, response: Array) -> Array:
        """(k, n): each unit's share of what the error in phi does to an estimate with this (k, T) response to it."""
        return apply(response @ self.inverse.matrix, self.residuals)


@shared
def residual_effects(data: Centred, movers_only: bool) -> ResidualEffects:
    """Chamberlain's estimator from what each unit's own regression leaves, for T > k: Pesaran and Yang, S.1."""
    fits = unit_fits(data)
    keep = fits.mover if movers_only else None
    maps = masked(loadings(data), keep)
    explained = add_up(gram(maps[j], data.x[j]) for j in range(data.x.shape[0]))
    demeaning = demeaning_matrix_sum(data, keep)
    inverse = zero_sum_inverse(demeaning - explained, jnp.abs(demeaning).max())
    phi = inverse.matrix @ total(masked(data.y - combine(fits.slopes, data.x), keep))
    slopes = slopes_given(data, phi)
    return ResidualEffects(phi, inverse, slopes, masked(residuals_given(data, phi, slopes), keep))


def effects_given_maps(data: Centred, maps: Array, keep: Array) -> ResidualEffects:
    """As `residual_effects`, for any unit slopes P_i y_i. `maps` is P_i, (k, T, n); I - X_i P_i need not be symmetric.

    Periods without rows and unit trends leave some effects free, which no slope depends on. Only a further loss of
    rank makes the inverse singular.
    """
    maps = masked(maps, keep)
    demeaning = demeaning_matrix_sum(data, keep)
    sum_of_M = demeaning - add_up(gram(data.x[j], maps[j]) for j in range(len(maps)))

    # Invert among the estimable effects, on the scale of one, and then make them sum to zero.
    scale = jnp.abs(demeaning).max()
    estimable = jnp.pad(zero_sum_inverse(demeaning).pivots > 0, (1, 0))
    both_estimable = estimable[:, None] & estimable
    inverse = invert_general(jnp.where(both_estimable, sum_of_M / scale, jnp.eye(len(demeaning))))
    matrix = jnp.where(both_estimable, inverse.matrix, 0) / scale
    matrix -= matrix.mean(0)

    slopes_without_effects = each_unit(jnp.matmul)(maps, data.y)
    phi = matrix @ total(masked(data.y - combine(slopes_without_effects, data.x), keep))
    slopes = each_unit(lambda P, y: P @ (y - phi))(maps, data.y)
    residuals = masked(residuals_given(data, phi, slopes), keep)
    return ResidualEffects(phi, Inverse(matrix, jnp.where(inverse.exploded, 0, inverse.pivots)), slopes, residuals)


def reported_effects(effects: ResidualEffects, data: Centred, keep: Array, skipped: int) -> TimeEffects | None:
    """Those of `effects_given_maps`, for a panel whose first periods were `skipped`. Unit trends leave them free."""
    if data.trend:
        return None
    complete = ~zero_sum_inverse(demeaning_matrix_sum(data, keep)).singular
    return TimeEffects(effects.phi, effects.estimate().cov, periods=range(skipped, skipped + len(data.y)), ok=complete)
