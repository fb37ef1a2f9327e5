"""Finds the terms that one or two clusters identify. Least squares fits those clusters' errors away, so a clustered
variance misses them: it is near zero, however noisy the estimate.

Such a term has no estimate without the two clusters that weigh most in it. If w is what multiplies each row's outcome
in the estimate, H the hat matrix and S those clusters' rows, leaving S out multiplies the variance by
1 + w_S' inv(I - H_SS) w_S / w'w, which is then infinite.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from jaxpanel.data.sweeps import dummies

# Two clusters with less than this share of w'w hide too little of the variance to matter.
LEAST_SHARE = 1 / 4
_MOST_INFLATION = 1000
_SCREENED_ROWS = 12_000
_MOST_ITERATIONS = 500
# Shares of a column's length. A quartic in the calendar year leaves about 1e-12.
_ROUNDING = 1e-14
_CLEARLY_IDENTIFIED = 1e-10


class Design(NamedTuple):
    """A linear model's rows. Each array has one entry for each row, and groups are whole numbers from 0.

    Attributes:
        regressors: The terms.
        instruments: For 2SLS, all of them, the exogenous terms included; else none.
        effects: The groups of each effect.
        trend: The time, if each group of the first effect has a trend.
    """

    regressors: Sequence[np.ndarray]
    instruments: Sequence[np.ndarray]
    effects: Sequence[np.ndarray]
    trend: np.ndarray | None


def thin_terms(design: Design, clusters: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Flag each regressor that one or two clusters identify. `rows` are the positions of the sample's rows."""
    thin = np.zeros(len(design.regressors), bool)
    if len(rows) > _SCREENED_ROWS and _passes_a_screen(design, clusters, rows):
        return thin
    fit = _Fit(design, rows)
    if fit.least_share < _ROUNDING:
        return thin

    weights = fit.row_weights()
    clusters = clusters[rows]
    shares = dummies(clusters, clusters.max() + 1).T @ weights**2
    heaviest = np.argpartition(shares, max(len(shares) - 2, 0), axis=0)[-2:]
    suspects = np.take_along_axis(shares, heaviest, axis=0).sum(0) > LEAST_SHARE
    if not suspects.any():
        return thin

    left_out = (clusters[:, None] == heaviest[0, suspects]) | (clusters[:, None] == heaviest[-1, suspects])
    _, inflation = _conjugate_gradients(
        lambda values: left_out * fit.residuals(values), left_out * weights[:, suspects], 1e-8, _MOST_INFLATION
    )
    thin[suspects] = inflation > _MOST_INFLATION
    return thin


