"""Factorisations of small matrices (k, k, n), as arithmetic along the n units. A failure is a NaN, as in JAX."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.linalg import diagonal, identity
from jaxpanel.core.algebra.sums import divide, sum_axes, sum_axis
from jaxpanel.core.algebra.xla import materialise

# Past this, writing out the steps takes longer to compile than it is likely to save.
MOST_COLUMNS = 12
_JACOBI_SWEEPS = 10
_MOST_ROWS_AT_ONCE = 6


def is_small(shape: tuple[int, ...], square: bool = True) -> bool:
    """Return whether these rules take a matrix of this shape: few columns, and square, or else no wider than tall."""
    if len(shape) != 2 or not 0 < shape[1] <= MOST_COLUMNS:
        return False
    rows, columns = shape
    return rows == columns if square else rows >= columns


def eliminate(matrix: Array, known: Array | None) -> tuple[Array, list[Array]]:
    """Return inv(matrix) known, (k, m, n), and k pivots whose product is the determinant.

    This is Gauss-Jordan elimination with row pivoting. Without `known`, only the pivots are of use.
    """
    k = len(matrix)
    pivots = []
    rows = matrix if known is None else materialise(jnp.concatenate([matrix, known], 1))
    for p in range(k):
        # Each step drops the column that it clears, and for a determinant alone the row too.
        first = 0 if known is None else p
        index = np.arange(len(rows))[:, None, None]
        best, row = _pivot_row(rows, first)
        pivots.append(jnp.where(best == first, row[0], -row[0]))
        scaled = materialise(divide(row[1:], row[0], row[0] != 0))
        exchanged = rows if p == k - 1 else jnp.where(best == index, rows[first], rows)
        rows = exchanged[:, 1:] - exchanged[:, :1] * scaled
        rows = materialise(rows[1:] if known is None else jnp.where(index == first, scaled, rows))
    is_singular = functools.reduce(operator.or_, (pivot == 0 for pivot in pivots))
    return jnp.where(is_singular, jnp.nan, rows), pivots


def _pivot_row(rows: Array, first: int) -> tuple[Array, Array]:
    """Return the number and the entries of the row, from `first` on, whose leading entry is largest."""
    best = jnp.asarray(first, rows.dtype)
    row = rows[first]
    if first == len(rows) - 1:
        return best, row
    sizes = jnp.abs(lax.stop_gradient(rows[:, 0]))
    largest = sizes[first]
    for i in range(first + 1, len(rows)):
        best = jnp.where(sizes[i] > largest, i, best)
        largest = jnp.where(sizes[i] > largest, sizes[i], largest)
    best = materialise(best)
    for i in range(first + 1, len(rows)):
        row = jnp.where(best == i, rows[i], row)
    return best, row


@jax.custom_jvp
def determinant(matrix: Array, pivots: list[Array]) -> Array:
    """Return the product of the matrix's pivots, (n,). The matrix itself serves only the derivative."""
    return functools.reduce(operator.mul, pivots)


@determinant.defjvp
def _determinant_derivative(primals: tuple[Array, list[Array]], changes: Any) -> tuple[Array, Array]:
    """d det(A) = sum_ij C_ij dA_ij. The pivots give that far sooner than the cofactors C, unless one is near zero."""
    matrix, pivots = primals
    matrix_change, pivot_changes = changes
    _, by_pivots = jax.jvp(functools.partial(functools.reduce, operator.mul), (pivots,), (pivot_changes,))
    if len(matrix) == 1:
        return determinant(matrix, pivots), by_pivots
    sizes = jnp.abs(jnp.stack(pivots))
    singular = sizes.min(0) <= jnp.finfo(matrix.dtype).eps ** 0.5 * sizes.max(0)
    cofactors = lax.cond(singular.any(), _cofactors, jnp.zeros_like, matrix)
    return determinant(matrix, pivots), jnp.where(singular, (cofactors * matrix_change).sum((0, 1)), by_pivots)


