"""Rules for factorisations. As in JAX, a matrix that has none gives NaN, and does not spoil the others of its stack.

Many small matrices are eliminated side by side, with the stack as the last axis. A few large ones go to LAPACK in turn.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxpanel.runtime.backends.numpy.values import Function, NoRule, Rule, operand_of, with_one_front

# Up to this many columns, elimination side by side is quicker than a call of LAPACK for each matrix of a block.
_MOST_SIDE_BY_SIDE = 12


def _stack_last(matrices: np.ndarray) -> np.ndarray:
    """(..., p, q) -> a copy, (p, q, stack)."""
    flat = matrices.reshape(math.prod(matrices.shape[:-2]), *matrices.shape[-2:])
    return np.array(flat.transpose(1, 2, 0), order="C")


def _stack_first(results: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.moveaxis(results, -1, 0).reshape(*like.shape[:-2], *results.shape[:-1])


def _lapack(name: str, dtype: np.dtype) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, dtype=dtype)


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    k = matrices.shape[-1]
    factors = _stack_last(matrices)
    if k <= _MOST_SIDE_BY_SIDE:
        for j in range(k):
            factors[j:, j] /= np.sqrt(factors[j, j])
            factors[j + 1 :, j + 1 :] -= factors[j + 1 :, j, None] * factors[j + 1 :, j]
        failed = ~(np.diagonal(factors) > 0).all(-1)
    else:
        failed = np.zeros(factors.shape[-1], bool)
        factorise = _lapack("potrf", matrices.dtype)
        for j in range(len(failed)):
            factors[..., j], failed[j] = factorise(factors[..., j], lower=True)
    factors[..., failed] = np.nan
    factors[np.triu_indices(k, 1)] = 0
    return _stack_first(factors, matrices)


def _triangular_solve(equation: JaxprEqn) -> Function:
    params = equation.params
    # X A = B is A'X' = B'.
    flipped = params["transpose_a"] == params["left_side"]
    lower = params["lower"] != flipped

    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = with_one_front((a.mT if flipped else a, b if params["left_side"] else b.mT))
        solved = _substituted(a, b, lower, params["unit_diagonal"])
        return solved if params["left_side"] else solved.mT

    return solve


def _substituted(a: np.ndarray, b: np.ndarray, lower: bool, unit_diagonal: bool) -> np.ndarray:
    k = a.shape[-1]
    if k > _MOST_SIDE_BY_SIDE and b.size:
        from scipy.linalg import get_blas_funcs

        solve = get_blas_funcs("trsm", dtype=a.dtype)
        solved = np.empty(b.shape, b.dtype)
        for index in np.ndindex(a.shape[:-2]):
            solved[index] = solve(1, a[index], b[index], lower=lower, diag=unit_diagonal)
        return solved
    matrix = _stack_last(a)
    solved = _stack_last(b)
    for j in range(k) if lower else reversed(range(k)):
        if not unit_diagonal:
            solved[j] /= matrix[j, j]
        rest = slice(j + 1, k) if lower else slice(0, j)
        solved[rest] -= matrix[rest, j, None] * solved[j]
    return _stack_first(solved, b)


def _lu(matrices: np.ndarray) -> list[np.ndarray]:
    """Return L and U in one matrix, the row that each step swapped in, and the order of the rows."""
    rows, columns = matrices.shape[-2:]
    factors = _stack_last(matrices)
    pivots = np.zeros((min(rows, columns), factors.shape[-1]), np.int32)
    if len(pivots) > _MOST_SIDE_BY_SIDE:
        factorise = _lapack("getrf", matrices.dtype)
        for j in range(factors.shape[-1]):
            factors[..., j], pivots[:, j], _ = factorise(factors[..., j])
    else:
        for j in range(len(pivots)):
            pivots[j] = j + _first_largest(abs(factors[j:, j]))
            _swap(factors, j, pivots[j])
            factors[j + 1 :, j] /= np.where(factors[j, j] == 0, 1, factors[j, j])
            factors[j + 1 :, j + 1 :] -= factors[j + 1 :, j, None] * factors[j, j + 1 :]
    order = np.repeat(np.arange(rows, dtype=np.int32)[:, None, None], factors.shape[-1], 2)
    for j, others in enumerate(pivots):
        _swap(order, j, others)
    return [_stack_first(part, matrices) for part in (factors, pivots, order[:, 0])]


def _first_largest(rows: np.ndarray) -> np.ndarray:
    """`rows.argmax(0)`, which NumPy would take one short column at a time."""
    places = np.zeros(rows.shape[1], np.int32)
    largest = rows[0]
    for place, row in enumerate(rows[1:], 1):
        places = np.maximum(places, np.int32(place) * (row > largest))
        largest = np.maximum(largest, row)
    return places


def _swap(matrices: np.ndarray, row: int, others: np.ndarray) -> None:
    """Swap a row of each matrix, (p, q, stack), with another of its own."""
    moving = np.flatnonzero(others != row)
    held = matrices[others[moving], :, moving]
    matrices[others[moving], :, moving] = matrices[row, :, moving]
    matrices[row, :, moving] = held


def _where_finite(factorise: Callable[[np.ndarray], Any]) -> Function:
    """NumPy raises an error for a whole stack if one matrix holds a NaN."""

    def factorised(matrices: np.ndarray) -> list[np.ndarray]:
        finite = np.isfinite(matrices).all((-2, -1))
        parts = list(factorise(np.where(finite[..., None, None], matrices, 0)))
        for part in parts:
            part[~finite] = np.nan
        return parts

    return factorised


def _eigh(equation: JaxprEqn) -> Function:
    _refuse_subsets(equation)
    factorise = _where_finite(lambda matrices: np.linalg.eigh(matrices)[::-1])
    is_lower = equation.params["lower"]
    return lambda matrices: factorise(np.tril(matrices if is_lower else matrices.mT))


def _svd(equation: JaxprEqn) -> Function:
    _refuse_subsets(equation)
    params = equation.params

    def factorise(matrices: np.ndarray) -> list[np.ndarray]:
        if not params["compute_uv"]:
            return [np.linalg.svdvals(matrices)]
        left, values, right = np.linalg.svd(matrices, params["full_matrices"])
        return [values, left, right]

    return _where_finite(factorise)


def _qr(equation: JaxprEqn) -> Function:
    if equation.params["pivoting"]:
        raise NoRule("qr with pivoting")
    return partial(np.linalg.qr, mode="complete" if equation.params["full_matrices"] else "reduced")


def _refuse_subsets(equation: JaxprEqn) -> None:
    if equation.params.get("subset_by_index") or not operand_of(equation).size:
        raise NoRule(f"a part of {equation.primitive.name}")


RULES: dict[str, Rule] = {
    "cholesky": lambda equation: _cholesky,
    "eigh": _eigh,
    "lu": lambda equation: _lu,
    "qr": _qr,
    "svd": _svd,
    "triangular_solve": _triangular_solve,
}
