"""A user's design with random slopes, and the trimmed mean group estimator alone."""

import functools
from collections.abc import Callable

import numba
import numpy as np
from numpy.random import Generator

from benchmarks.baselines.trimming import Arrays, eliminate


def draw_numpy(rng: Generator, n: int, T: int, regressors: int) -> Arrays:
    """y (T, n) and x (k, T, n)."""
    unit = rng.standard_normal((1 + regressors, n), np.float32)
    rows = rng.standard_normal((1 + regressors, T, n), np.float32)
    rows[1:] += unit[0]
    rows[0] += np.einsum("ktn,kn->tn", rows[1:], 1 + unit[1:] / 2)
    rows = rows.astype(float)
    return rows[0], rows[1:]


def estimate_numpy(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    k, T, n = x.shape
    x = x - (np.full(T, 1 / T) @ x)[:, None]
    psi, xy = np.einsum("atn,btn->abn", x, x), np.einsum("atn,tn->an", x, y)
    slopes, size = (xy / psi[0], psi[0, 0]) if k == 1 else eliminate(psi, xy)
    weights = np.minimum(size * (n ** (4 / 3) / size.sum()), 1)
    slopes *= weights
    total = weights.sum()
    mean = slopes.sum(1) / total
    slopes -= mean[:, None]
    return np.array([(mean, np.sqrt(np.einsum("an,an->a", slopes, slopes) * (n / (n - 1))) / total)])


@numba.njit(fastmath=True)
def draw_numba(rng: Generator, n: int, T: int, regressors: int) -> Arrays:
    """y (n, T) and x (n, k, T)."""
    y, x = rng.standard_normal((n, T)), np.empty((n, regressors, T))
    for i in range(n):
        level = rng.standard_normal()
        for j in range(regressors):
            slope = 1 + rng.standard_normal() / 2
            for t in range(T):
                x[i, j, t] = level + rng.standard_normal()
                y[i, t] += slope * x[i, j, t]
    return y, x


def estimate_numba(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _compiled(*x.shape[1:])(y, x)


@functools.cache
def _compiled(k: int, T: int) -> Callable[..., np.ndarray]:
    """With k and T constants, the inner loops unroll."""

    @numba.njit(fastmath=True, error_model="numpy")
    def estimate(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        n = len(y)
        slopes, size, centred, a = np.empty((k, n)), np.ones(n), np.empty((k, T)), np.empty((k, k + 1))
        for i in range(n):
            for p in range(k):
                mean = 0.0
                for t in range(T):
                    mean += x[i, p, t] / T
                for t in range(T):
                    centred[p, t] = x[i, p, t] - mean
            for p in range(k):
                for q in range(p, k + 1):
                    total = 0.0
                    for t in range(T):
                        total += centred[p, t] * (y[i, t] if q == k else centred[q, t])
                    a[p, q] = total
            for p in range(k):
                size[i] *= a[p, p]
                for r in range(p + 1, k):
                    factor = a[p, r] / a[p, p]
                    for q in range(r, k + 1):
                        a[r, q] -= factor * a[p, q]
            for p in range(k - 1, -1, -1):
                total = a[p, k]
                for q in range(p + 1, k):
                    total -= a[p, q] * slopes[q, i]
                slopes[p, i] = total / a[p, p]
        weights, table = np.minimum(size * (n ** (4 / 3) / size.sum()), 1), np.empty((1, 2, k))
        weight_sum = weights.sum()
        for p in range(k):
            mean = table[0, 0, p] = slopes[p] @ weights / weight_sum
            gaps = slopes[p] * weights - mean
            table[0, 1, p] = np.sqrt(gaps @ gaps * n / (n - 1)) / weight_sum
        return table

    return estimate
