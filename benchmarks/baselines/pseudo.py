"""Juodis's design, with his two-step GMMn1 and GMMn2 from the paper's starting point and pooled variances."""

from collections.abc import Callable

import numba
import numpy as np
from numpy.random import Generator
from scipy import optimize

Arrays = tuple[np.ndarray, ...]
S, T, MEAN_SIZE, TOLERANCE = 10, 5, 150, 1e-12
_MIXING = np.array([[1, 0.5**0.5], [0, 0], [1, 0]])


def draw_batch(rng: Generator, reps: int) -> Arrays:
    """counts (R, S, T), the means of (y, w, z) as (R, 3, S, T), and their pooled covariance (R, 3, 3)."""
    shares = rng.random((reps, S, T))
    counts = np.ceil(MEAN_SIZE * S * T * shares / shares.sum(2).sum(1).reshape(reps, 1, 1))
    w, mu, first, second, below = rng.standard_normal((5, reps, S, T))
    factor = rng.standard_normal((reps, 1, T))
    for t in range(1, T):
        factor[:, :, t] = 0.5 * factor[:, :, t - 1] + 0.75**0.5 * factor[:, :, t]
    z = 1 + 0.3**0.5 * mu + first / np.sqrt(counts)
    y = w + z + rng.standard_normal((reps, S, 1)) * ((11 / 9) ** 0.5 + factor) + second * np.sqrt(0.5 / counts)
    a, c = _chisquare(rng, counts - 1), _chisquare(rng, counts - 2)
    below = below * (counts > 1)
    wishart = np.empty((reps, 2, 2))
    for i, j, entry in ((0, 0, a), (0, 1, np.sqrt(a) * below), (1, 1, below * below + c)):
        wishart[:, i, j] = wishart[:, j, i] = (entry / counts).sum(2).sum(1) / (S * T)
    return counts, np.stack((y, w, z), axis=1), wishart


def _chisquare(rng: Generator, df: np.ndarray) -> np.ndarray:
    return 2 * rng.standard_gamma(np.maximum(df, 0) / 2)


@numba.extending.overload(_chisquare)
def _compiled_chisquare(rng: Generator, df: np.ndarray) -> Callable[..., np.ndarray]:
    def loop(rng: Generator, df: np.ndarray) -> np.ndarray:
        return np.array([2 * rng.standard_gamma(max(value, 0) / 2) for value in df.ravel()]).reshape(df.shape)

    return loop


_compiled_draw = numba.njit(draw_batch)


def draw_numpy(rng: Generator, reps: int = 1, **case: object) -> Arrays:
    counts, means, wishart = draw_batch(rng, reps)
    return counts, means, _MIXING @ wishart @ _MIXING.T


def draw_numba(rng: Generator, reps: int = 1, **case: object) -> Arrays:
    counts, means, wishart = _compiled_draw(rng, reps)
    return counts, means, _MIXING @ wishart @ _MIXING.T


