"""Period dummies as regressors, at a cost that does not grow with their number times the rows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import invert, rank_tolerance
from jaxpanel.core.algebra.regression import Regression, cross
from jaxpanel.core.algebra.sums import combine, divide, gram, sum_periods, total


def indicators(T: int, skipped: int) -> np.ndarray:
    """Those of all periods but the first `skipped`: (T, T - skipped)."""
    return np.eye(T)[:, skipped:]


class PeriodDummies(NamedTuple):
    """Unit i's columns are A_i `pattern`, (R, d), where A_i multiplies each row by `root`, (R, n).

    With `theta`, (n,), the root is the mask of the rows, and A_i also takes that share of the unit's mean away.
    """

    pattern: np.ndarray
    root: Array
    theta: Array | None = None

    def columns(self) -> Array:
        """(d, R, n). Only a model with instruments, or a variance by row, ever computes them."""
        return self._transformed(jnp.asarray(self.pattern.T, self.root.dtype)[..., None])

    def unit_means(self) -> Array:
        """(d, n), of the columns before any mean is taken away."""
        return divide(self.pattern.T @ self.root, sum_periods(self.root))

    def residuals(self, y: Array, x: Array, coef: Array) -> Array:
        """For the coefficients of the dummies, then of x."""
        d = self.pattern.shape[1]
        return y - self._transformed((self.pattern @ coef[:d])[:, None]) - combine(coef[d:], x)

    def regress(self, y: Array, x: Array, floor: Array | float) -> Regression:
        """Least squares of y (R, n) on the dummies, then x (k, R, n). `floor` is for all d + k columns."""
        pattern = self.pattern
        # With D for the dummies: D'D before any share of the means is taken away, and after; X'D; and D'y.
        raw = pattern.T * total(self.root**2) @ pattern
        dd = raw
        if self.theta is not None:
            sums = pattern.T @ self.root
            dd = raw - gram(sums * divide(self.theta * (2 - self.theta), sum_periods(self.root)), sums)
        xd = total(self._transformed(x)) @ pattern
        dy = total(self._transformed(y)) @ pattern

        floor = jnp.maximum(floor, jnp.pad(rank_tolerance(raw) * jnp.diagonal(raw), (0, len(x))))
        bread = invert(jnp.block([[dd, xd.T], [xd, cross(x, x)]]), floor)
        coef = bread.matrix @ jnp.concatenate([dy, cross(x, y[None])[:, 0]])
        errors = self.residuals(y, x, coef)
        scores = jnp.concatenate([pattern.T @ self._transformed(errors), sum_periods(x * errors)])
        return Regression(coef, bread, scores)

    def _transformed(self, values: Array) -> Array:
        """A_i, which is symmetric, times (..., R, n) values."""
        values = self.root * values
        if self.theta is None:
            return values
        return values - self.root * (divide(self.theta, sum_periods(self.root)) * sum_periods(values))[..., None, :]
