"""Hayakawa, Qi and Breitung's design with a regressor, and FE, HPJ, IV-L, IV-B and GMM-B1."""

import functools

import numba
import numpy as np
from numpy.random import Generator

Arrays = tuple[np.ndarray, ...]
ALPHA = 0.4


@functools.cache
def _start() -> np.ndarray:
    """The Cholesky factor of (x, y) after the burn-in."""
    step, impact, cov = (np.array([[0.5, 0], [0.5, ALPHA]]), np.array([[0.2**0.5, 0], [0.2**0.5, 1]]), np.zeros((2, 2)))
    for _ in range(50):
        cov = step @ cov @ step.T + impact @ impact.T
    return np.linalg.cholesky(cov)


def draw_numpy(rng: Generator, n: int, T: int, **case: object) -> Arrays:
    """y and x, each (T + 1, n)."""
    x, y = draws = rng.standard_normal((2, T + 1, n), np.float32).astype(float)
    x[0], y[0] = _start() @ draws[:, 0]
    x[1:] *= 0.2**0.5
    for t in range(1, T + 1):
        x[t] += 0.5 * x[t - 1]
        y[t] += ALPHA * y[t - 1] + x[t]
    eta = 5**0.5 * rng.standard_normal(n)
    return y + 2 * eta / (1 - ALPHA), x + eta


def _solve(moments: np.ndarray) -> np.ndarray:
    """The estimate and its standard errors from each unit's Z'(X, y), of shape (2, 3, n)."""
    summed = moments.sum(2)
    bread = np.linalg.inv(summed[:, :2])
    coef = bread @ summed[:, 2].copy()
    return _with_errors(coef, bread, moments[:, 2] - coef[0] * moments[:, 0] - coef[1] * moments[:, 1])


