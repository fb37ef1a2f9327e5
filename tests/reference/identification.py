"""Tests of instruments on stacked rows, as their papers write them. Effects enter as dummies among the exogenous."""

import numpy as np
from numpy.linalg import inv, lstsq
from scipy.linalg import sqrtm


def net_of(exogenous, columns):
    return columns - exogenous @ lstsq(exogenous, columns)[0]


def same(labels):
    """The kernel of one way of clustering: which pairs of rows may be correlated."""
    labels = np.asarray(labels)
    return (labels[:, None] == labels) * 1.0


def bartlett(periods, lags):
    periods = np.asarray(periods)
    return np.maximum(1 - np.abs(periods[:, None] - periods) / (lags + 1), 0)


class Instrumented:
    """Endogenous columns x and instruments z. `kernel` weighs each pair of rows; None is the classical variance."""

    def __init__(self, x, z, exogenous, kernel, weights=None):
        root = np.ones((len(x), 1)) if weights is None else np.sqrt(np.asarray(weights))[:, None]
        self.x = net_of(root * exogenous, root * x)
        self.z = net_of(root * exogenous, root * z)
        self.kernel = kernel
        self.slopes = lstsq(self.z, self.x)[0]

    def slope_cov(self, errors):
        """That of vec(Pi), for (rows, p) errors, with no small-sample factor."""
        bread = inv(self.z.T @ self.z)
        if self.kernel is None:
            return np.kron(errors.T @ errors / len(errors), bread)
        influence = np.hstack([(self.z @ bread) * column[:, None] for column in errors.T])
        return influence.T @ self.kernel @ influence

    def wald(self, column):
        slopes = lstsq(self.z, column)[0]
        errors = column - self.z @ slopes
        return slopes @ inv(self.slope_cov(errors[:, None])) @ slopes

    def effective_f(self):
        products = self.z.T @ self.z
        cov = self.slope_cov(self.x - self.z @ self.slopes)
        return (self.slopes.T @ products @ self.slopes).item() / np.trace(cov @ products)

    def conditional_f(self, j):
        q, m = self.slopes.shape
        others = np.delete(self.x, j, axis=1)
        fitted = self.z @ np.delete(self.slopes, j, axis=1)
        errors = self.x[:, j] - others @ lstsq(fitted, self.x[:, j])[0]
        return self.wald(errors) / (q - m + 1)

    def rank_lm(self):
        """Kleibergen and Paap's own route: the singular value decomposition of Theta = G Pi F', and its last blocks."""
        m = self.x.shape[1]
        G = sqrtm(self.z.T @ self.z)
        F = inv(sqrtm(self.x.T @ self.x))
        theta = G @ self.slopes @ F.T
        theta_cov = np.kron(F, G) @ self.slope_cov(self.x) @ np.kron(F, G).T

        U, _, Vt = np.linalg.svd(theta)
        U22 = U[m - 1 :, m - 1 :]
        V22 = Vt.T[m - 1 :, m - 1 :]
        A = U[:, m - 1 :] @ inv(U22) @ sqrtm(U22 @ U22.T)
        B = sqrtm(V22 @ V22.T) @ inv(V22.T) @ Vt[m - 1 :]
        selection = np.kron(B, A.T)
        smallest = selection @ theta.ravel(order="F")
        return smallest @ inv(selection @ theta_cov @ selection.T) @ smallest