def linear_start(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """GMMl1 for each replication, (R, 2)."""
    centred = means - (means * counts[:, None]).sum(3, keepdims=True) / counts.sum(2)[:, None, :, None]
    products = np.einsum("rast,rbst->rab", centred * counts[:, None], centred)
    return np.linalg.solve(products[:, 1:, 1:], products[:, 1:, :1])[..., 0]


def columns(point: np.ndarray, means: np.ndarray, root: np.ndarray | None) -> np.ndarray:
    """The moments' Jacobian, and the moments as its last column: (R, S (T - L), p + 1). `root` whitens them."""
    reps, L = len(point), 1 if point.shape[1] == 2 + T - 1 else 2
    values = np.stack(
        [-means[:, 1], -means[:, 2], means[:, 0] - np.einsum("rk,rkst->rst", point[:, :2], means[:, 1:])], -1
    )
    differenced = values[:, :, :-L] + point[:, None, 2:].reshape(reps, 1, T - L, L) @ values[:, :, -L:]
    in_phi = (np.eye(T - L)[:, :, None] * values[:, :, None, None, -L:, 2]).reshape(reps, S, T - L, -1)
    stacked = np.concatenate([differenced[..., :2], in_phi, differenced[..., 2:]], -1)
    return (stacked if root is None else root @ stacked).reshape(reps, S * (T - L), -1)


def with_phi(theta: np.ndarray, means: np.ndarray, L: int) -> np.ndarray:
    gaps = means[:, 0] - np.einsum("rk,rkst->rst", theta, means[:, 1:])
    base = gaps[..., -L:].swapaxes(1, 2)
    phi = -np.linalg.solve(base @ base.swapaxes(1, 2), base @ gaps[..., :-L]).swapaxes(1, 2)
    return np.hstack([theta, phi.reshape(len(theta), -1)])


def whitening(point: np.ndarray, counts: np.ndarray, cov: np.ndarray, L: int) -> np.ndarray:
    loads, phi = np.hstack([np.ones((len(point), 1)), -point[:, :2]]), point[:, 2:].reshape(-1, 1, T - L, L)
    variance = np.einsum("ra,rab,rb->r", loads, cov, loads)[:, None, None] / counts
    return np.linalg.inv(
        np.linalg.cholesky(
            variance[..., :-L, None] * np.eye(T - L) + (phi * variance[:, :, None, -L:]) @ phi.swapaxes(2, 3)
        )
    )


def two_step(search: Callable[..., Arrays], counts: np.ndarray, means: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """(R, 2 estimators, 2, 2). `search` returns the minima and J'J there."""
    table = []
    for L in (1, 2):
        first, _ = search(with_phi(linear_start(counts, means), means, L), means, None)
        best, information = search(with_phi(first[:, :2], means, L), means, whitening(first, counts, cov, L))
        table.append([best[:, :2], np.sqrt(np.abs(np.linalg.inv(information)[:, [0, 1], [0, 1]]))])
    return np.moveaxis(table, 2, 0)


def search_scipy(start: np.ndarray, means: np.ndarray, root: np.ndarray | None) -> Arrays:
    """One replication, by MINPACK's Levenberg-Marquardt with the analytic Jacobian."""
    (y, w, z), L = means[0], 1 if start.shape[1] == 2 + T - 1 else 2

    def moments(point: np.ndarray) -> np.ndarray:
        gaps = y - point[0] * w - point[1] * z
        values = gaps[:, :-L] + gaps[:, -L:] @ point[2:].reshape(T - L, L).T
        return (values if root is None else root[0] @ values[..., None]).ravel()

    found = optimize.least_squares(
        moments,
        start[0],
        lambda p: columns(p[None], means, root)[0, :, :-1],
        method="lm",
        ftol=TOLERANCE,
        xtol=TOLERANCE,
    )
    return found.x[None], (found.jac.T @ found.jac)[None]


def search_numpy(start: np.ndarray, means: np.ndarray, root: np.ndarray | None) -> Arrays:
    """Levenberg-Marquardt on all replications at once; each leaves the batch when it has converged."""

    def products(point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        stacked = columns(point, means[rows], None if root is None else root[rows])
        return stacked.swapaxes(1, 2) @ stacked

    point, active, damping = start.copy(), np.arange(len(start)), np.full(len(start), 1e-3)
    local = products(point, active)
    for _ in range(200):
        normal, gradient = local[active, :-1, :-1], local[active, :-1, -1:]
        step = -np.linalg.solve(normal * (1 + damping[active, None, None] * np.eye(start.shape[1])), gradient)[..., 0]
        tried = products(point[active] + step, active)
        better = tried[:, -1, -1] <= local[active, -1, -1]
        point[active[better]] += step[better]
        local[active[better]] = tried[better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.2, 8), 1e-12)
        active = active[-(step * gradient[..., 0]).sum(1) > TOLERANCE * local[active, -1, -1]]
        if not len(active):
            break
    return point, local[:, :-1, :-1]


@numba.njit(fastmath=True)
def _products(
    point: np.ndarray, means: np.ndarray, root: np.ndarray, whiten: bool, out: np.ndarray, rows: np.ndarray
) -> None:
    p = len(point)
    L = 1 if p == 2 + T - 1 else 2
    out[:] = 0
    for s in range(S):
        rows[:] = 0
        for t in range(T - L):
            for j in range(L + 1):
                u, weight = (t, 1.0) if j == L else (T - L + j, point[2 + t * L + j])
                gap = means[0, s, u] - point[0] * means[1, s, u] - point[1] * means[2, s, u]
                rows[t, 0] -= weight * means[1, s, u]
                rows[t, 1] -= weight * means[2, s, u]
                rows[t, p] += weight * gap
                if j < L:
                    rows[t, 2 + t * L + j] = gap
        for t in range(T - L - 1, -1, -1):
            for a in range(p + 1 if whiten else 0):
                total = 0.0
                for u in range(t + 1):
                    total += root[s, t, u] * rows[u, a]
                rows[t, a] = total
            for a in range(p + 1):
                for b in range(p + 1):
                    out[a, b] += rows[t, a] * rows[t, b]


@numba.njit(fastmath=True, error_model="numpy")
def _search_each(start: np.ndarray, means: np.ndarray, root: np.ndarray, whiten: bool) -> Arrays:
    (reps, p), points = start.shape, start.copy()
    information, rows = np.empty((reps, p, p)), np.empty((T, p + 1))
    local, tried, a, step, trial = (
        np.empty((p + 1, p + 1)),
        np.empty((p + 1, p + 1)),
        np.empty((p + 1, p + 1)),
        np.empty(p),
        np.empty(p),
    )
    for r in range(reps):
        damping = 1e-3
        _products(points[r], means[r], root[r], whiten, local, rows)
        for _ in range(200):
            a[:] = local
            for i in range(p):
                a[i, i] *= 1 + damping
            for i in range(p):
                for j in range(i + 1, p):
                    factor = a[i, j] / a[i, i]
                    for k in range(j, p + 1):
                        a[j, k] -= factor * a[i, k]
            gain = 0.0
            for i in range(p - 1, -1, -1):
                total = -a[i, p]
                for j in range(i + 1, p):
                    total -= a[i, j] * step[j]
                step[i] = total / a[i, i]
                trial[i], gain = points[r, i] + step[i], gain - step[i] * local[i, p]
            _products(trial, means[r], root[r], whiten, tried, rows)
            better = tried[p, p] <= local[p, p]
            damping = max(damping * (0.2 if better else 8), 1e-12)
            if better:
                points[r], local, tried = trial, tried, local
            if not gain > TOLERANCE * local[p, p]:
                break
        information[r] = local[:p, :p]
    return points, information


def search_numba(start: np.ndarray, means: np.ndarray, root: np.ndarray | None) -> Arrays:
    return _search_each(start, means, np.empty((len(start), 1, 1, 1)) if root is None else root, root is not None)


def estimate_scipy(*arrays: np.ndarray) -> np.ndarray:
    return two_step(search_scipy, *arrays)


def estimate_numpy(*arrays: np.ndarray) -> np.ndarray:
    return two_step(search_numpy, *arrays)


def estimate_numba(*arrays: np.ndarray) -> np.ndarray:
    return two_step(search_numba, *arrays)
