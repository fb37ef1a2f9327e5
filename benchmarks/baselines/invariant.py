"""Pesaran and Zhou's design B, error case 2, with FEF-IV and modified Hausman-Taylor."""

import numba
import numpy as np
from numpy.random import Generator

Arrays = tuple[np.ndarray, ...]
LOADINGS = np.random.default_rng(0).uniform(1, 2, (2, 100))


def draw_numpy(rng: Generator, n: int, T: int, **case: object) -> Arrays:
    """y (T, n), x (2, T, n), z (2, n) and the instruments (4, n)."""
    f32 = np.float32
    effect, x_spread, error_spread = rng.standard_exponential((3, n), f32)
    effect -= 1
    rho, sigma = 0.98 * rng.random((2, n), f32), np.sqrt((1 + x_spread) / 2)
    mu, previous, zeta = rng.standard_normal((3, 2, n), f32)
    w = rng.standard_normal((2, T, n), f32)
    w *= (np.sqrt(1 - rho * rho) * sigma)[:, None]
    previous *= sigma
    for t in range(T):
        w[:, t] += rho * previous
        previous = w[:, t]
    w += f32(2**0.5) * mu[:, None]
    z = 1 + w.sum((0, 1)) / T + zeta + effect
    instruments = np.repeat(zeta, 2, 0) + rng.standard_normal((4, n), f32)
    w += effect * LOADINGS[:, :T, None].astype(f32)
    y = rng.standard_normal((T, n), f32)
    y *= np.sqrt((1 + error_spread) / 2)
    y += w[0] + w[1] + (1 + effect + z[0] + z[1])
    return y.astype(float), w.astype(float), z.astype(float), instruments.astype(float)


def _from_unit_moments(
    T: int,
    y_bar: np.ndarray,
    x_bar: np.ndarray,
    psi: np.ndarray,
    xy: np.ndarray,
    yy: float,
    z: np.ndarray,
    outside: np.ndarray,
) -> np.ndarray:
    """Both estimators, from unit means and the units' within products psi (4, n) and xy (2, n)."""
    n = len(y_bar)
    psi_sum, xy_sum = psi.sum(1).reshape(2, 2), xy.sum(1)
    bread = np.linalg.inv(psi_sum)
    b = bread @ xy_sum
    scores = xy - b[0] * psi[:2] - b[1] * psi[2:]
    b_cov, s2 = bread @ (scores @ scores.T) @ bread, (yy - b @ xy_sum) / (n * (T - 1))
    ones = np.ones((1, n))
    design, instruments = np.vstack((ones, z, x_bar)), np.vstack((ones, outside))
    products, u = instruments @ design.T, y_bar - b @ x_bar
    slopes = np.linalg.solve(instruments @ instruments.T, products)
    normal = slopes.T @ products
    maps = (np.linalg.inv(normal[:3, :3]) @ slopes.T[:3].copy()) @ instruments
    g, through = maps @ u, maps @ x_bar.T
    errors = u - g @ design[:3]
    influence = maps * errors
    table = np.empty((2, 2, 5))
    table[0, 0] = np.concatenate((g, b))
    table[0, 1] = np.sqrt(
        np.concatenate((np.diag(influence @ influence.T + through @ b_cov @ through.T), np.diag(b_cov)))
    )
    weight = T * s2 / max(T * (errors @ errors) / n, s2)
    normal, right = weight * normal, weight * (slopes.T @ (instruments @ y_bar))
    normal[3:, 3:] += psi_sum
    right[3:] += xy_sum
    inverse = np.linalg.inv(normal)
    table[1, 0], table[1, 1] = inverse @ right, np.sqrt(s2 * np.diag(inverse))
    return table[:, :, np.array([0, 3, 4, 1, 2])]


def estimate_numpy(y: np.ndarray, x: np.ndarray, z: np.ndarray, outside: np.ndarray) -> np.ndarray:
    y_bar, x_bar = y.mean(0), x.mean(1)
    y, x = y - y_bar, x - x_bar[:, None]
    psi, xy = np.einsum("atn,btn->abn", x, x).reshape(4, -1), np.einsum("atn,tn->an", x, y)
    return _from_unit_moments(len(y), y_bar, x_bar, psi, xy, np.vdot(y, y), z, outside)


def draw_numba(rng: Generator, n: int, T: int, **case: object) -> Arrays:
    return _draw(rng, n, T, LOADINGS)


@numba.njit(fastmath=True)
def _draw(rng: Generator, n: int, T: int, loadings: np.ndarray) -> Arrays:
    y, x, z, instruments = np.empty((T, n)), np.empty((2, T, n)), np.empty((2, n)), np.empty((4, n))
    for i in range(n):
        effect, sigma, w_sum = (rng.standard_exponential() - 1, np.sqrt((1 + rng.standard_exponential()) / 2), 0.0)
        for j in range(2):
            rho, mu, w = (0.98 * rng.random(), np.sqrt(2) * rng.standard_normal(), sigma * rng.standard_normal())
            scale = np.sqrt(1 - rho * rho) * sigma
            for t in range(T):
                w = rho * w + scale * rng.standard_normal()
                x[j, t, i], w_sum = mu + w + effect * loadings[j, t], w_sum + (mu + w) / T
        for j in range(2):
            zeta = rng.standard_normal()
            z[j, i] = 1 + w_sum + zeta + effect
            instruments[2 * j, i], instruments[2 * j + 1, i] = (
                zeta + rng.standard_normal(),
                zeta + rng.standard_normal(),
            )
        sd = np.sqrt((1 + rng.standard_exponential()) / 2)
        for t in range(T):
            y[t, i] = 1 + effect + x[0, t, i] + x[1, t, i] + z[0, i] + z[1, i] + sd * rng.standard_normal()
    return y, x, z, instruments


_compiled_second_step = numba.njit(fastmath=True)(_from_unit_moments)


@numba.njit(fastmath=True)
def estimate_numba(y: np.ndarray, x: np.ndarray, z: np.ndarray, outside: np.ndarray) -> np.ndarray:
    T, n = y.shape
    y_bar, x_bar, psi, xy, yy = np.zeros(n), np.zeros((2, n)), np.zeros((4, n)), np.zeros((2, n)), 0.0
    for t in range(T):
        for i in range(n):
            y_bar[i] += y[t, i] / T
            x_bar[0, i] += x[0, t, i] / T
            x_bar[1, i] += x[1, t, i] / T
    for t in range(T):
        for i in range(n):
            a, b, c = x[0, t, i] - x_bar[0, i], x[1, t, i] - x_bar[1, i], y[t, i] - y_bar[i]
            psi[0, i] += a * a
            psi[1, i] += a * b
            psi[3, i] += b * b
            xy[0, i] += a * c
            xy[1, i] += b * c
            yy += c * c
    psi[2] = psi[1]
    return _compiled_second_step(T, y_bar, x_bar, psi, xy, yy, z, outside)