def _passes_a_screen(design: Design, clusters: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a few rows from each of three sets of clusters identify every term. No two clusters spoil all three."""
    scattered = rows[np.unique(np.random.default_rng(0).integers(len(rows), size=_SCREENED_ROWS))]
    if _each_set_identifies(design, scattered, clusters[scattered] % 3):
        return True
    if not design.effects:
        return False

    # Many effects leave nothing of scattered rows, so take whole groups of the first.
    groups = design.effects[0]
    step = len(rows) // _SCREENED_ROWS
    together = rows[groups[rows] % step == 0]
    is_by_row = len(np.unique(clusters[together])) == len(together)
    sets = groups[together] // step if is_by_row else clusters[together]
    return _each_set_identifies(design, together, sets % 3)


def _each_set_identifies(design: Design, rows: np.ndarray, sets: np.ndarray) -> bool:
    thirds = [rows[sets == third] for third in range(3)]
    return all(len(third) > 0 and _Fit(design, third).least_share > _CLEARLY_IDENTIFIED for third in thirds)


class _Fit:
    """Least squares or 2SLS on some rows of a design, for any outcomes. Arrays are (rows, columns)."""

    def __init__(self, design: Design, rows: np.ndarray) -> None:
        self._remove_effects = effects_remover(design, rows)
        raw = np.column_stack([column[rows] for column in design.regressors])
        regressors = self._remove_effects(raw)
        if design.instruments:
            instruments = np.column_stack([column[rows] for column in design.instruments])
            span = _span(self._remove_effects(instruments), instruments)
            regressors = span @ (span.T @ regressors)
        self._basis, self._triangle = linalg.qr(regressors, mode="economic", check_finite=False)
        # The least share of a column's length that the effects and the earlier columns leave.
        self.least_share = 0.0
        lengths = np.linalg.norm(raw, axis=0)
        if len(rows) >= len(lengths) and lengths.all():
            self.least_share = (np.abs(np.diag(self._triangle)) / lengths).min()

    def row_weights(self) -> np.ndarray:
        """Return what multiplies each row's outcome in each coefficient: w, scaled so that w'w = 1."""
        weights = self._basis @ linalg.solve_triangular(self._triangle, np.eye(len(self._triangle))).T
        return weights / np.linalg.norm(weights, axis=0)

    def residuals(self, outcomes: np.ndarray) -> np.ndarray:
        net = self._remove_effects(outcomes)
        return net - self._basis @ (self._basis.T @ net)


def _span(columns: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis, without what the effects left of the `raw` columns that they reproduce."""
    lengths = np.linalg.norm(raw, axis=0)
    vectors, sizes, _ = linalg.svd(columns / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return vectors[:, sizes > 10 * _ROUNDING]


def _dummies_of(groups: np.ndarray) -> sparse.csr_array:
    """Return a column for each group that has a row, as a few rows may come from very many groups."""
    codes, present = pd.factorize(groups)
    return dummies(codes, len(present))


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the dot product of each pair of columns. A sum over the rows would take several times as long."""
    return np.einsum("ij,ij->j", left, right)


def _of_length_one(columns: sparse.csr_array) -> sparse.csr_array:
    lengths = np.sqrt((columns**2).sum(axis=0))
    return columns @ sparse.diags_array(1 / np.where(lengths > 1e-6, lengths, np.inf))


def effects_remover(design: Design, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that removes the design's effects from columns on these rows.

    The first effect's columns are orthogonal, so it is removed at once. The others take iterations.
    """
    if not design.effects:
        return lambda values: values
    first, *further = (_dummies_of(groups[rows]) for groups in design.effects)
    basis = _of_length_one(first)
    if design.trend is not None:
        time = design.trend[rows].astype(float)
        trends = sparse.diags_array(time - basis @ (basis.T @ time)) @ first
        basis = sparse.hstack([basis, _of_length_one(trends)], format="csr")

    def within(values: np.ndarray) -> np.ndarray:
        return values - basis @ (basis.T @ values)

    if not further:
        return within
    columns = _of_length_one(sparse.hstack(further, format="csr"))

    def normal_product(effects: np.ndarray) -> np.ndarray:
        return columns.T @ within(columns @ effects)

    def remove(values: np.ndarray) -> np.ndarray:
        values = within(values)
        tolerance = 1e-24 * _dots(values, values)
        effects, _ = _conjugate_gradients(normal_product, columns.T @ values, tolerance)
        return values - within(columns @ effects)

    return remove


def _conjugate_gradients(
    multiply: Callable[[np.ndarray], np.ndarray],
    targets: np.ndarray,
    tolerance: np.ndarray | float,
    most: float = np.inf,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve A x = b for each column b, where A's eigenvalues lie between 0 and about 1. Returns x and b'x.

    b'x only grows. A column stops when that passes `most`, as it does if there is no solution.
    """
    solution = np.zeros_like(targets)
    product = np.zeros(targets.shape[1])
    left = targets
    direction = targets
    size = _dots(left, left)
    for _ in range(_MOST_ITERATIONS):
        active = (size > tolerance) & (product <= most)
        if not active.any():
            break
        moved = multiply(direction)
        curvature = np.maximum(_dots(direction, moved), 1e-12 * _dots(direction, direction))
        length = np.divide(size, curvature, out=np.zeros_like(size), where=active)
        solution += length * direction
        product += length * size
        left = left - length * moved
        next_size = _dots(left, left)
        direction = left + np.divide(next_size, size, out=np.zeros_like(size), where=active) * direction
        size = next_size
    return solution, product