def _cofactors(matrix: Array) -> Array:
    """C_ij = (-1)^(i + j) det(A without row i and column j)."""
    k = len(matrix)
    others = np.array([np.delete(np.arange(k), i) for i in range(k)])

    def minors_without(rows: Array | np.ndarray) -> Array:
        # The k minors of a row stand side by side, as further units.
        minors = matrix[rows][:, others.T].reshape(k - 1, k - 1, -1)
        return determinant(minors, eliminate(minors, None)[1]).reshape(k, -1)

    signs = (-1) ** np.add.outer(range(k), range(k))
    # A loop saves memory, but JAX drops a custom rule from it before a second derivative.
    minors = jax.vmap(minors_without)(others) if k <= _MOST_ROWS_AT_ONCE else lax.map(minors_without, others)
    return signs[..., None].astype(matrix.dtype) * minors


def cholesky(matrix: Array) -> Array:
    """Return the lower factor, from the lower triangle. It is NaN for a matrix that is not positive definite."""
    columns = []
    rest = matrix
    for p in range(len(matrix)):
        column = materialise(rest[:, 0] * lax.rsqrt(rest[0, 0]))
        rest = materialise(rest[1:, 1:] - column[1:, None] * column[None, 1:])
        columns.append(jnp.pad(column, ((p, 0), (0, 0))))
    # A pivot that is not positive leaves a NaN in every later one.
    return jnp.where(jnp.isnan(columns[-1][-1]), jnp.nan, jnp.stack(columns, 1))


def substitute(matrix: Array, known: Array, lower: bool, unit_diagonal: bool = False) -> Array:
    """Return inv(matrix) known, (k, m, n), reading one triangle of the matrix."""
    order = range(len(matrix)) if lower else reversed(range(len(matrix)))
    solved: dict[int, Array] = {}
    for i in order:
        rest = functools.reduce(operator.sub, (matrix[i, j] * row for j, row in solved.items()), known[i])
        solved[i] = materialise(rest if unit_diagonal else rest / matrix[i, i])
    return jnp.stack([solved[i] for i in sorted(solved)])


def least_squares(matrix: Array, known: Array, cutoff: Array) -> tuple[Array, Array, Array]:
    """Return the shortest solution (k, m, n), the rank (n,) and the singular values (k, n), of (T, k, n) and (T, m, n).

    Singular values below `cutoff` times the largest count as zero. They are found only if a unit may have such a one.
    """
    k, n = matrix.shape[1:]
    # Scaled, so that no square overflows or vanishes. What is not finite must not pass for a lack of rank.
    scale = lax.stop_gradient(sum_axes(jnp.abs(matrix), (0, 1)))
    scale = jnp.where(jnp.isfinite(scale), jnp.where(scale > 0, scale, 1), jnp.nan)
    matrix = matrix * (1 / scale)
    factor, projected = _triangularise(matrix, known)
    inverse = substitute(factor, identity(factor), lower=False)
    # |R| |inv(R)|, in Frobenius norms, bounds the ratio of the largest singular value to the least.
    doubtful = ~(4 * cutoff**2 * _squares(factor, (0, 1)) * _squares(inverse, (0, 1)) < 1)

    def by_substitution() -> tuple[Array, Array]:
        return substitute(factor, projected, lower=False), jnp.full(n, k, int)

    def by_rotation() -> tuple[Array, Array]:
        basis, rotated, sizes = _rotated(factor)
        kept = (sizes > 0) & (sizes >= cutoff * sizes.max(0))
        solved = _solve_within(basis, rotated, lax.stop_gradient(projected), kept)
        return _differentiated_as(_shortest_solution, solved, matrix, known, basis, kept), kept.sum(0)

    solved, rank = lax.cond(doubtful.any(), by_rotation, by_substitution)
    basis, _, sizes = _rotated(factor)
    sizes = _differentiated_as(_singular_values, sizes, matrix, basis, sizes)
    return solved / scale, rank, -jnp.sort(-sizes, axis=0) * scale


def _solve_within(basis: Array, rotated: Array, known: Array, kept: Array) -> Array:
    """x = V w, where w minimises |A V w - known| and is zero outside the `kept` columns. `rotated` is A V."""
    square, rest = _triangularise(jnp.where(kept, rotated, 0), known)
    return _times(basis, substitute(square + jnp.where(kept, 0, identity(square)), rest, lower=False))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiated_as(function: Callable[..., Array], value: Array, *operands: Array) -> Array:
    """Return `value`, with the derivative of `function(*operands)`.

    The two are equal, but `value` was found by a quicker way, which has no derivative at a deficient rank.
    """
    return value


