"""The dynamic estimators, on each unit's usable rows, with filters built row by row from their definition."""

import itertools

import numpy as np
from numpy.linalg import inv, lstsq, pinv


def deterministic(times, trend):
    return np.vander(np.asarray(times, float), 1 + trend, increasing=True)


def within(values, times, trend=False):
    design = deterministic(times, trend)
    return values - design @ lstsq(design, values)[0]


def orthogonal_filter(times, trend, forward):
    """Row t is that row less its prediction from the later (earlier) ones, scaled to length one; or zeros."""
    design, matrix = deterministic(times, trend), np.zeros((len(times), len(times)))
    for t in range(len(times)):
        others = np.arange(t + 1, len(times)) if forward else np.arange(t)
        if len(others) > trend:
            matrix[t, t], matrix[t, others] = 1, -design[t] @ pinv(design[others])
            matrix[t] /= np.linalg.norm(matrix[t])
    return matrix


def usable_rows(y, x, mask=None):
    """For each unit that has any: its periods, y, and (lagged y, x)."""
    mask = np.ones(y.shape, bool) if mask is None else mask
    units = []
    for yi, xi, seen in zip(y, x, mask, strict=True):
        times = np.flatnonzero(seen[1:] & seen[:-1]) + 1
        if len(times):
            units.append((times, yi[times], np.column_stack([yi[times - 1], xi[times]])))
    return units


def iv(triples):
    bread = inv(sum(z.T @ w for z, w, _ in triples))
    coef = bread @ sum(z.T @ y for z, _, y in triples)
    influence = np.array([bread @ z.T @ (y - w @ coef) for z, w, y in triples])
    return coef, influence.T @ influence


def fe(units, trend=False):
    return iv([(within(w, t, trend), within(w, t, trend), within(y, t, trend)) for t, y, w in units])


def double_filter(units, backward, lags=None, trend=False):
    equations = {}
    for i, (times, y, w) in enumerate(units):
        ahead, behind = orthogonal_filter(times, trend, True), orthogonal_filter(times, trend, False)
        z = dict(zip(times, behind @ w if backward else w, strict=True))
        for row, t in enumerate(times):
            if ahead[row].any() and (behind[row].any() or not backward):
                instruments = np.concatenate([z.get(t - lag, 0 * w[0]) for lag in range(lags or 1)])
                equations[i, t] = [instruments, ahead[row] @ w, ahead[row] @ y]
    if lags:
        for period in {t for _, t in equations}:
            rows = [equation for (_, t), equation in equations.items() if t == period]
            z, w = np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
            for row, fitted in zip(rows, z @ lstsq(z, w)[0], strict=True):
                row[0] = fitted
    by_unit = itertools.groupby(equations.items(), lambda item: item[0][0])
    return iv([tuple(map(np.array, zip(*(equation for _, equation in rows), strict=True))) for _, rows in by_unit])


def hpj(units, trend=False):
    units = [tuple(part[len(unit[0]) % 2 :] for part in unit) for unit in units if len(unit[0]) >= 2 * (2 + trend)]
    halves = [[tuple(np.array_split(part, 2)[half] for part in unit) for unit in units] for half in (0, 1)]
    coef = 2 * fe(units, trend)[0] - (fe(halves[0], trend)[0] + fe(halves[1], trend)[0]) / 2
    scores = []
    for (t, y, w), early, late in zip(units, *halves, strict=True):
        weights = 2 * within(w, t, trend) - np.vstack([within(half[2], half[0], trend) for half in (early, late)])
        scores.append(weights.T @ within(y - w @ coef, t, trend))
    bread = inv(sum(within(w, t, trend).T @ w for t, _, w in units))
    return coef, bread @ np.array(scores).T @ np.array(scores) @ bread


