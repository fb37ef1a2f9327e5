"""The transformed data of a static estimator, and least squares or 2SLS on them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.regression import Regression, project, regress, sandwich
from jaxpanel.core.algebra.sums import combine, count, sum_periods, unit_cross
from jaxpanel.core.columns import Grouping, as_mask
from jaxpanel.core.panel import positions
from jaxpanel.effects.counts import unnested_parameters
from jaxpanel.effects.period_dummies import PeriodDummies
from jaxpanel.errors import InputError, counted
from jaxpanel.inference.covariance import Counts, Variance


class Sample(NamedTuple):
    """Transformed data, with zeros outside `used`, (T, n).

    outside: (q, T, n) instruments or None. floor: (k,), see `regress`. dummies: how many leading columns are period
    dummies, which may be collinear without harm; periods: their structure, if it is known.
    absorbed: how many parameters the transformation removed; per_unit and further say which, as in `Effects`.
    root: (T, n), the roots of any weights, which the rows already carry. total_squares: the outcome's before
    effects were removed. centre: the means that were taken out of the regressors after `const`, if any.
    """

    y: Array
    x: Array
    outside: Array | None
    names: tuple[str, ...]
    used: Array
    floor: Any = 0.0
    dummies: int = 0
    absorbed: Any = 0
    per_unit: int = 0
    further: tuple[Grouping, ...] = ()
    root: Array | None = None
    total_squares: Array | None = None
    faults: Mapping[str, Array] = MappingProxyType({})
    periods: PeriodDummies | None = None
    centre: Array | None = None

    @property
    def row_scale(self) -> Array:
        """(T, n): what each row was multiplied by, which is zero outside the sample."""
        return as_mask(self.used).astype(self.y.dtype) if self.root is None else self.root

    @property
    def own(self) -> Array:
        """The columns of x after any `periods`."""
        return self.x if self.periods is None else self.x[self.dummies :]

    def with_columns(self, own: Array, periods: PeriodDummies | None) -> "Sample":
        return self._replace(x=own if periods is None else jnp.concatenate([periods.columns(), own]), periods=periods)

    def with_dummies(self, pattern: np.ndarray) -> "Sample":
        """Put these (T, d) period dummies before the columns of an unweighted sample."""
        dummies = pattern.shape[1]
        if not dummies:
            return self
        periods = PeriodDummies(pattern, as_mask(self.used).astype(self.y.dtype))
        names = ("",) * dummies + self.names
        sample = self._replace(names=names, floor=jnp.pad(self.floor, (dummies, 0)), dummies=dummies)
        return sample.with_columns(self.x, periods)


def endogenous_positions(names: Sequence[str], endogenous: str | Sequence[str], outside: Array | None) -> list[int]:
    instrumented = positions(endogenous, names)
    supplied = 0 if outside is None else outside.shape[0]
    if len(instrumented) > supplied:
        raise InputError(
            f"The model has {counted(len(instrumented), 'endogenous regressor')} but "
            f"{counted(supplied, 'outside instrument')}. Supply at least one instrument for each."
        )
    return instrumented


def solve(sample: Sample, endogenous: str | Sequence[str]) -> Regression:
    """Least squares, or two-stage least squares if any regressor is endogenous."""
    if sample.periods is not None and not endogenous:
        return sample.periods.regress(sample.y, sample.own, sample.floor)
    return regress(sample.y, sample.x, fitted_regressors(sample, endogenous), sample.floor)


def fitted_regressors(sample: Sample, endogenous: str | Sequence[str]) -> Array:
    instrumented = endogenous_positions(sample.names, endogenous, sample.outside)
    return project(sample.x, all_instruments(sample, instrumented)) if instrumented else sample.x


def residuals(sample: Sample, fit: Regression) -> Array:
    if sample.periods is not None:
        return sample.periods.residuals(sample.y, sample.own, fit.coef)
    return sample.y - combine(fit.coef, sample.x)


def covariance(
    fit: Regression, errors: Array, columns: Callable[[], Array], counts: Counts, variance: Variance
) -> Array:
    """`columns()` gives what multiplies the (T, n) errors in the scores. A variance by unit pays for neither."""
    if variance.kind == "classical":
        return fit.bread.matrix * jnp.sum(errors**2) / variance.df(counts)
    return variance.scaled(sandwich(fit.bread.matrix, variance.meat(fit.scores, lambda: columns() * errors)), counts)


def counts_of(sample: Sample, fit: Regression) -> Counts:
    rows = float(sample.used.size) if isinstance(sample.used, np.ndarray) else count(sample.used).sum()
    unnested = partial(unnested_parameters, sample.used, sample.per_unit, sample.further)
    return Counts(sample.used, rows, fit.bread.rank, sample.absorbed, unnested)


def all_rows(y: Array, observed: Array | None) -> Any:
    """`Sample.used` for this mask. A balanced panel gets a constant, so that it pays for no counting."""
    return np.broadcast_to(True, y.shape) if observed is None else observed


def all_instruments(sample: Sample, instrumented: list[int]) -> Array:
    assert sample.outside is not None
    return jnp.concatenate([jnp.delete(sample.x, np.array(instrumented), axis=0), sample.outside])


def partial_leverages(sample: Sample, endogenous: str | Sequence[str], fit: Regression, by_unit: bool) -> Array:
    """For each coefficient but the dummies', the square of what multiplies each row's outcome in it: (k, T, n).

    `by_unit` allows their sums over each unit in their place, (k, 1, n), which may save a pass over the rows.
    """
    bread = fit.bread.matrix[sample.dummies :]
    if by_unit and fit.by_unit is not None:
        columns = fitted_regressors(sample, endogenous)
        products = unit_cross(columns, columns) if endogenous else fit.by_unit
        return jnp.stack([combine(row, combine(row, products)) for row in bread])[:, None]

    if sample.periods is not None and not endogenous:
        periods = sample.periods
        weights = jax.vmap(lambda row: periods.residuals(jnp.zeros(()), sample.own, row))(bread)
    else:
        columns = fitted_regressors(sample, endogenous)
        weights = (bread @ columns.reshape(len(columns), -1)).reshape(len(bread), *sample.y.shape)
    return sum_periods(weights**2)[:, None] if by_unit else weights**2
