"""Pesaran and Yang's baseline design with FE, MG and TMG."""

import functools
import math
from collections.abc import Callable, Sequence

import numba
import numpy as np
from numpy.random import Generator

Arrays = tuple[np.ndarray, ...]


@numba.njit
def kappa(psi: float) -> float:
    return np.sqrt(4 * (3 * (1 + psi**2 + (0.75 - psi**2) ** 2) + np.sqrt(2) * psi + 2 * psi**2 - 1))


def draw_numpy(rng: Generator, n: int, T: int, regressors: int = 1, psi: float = 0.5) -> Arrays:
    """y (T, n) and x (k, T, n)."""
    (y,), x = draw_cells(rng, n, T, regressors, (psi,))
    return y, x


def draw_cells(rng: Generator, n: int, T: int, k: int, psis: Sequence[float]) -> tuple[list[np.ndarray], np.ndarray]:
    """An outcome for each psi, from the same draws."""
    unit = rng.standard_normal((2 + 3 * k, n), np.float32)
    level, scale, slope = unit[2:].reshape(3, k, n)
    variance = (1 + scale * scale) / 2
    tie = np.float32(2**0.5) * (variance[0] - 1)
    x = rng.standard_normal((k, T, n), np.float32)
    x *= np.sqrt(variance)[:, None]
    x += 1 + level[:, None]
    errors = rng.standard_exponential((T, n), np.float32)
    spread, effect, outcomes = np.sqrt((1 + unit[1] ** 2) / 2), 1 + tie / 2 + unit[0] / 2, []
    for psi in psis:
        sigma = np.float32(kappa.py_func(psi)) * spread
        y = errors * sigma
        y += effect - sigma
        y += (1 + psi * tie + (0.75 - psi**2) * slope[0]) * x[0]
        for j in range(1, k):
            y += (1 + slope[j] / 2) * x[j]
        outcomes.append(y.astype(float))
    return outcomes, x.astype(float)


def estimate_cells(outcomes: Sequence[np.ndarray], x: np.ndarray) -> np.ndarray:
    """With one regressor, (T, n), for several outcomes."""
    x = x - np.full(len(x), 1 / len(x)) @ x
    psi = np.einsum("tn,tn->n", x, x)
    whole, moves = psi.sum(), slice(None) if psi.min() > 0 else psi > 0
    n = len(psi[moves])
    weights = np.minimum(psi[moves] * (n ** (4 / 3) / whole), 1)
    table, weight_sum = [], weights.sum()
    for y in outcomes:
        xy = np.einsum("tn,tn->n", x, y)
        fe, slopes = xy.sum() / whole, xy[moves] / psi[moves]
        scores = xy - fe * psi
        table += [fe, math.sqrt(scores @ scores) / whole]
        for terms, total in ((slopes, n), (slopes * weights, weight_sum)):
            mean = terms.sum() / total
            terms -= mean
            table += [mean, math.sqrt(terms @ terms * n / (n - 1)) / total]
    return np.reshape(table, (-1, 3, 2, 1))


def eliminate(psi: np.ndarray, xy: np.ndarray) -> Arrays:
    """Each unit's slopes and determinant. Along the units, this is several times faster than batched LAPACK."""
    k, a, slopes = len(psi), psi.copy(), xy.copy()
    for p in range(k - 1):
        factors = a[p + 1 :, p] / a[p, p]
        a[p + 1 :, p + 1 :] -= factors[:, None] * a[p, p + 1 :]
        slopes[p + 1 :] -= factors * slopes[p]
    with np.errstate(divide="ignore", invalid="ignore"):
        for p in reversed(range(k)):
            for q in range(p + 1, k):
                slopes[p] -= a[p, q] * slopes[q]
            slopes[p] /= a[p, p]
    return slopes, functools.reduce(np.multiply, (a[p, p] for p in range(k)))


