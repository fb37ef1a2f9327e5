"""GMM in NumPy and SciPy, with complex-step derivatives. `rows(theta)` gives the (n, q) moments."""

import numpy as np
from scipy import optimize


def derivative(function, theta):
    """With the parameters last."""
    return np.stack([function(theta + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(theta))], -1)


def minimum(rows, weight, start):
    root = np.linalg.cholesky(weight).T

    def gradient(theta):
        return derivative(lambda at: rows(at).sum(0), theta).T @ weight @ rows(theta).sum(0)

    near = optimize.least_squares(lambda theta: root @ rows(theta).sum(0), start, "cs", x_scale="jac").x
    return optimize.root(gradient, near, tol=1e-14).x


def efficient_weight(rows, theta):
    return np.linalg.inv(rows(theta).T @ rows(theta))


def two_step(rows, first_weight, start):
    """The estimate, its covariance and J."""
    weight = efficient_weight(rows, minimum(rows, first_weight, start))
    theta = minimum(rows, weight, start)
    slopes, moment = derivative(rows, theta).sum(0), rows(theta).sum(0)
    return theta, np.linalg.inv(slopes.T @ efficient_weight(rows, theta) @ slopes), moment @ weight @ moment


def s_statistic(rows, theta):
    return rows(theta).sum(0) @ efficient_weight(rows, theta) @ rows(theta).sum(0)


def k_statistic(rows, theta):
    """Kleibergen's (2005) equations 15 and 16, one column of D at a time."""
    values, changes = rows(theta), derivative(rows, theta)
    weight = efficient_weight(rows, theta)
    pull = weight @ values.sum(0)
    d = np.stack([own.sum(0) - own.T @ values @ pull for own in changes.transpose(2, 0, 1)], 1)
    return pull @ d @ np.linalg.solve(d.T @ weight @ d, d.T @ pull)


def exponential_data(seed=0, n=400):
    rng = np.random.default_rng(seed)
    z, shock = rng.normal(size=(n, 4)), rng.normal(size=n)
    x = np.column_stack([np.ones(n), (z[:, :2] + z[:, 2:] + shock[:, None]) / 3])
    return np.exp(x @ [0.2, 0.5, -0.4] + 0.4 * shock - 0.08), x, np.column_stack([np.ones(n), z])


def exponential_rows(data):
    y, x, z = data
    return lambda theta: z * (y * np.exp(-x @ theta) - 1)[:, None]
