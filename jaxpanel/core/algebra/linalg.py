"""Dense linear algebra, with any batch axes last: matrices are (k, k, ...).

Larger matrices go to LAPACK or a GPU's library, with the same rank decisions. On a CPU that is only ever one matrix at
a time, since LAPACK is slow there for batches of small systems and can deadlock on any batch.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra import factorisations
from jaxpanel.core.algebra.sums import add_up, apply, divide
from jaxpanel.core.algebra.xla import by_platform, materialise, one_at_a_time, repeat

State = TypeVar("State")

_UNROLLED_PIVOTS = 3
_COFACTOR_SIZE = 3
_ENTRYWISE_SIZE = 4
# The largest matrices that are eliminated pivot by pivot: on a GPU, and on a CPU.
_MOST_GPU_PIVOTS = 8
_MOST_PIVOTS = 24


def rank_tolerance(like: Array) -> float:
    """A column is collinear when the earlier ones leave less than this share of its sum of squares."""
    return 1e-12 if like.dtype == jnp.float64 else 1e-6


def noise_floor(raw_squares: Array) -> Array:
    """Return the level below which what a filter leaves of a column with this raw sum of squares is rounding error."""
    return raw_squares * (1e-24 if raw_squares.dtype == jnp.float64 else 1e-12)


def diagonal(matrix: Array) -> Array:
    """(k, k, ...) -> (k, ...)."""
    k = matrix.shape[0]
    flat = matrix.reshape(k * k, *matrix.shape[2:])
    return lax.slice_in_dim(flat, 0, k * k, stride=k + 1)


def identity(like: Array) -> Array:
    k = like.shape[0]
    return jnp.broadcast_to(jnp.eye(k, dtype=like.dtype).reshape(k, k, *(1,) * (like.ndim - 2)), like.shape)


class Inverse(NamedTuple):
    """A generalised inverse (k, k, ...) and its pivots (k, ...), zero for each column it left out."""

    matrix: Array
    pivots: Array

    @property
    def rank(self) -> Array:
        return (self.pivots > 0).sum(0)

    @property
    def singular(self) -> Array:
        return ~(self.pivots > 0).all(0)

    @property
    def exploded(self) -> Array:
        """For one matrix that was summed from terms of size 1: whether they cancelled, which no pivot shows."""
        return jnp.abs(self.matrix).max() > jnp.finfo(self.matrix.dtype).eps ** -0.6


def sweep(matrix: Array, start: int, stop: int, floor: Array) -> tuple[Array, Array]:
    """Sweep a symmetric matrix on pivots start..stop-1 (Goodnight 1979), skipping those up to `floor`.

    With S swept and R the rest, the blocks become -inv(SS), the regression of R on S, and its residual
    products. A skipped column is zeroed. Returns that matrix and the pivots (k, ...).
    """
    index = _row_numbers(matrix)

    def step(p: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, pivots = state
        row = _take(a, p)
        pivot = _take(row, p)
        usable = pivot > _take(floor, p)
        reciprocal = divide(1.0, pivot, usable)
        here = index == p
        row = jnp.where(here, -1, row)
        a = jnp.where(here[:, None] | here[None], 0, a) - row[:, None] * row[None] * reciprocal
        return a, jnp.where(here & usable, pivot, pivots)

    return _repeat(start, stop, step, (matrix, jnp.zeros_like(matrix[0])))


def collinearity_floor(matrix: Array, floor: Array | float = 0.0) -> Array:
    """Return for each column, (k, ...), the pivot up to which it counts as collinear. It is at least `floor`."""
    return jnp.maximum(rank_tolerance(matrix) * diagonal(matrix), floor)


def invert(matrix: Array, floor: Array | float = 0.0) -> Inverse:
    """Invert positive semi-definite matrices, leaving out collinear columns and pivots up to `floor`."""
    if matrix.shape[0] == 1:
        usable = matrix[0] > floor
        return Inverse(divide(1.0, matrix, usable[None]), jnp.where(usable, matrix[0], 0))

    if matrix.shape[0] <= _ENTRYWISE_SIZE:
        return _invert_entrywise(matrix, collinearity_floor(matrix, floor))

    def by_sweeps(matrix: Array, floor: Array) -> Inverse:
        swept, pivots = sweep(matrix, 0, len(matrix), floor)
        return Inverse(-swept, pivots)

    def by_factor(matrix: Array, floor: Array) -> Inverse:
        w, pivots = _whiten_by_cholesky(matrix, floor)
        return Inverse(jnp.einsum("ji...,jk...->ik...", w, w), pivots)

    return _by_size(by_sweeps, by_factor, matrix, collinearity_floor(matrix, floor))


def _invert_entrywise(matrix: Array, floor: Array) -> Inverse:
    """Invert L D L' as the sum of w w' / d over the rows w of inv(L). This stores less than sweeps do."""
    k = len(matrix)
    entries = {(i, j): matrix[i, j] for i in range(k) for j in range(i, k)}
    units = np.eye(k, dtype=matrix.dtype).reshape(k, k, *(1,) * (matrix.ndim - 2))
    rows = list(units)
    terms = []
    pivots = []
    for p in range(k):
        reciprocal = materialise(divide(1.0, entries[p, p], entries[p, p] > floor[p]))
        row = materialise(rows[p]) if p > 1 else rows[p]
        terms.append(row[:, None] * row[None] * reciprocal)
        pivots.append(jnp.where((reciprocal > 0) & (units[p] > 0), entries[p, p], 0))
        for i in range(p + 1, k):
            factor = entries[p, i] * reciprocal
            rows[i] = rows[i] - factor * row
            for j in range(i, k):
                entries[i, j] = entries[i, j] - factor * entries[p, j]
    return materialise(Inverse(add_up(terms), add_up(pivots)))


class Solver(NamedTuple):
    """`solve` multiplies (k,) or (k, m) by what `invert` would give, which for a large matrix is never formed."""

    solve: Callable[[Array], Array]
    rank: Array


def solver(matrix: Array) -> Solver:
    if len(matrix) <= _MOST_PIVOTS:
        inverse = invert(matrix)
        return Solver(functools.partial(jnp.matmul, inverse.matrix), inverse.rank)
    factor, pivots = factorisations.cholesky(*lax.stop_gradient((matrix, collinearity_floor(matrix))))

    def kept(columns: Array) -> Array:
        return jnp.where(pivots > 0, columns.T, 0).T

    def multiply(columns: Array) -> Array:
        return kept(matrix @ kept(columns)) + columns - kept(columns)

    def substitute(_: Any, columns: Array) -> Array:
        return factorisations.solve_factored(factor, columns)

    def solve(columns: Array) -> Array:
        return lax.custom_linear_solve(multiply, kept(columns), substitute, symmetric=True)

    return Solver(solve, (pivots > 0).sum())


def whitener(matrix: Array) -> Inverse:
    """Return the lower triangular W with W'W = `invert(matrix)`: Cholesky's factor, inverted."""
    return _by_size(_whiten, _whiten_by_cholesky, matrix, collinearity_floor(matrix))


def _whiten(matrix: Array, floor: Array) -> Inverse:
    index = _row_numbers(matrix)

    def step(p: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, w, pivots = state
        row = _take(a, p)
        pivot = _take(row, p)
        usable = pivot > _take(floor, p)
        factors = jnp.where(index > p, row * divide(1.0, pivot, usable), 0)[:, None]
        pivots = jnp.where((index == p) & usable, pivot, pivots)
        return a - factors * row[None], w - factors * _take(w, p)[None], pivots

    _, w, pivots = _repeat(0, len(matrix), step, (matrix, identity(matrix), jnp.zeros_like(matrix[0])))
    scale = jnp.where(pivots > 0, lax.rsqrt(jnp.where(pivots > 0, pivots, 1)), 0)
    return Inverse(w * scale[:, None], pivots)


@jax.custom_jvp
def _whiten_by_cholesky(matrix: Array, floor: Array) -> Inverse:
    def whiten(matrix: Array, floor: Array) -> Inverse:
        factor, pivots = factorisations.cholesky(matrix, floor)
        return Inverse(jnp.where(pivots > 0, factorisations.invert_factor(factor), 0), pivots)

    return _for_each(whiten, matrix, floor)


@_whiten_by_cholesky.defjvp
def _whitener_derivative(values: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Inverse, Inverse]:
    """From W A W' = I: dW = -L W, where L is the lower triangle of W dA W' with its diagonal halved."""
    matrix_change, _ = changes
    w, pivots = _whiten_by_cholesky(*values)
    inner = jnp.einsum("ij...,jk...,lk...->il...", w, matrix_change, w)
    index = _row_numbers(w)
    lower = jnp.where(index[:, None] > index[None], inner, inner * identity(w) / 2)
    return Inverse(w, pivots), Inverse(-jnp.einsum("ij...,jk...->ik...", lower, w), pivots * diagonal(inner))


def invert_general(matrix: Array) -> Inverse:
    """Invert any square matrix. The pivots are those of a copy with rows and columns scaled to size 1."""
    rows = lax.stop_gradient(divide(1.0, jnp.abs(matrix).max(1)))
    columns = lax.stop_gradient(divide(1.0, jnp.abs(matrix * rows[:, None]).max(0)))
    inverse, pivots = _by_size(_gauss_jordan, _invert_by_lu, matrix * rows[:, None] * columns[None])
    sizes = jnp.abs(pivots)
    return Inverse(inverse * columns[:, None] * rows[None], jnp.where(sizes > rank_tolerance(sizes), sizes, 0))


def determinant(matrix: Array) -> Array:
    """Return the signed determinant of any square matrix."""
    k = matrix.shape[0]
    if k > _MOST_GPU_PIVOTS:
        by_lu = functools.partial(_for_each, factorisations.by_lu)
        _, pivots = by_platform(matrix, cpu=_gauss_jordan, gpu=by_lu)
        return pivots.prod(0)
    if k > _COFACTOR_SIZE:
        _, pivots = _gauss_jordan(matrix)
        return pivots.prod(0)

    def expand(row: int, columns: tuple[int, ...]) -> Array:
        if len(columns) == 1:
            return matrix[row, columns[0]]
        return add_up(
            (-1) ** j * matrix[row, column] * expand(row + 1, columns[:j] + columns[j + 1 :])
            for j, column in enumerate(columns)
        )

    return expand(0, tuple(range(k)))


def adjugate(matrix: Array) -> Array:
    """Return det(A) inv(A), which exists for a singular A too."""
    k = matrix.shape[0]
    others = np.array([np.delete(np.arange(k), j) for j in range(k)]).T
    minors = matrix[others[:, None, None, :], others[None, :, :, None]]
    signs = (-1.0) ** np.add.outer(np.arange(k), np.arange(k))
    return determinant(minors) * jnp.asarray(signs.reshape(k, k, *(1,) * (matrix.ndim - 2)), matrix.dtype)


def quadratic(vector: Array, matrix: Array) -> Array:
    """Return v'Av."""
    return jnp.sum(vector * apply(matrix, vector))


