"""Pesaran and Yang's estimators. Each unit's arrays have T rows, with zeros in the periods that it lacks."""

import math

import numpy as np
from numpy.linalg import det, inv, pinv


def outer_sum(vectors, others=None):
    return sum(np.outer(a, b) for a, b in zip(vectors, vectors if others is None else others, strict=True))


def adjugate(a):
    k = len(a)
    return np.array([[(-1) ** (i + j) * det(np.delete(np.delete(a, j, 0), i, 1)) for j in range(k)] for i in range(k)])


class Unit:
    def __init__(self, y, x, seen):
        self.rows = seen.sum()
        self.demean = np.diag(seen * 1.0) - np.outer(seen, seen) / max(self.rows, 1)
        self.raw_y, self.raw_x = y * seen, x * seen[:, None]
        self.y, self.x = self.demean @ self.raw_y, self.demean @ self.raw_x
        self.describe()

    def describe(self):
        self.psi = self.x.T @ self.x
        self.scale = math.prod(self.rows - j - 1 for j in range(self.x.shape[1]))
        flat = (np.diag(self.psi) <= 1e-24 * (self.raw_x**2).sum(0)).any()
        self.moves = self.rows > self.x.shape[1] and not flat and det(self.psi) > 1e-12 * np.diag(self.psi).prod()
        self.d = det(self.psi) / self.scale if self.moves else 0.0
        self.residual_maker = self.demean - (self.x @ inv(self.psi) @ self.x.T if self.moves else 0)


def units_of(y, x, mask=None):
    mask = np.ones(y.shape, bool) if mask is None else mask
    return [Unit(*arrays) for arrays in zip(y, x, mask, strict=True)]


def fixed_effects(units, time_effects=False):
    """Coefficients (slopes, then zero-sum period effects), and each unit's residuals and influence."""
    T = len(units[0].y)
    basis = np.vstack([np.eye(T - 1), -np.ones(T - 1)])
    designs = [np.hstack([u.x, u.demean @ basis]) if time_effects else u.x for u in units]
    bread = inv(sum(w.T @ w for w in designs))
    coef = bread @ sum(w.T @ u.y for w, u in zip(designs, units, strict=True))
    residuals = [u.y - w @ coef for w, u in zip(designs, units, strict=True)]
    influence = np.array([bread @ w.T @ r for w, r in zip(designs, residuals, strict=True)])
    if time_effects:
        k = units[0].x.shape[1]
        coef, influence = (np.r_[coef[:k], basis @ coef[k:]], np.hstack([influence[:, :k], influence[:, k:] @ basis.T]))
    return coef, residuals, influence


def hill(units, cutoff):
    z = np.sort([1 / u.d for u in units if u.moves])[::-1]
    m = round(len(z) ** cutoff)
    index = (m + 1) / np.log(z[:m] / z[m]).sum()
    return index, index / math.sqrt(m + 1)


