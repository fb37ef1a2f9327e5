"""The pseudo-panel estimators on dense matrices, with SciPy's optimiser."""

import numpy as np
from numpy.linalg import cholesky, inv, lstsq, matrix_rank
from scipy import linalg, optimize

TIGHT = {"method": "lm", "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


class Dense:
    def __init__(self, counts, y, x, cov, variance="pooled", lags=0):
        self.S, self.T = counts.shape
        self.counts, self.lags, self.cov = (
            counts,
            lags,
            cov if variance == "cell" else cov[counts > 0].mean(0) + 0 * cov,
        )
        self.cells = [(s, t) for s in range(self.S) for t in range(lags, self.T) if counts[s, t - lags : t + 1].all()]
        self.s, self.t = np.array(self.cells).T
        self.y = y[self.s, self.t]
        self.x = np.column_stack([*(y[self.s, self.t - lag] for lag in range(1, lags + 1)), x[self.s, self.t]])
        self.K, self.by_counts = self.x.shape[1], np.diag(np.sqrt(counts[self.s, self.t]))

    def variance(self, theta):
        p = self.lags
        loads = [np.r_[1, -theta[p:]]] + [np.r_[-a, 0 * theta[p:]] for a in theta[:p]]

        def entry(s, t, r, u):
            shared = range(max(t, u) - p, min(t, u) + 1) if s == r else ()
            return sum(loads[t - q] @ self.cov[s, q] @ loads[u - q] / self.counts[s, q] for q in shared)

        return np.array([[entry(*a, *b) for b in self.cells] for a in self.cells])

    def gls(self, root, nuisance):
        basis = (
            linalg.orth(root @ nuisance / np.abs(nuisance).max(0).clip(1e-300), 1e-9)
            if nuisance.size
            else np.zeros((len(self.y), 0))
        )
        x, y = (root @ v - basis @ (basis.T @ root @ v) for v in (self.x, self.y))
        coef = lstsq(x, y)[0]
        return coef, inv(x.T @ x), np.sum((y - x @ coef) ** 2), len(y) - basis.shape[1] - self.K

    def linear(self, effects):
        dummies = np.hstack([np.zeros((len(self.y), 0)), *[np.eye(self.S)[self.s], np.eye(self.T)[self.t]][:effects]])
        return self.gls(inv(cholesky(self.variance(self.gls(self.by_counts, dummies)[0]))), dummies)

    def profile(self, L, starts=6):
        def loadings_design(point):
            factors = point[self.K :].reshape(self.T, L)
            return (np.eye(self.S)[self.s][:, :, None] * factors[self.t][:, None]).reshape(len(self.y), -1)

        def residuals(point, root):
            gaps, design = root @ (self.y - self.x @ point[: self.K]), root @ loadings_design(point)
            return gaps - design @ lstsq(design, gaps)[0]

        rng, theta = np.random.default_rng(0), self.linear(1)[0]
        points = [np.r_[theta, rng.normal(size=self.T * L)] for _ in range(starts)]
        first = min(
            (optimize.least_squares(residuals, p, args=(self.by_counts,), **TIGHT) for p in points),
            key=lambda r: r.cost,
        )
        root = inv(cholesky(self.variance(first.x[: self.K])))
        best = optimize.least_squares(residuals, first.x, args=(root,), **TIGHT)
        design = loadings_design(best.x)
        loadings = lstsq(root @ design, root @ (self.y - self.x @ best.x[: self.K]))[0].reshape(self.S, L)
        in_factors = (np.eye(self.T)[self.t][:, :, None] * loadings[self.s][:, None]).reshape(len(self.y), -1)
        _, cov, _, df = self.gls(root, np.hstack([design, in_factors]))
        return best.x[: self.K], cov, 2 * best.cost, df

    def two_step(self, L, starts=6):
        base = [t for t in range(self.T) if (self.t == t).sum() == self.S][-L:]
        others = sorted(set(self.t) - set(base))
        rows = [j for j, t in enumerate(self.t) if t not in base]

        def differencing(point):
            phi, matrix = point[self.K :].reshape(-1, L), np.eye(len(self.y))[rows]
            for row, j in zip(matrix, rows, strict=True):
                row[[self.cells.index((self.s[j], t)) for t in base]] = phi[others.index(self.t[j])]
            return matrix

        def moments(point, root):
            return root @ differencing(point) @ (self.y - self.x @ point[: self.K])

        rng, theta = np.random.default_rng(0), self.linear(1)[0]
        points = [np.r_[theta, rng.normal(size=len(others) * L)] for _ in range(starts)]
        first = min(
            (optimize.least_squares(moments, p, args=(np.eye(len(rows)),), **TIGHT) for p in points),
            key=lambda r: r.cost,
        )
        m = differencing(first.x)
        root = inv(cholesky(m @ self.variance(first.x[: self.K]) @ m.T))
        best = optimize.least_squares(moments, first.x, args=(root,), **TIGHT)
        assert matrix_rank(best.jac) == len(best.x)
        cov, gap = inv(best.jac.T @ best.jac), best.x[self.K :] + 1
        return (
            best.x[: self.K],
            cov[: self.K, : self.K],
            2 * best.cost,
            len(rows) - len(best.x),
            gap @ inv(cov[self.K :, self.K :]) @ gap,
        )
