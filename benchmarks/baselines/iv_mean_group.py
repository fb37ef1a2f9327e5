"""The IV mean group design with LSMG, IVMG with one lag, and IVMG averaged over one to four lags."""

import numba
import numpy as np
from numpy.random import Generator

from jaxpanel.estimators.dynamic.averaging import simplex_faces

Arrays = tuple[np.ndarray, ...]
_BLOCKS, _ONES = (np.asarray(table, float) for table in simplex_faces(4))
_SIZES = _BLOCKS.sum(2)


def draw_numpy(rng: Generator, n: int, T: int) -> Arrays:
    """y and x, each (T + 4, n)."""
    effect, deviation = rng.standard_normal(n), rng.uniform(-0.2, 0.2, n)
    phi, beta = 0.5 + deviation, 3 + 0.84**0.5 * deviation
    y, x = rng.standard_normal((2, T + 55, n), np.float32).astype(float)
    x[1:] -= 0.2 * y[:-1]
    x += effect / 2
    for t in range(1, T + 55):
        x[t] += 0.5 * x[t - 1]
    y += beta * x + effect
    for t in range(1, T + 55):
        y[t] += phi * y[t - 1]
    return y[-T - 4 :], x[-T - 4 :]


def estimate_numpy(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    T, n = len(y) - 4, y.shape[1]
    v = np.stack([*(x[4 - lag : 4 - lag + T] for lag in range(5)), y[3:-1], y[4:]])
    v -= v.mean(1, keepdims=True)
    g = np.einsum("atn,btn->abn", v, v)
    on_x, left = g[0, 5:] / g[0, 0], []
    for p in range(5):
        g[p + 1 :, p + 1 :] -= g[p + 1 :, p, None] * (g[p, p + 1 :] / g[p, p])
        left.append((g[5, 5].copy(), g[5, 6].copy(), g[6, 6].copy()))
    ll, ly, yy = np.array(left).swapaxes(0, 1)
    explained, covariance = ll[0] - ll[1:], ly[0] - ly[1:]
    phi = covariance[3] / explained[3]
    ratio = (ly[4] - phi * ll[4]) ** 2 / (T * (yy[0] - 2 * phi * ly[0] + phi * phi * ll[0]))
    curvature = np.diff(explained, axis=0) - ll[4] / T
    pull = ratio * _SIZES[..., None] / (_BLOCKS @ curvature + (_SIZES == 0)[..., None])
    c = _ONES[..., None] + pull * ((5 - _ONES.sum(1))[:, None] / (1 + pull.sum(1)))[:, None]
    weights = np.diff(c, axis=1, prepend=0, append=1)
    criterion = ratio * (5 - c.sum(1)) ** 2 + (c * c * curvature).sum(1)
    best = weights[np.where((weights >= 0).all(1), criterion, np.inf).argmin(0), :, np.arange(n)].T
    phis = np.stack(
        [ly[0] / ll[0], covariance[0] / explained[0], (best * covariance).sum(0) / (best * explained).sum(0)]
    )
    slopes = np.stack([phis, on_x[1] - on_x[0] * phis], 1)
    return np.stack([slopes.mean(2), slopes.std(2, ddof=1) / n**0.5], 1)


@numba.njit(fastmath=True)
def draw_numba(rng: Generator, n: int, T: int) -> Arrays:
    """y and x, each (n, T + 4)."""
    y, x = np.empty((n, T + 4)), np.empty((n, T + 4))
    for i in range(n):
        effect, deviation, y_now, x_now, u = rng.standard_normal(), rng.uniform(-0.2, 0.2), 0.0, 0.0, 0.0
        for t in range(-51, T + 4):
            x_now = 0.5 * (x_now + effect) - 0.2 * u + rng.standard_normal()
            u = rng.standard_normal()
            y_now = (0.5 + deviation) * y_now + (3 + np.sqrt(0.84) * deviation) * x_now + effect + u
            y[i, max(t, 0)], x[i, max(t, 0)] = y_now, x_now
    return y, x


@numba.njit(fastmath=True, error_model="numpy")
def estimate_numba(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    n, T = y.shape[0], y.shape[1] - 4
    v, g, left, slopes, c, best = (
        np.empty((7, T)),
        np.empty((7, 7)),
        np.empty((5, 3)),
        np.empty((3, 2, n)),
        np.empty(3),
        np.empty(3),
    )
    curvature = np.empty(3)
    for i in range(n):
        for a in range(7):
            source = x[i, 4 - a : 4 - a + T] if a < 5 else y[i, a - 2 : a - 2 + T]
            mean = source.sum() / T
            for t in range(T):
                v[a, t] = source[t] - mean
            for b in range(a + 1):
                total = 0.0
                for t in range(T):
                    total += v[a, t] * v[b, t]
                g[b, a] = total
        for p in range(5):
            for a in range(p + 1, 7):
                factor = g[p, a] / g[p, p]
                for b in range(a, 7):
                    g[a, b] -= factor * g[p, b]
            left[p, 0], left[p, 1], left[p, 2] = g[5, 5], g[5, 6], g[6, 6]
        ll, ly = left[0, 0], left[0, 1]
        phi = (ly - left[4, 1]) / (ll - left[4, 0])
        ratio = (left[4, 1] - phi * left[4, 0]) ** 2 / (T * (left[0, 2] - 2 * phi * ly + phi * phi * ll))
        lowest = 1e300
        for m in range(3):
            curvature[m] = left[m + 1, 0] - left[m + 2, 0] - left[4, 0] / T
        for face in range(15):
            gap, damping, value, total = 5.0, 1.0, 0.0, 0.0
            for m in range(3):
                block = (
                    _BLOCKS[face, m, 0] * curvature[0]
                    + _BLOCKS[face, m, 1] * curvature[1]
                    + _BLOCKS[face, m, 2] * curvature[2]
                )
                c[m] = ratio * _SIZES[face, m] / block if _SIZES[face, m] else 0.0
                gap, damping = gap - _ONES[face, m], damping + c[m]
            for m in range(3):
                c[m] = _ONES[face, m] + c[m] * gap / damping
                value, total = value + c[m] ** 2 * curvature[m], total + c[m]
            value += ratio * (5 - total) ** 2
            if 0 <= c[0] <= c[1] <= c[2] <= 1 and value < lowest:
                lowest, best[0], best[1], best[2] = value, c[0], c[1], c[2]
        top, bottom = ly - left[4, 1], ll - left[4, 0]
        for m in range(3):
            top -= best[m] * (left[m + 1, 1] - left[m + 2, 1])
            bottom -= best[m] * (left[m + 1, 0] - left[m + 2, 0])
        for row, phi in enumerate((ly / ll, (ly - left[1, 1]) / (ll - left[1, 0]), top / bottom)):
            slopes[row, 0, i], slopes[row, 1, i] = phi, (g[0, 6] - g[0, 5] * phi) / g[0, 0]
    table = np.empty((3, 2, 2))
    for row in range(3):
        for j in range(2):
            table[row, 0, j], table[row, 1, j] = slopes[row, j].mean(), slopes[row, j].std() / np.sqrt(n - 1)
    return table
