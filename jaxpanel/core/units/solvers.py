"""Factorisations of small matrices (k, k, n), as arithmetic along the n units. A failure is a NaN, as in JAX."""

import functools
import itertools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.linalg import identity
from jaxpanel.core.sums import divide, sum_axes, sum_axis
from jaxpanel.core.xla import materialise

# Past this, writing out the steps takes longer to compile than it is likely to save.
MOST_COLUMNS = 12
_JACOBI_SWEEPS = 10


def is_small(shape: tuple[int, ...], square: bool = True) -> bool:
    return (
        len(shape) == 2 and 0 < shape[1] <= MOST_COLUMNS and (shape[0] == shape[1] if square else shape[0] >= shape[1])
    )


def eliminate(matrix: Array, known: Array | None) -> tuple[Array, list[Array]]:
    """Gauss-Jordan with row pivoting: inv(matrix) known, (k, m, n), and k pivots whose product is the determinant."""
    k, pivots = len(matrix), []
    rows = matrix if known is None else materialise(jnp.concatenate([matrix, known], 1))
    for p in range(k):
        # Each step drops the column that it clears, and for a determinant alone the row too.
        first = 0 if known is None else p
        index = np.arange(len(rows))[:, None, None]
        chosen, row = _pivot_row(rows, first)
        pivots.append(jnp.where(chosen == first, row[0], -row[0]))
        scaled = materialise(divide(row[1:], row[0], row[0] != 0))
        exchanged = rows if p == k - 1 else jnp.where(chosen == index, rows[first], rows)
        rows = exchanged[:, 1:] - exchanged[:, :1] * scaled
        rows = materialise(rows[1:] if known is None else jnp.where(index == first, scaled, rows))
    return jnp.where(functools.reduce(operator.or_, (pivot == 0 for pivot in pivots)), jnp.nan, rows), pivots


def _pivot_row(rows: Array, first: int) -> tuple[Array, Array]:
    """Of the rows from `first` on, the number and the entries of the one whose leading entry is largest."""
    chosen, row = jnp.asarray(first, rows.dtype), rows[first]
    if first == len(rows) - 1:
        return chosen, row
    sizes = jnp.abs(lax.stop_gradient(rows[:, 0]))
    largest = sizes[first]
    for i in range(first + 1, len(rows)):
        chosen, largest = (jnp.where(sizes[i] > largest, new, old) for new, old in ((i, chosen), (sizes[i], largest)))
    chosen = materialise(chosen)
    for i in range(first + 1, len(rows)):
        row = jnp.where(chosen == i, rows[i], row)
    return chosen, row


