"""Period effects that sum to zero, under common slopes and under each unit's own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.filters import demeaning_sum, masked, net_of_periods, zero_sum_inverse
from jaxpanel.core.linalg import Inverse
from jaxpanel.core.regression import sandwich
from jaxpanel.core.results import TimeEffects
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import add_up, combine, count, gram, sum_periods, total
from jaxpanel.core.xla import materialise
from jaxpanel.estimators.unit_slopes import Centred, loadings, unit_fits

UNIDENTIFIED = (
    "The time effects are not identified: too few units have more periods than coefficients, a period has "
    "no such unit, or a regressor moves only with time. Drop that term or period, or the time effects."
)


def demeaning_matrix_sum(data: Centred, keep: Array | None) -> Array:
    """The sum of the kept units' demeaning matrices, (T, T)."""
    if data.observed is not None:
        return demeaning_sum(data.observed if keep is None else data.observed & keep)
    T, n = data.y.shape
    return (jnp.eye(T) - 1 / T) * (n if keep is None else count(keep))


class PeriodSweep(NamedTuple):
    """Removes period effects exactly from data net of unit means, in balanced and unbalanced panels."""

    inverse: Inverse
    observed: Array | None
    keep: Array | None

    def effects(self, centred: Array) -> Array:
        """(..., T, n) -> (..., T)."""
        return total(masked(centred, self.keep)) @ self.inverse.matrix

    def remove(self, centred: Array) -> Array:
        return materialise(masked(net_of_periods(centred, self.effects(centred), self.observed), self.keep))


def period_sweep(data: Centred, keep: Array | None = None) -> PeriodSweep:
    if data.observed is not None:
        return PeriodSweep(zero_sum_inverse(demeaning_matrix_sum(data, keep)), data.observed, keep)
    T, n = data.y.shape
    inverse = (jnp.eye(T) - 1 / T) / (n if keep is None else count(keep))
    return PeriodSweep(Inverse(inverse, jnp.ones(T - 1)), None, keep)


def slopes_given(data: Centred, phi: Array) -> Array:
    """Each unit's slopes for the outcome y_i - phi: (k, n)."""
    return materialise(unit_fits(data).slopes - sum_periods(loadings(data) * phi[:, None]))


def residuals_given(data: Centred, phi: Array, slopes: Array) -> Array:
    """y_i - phi - X_i b, net of the unit's mean, for slopes (k,) or (k, n)."""
    return net_of_periods(data.y, phi, data.observed) - combine(slopes, data.x)


class ResidualEffects(NamedTuple):
    """phi (T,); the inverse of the sum of M_i; slopes (k, n) given phi; residuals M_i (y_i - phi), (T, n)."""

    phi: Array
    inverse: Inverse
    slopes: Array
    residuals: Array

    def estimate(self) -> TimeEffects:
        return TimeEffects(self.phi, sandwich(self.inverse.matrix, gram(self.residuals)))


@shared
def residual_effects(data: Centred, movers_only: bool) -> ResidualEffects:
    """Chamberlain's estimator from what each unit's own regression leaves, for T > k: Pesaran and Yang, S.1."""
    fits = unit_fits(data)
    keep = fits.mover if movers_only else None
    maps = materialise(masked(loadings(data), keep))
    explained = add_up(gram(maps[j], data.x[j]) for j in range(data.x.shape[0]))
    demeaning = demeaning_matrix_sum(data, keep)
    inverse = zero_sum_inverse(demeaning - explained, jnp.abs(demeaning).max())
    phi = materialise(inverse.matrix @ total(masked(data.y - combine(fits.slopes, data.x), keep)))
    slopes = slopes_given(data, phi)
    return ResidualEffects(phi, inverse, slopes, materialise(masked(residuals_given(data, phi, slopes), keep)))