def _with_errors(coef: np.ndarray, bread: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.stack((coef, np.sqrt(np.diag(bread @ (scores @ scores.T) @ bread.T))))


def _table(moments: np.ndarray) -> np.ndarray:
    """From the unit moments of FE, its two halves, IV-L, IV-B and GMM-B1, stacked."""
    table = np.empty((5, 2, 2))
    for row, source in ((0, 0), (2, 3), (3, 4), (4, 5)):
        table[row] = _solve(moments[source])
    early, late = moments[1].sum(2), moments[2].sum(2)
    coef = 2 * table[0, 0] - (np.linalg.solve(early[:, :2], early[:, 2]) + np.linalg.solve(late[:, :2], late[:, 2])) / 2
    mixed = 2 * moments[0] - moments[1] - moments[2]
    bread = np.linalg.inv(moments[0].sum(2)[:, :2])
    table[1] = _with_errors(coef, bread, mixed[:, 2] - coef[0] * mixed[:, 0] - coef[1] * mixed[:, 1])
    return table


def estimate_numpy(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    v = np.stack([y[:-1], x[1:], y[1:]])
    T = v.shape[1]
    centred = v - v.mean(1, keepdims=True)
    sums = np.cumsum(centred, 1)
    later, earlier = np.arange(T - 1, 0, -1.0)[:, None], np.arange(1.0, T - 1)[:, None]
    forward = np.sqrt(later / (later + 1)) * (centred[:, :-1] + sums[:, :-1] / later)
    backward = np.sqrt(earlier / (earlier + 1)) * (centred[:2, 1:-1] - sums[:2, :-2] / earlier)
    z = backward.swapaxes(0, 1)
    fitted = np.linalg.solve(z @ z.swapaxes(1, 2), z @ forward[:2, 1:].transpose(1, 2, 0)).swapaxes(1, 2) @ z
    halves = [
        (half[:2] - half[:2].mean(1, keepdims=True), half) for half in (centred[:, : T // 2], centred[:, T // 2 :])
    ]
    pairs = [
        (centred[:2], centred),
        *halves,
        (v[:2, :-1], forward),
        (backward, forward[:, 1:]),
        (fitted.swapaxes(0, 1), forward[:, 1:]),
    ]
    return _table(np.stack([np.einsum("atn,btn->abn", a, b) for a, b in pairs]))


def draw_numba(rng: Generator, n: int, T: int, **case: object) -> Arrays:
    return _draw(rng, n, T, _start())


@numba.njit(fastmath=True)
def _draw(rng: Generator, n: int, T: int, start: np.ndarray) -> Arrays:
    y, x, eta = np.empty((T + 1, n)), np.empty((T + 1, n)), np.sqrt(5) * rng.standard_normal(n)
    for i in range(n):
        first = rng.standard_normal()
        x[0, i] = eta[i] + start[0, 0] * first
        y[0, i] = 2 * eta[i] / (1 - ALPHA) + start[1, 0] * first + start[1, 1] * rng.standard_normal()
    for t in range(1, T + 1):
        for i in range(n):
            x[t, i] = 0.5 * (x[t - 1, i] + eta[i]) + np.sqrt(0.2) * rng.standard_normal()
            y[t, i] = ALPHA * y[t - 1, i] + x[t, i] + eta[i] + rng.standard_normal()
    return y, x


@numba.njit(fastmath=True)
def _accumulate(moments: np.ndarray, z: np.ndarray, v: np.ndarray) -> None:
    for a in range(2):
        for b in range(3):
            for i in range(z.shape[1]):
                moments[a, b, i] += z[a, i] * v[b, i]


@numba.njit(fastmath=True)
def _unit_moments(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """One period at a time, so that all the work stays in cache and every inner loop runs along the units."""
    T, n = y.shape[0] - 1, y.shape[1]
    moments, means, sums = np.zeros((6, 2, 3, n)), np.zeros((2, 3, n)), np.zeros((3, n))
    level, centred, half, forward, backward = np.empty((5, 3, n))
    fitted, products = np.empty((2, n)), np.empty((2, 4))
    for t in range(T):
        for j, row in enumerate((y[t], x[t + 1], y[t + 1])):
            for i in range(n):
                means[2 * t // T, j, i] += row[i] * (2 / T)
    for t in range(T):
        later, earlier, side = max(T - 1.0 - t, 1.0), max(t, 1.0), 2 * t // T
        ahead, behind = np.sqrt(later / (later + 1)), np.sqrt(earlier / (earlier + 1))
        for j, row in enumerate((y[t], x[t + 1], y[t + 1])):
            for i in range(n):
                level[j, i], half[j, i] = row[i], row[i] - means[side, j, i]
            for i in range(n):
                centred[j, i] = row[i] - (means[0, j, i] + means[1, j, i]) / 2
            for i in range(n):
                backward[j, i] = behind * (centred[j, i] - sums[j, i] / earlier)
                sums[j, i] += centred[j, i]
                forward[j, i] = ahead * (centred[j, i] + sums[j, i] / later)
        _accumulate(moments[0], centred, centred)
        _accumulate(moments[1 + side], half, centred)
        if t < T - 1:
            _accumulate(moments[3], level, forward)
        if 0 < t < T - 1:
            _accumulate(moments[4], backward, forward)
            for a in range(2):
                for b in range(4):
                    other, total = backward[b] if b < 2 else forward[b - 2], 0.0
                    for i in range(n):
                        total += backward[a, i] * other[i]
                    products[a, b] = total
            size = products[0, 0] * products[1, 1] - products[0, 1] ** 2
            for b in range(2):
                first = (products[1, 1] * products[0, 2 + b] - products[0, 1] * products[1, 2 + b]) / size
                second = (products[0, 0] * products[1, 2 + b] - products[0, 1] * products[0, 2 + b]) / size
                for i in range(n):
                    fitted[b, i] = first * backward[0, i] + second * backward[1, i]
            _accumulate(moments[5], fitted, forward)
    return moments


for _helper in (_with_errors, _solve, _table):
    numba.extending.register_jitable(_helper)


@numba.njit(fastmath=True)
def estimate_numba(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _table(_unit_moments(y, x))