def estimate_numpy(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    k, _, n = x.shape
    if k == 1:
        return estimate_cells([y], x[0])[0]
    x = x - x.mean(1, keepdims=True)
    psi, xy = np.einsum("atn,btn->abn", x, x), np.einsum("atn,tn->an", x, y)
    slopes, d = eliminate(psi, xy)
    moves = d > 0
    bread = np.linalg.inv(psi.sum(2))
    fe = bread @ xy.sum(1)
    scores = xy - np.einsum("abn,b->an", psi, fe)
    if not moves.all():
        slopes, d, n = slopes[:, moves], d[moves], moves.sum()
    weights = np.minimum(d * (n ** (4 / 3) / d.sum()), 1)
    table = [(fe, np.sqrt(np.diag(bread @ (scores @ scores.T) @ bread)))]
    for terms, total in ((slopes, n), (slopes * weights, weights.sum())):
        mean = terms.sum(1) / total
        gaps = terms - mean[:, None]
        table.append((mean, np.sqrt(np.einsum("an,an->a", gaps, gaps) * n / (n - 1)) / total))
    return np.array(table)


def estimate_loop(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Unit by unit, as the formulas read."""
    psi, xy, slopes, d = [], [], [], []
    for yi, xi in zip(y.T, x.T, strict=True):
        xi = xi - xi.mean(0)
        psi.append(xi.T @ xi)
        xy.append(xi.T @ yi)
        if (size := np.linalg.det(psi[-1])) > 0:
            slopes.append(np.linalg.solve(psi[-1], xy[-1]))
            d.append(size)
    bread, n = np.linalg.inv(np.sum(psi, 0)), len(d)
    fe = bread @ np.sum(xy, 0)
    table = [(fe, np.linalg.norm((xy - np.array(psi) @ fe) @ bread, axis=0))]
    for weights in (np.ones(n), np.minimum(np.array(d) / np.mean(d) * n ** (1 / 3), 1)):
        terms = weights[:, None] * slopes
        mean = terms.sum(0) / weights.sum()
        table.append((mean, np.linalg.norm(terms - mean, axis=0) * np.sqrt(n / (n - 1)) / weights.sum()))
    return np.array(table)


def draw_numba(rng: Generator, n: int, T: int, regressors: int = 1, psi: float = 0.5) -> Arrays:
    """y (n, T) and x (n, T, k)."""
    return _compiled(regressors)[0](rng, n, T, psi)


def estimate_numba(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return _compiled(x.shape[2])[1](y, x)


@functools.cache
def _compiled(k: int) -> tuple[Callable[..., Arrays], Callable[..., np.ndarray]]:
    """With k a constant, the inner loops unroll."""

    @numba.njit(fastmath=True)
    def draw(rng: Generator, n: int, T: int, psi: float) -> Arrays:
        y, x, scale = np.empty((n, T)), np.empty((n, T, k)), kappa(psi)
        for i in range(n):
            sigma, level = (scale * np.sqrt((1 + rng.standard_normal() ** 2) / 2), 1 + rng.standard_normal() / 2)
            for t in range(T):
                y[i, t] = level + sigma * (rng.standard_exponential() - 1)
            for j in range(k):
                mean, variance = 1 + rng.standard_normal(), (1 + rng.standard_normal() ** 2) / 2
                tie, sd = np.sqrt(2) * (variance - 1) * (j == 0), np.sqrt(variance)
                slope = 1 + psi * tie + (0.75 - psi**2 if j == 0 else 0.5) * rng.standard_normal()
                for t in range(T):
                    x[i, t, j] = mean + sd * rng.standard_normal()
                    y[i, t] += slope * x[i, t, j] + tie / 2
        return y, x

    @numba.njit(fastmath=True, error_model="numpy")
    def estimate(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        n, T = y.shape
        moments, slopes, d = np.empty((n, k, k + 1)), np.zeros((k, n)), np.empty(n)
        mean, a, summed = np.empty(k), np.empty((k, k + 1)), np.zeros((k, k + 1))
        for i in range(n):
            for p in range(k):
                total = 0.0
                for t in range(T):
                    total += x[i, t, p]
                mean[p] = total / T
            for p in range(k):
                for q in range(p, k + 1):
                    total = 0.0
                    for t in range(T):
                        total += (x[i, t, p] - mean[p]) * (y[i, t] if q == k else x[i, t, q] - mean[q])
                    a[p, q] = moments[i, p, q] = total
                    summed[p, q] += total
            size = 1.0
            for p in range(k):
                size *= a[p, p]
                for r in range(p + 1, k):
                    factor = a[p, r] / a[p, p]
                    for q in range(r, k + 1):
                        a[r, q] -= factor * a[p, q]
            d[i] = max(size, 0.0)
            for p in range(k - 1, -1 if size > 0 else k, -1):
                total = a[p, k]
                for q in range(p + 1, k):
                    total -= a[p, q] * slopes[q, i]
                slopes[p, i] = total / a[p, p]
        upper = np.triu(summed[:, :k])
        bread = np.linalg.inv(upper + np.triu(upper, 1).T)
        table, meat = np.empty((3, 2, k)), np.zeros((k, k))
        fe = table[0, 0] = bread @ summed[:, k].copy()
        for i in range(n):
            for p in range(k):
                mean[p] = moments[i, p, k]
                for q in range(k):
                    mean[p] -= moments[i, min(p, q), max(p, q)] * fe[q]
            for p in range(k):
                for q in range(k):
                    meat[p, q] += mean[p] * mean[q]
        table[0, 1] = np.sqrt(np.diag(bread @ meat @ bread))
        movers = 0.0
        for i in range(n):
            movers += d[i] > 0
        for row, scale in ((1, 1e300), (2, movers ** (4 / 3) / d.sum())):
            for p in range(k):
                total = weights = squares = 0.0
                for i in range(n):
                    weights += min(d[i] * scale, 1.0)
                    total += min(d[i] * scale, 1.0) * slopes[p, i]
                for i in range(n):
                    squares += (d[i] > 0) * (min(d[i] * scale, 1.0) * slopes[p, i] - total / weights) ** 2
                table[row, 0, p], table[row, 1, p] = (
                    total / weights,
                    np.sqrt(squares * movers / (movers - 1)) / weights,
                )
        return table

    return draw, estimate


def estimate_linearmodels(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """FE alone, with clustered errors: linearmodels has no mean-group estimator."""
    import pandas as pd
    from linearmodels import PanelOLS

    k, T, n = x.shape
    index = pd.MultiIndex.from_product([range(n), range(T)])
    model = PanelOLS(
        pd.Series(y.T.ravel(), index), pd.DataFrame(x.T.reshape(-1, k), index), entity_effects=True, check_rank=False
    )
    fit = model.fit(cov_type="clustered", cluster_entity=True, debiased=False, auto_df=False, count_effects=False)
    return np.array([(fit.params, fit.std_errors)])
