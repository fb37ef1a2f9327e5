"""Repeated cross-sections, reduced to what the pseudo-panel estimators need of each cohort and period."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpanel.core.algebra.sums import divide
from jaxpanel.core.panel import Panel, lag_names
from jaxpanel.core.precision import Float64Data, keeping_float64
from jaxpanel.errors import InputError, check_count


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PseudoPanel:
    """S cohorts by T periods. Read `counts` and `y`, (S, T); `x`, (S, T, k); `cov`, (S, T, k + 1, k + 1).

    `cov` is the covariance of (y, x) among a cell's people, with the count as divisor. A cell may be empty.
    `y_lags` adds that many lags of the cohort's own mean of y to the model, before x.
    The fields are the same arrays with their axes reversed.
    """

    sizes: Array
    outcome: Array
    regressors: Array
    spread: Array
    names: tuple[str, ...] = field(metadata={"static": True})
    y_lags: int = field(metadata={"static": True})

    @classmethod
    @keeping_float64
    def from_cells(
        cls,
        counts: ArrayLike,
        y: ArrayLike,
        x: ArrayLike | None,
        cov: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        y_lags: int = 0,
    ) -> "PseudoPanel":
        """From each cell's count, means and covariance."""
        sizes = jnp.asarray(counts, float)
        means = Panel.from_arrays(y, x, names=names, mask=sizes > 0)
        spread = jnp.asarray(cov, float)
        wanted = (means.n, means.T, means.k + 1, means.k + 1)
        if spread.shape != wanted:
            raise InputError(f"cov must have shape (S, T, k + 1, k + 1) = {wanted}, y first, not {spread.shape}.")
        check_count("y_lags", y_lags, 0)
        if y_lags >= means.T:
            raise InputError(f"{y_lags} lags use up all {means.T} periods. Supply more periods or fewer lags.")
        spread = jnp.where(sizes.T > 0, spread.T, 0)
        return cls(sizes.T, means.outcome, means.regressors, spread, lag_names(y_lags) + means.names, y_lags)

    @classmethod
    @keeping_float64
    def from_individuals(
        cls,
        y: ArrayLike,
        x: ArrayLike,
        cohort: ArrayLike,
        period: ArrayLike,
        shape: tuple[int, int],
        *,
        names: Sequence[str] | None = None,
        y_lags: int = 0,
    ) -> "PseudoPanel":
        """From people: y (N,), x (N, k), and their cohort and period numbered from 0. `shape` is (S, T).

        A number outside `shape` makes the cells NaN, so that no estimate is made without those people.
        """
        y = jnp.asarray(y, float)
        x = jnp.asarray(x, float)
        cohort = jnp.asarray(cohort)
        period = jnp.asarray(period)
        if y.ndim != 1 or x.ndim > 2 or {x.shape[:1], cohort.shape, period.shape} != {y.shape}:
            raise InputError(
                f"y, cohort and period must have shape (N,) and x (N, k), not {y.shape}, {cohort.shape}, "
                f"{period.shape} and {x.shape}."
            )
        S, T = shape
        values = jnp.column_stack([y, x])
        stray = ((cohort < 0) | (cohort >= S) | (period < 0) | (period >= T)).any()
        cell = cohort * T + period

        def by_cell(rows: Array) -> Array:
            return jax.ops.segment_sum(rows, cell, S * T)

        counts = by_cell(jnp.ones_like(y))
        means = jnp.where(stray, jnp.nan, divide(by_cell(values), counts[:, None]))
        centred = values - means[cell]
        cov = divide(by_cell(centred[:, :, None] * centred[:, None]), counts[:, None, None])
        counts, means, cov = (array.reshape(S, T, *array.shape[1:]) for array in (counts, means, cov))
        return cls.from_cells(counts, means[..., 0], means[..., 1:], cov, names=names, y_lags=y_lags)

    @property
    def counts(self) -> Array:
        return self.sizes.T

    @property
    def y(self) -> Array:
        return self.outcome.T

    @property
    def x(self) -> Array:
        return self.regressors.T

    @property
    def cov(self) -> Array:
        return self.spread.T


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Float64PseudoPanel(PseudoPanel, Float64Data):
    """What the constructors of `PseudoPanel` make of NumPy data outside JAX's 64-bit scope."""
