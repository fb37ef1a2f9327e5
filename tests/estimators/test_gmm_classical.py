"""Difference and system GMM under vcov="classical", beside xtabond2, plm and dense matrices."""

import numpy as np
import pytest
from scipy import linalg

import jaxpanel as jp
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FIRMS = jp.example("empluk").rename(columns={"firm": "id", "log_emp": "n", "log_wage": "w", "log_capital": "k"})


@pytest.mark.parametrize("steps", [1, 2])
def test_sargans_statistic_is_xtabond2s(steps):
    """pydynpd's documentation prints it: chi2(32) = 91.61, beside Hansen's 47.86."""
    options = {"lags": {"n": (2, 4), "w": (1, 3)}, "steps": steps, "vcov": "classical"}
    result = fit("n ~ lag(n, 1:2) + w + k", FIRMS, "arellano-bond", **options)
    close([result.stats[name] for name in ("sargan", "sargan_df", "j")], [91.61, 32, 47.86], 0, 0.005)


def test_two_classical_steps_have_plms_errors_and_serial_correlation_tests():
    """plm 2.6-7: summary(pgmm(n ~ lag(n) + w + k | lag(n, 2:99), effect = "individual", model = "twosteps"), FALSE)."""
    result = fit("n ~ lag(n) + w + k", FIRMS, "arellano-bond", steps=2, vcov="classical")
    close(result.std_errors, [0.036263730, 0.037542226, 0.030819733], 1e-5)
    close([result.stats["ar1"], result.stats["ar2"]], [-2.49552512, -0.52670725], 1e-5)


def transformations(rows, orthogonal):
    """One unit's first differences, and the transformation of its equations; each (T - 1, T)."""
    T = len(rows)
    differences = np.diff(np.eye(T), axis=0) * (rows[1:] & rows[:-1])[:, None]
    if not orthogonal:
        return differences, differences
    forward = np.zeros((T - 1, T))
    for t in np.flatnonzero(rows)[:-1]:
        later = rows[t + 1 :].sum()
        forward[t, t] = 1
        forward[t, t + 1 :] = -1.0 * rows[t + 1 :] / later
        forward[t] *= np.sqrt(later / (later + 1))
    return differences, forward


def with_dense_matrices(y, x, mask, orthogonal):
    """y on its lag and x, instrumented by x and y's second and third lags: the covariance, AR(1), AR(2) and Sargan."""
    T = y.shape[1] - 1
    y = y * mask
    by_unit = [transformations(rows, orthogonal) for rows in mask[:, 1:] & mask[:, :-1]]
    differences, transform = (linalg.block_diag(*matrices) for matrices in zip(*by_unit, strict=True))
    outcome = y[:, 1:].ravel()
    regressors = np.column_stack([y[:, :-1].ravel(), x[:, 1:].ravel()])
    third_lag = np.pad(y[:, :-3], ((0, 0), (1, 0)))
    z = np.column_stack([y[:, :-2].ravel(), third_lag.ravel(), transform @ regressors[:, 1]])
    # The instruments, as weights on the errors in levels.
    z = transform.T @ z
    weight = np.linalg.inv(z.T @ z)
    bread = np.linalg.inv(regressors.T @ z @ weight @ z.T @ regressors)
    gain = bread @ regressors.T @ z @ weight @ z.T
    errors = outcome - regressors @ gain @ outcome
    sigma2 = np.sum((transform @ errors) ** 2) / np.sum(transform**2)

    tests = []
    for order in (1, 2):
        earlier = np.kron(np.eye(len(y)), np.eye(T - 1, k=-order)) @ differences @ errors
        # The residuals are (I - X gain) times the true errors, whose covariance is sigma2 I.
        loadings = earlier @ differences @ (np.eye(len(errors)) - regressors @ gain)
        tests.append(earlier @ differences @ errors / np.sqrt(sigma2 * loadings @ loadings))
    return sigma2 * bread, [*tests, errors @ z @ weight @ z.T @ errors / sigma2]


@pytest.mark.parametrize("orthogonal", [False, True])
def test_one_classical_step_on_a_panel_with_gaps(orthogonal):
    y, x = dynamic_arrays(60, 8, 1)
    mask = random_mask(60, 8, 0.08)
    options = {"lags": 2, "collapse": True, "orthogonal": orthogonal, "vcov": "classical"}
    result = fit("y ~ lag(y) + x1", long_frame(y, x, mask), "arellano-bond", **options)
    cov, tests = with_dense_matrices(y, x[..., 0], mask, orthogonal)
    close(result.cov, cov)
    close([result.stats[name] for name in ("ar1", "ar2", "sargan")], tests)