def bod(units):
    """BOD and BCBOD, each as (coef, cov); BCBOD's covariance is the joint one."""
    K = units[0][2].shape[1]
    means = [np.cumsum(w, 0) / np.arange(1, len(w) + 1)[:, None] for _, _, w in units]
    triples = [(np.hstack([w, m]), np.hstack([w, m]), y) for (_, y, w), m in zip(units, means, strict=True)]
    full, cov = iv(triples)
    b, bread = full[:K], inv(sum(x.T @ x for x, _, _ in triples))
    zs = [x[:, :K] - x[:, K:] for x, _, _ in triples]
    second = inv(sum(z.T @ z for z in zs))
    shift = second @ sum(z.T @ (y - x[:, :K] @ b) for z, (x, _, y) in zip(zs, triples, strict=True))
    zm = sum(z.T @ m for z, m in zip(zs, means, strict=True))
    scores = np.array(
        [
            z.T @ (y - x[:, :K] @ b - z @ shift) - zm @ (bread @ x.T @ (y - x @ full))[:K]
            for z, (x, _, y) in zip(zs, triples, strict=True)
        ]
    )
    return (b, cov[:K, :K]), (b + shift, second @ scores.T @ scores @ second)


def simplex_minimum(quadratic, linear):
    """The minimum of w'Aw + b'w on the simplex, from the first-order conditions on every face."""
    J, best = len(linear), (np.inf, None)
    for size in range(1, J + 1):
        for face in map(list, itertools.combinations(range(J), size)):
            system = np.block(
                [[2 * quadratic[np.ix_(face, face)], np.ones((size, 1))], [np.ones((1, size)), np.zeros((1, 1))]]
            )
            weights = np.zeros(J)
            weights[face] = np.linalg.solve(system, np.r_[-linear[face], 1])[:size]
            value = weights @ quadratic @ weights + linear @ weights
            if weights.min() >= 0 and value < best[0]:
                best = (value, weights)
    return best[1]


def averaging_criterion(gaps, k, s_uu, s_vv, s_uv):
    """Kuersteiner and Okui's criterion as (A, b), up to a constant; `gaps` is the matrix U."""
    counts = k * (np.arange(len(gaps)) + 2)
    quadratic = s_uv**2 * np.outer(counts, counts) + s_uu * (gaps - s_vv * np.minimum.outer(counts, counts))
    return quadratic, 2 * s_uu * s_vv * counts


def fitted_regressors(y, w, z, k, average):
    fits = [z[:, :size] @ lstsq(z[:, :size], w)[0] for size in range(2 * k, z.shape[1] + 1, k)]
    if not average:
        return fits[-1]
    u, v = y - w @ inv(fits[-1].T @ w) @ fits[-1].T @ y, w[:, 0] - fits[-1][:, 0]
    gaps = np.array([fits[-1][:, 0] - fit[:, 0] for fit in fits])
    weights = simplex_minimum(*averaging_criterion(gaps @ gaps.T, k, *(np.array([u @ u, v @ v, u @ v]) / len(y))))
    return sum(weight * fit for weight, fit in zip(weights, fits, strict=True))


def iv_mean_group(y, x, mask, lags, average, trend, presample=0):
    """IVMG and pooled IV, each as (coef, cov), and the units' own standard errors."""
    k, units = x.shape[2], []
    for yi, xi, seen in zip(y, x, np.ones(y.shape, bool) if mask is None else mask, strict=True):
        t = np.array([t for t in range(max(lags, presample), len(yi)) if seen[t - lags : t + 1].all()], int)
        if len(t) > 1 + trend:
            columns = (yi[t], np.column_stack([yi[t - 1], xi[t]]), np.hstack([xi[t - lag] for lag in range(lags + 1)]))
            units.append([within(column, t, trend) for column in columns])
    slopes, errors = [], []
    for yi, w, z in units:
        if len(yi) - 1 - trend > z.shape[1]:
            h = fitted_regressors(yi, w, z, k, average)
            slopes.append(inv(h.T @ w) @ h.T @ yi)
            influence = (h * (yi - w @ slopes[-1])[:, None]) @ inv(h.T @ w)
            errors.append(np.sqrt((influence**2).sum(0) * len(yi) / (len(yi) - 2 - trend - k)))
    stacked = fitted_regressors(*(np.concatenate(part) for part in zip(*units, strict=True)), k, average)
    fitted = np.split(stacked, np.cumsum([len(unit[0]) for unit in units])[:-1])
    pooled = iv([(h, w, yi) for h, (yi, w, _) in zip(fitted, units, strict=True)])
    return (np.mean(slopes, 0), np.cov(np.array(slopes).T) / len(slopes)), pooled, np.array(errors)
