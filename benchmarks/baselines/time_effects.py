"""Pesaran and Yang's design with time effects and one regressor, with two-way FE, TMG and GP, for T above 2."""

import numba
import numpy as np
from numpy.random import Generator

from benchmarks.baselines import trimming
from benchmarks.baselines.trimming import Arrays


def _effects(T: int) -> np.ndarray:
    return np.array([*range(1, T), -T * (T - 1) / 2])


def draw_numpy(rng: Generator, n: int, T: int, **case: object) -> Arrays:
    """y and x, each (T, n)."""
    y, x = trimming.draw_numpy(rng, n, T)
    y += _effects(T)[:, None]
    return y, x[0]


def estimate_numpy(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The coefficients are the slope and the T effects."""
    T, n = y.shape
    table, demean, average = np.empty((3, 2, 1 + T)), np.eye(T) - 1 / T, np.full(n, 1 / n)
    y, x = demean @ y, demean @ x
    y_bar, x_bar = y @ average, x @ average
    net = x - x_bar[:, None]
    squares = np.vdot(net, net)
    slope = np.vdot(net, y) / squares
    errors = y - y_bar[:, None] - slope * net
    influence = np.einsum("tn,tn->n", net, errors) / squares
    errors -= np.outer(n * x_bar, influence)
    table[0, :, 0] = slope, np.sqrt(influence @ influence)
    table[0, :, 1:] = y_bar - slope * x_bar, np.sqrt(np.einsum("tn,tn->t", errors, errors)) / n

    psi = np.einsum("tn,tn->n", x, x)
    maps = x / psi
    slopes = np.einsum("tn,tn->n", maps, y)
    inverse = np.linalg.inv(n * demean - maps @ x.T + 1 / T) - 1 / T
    phi = inverse @ (n * y_bar - x @ slopes)
    slopes -= phi @ maps
    errors = inverse @ (y - phi[:, None] - slopes * x)
    table[1:, :, 1:] = phi, np.sqrt(np.einsum("tn,tn->t", errors, errors))

    weights = np.minimum(psi * (n ** (4 / 3) / psi.sum()), 1)
    total = weights.sum()
    mean = weights @ slopes / total
    gaps, shifts = (weights * slopes - mean) / total, maps @ weights / total @ errors
    table[1, :, 0] = mean, np.sqrt(gaps @ gaps * n / (n - 1) + shifts @ shifts - 2 * shifts @ gaps)
    kept = psi > psi.sum() * n ** (-5 / 3)
    weights = kept / np.count_nonzero(kept)
    mean = weights @ slopes
    influence = weights * (slopes - mean) - maps @ weights @ errors
    table[2, :, 0] = mean, np.sqrt(influence @ influence)
    return table


def draw_numba(rng: Generator, n: int, T: int, **case: object) -> Arrays:
    """y and x, each (n, T)."""
    y, x = trimming.draw_numba(rng, n, T)
    return _with_effects(y, _effects(T)), x[..., 0]


@numba.njit(fastmath=True)
def _with_effects(y: np.ndarray, effects: np.ndarray) -> np.ndarray:
    for i in range(len(y)):
        for t in range(len(effects)):
            y[i, t] += effects[t]
    return y


@numba.njit(fastmath=True)
def _centred(values: np.ndarray) -> np.ndarray:
    """(n, T) -> (T, n), so that the later loops run along the units."""
    n, T = values.shape
    centred = np.empty((T, n))
    for i in range(n):
        mean = 0.0
        for t in range(T):
            mean += values[i, t] / T
        for t in range(T):
            centred[t, i] = values[i, t] - mean
    return centred


@numba.njit(fastmath=True, error_model="numpy")
def estimate_numba(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    y, x = _centred(y), _centred(x)
    T, n = y.shape
    table, average, psi, xy = np.empty((3, 2, 1 + T)), np.full(n, 1 / n), np.zeros(n), np.zeros(n)
    y_bar, x_bar = y @ average, x @ average
    for t in range(T):
        for i in range(n):
            psi[i] += x[t, i] * x[t, i]
            xy[i] += x[t, i] * y[t, i]
    squares = psi.sum() - n * x_bar @ x_bar
    slope, influence = (xy.sum() - n * x_bar @ y_bar) / squares, np.zeros(n)
    phi = y_bar - slope * x_bar
    for t in range(T):
        for i in range(n):
            influence[i] += (x[t, i] - x_bar[t]) * (y[t, i] - phi[t] - slope * x[t, i]) * (1 / squares)
    table[0, 0, 0], table[0, 1, 0], table[0, 0, 1:] = slope, np.sqrt(influence @ influence), phi
    for t in range(T):
        total = 0.0
        for i in range(n):
            total += (y[t, i] - phi[t] - slope * x[t, i] - n * x_bar[t] * influence[i]) ** 2
        table[0, 1, 1 + t] = np.sqrt(total) / n

    reciprocal, maps, errors = 1 / psi, np.empty((T, n)), np.empty((T, n))
    for t in range(T):
        for i in range(n):
            maps[t, i] = x[t, i] * reciprocal[i]
    slopes = xy * reciprocal
    inverse = np.linalg.inv(n * (np.eye(T) - 1 / T) - maps @ x.T + 1 / T) - 1 / T
    phi = inverse @ (n * y_bar - x @ slopes)
    slopes -= phi @ maps
    for t in range(T):
        for i in range(n):
            errors[t, i] = y[t, i] - phi[t] - slopes[i] * x[t, i]
    errors = inverse @ errors
    for t in range(T):
        table[1:, 0, 1 + t], table[1:, 1, 1 + t] = phi[t], np.sqrt(errors[t] @ errors[t])

    weights = np.minimum(psi * (n ** (4 / 3) / psi.sum()), 1)
    total = weights.sum()
    mean = weights @ slopes / total
    gaps, shifts = (weights * slopes - mean) * (1 / total), maps @ weights / total @ errors
    table[1, 0, 0], table[1, 1, 0] = mean, np.sqrt(gaps @ gaps * n / (n - 1) + shifts @ shifts - 2 * (shifts @ gaps))
    kept = psi > psi.sum() * n ** (-5 / 3)
    weights = kept * (1 / kept.sum())
    mean = weights @ slopes
    influence = weights * (slopes - mean) - maps @ weights @ errors
    table[2, 0, 0], table[2, 1, 0] = mean, np.sqrt(influence @ influence)
    return table
