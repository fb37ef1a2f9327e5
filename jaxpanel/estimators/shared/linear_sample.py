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


class LinearSample(NamedTuple):
    """The data of one regression, after an estimator's transformation. Rows outside `used` hold zeros.

    Attributes:
        y: The outcome, (T, n).
        x: The regressors, (k, T, n).
        outside: Any outside instruments, (q, T, n).
        names: Those of the regressors. A period dummy's is empty.
        used: Which rows are in the sample, (T, n).
        floor: For each regressor, the sum of squares up to which it is only rounding error, (k,).
        dummies: How many leading regressors are period dummies, which may be collinear without harm.
        absorbed: How many parameters the transformation removed.
        per_unit: How many of them each unit has: 1 for an effect, 2 with a trend.
        further: The groupings whose effects were removed too.
        root: The roots of any weights, (T, n). The rows are multiplied by them already.
        total_squares: The outcome's sum of squares before effects were removed, if any were.
        faults: What went wrong in the transformation.
        periods: The structure of the period dummies, if it is known.
        centre: The means that were taken out of the regressors after `const`, if any.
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
    def explicit_x(self) -> Array:
        """The columns of x that `periods` does not stand for."""
        return self.x if self.periods is None else self.x[self.dummies :]

    def with_columns(self, explicit_x: Array, periods: PeriodDummies | None) -> "LinearSample":
        """The sample whose regressors are any period dummies, and then `explicit_x`."""
        x = explicit_x if periods is None else jnp.concatenate([periods.columns(), explicit_x])
        return self._replace(x=x, periods=periods)

    def with_dummies(self, pattern: np.ndarray) -> "LinearSample":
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


def solve(sample: LinearSample, endogenous: str | Sequence[str]) -> Regression:
    """Least squares, or two-stage least squares if any regressor is endogenous."""
    if sample.periods is not None and not endogenous:
        return sample.periods.regress(sample.y, sample.explicit_x, sample.floor)
    return regress(sample.y, sample.x, fitted_regressors(sample, endogenous), sample.floor)


def fitted_regressors(sample: LinearSample, endogenous: str | Sequence[str]) -> Array:
    instrumented = endogenous_positions(sample.names, endogenous, sample.outside)
    return project(sample.x, all_instruments(sample, instrumented)) if instrumented else sample.x


def residuals(sample: LinearSample, fit: Regression) -> Array:
    if sample.periods is not None:
        return sample.periods.residuals(sample.y, sample.explicit_x, fit.coef)
    return sample.y - combine(fit.coef, sample.x)


def covariance(
    fit: Regression, errors: Array, columns: Callable[[], Array], counts: Counts, variance: Variance
) -> Array:
    """`columns()` gives what multiplies the (T, n) errors in the scores. A variance by unit pays for neither."""
    if variance.kind == "classical":
        return fit.bread.matrix * jnp.sum(errors**2) / variance.df(counts)
    return variance.scaled(sandwich(fit.bread.matrix, variance.meat(fit.scores, lambda: columns() * errors)), counts)


def counts_of(sample: LinearSample, fit: Regression) -> Counts:
    rows = float(sample.used.size) if isinstance(sample.used, np.ndarray) else count(sample.used).sum()
    unnested = partial(unnested_parameters, sample.used, sample.per_unit, sample.further)
    return Counts(sample.used, rows, fit.bread.rank, sample.absorbed, unnested)


def all_rows(y: Array, observed: Array | None) -> Any:
    """`LinearSample.used` for this mask. A balanced panel gets a constant, so that it pays for no counting."""
    return np.broadcast_to(True, y.shape) if observed is None else observed


def all_instruments(sample: LinearSample, instrumented: list[int]) -> Array:
    assert sample.outside is not None
    return jnp.concatenate([jnp.delete(sample.x, np.array(instrumented), axis=0), sample.outside])


def partial_leverages(sample: LinearSample, endogenous: str | Sequence[str], fit: Regression, by_unit: bool) -> Array:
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
        weights = jax.vmap(lambda row: periods.residuals(jnp.zeros(()), sample.explicit_x, row))(bread)
    else:
        columns = fitted_regressors(sample, endogenous)
        weights = (bread @ columns.reshape(len(columns), -1)).reshape(len(bread), *sample.y.shape)
    return sum_periods(weights**2)[:, None] if by_unit else weights**2
