"""The estimators of time-invariant effects, as regressions on the stacked rows."""

import numpy as np
from numpy.linalg import inv, lstsq


def project(x, z):
    return z @ lstsq(z, x)[0]


class Stacked:
    def __init__(self, y, x, z, mask=None):
        mask = np.ones(y.shape, bool) if mask is None else mask
        self.unit, self.rows, self.y, self.x, self.z = np.nonzero(mask)[0], mask.sum(1), y[mask], x[mask], z
        self.y_bar, self.x_bar = self.sums(self.y) / self.rows, self.sums(self.x) / self.rows[:, None]
        self.x_within, self.design = self.x - self.x_bar[self.unit], np.column_stack([np.ones(len(z)), z])
        bread = inv(self.x_within.T @ self.x_within)
        self.b = bread @ self.x_within.T @ self.y
        errors = self.y - self.y_bar[self.unit] - self.x_within @ self.b
        influence = self.sums(self.x_within * errors[:, None]) @ bread
        self.b_cov, self.s2 = influence.T @ influence, errors @ errors / (len(self.y) - len(z))
        self.u = self.y_bar - self.x_bar @ self.b

    def sums(self, values):
        return np.array([values[self.unit == i].sum(0) for i in range(len(self.z))])

    def fef(self, instruments):
        fitted = project(self.design, np.column_stack([np.ones(len(self.z)), instruments]))
        maps = inv(fitted.T @ fitted) @ fitted.T
        g, c, k = maps @ self.u, maps @ self.x_bar, len(self.b)
        own = (maps * (self.u - self.design @ g) ** 2) @ maps.T + c @ self.b_cov @ c.T
        cov = np.block([[own, -c @ self.b_cov], [-self.b_cov @ c.T, self.b_cov]])
        order = np.r_[0, len(g) + np.arange(k), 1 : len(g)]
        return np.r_[g, self.b][order], cov[np.ix_(order, order)]

    def fevd(self, intercept):
        centred = self.u - self.u.mean()
        h = centred - project(centred, self.design if intercept else self.z)
        w = np.column_stack([np.ones(len(self.y)), self.x, self.z[self.unit], h[self.unit]])
        coef, rss = lstsq(w, self.y)[:2]
        return coef[:-1], (rss[0] / (len(w) - w.shape[1]) * inv(w.T @ w))[:-1, :-1]

    def gls(self, preliminary, instruments):
        """The estimate, the bread, the residual variance and the clustered covariance."""
        unit_variance = max(0, np.mean(preliminary**2) - self.s2 * np.mean(1 / self.rows))
        theta = (1 - np.sqrt(self.s2 / (self.s2 + self.rows * unit_variance)))[self.unit, None]
        w = np.hstack([1 - theta, self.x - theta * self.x_bar[self.unit], (1 - theta) * self.z[self.unit]])
        y = self.y - theta[:, 0] * self.y_bar[self.unit]
        fitted = project(w, np.column_stack([np.ones(len(y)), self.x_within, instruments[self.unit]]))
        bread = inv(fitted.T @ fitted)
        coef = bread @ fitted.T @ y
        errors = y - w @ coef
        influence = self.sums(fitted * errors[:, None]) @ bread
        return coef, bread, errors @ errors / (len(y) - len(coef)), influence.T @ influence

    def modified(self, instruments):
        g = np.delete(self.fef(instruments)[0], 1 + np.arange(len(self.b)))
        coef, bread, _, clustered = self.gls(self.u - self.design @ g, instruments)
        return coef, self.s2 * bread, clustered

    def classic(self, x1, z1):
        design = self.design[self.unit]
        fitted = project(design, np.column_stack([np.ones(len(self.y)), self.x[:, x1], self.z[self.unit][:, z1]]))
        c = lstsq(fitted, self.u[self.unit])[0]
        instruments = np.hstack([self.x_bar[:, x1], self.z[:, z1]])
        coef, bread, s2, clustered = self.gls(self.u - self.design @ c, instruments)
        return coef, s2 * bread, clustered
