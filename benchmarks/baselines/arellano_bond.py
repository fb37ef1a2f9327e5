"""An AR(1) with two-step difference GMM on all lags, and Windmeijer's variance. The instruments are not laid out."""

import functools

import numba
import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

Arrays = tuple[np.ndarray, ...]


def draw_numpy(rng: Generator, n: int, T: int) -> Arrays:
    """y (T, n)."""
    y = rng.standard_normal((T + 1, n), np.float32).astype(float)
    effect, y = y[0], y[1:]
    y[0] = 2 * effect + y[0] / 0.75**0.5
    y[1:] += effect
    for t in range(1, T):
        y[t] += 0.5 * y[t - 1]
    return (y,)


@functools.cache
def _columns(T: int) -> Arrays:
    """Each instrument's equation and date, and the errors' covariance between each two."""
    equation, date = np.tril_indices(T - 2)
    return equation, date, 2.0 * (equation[:, None] == equation) - (np.abs(equation[:, None] - equation) == 1)


def estimate_numpy(y: np.ndarray) -> np.ndarray:
    equation, date, covariance = _columns(len(y))
    change, products = np.diff(y, axis=0), y @ y.T
    differenced = np.diff(products)
    zx, zy, dx = differenced[date, equation], differenced[date, equation + 1], change[:-1]
    w = lapack.dposv((covariance * products[date][:, date]).T, zx, lower=True, overwrite_a=True)[1]
    errors = change[1:] - w @ zy / (w @ zx) * dx
    scores = y[date]
    scores *= errors[equation]
    influence = w @ scores / (w @ zx)
    w, on_y = lapack.dposv((scores @ scores.T).T, np.array([zx, zy]).T, lower=True, overwrite_a=True)[1].T
    variance, coef = 1 / (w @ zx), w @ zy / (w @ zx)
    loads = np.zeros((2, len(dx), len(y)))
    loads[:, equation, date] = w, on_y - coef * w
    fitted = loads @ y
    on_x, on_errors = np.einsum("atn,tn->an", fitted, dx), np.einsum("atn,tn->an", fitted, errors)
    shift = variance * (on_x[0] @ on_errors[1] + on_x[1] @ on_errors[0])
    return np.array([[[coef], [np.sqrt(variance * (1 + 2 * shift) + shift**2 * (influence @ influence))]]])


@numba.njit(fastmath=True)
def draw_numba(rng: Generator, n: int, T: int) -> Arrays:
    effect, y = rng.standard_normal(n), rng.standard_normal((T, n))
    y[0] = 2 * effect + y[0] / 0.75**0.5
    for t in range(1, T):
        for i in range(n):
            y[t, i] += 0.5 * y[t - 1, i] + effect[i]
    return (y,)


def estimate_numba(y: np.ndarray) -> np.ndarray:
    return _estimate(y, *_columns(len(y)))


@numba.njit(fastmath=True, error_model="numpy")
def _solve(factor: np.ndarray, known: np.ndarray) -> np.ndarray:
    solved = known.copy()
    for i in range(len(known)):
        for j in range(i):
            solved[i] -= factor[i, j] * solved[j]
        solved[i] /= factor[i, i]
    for i in range(len(known) - 1, -1, -1):
        solved[i] /= factor[i, i]
        for j in range(i):
            solved[j] -= factor[i, j] * solved[i]
    return solved


@numba.njit(fastmath=True, error_model="numpy")
def _estimate(y: np.ndarray, equation: np.ndarray, date: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    q, n = len(date), y.shape[1]
    change, products, first, zx, zy = y[1:] - y[:-1], y @ y.T, np.empty((q, q)), np.empty(q), np.empty(q)
    for a in range(q):
        row = products[date[a], equation[a] :]
        zx[a], zy[a] = row[1] - row[0], row[2] - row[1]
        for b in range(q):
            first[a, b] = covariance[a, b] * products[date[a], date[b]]
    w = _solve(np.linalg.cholesky(first), zx)
    errors, scores = change[1:] - w @ zy / (w @ zx) * change[:-1], np.empty((q, n))
    for a in range(q):
        for i in range(n):
            scores[a, i] = y[date[a], i] * errors[equation[a], i]
    influence, factor = w @ scores / (w @ zx), np.linalg.cholesky(scores @ scores.T)
    w = _solve(factor, zx)
    variance, coef = 1 / (w @ zx), w @ zy / (w @ zx)
    u, on_x = _solve(factor, zy - coef * zx), np.zeros((2, n))
    for a in range(q):
        for i in range(n):
            term = y[date[a], i] * change[equation[a], i]
            on_x[0, i] += w[a] * term
            on_x[1, i] += u[a] * term
    shift = variance * (on_x[0] @ (u @ scores) + on_x[1] @ (w @ scores))
    return np.array([[[coef], [np.sqrt(variance * (1 + 2 * shift) + shift**2 * (influence @ influence))]]])