class Trimmed:
    """TMG, or MG if alpha is None."""

    def __init__(self, units, alpha=1 / 3, time_effects=False):
        units = self.units = [u for u in units if u.moves]
        n, (T, p) = len(units), units[0].x.shape
        threshold = 0 if alpha is None else np.mean([u.d for u in units]) * n**-alpha
        self.share = np.mean([u.d < threshold for u in units])
        self.total = total = sum(u.d / max(u.d, threshold) for u in units)
        self.q = q = [u.x @ adjugate(u.psi) / (u.scale * max(u.d, threshold)) for u in units]
        self.q_bar, self.time_effects, self.shortest = sum(q) / total, time_effects, p + 1 == T

        def average(phi):
            terms = [qi.T @ (u.y - u.demean @ phi) for qi, u in zip(q, units, strict=True)]
            b = sum(terms) / total
            return b, outer_sum([t - b for t in terms]) / (n * (n - 1) * (total / n) ** 2), terms

        self.coef, self.cov, _ = average(np.zeros(T))
        if time_effects and self.shortest:
            y_bar, x_bar = sum(u.y for u in units) / n, sum(u.x for u in units) / n
            self.gain = inv(np.eye(p) - self.q_bar.T @ x_bar)
            self.coef = self.gain @ (self.coef - self.q_bar.T @ y_bar)
            self.phi = y_bar - x_bar @ self.coef
            self.cov = self.gain @ average(self.phi)[1] @ self.gain.T
            errors = [u.y - u.x @ self.coef - self.phi for u in units]
            self.phi_cov = x_bar @ self.cov @ x_bar.T + outer_sum(errors) / (n * (n - 1))
        elif time_effects:
            inverse = pinv(sum(u.residual_maker for u in units), 1e-10)
            self.maps = [inverse @ u.residual_maker for u in units]
            self.phi = sum(m @ u.y for m, u in zip(self.maps, units, strict=True))
            errors = [m @ (u.y - self.phi) for m, u in zip(self.maps, units, strict=True)]
            self.phi_cov = outer_sum(errors)
            self.coef, self.cov, terms = average(self.phi)
            if alpha is None or max(u.rows for u in units) >= 2 * (p + 1) + 1:
                shifts = [self.q_bar.T @ e for e in errors]
                mixed = outer_sum(shifts, [t - self.coef for t in terms]) / total
                self.cov = self.cov + outer_sum(shifts) - mixed - mixed.T

    def hausman(self, full_units=None, focal=None):
        coef, residuals, influence = fixed_effects(full_units or self.units, self.time_effects)
        focal = list(range(len(self.coef))) if focal is None else focal
        shares = []
        for i, (q, r) in enumerate(zip(self.q, residuals, strict=True)):
            theirs = q.T @ r / self.total
            if self.time_effects:
                theirs = self.gain @ theirs if self.shortest else theirs - self.q_bar.T @ self.maps[i] @ r
            shares.append(influence[i, focal] - theirs)
        gap = coef[focal] - self.coef
        return gap @ inv(outer_sum(shares)) @ gap


def partialled(y, focal, controls):
    units = units_of(y, focal)
    for unit, control in zip(units, controls, strict=True):
        design = np.column_stack([np.ones(len(control)), control])
        unit.x = unit.raw_x - design @ np.linalg.lstsq(design, unit.raw_x)[0]
        unit.describe()
    return units


def graham_powell(y, x, alpha=1 / 3, time_effects=False):
    units, (n, T, p) = units_of(y, x), x.shape
    designs = [np.column_stack([np.ones(T), u.raw_x]) for u in units]
    if p + 1 == T:
        signed = np.array([det(w) for w in designs])
        kept = (
            np.abs(signed)
            > 0.5 * min(signed.std(ddof=1), np.subtract(*np.percentile(signed, [75, 25])) / 1.34) * n**-alpha
        )
        weights = [0 * w if keep else adjugate(w).T @ adjugate(w) for w, keep in zip(designs, kept, strict=True)]
    else:
        kept = np.array([u.d for u in units]) > np.mean([u.d for u in units]) * n ** (-2 * alpha)
        weights = [np.eye(T) - w @ pinv(w, 1e-10) for w in designs]
    phi, errors = np.zeros(T), np.zeros((n, T))
    if time_effects:
        basis = np.vstack([np.eye(T - 1), -np.ones(T - 1)])
        maps = [basis @ inv(basis.T @ sum(weights) @ basis) @ basis.T @ o for o in weights]
        phi = sum(m @ yi for m, yi in zip(maps, y, strict=True))
        errors = np.array([m @ (yi - phi) for m, yi in zip(maps, y, strict=True)])
    loadings = np.array([inv(u.psi) @ u.x.T if keep else np.zeros((p, T)) for u, keep in zip(units, kept, strict=True)])
    slopes, m = np.einsum("ikt,it->ik", loadings, y - phi), kept.sum()
    coef = slopes.sum(0) / m
    influence = kept[:, None] * (slopes - coef) / m - errors @ loadings.sum(0).T / m
    return coef, influence.T @ influence, phi, errors.T @ errors, 1 - m / n