@_differentiated_as.defjvp
def _derivative_of_function(function: Callable[..., Array], primals: Any, changes: Any) -> tuple[Array, Array]:
    return jax.jvp(function, primals[1:], changes[1:])


def _shortest_solution(matrix: Array, known: Array, basis: Array, kept: Array) -> Array:
    # Only the span of the kept directions matters. The second turn is for second derivatives.
    for _ in range(2):
        basis = _turned(basis, matrix, kept[:, None] != kept)
    return _solve_within(basis, _times(matrix, basis), known, kept)


def _singular_values(matrix: Array, basis: Array, sizes: Array) -> Array:
    """s_j = |A v_j| / |v_j|. Zero is a kink, and gets no slope."""
    distinct = jnp.abs(sizes[:, None] - sizes) > jnp.finfo(sizes.dtype).eps ** 0.5 * sizes.max(0)
    basis = _turned(basis, matrix, distinct)
    squares = _squares(_times(matrix, basis), (0,)) / _squares(basis, (0,))
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _turned(basis: Array, matrix: Array, pairs: Array) -> Array:
    """V + V W, where W_ij = G_ij / (G_jj - G_ii) for the flagged pairs, (k, k, n), and G = V'A'A V.

    For A's singular vectors G is diagonal, so this changes no value. It gives V its derivative in A.
    """
    rotated = _times(matrix, basis)
    products = _times(rotated.swapaxes(0, 1), rotated)
    squares = diagonal(products)
    return basis + _times(basis, divide(products, squares - squares[:, None], pairs))


def _times(left: Array, right: Array) -> Array:
    """Each unit's matrix product: (p, q, n), (q, r, n) -> (p, r, n)."""
    return sum_axis(left[:, :, None] * right, 1)


def _squares(values: Array, axes: tuple[int, ...]) -> Array:
    return sum_axes(values * values, axes)


def _triangularise(matrix: Array, known: Array) -> tuple[Array, Array]:
    """Return R and Q'known, where matrix = QR, by modified Gram-Schmidt. A column of zeros gives a row of zeros."""
    k = matrix.shape[1]
    columns = materialise(jnp.concatenate([matrix, known], 1))
    rows = []
    for p in range(k):
        products = materialise(sum_axis(columns[:, :1] * columns, 0))
        slopes = materialise(divide(products, products[0], products[0] != 0))
        rows.append(jnp.pad(slopes * jnp.sqrt(jnp.where(products[0] != 0, products[0], 1)), ((p, 0), (0, 0))))
        columns = materialise(columns[:, 1:] - columns[:, :1] * slopes[1:])
    stacked = materialise(jnp.stack(rows))
    return stacked[:, :k], stacked[:, k:]


def _rotated(matrix: Array) -> tuple[Array, Array, Array]:
    """Return an orthogonal V, the orthogonal columns `matrix` V, and their lengths, by one-sided Jacobi rotations.

    None of them has a derivative.
    """
    k = len(matrix)
    index = np.arange(k)[:, None]
    pairs = jnp.array(list(itertools.combinations(range(k), 2)) * _JACOBI_SWEEPS)

    def rotate(stacked: Array, pair: Array) -> tuple[Array, None]:
        """Turn two columns of [matrix V; V] so that their upper halves are orthogonal."""
        a = stacked[:, pair[0]]
        b = stacked[:, pair[1]]
        gap = (b[:k] ** 2 - a[:k] ** 2).sum(0)
        overlap = 2 * (a[:k] * b[:k]).sum(0)
        tangent = divide(jnp.where(gap < 0, -overlap, overlap), jnp.abs(gap) + jnp.hypot(gap, overlap))
        turned_a = (a - tangent * b)[:, None] * lax.rsqrt(1 + tangent**2)
        turned_b = (b + tangent * a)[:, None] * lax.rsqrt(1 + tangent**2)
        return jnp.where(index == pair[0], turned_a, jnp.where(index == pair[1], turned_b, stacked)), None

    matrix = lax.stop_gradient(matrix)
    stacked = jnp.concatenate([matrix, identity(matrix)])
    if k > 1:
        stacked, _ = lax.scan(rotate, stacked, pairs)
    basis = stacked[k:]
    rotated = _times(matrix, basis)
    return basis, rotated, jnp.sqrt(_squares(rotated, (0,)))