def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. It is NaN for a matrix that is not positive definite."""
    columns, rest = [], matrix
    for p in range(len(matrix)):
        column = materialise(rest[:, 0] * lax.rsqrt(rest[0, 0]))
        rest = materialise(rest[1:, 1:] - column[1:, None] * column[None, 1:])
        columns.append(jnp.pad(column, ((p, 0), (0, 0))))
    # A pivot that is not positive leaves a NaN in every later one.
    return jnp.where(jnp.isnan(columns[-1][-1]), jnp.nan, jnp.stack(columns, 1))


def substitute(matrix: Array, known: Array, lower: bool, unit_diagonal: bool = False) -> Array:
    """inv(matrix) known, (k, m, n), reading one triangle of the matrix."""
    solved: dict[int, Array] = {}
    for i in range(len(matrix)) if lower else reversed(range(len(matrix))):
        rest = functools.reduce(operator.sub, (matrix[i, j] * row for j, row in solved.items()), known[i])
        solved[i] = materialise(rest if unit_diagonal else rest / matrix[i, i])
    return jnp.stack([solved[i] for i in sorted(solved)])


def least_squares(matrix: Array, known: Array, cutoff: Array) -> tuple[Array, Array, Array]:
    """For (T, k, n) and (T, m, n): the shortest solution (k, m, n), the rank (n,), and the singular values (k, n).

    Singular values below `cutoff` times the largest count as zero. They are found only if a unit may have such a one.
    """
    k, n = matrix.shape[1:]
    # Scaled, so that no square overflows or vanishes. What is not finite must not pass for a lack of rank.
    scale = lax.stop_gradient(sum_axes(jnp.abs(matrix), (0, 1)))
    scale = jnp.where(jnp.isfinite(scale), jnp.where(scale > 0, scale, 1), jnp.nan)
    factor, projected = _triangularise(matrix * (1 / scale), known)
    inverse = substitute(factor, identity(factor), lower=False)
    doubtful = ~(4 * cutoff**2 * _squares(factor, (0, 1)) * _squares(inverse, (0, 1)) < 1)

    def by_substitution() -> tuple[Array, Array]:
        return substitute(factor, projected, lower=False), jnp.full(n, k, int)

    def by_rotation() -> tuple[Array, Array]:
        basis, rotated, sizes = _rotated(factor)
        kept = (sizes > 0) & (sizes >= cutoff * sizes.max(0))
        square, rest = _triangularise(jnp.where(kept, rotated, 0), projected)
        weights = substitute(square + jnp.where(kept, 0, identity(square)), rest, lower=False)
        return sum_axis(basis[:, :, None] * weights, 1), kept.sum(0)

    solved, rank = lax.cond(doubtful.any(), by_rotation, by_substitution)
    return solved / scale, rank, -jnp.sort(-_rotated(factor)[2], axis=0) * scale


def _squares(values: Array, axes: tuple[int, ...]) -> Array:
    return sum_axes(values * values, axes)


def _triangularise(matrix: Array, known: Array) -> tuple[Array, Array]:
    """R and Q'known, by modified Gram-Schmidt. A column of zeros gives a row of zeros."""
    k, columns, rows = matrix.shape[1], materialise(jnp.concatenate([matrix, known], 1)), []
    for p in range(k):
        products = materialise(sum_axis(columns[:, :1] * columns, 0))
        slopes = materialise(divide(products, products[0], products[0] != 0))
        rows.append(jnp.pad(slopes * jnp.sqrt(jnp.where(products[0] != 0, products[0], 1)), ((p, 0), (0, 0))))
        columns = materialise(columns[:, 1:] - columns[:, :1] * slopes[1:])
    stacked = materialise(jnp.stack(rows))
    return stacked[:, :k], stacked[:, k:]


def _rotated(matrix: Array) -> tuple[Array, Array, Array]:
    """By one-sided Jacobi rotations: an orthogonal V, the orthogonal columns `matrix` V, and their lengths."""
    k = len(matrix)
    index, pairs = np.arange(k)[:, None], jnp.array([*itertools.combinations(range(k), 2)] * _JACOBI_SWEEPS)

    def rotate(stacked: Array, pair: Array) -> tuple[Array, None]:
        a, b = stacked[:, pair[0]], stacked[:, pair[1]]
        gap, overlap = (b[:k] ** 2 - a[:k] ** 2).sum(0), 2 * (a[:k] * b[:k]).sum(0)
        tangent = divide(jnp.where(gap < 0, -overlap, overlap), jnp.abs(gap) + jnp.hypot(gap, overlap))
        a, b = (column[:, None] * lax.rsqrt(1 + tangent**2) for column in (a - tangent * b, b + tangent * a))
        return jnp.where(index == pair[0], a, jnp.where(index == pair[1], b, stacked)), None

    # Any fixed basis gives a full-rank solution its derivative, and this one gives the lengths theirs.
    start = lax.stop_gradient(jnp.concatenate([matrix, identity(matrix)]))
    basis = (lax.scan(rotate, start, pairs)[0] if k > 1 else start)[k:]
    rotated = sum_axis(matrix[:, :, None] * basis, 1)
    return basis, rotated, jnp.sqrt(_squares(rotated, (0,)))