@jax.custom_jvp
def _invert_by_lu(matrix: Array) -> tuple[Array, Array]:
    return _for_each(one_at_a_time(factorisations.by_lu), matrix)


@_invert_by_lu.defjvp
def _inverse_derivative(values: tuple[Array], changes: tuple[Array]) -> tuple[Any, Any]:
    """d inv(A) = -inv(A) dA inv(A). The pivots get no derivative, since they serve only to tell the rank."""
    (matrix_change,) = changes
    inverse, pivots = _invert_by_lu(*values)
    inverse_change = -jnp.einsum("ij...,jk...,kl...->il...", inverse, matrix_change, inverse)
    return (inverse, pivots), (inverse_change, jnp.zeros_like(pivots))


def _gauss_jordan(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse, by elimination with row pivoting, and pivots whose product is the determinant."""
    k = matrix.shape[0]
    index = _row_numbers(matrix)

    def step(p: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        a, pivots = state
        best = jnp.argmax(jnp.where(index >= p, jnp.abs(_take(a, p, 1)), -1), axis=0)
        is_best_row = (index == best)[:, None]
        row = jnp.where(is_best_row, a, 0).sum(0)
        a = jnp.where(is_best_row, _take(a, p)[None], a)
        pivot = _take(row, p)
        row = row * divide(1.0, pivot, pivot != 0)
        a = jnp.where((index == p)[:, None], row[None], a - _take(a, p, 1)[:, None] * row[None])
        return a, jnp.where(index == p, jnp.where(best == p, pivot, -pivot), pivots)

    start = (jnp.concatenate([matrix, identity(matrix)], axis=1), jnp.zeros_like(matrix[0]))
    reduced, pivots = repeat(0, k, step, start) if k > 1 else step(0, start)
    return reduced[:, k:], pivots


def _by_size(by_steps: Callable[..., State], by_library: Callable[..., State], matrix: Array, *more: Array) -> State:
    """Apply whichever of two equivalent functions is quicker for this size of matrix, on the platform that runs it."""
    if len(matrix) <= _MOST_GPU_PIVOTS:
        return by_steps(matrix, *more)
    if len(matrix) > _MOST_PIVOTS and matrix.ndim == 2:
        return by_library(matrix, *more)
    return by_platform(matrix, *more, cpu=by_steps, gpu=by_library)


def _for_each(function: Callable[..., State], matrix: Array, *more: Array) -> State:
    """Apply a function of one matrix over the batch axes."""
    for _ in matrix.shape[2:]:
        function = jax.vmap(function, -1, -1)
    return function(matrix, *more)


def _row_numbers(matrix: Array) -> Array:
    return jnp.arange(matrix.shape[0]).reshape(-1, *(1,) * (matrix.ndim - 2))


def _take(array: Array, position: Any, axis: int = 0) -> Array:
    if isinstance(position, int):
        return lax.index_in_dim(array, position, axis, keepdims=False)
    return lax.dynamic_index_in_dim(array, position, axis, keepdims=False, allow_negative_indices=False)


def _repeat(start: int, stop: int, step: Callable[[Any, State], State], state: State) -> State:
    if stop - start > _UNROLLED_PIVOTS:
        return repeat(start, stop, step, state)
    for p in range(start, stop):
        state = materialise(step(p, state))
    return state
