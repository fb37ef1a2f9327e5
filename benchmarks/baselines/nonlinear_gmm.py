"""Two-step GMM for an exponential mean. With `two_stage` the first weight is inv(Z'Z), and else the identity."""

import numba
import numpy as np
from scipy import optimize
from statsmodels.sandbox.regression.gmm import NonlinearIVGMM


def draw_numpy(rng: np.random.Generator, n: int, regressors: int) -> tuple[np.ndarray, ...]:
    """y (n,), x (k, n) and z (2k, n)."""
    k = regressors
    z = rng.standard_normal((2 * k, n), np.float32).astype(float)
    x = (z[:k] + z[k:] + rng.standard_normal((k, n), np.float32)) / (3 * k) ** 0.5
    return np.exp(np.full(k, 0.3) @ x) * rng.standard_exponential(n, np.float32), x, z


def estimate_numpy(y: np.ndarray, x: np.ndarray, z: np.ndarray, two_stage: bool) -> np.ndarray:
    """Gauss-Newton, with analytic derivatives and no safeguards."""
    theta, weight = np.zeros(len(x)), np.linalg.inv(z @ z.T) if two_stage else np.eye(len(z))
    for _ in range(2):
        for _ in range(100):
            ratio = y * np.exp(-theta @ x)
            slopes = (x * ratio) @ z.T
            weighted = slopes @ weight
            step = np.linalg.solve(weighted @ slopes.T, weighted @ (z @ (ratio - 1)))
            theta += step
            if np.abs(step).max() < 1e-8:
                break
        rows = z * (y * np.exp(-theta @ x) - 1)
        weight = np.linalg.inv(rows @ rows.T)
    return np.stack((theta, np.sqrt(np.diag(np.linalg.inv(slopes @ weight @ slopes.T)))))[None]


@numba.njit(fastmath=True)
def draw_numba(rng: np.random.Generator, n: int, regressors: int) -> tuple[np.ndarray, ...]:
    k = regressors
    z = rng.standard_normal((2 * k, n))
    x = (z[:k] + z[k:] + rng.standard_normal((k, n))) / (3 * k) ** 0.5
    return np.exp(np.full(k, 0.3) @ x) * rng.standard_exponential(n), x, z


# Its time is in exp and in BLAS, so loops written out gain nothing on the same lines compiled.
estimate_numba = numba.njit(fastmath=True)(estimate_numpy)


def estimate_scipy(y: np.ndarray, x: np.ndarray, z: np.ndarray, two_stage: bool) -> np.ndarray:
    """The usual loop: `minimize` on the objective, by BFGS with numerical derivatives."""

    def objective(theta: np.ndarray, weight: np.ndarray) -> float:
        moment = z @ (y * np.exp(-theta @ x) - 1) / len(y)
        return moment @ weight @ moment

    theta, weight = np.zeros(len(x)), np.linalg.inv(z @ z.T / len(y)) if two_stage else np.eye(len(z))
    for _ in range(2):
        theta = optimize.minimize(objective, theta, (weight,)).x
        ratio = y * np.exp(-theta @ x)
        weight = np.linalg.inv((z * (ratio - 1)) @ (z * (ratio - 1)).T / len(y))
    slopes = (x * ratio) @ z.T
    return np.stack([theta, np.sqrt(np.diag(np.linalg.inv(slopes @ weight @ slopes.T)) * len(y))])[None]


class _Model(NonlinearIVGMM):
    def get_error(self, params: np.ndarray) -> np.ndarray:
        return self.endog * np.exp(-self.exog @ params) - 1

    def jac_error(self, params: np.ndarray, *ignored: object, **also_ignored: object) -> np.ndarray:
        return -self.exog * (self.endog * np.exp(-self.exog @ params))[:, None]


def estimate_statsmodels(y: np.ndarray, x: np.ndarray, z: np.ndarray, two_stage: bool) -> np.ndarray:
    first = z @ z.T / len(y) if two_stage else np.eye(len(z))
    fit = _Model(y, x.T, z.T, None).fit(np.zeros(len(x)), 2, first, wargs={"centered": False}, optim_args={"disp": 0})
    return np.stack([fit.params, fit.bse])[None]
