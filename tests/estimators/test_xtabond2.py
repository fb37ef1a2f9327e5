"""Difference and system GMM beside xtabond2's published output, and beside their definitions."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

FIRMS = jp.example("empluk").rename(columns={"firm": "id", "log_emp": "n", "log_wage": "w", "log_capital": "k"})


def stats(result, *names):
    return [result.stats[name] for name in names]


def test_roodmans_system_gmm():
    """Roodman (2009), "How to do xtabond2", section 3.4. Its standard errors have a small-sample factor."""
    options = {"endogenous": "w, k", "time_effects": True, "hansen_subsets": True, "ar": "xtabond2", "steps": 1}
    result = fit("n ~ lag(n) + lag(w, 0:1) + lag(k, 0:1)", FIRMS, "blundell-bond", **options)
    close(result.params[1:], [0.9356053, -0.6309761, 0.4826203, 0.4839299, -0.4243928], 0, 2e-6)
    factor = np.sqrt(140 / 139 * 890 / (891 - 13))
    close(factor * result.std_errors[1:], [0.026569, 0.1192834, 0.1383132, 0.0544281, 0.059088], 0, 2e-6)
    names = "n_instruments", "ar1", "ar2", "difference_j[levels]", "difference_j[levels]_df", "difference_j[iv]"
    close(stats(result, *names), [113, -5.46, -0.25, 26.37, 21, 2.91], 0, 0.005)


def test_the_comparison_in_pydynpds_documentation():
    """It prints xtabond2's difference GMM, and the system GMM on which pydynpd and panelvar agree."""
    options = {"lags": {"n": (2, 4), "w": (1, 3)}, "steps": 2}
    result = fit("n ~ lag(n, 1:2) + w + k", FIRMS, "arellano-bond", hansen_subsets=True, **options)
    close(result.params, [0.1700616, -0.0113381, -0.9510582, 0.4637223], 0, 2e-6)
    names = "j", "difference_j[gmm(n)]", "difference_j[gmm(w)]", "difference_j[iv]"
    close(stats(result, *names), [47.86, 24.11, 30.61, 9.53], 0, 0.005)
    result = fit("n ~ lag(n, 1:2) + w + k", FIRMS, "blundell-bond", iv="stacked", ar="xtabond2", **options)
    close(result.params, [1.5630849, 0.9453810, -0.0860069, -0.4477795, 0.1235808], 0, 2e-6)
    close(result.std_errors, [0.4993484, 0.1429764, 0.1082318, 0.1521917, 0.0508836], 0, 2e-6)
    close(stats(result, "j", "ar1", "ar2"), [96.44, -2.35, -1.15], 0, 0.005)


def test_system_gmm_takes_two_corrected_steps_by_default():
    """The same comparison's standard errors, with no option for the steps or the covariance."""
    result = fit("n ~ lag(n, 1:2) + w + k", FIRMS, "blundell-bond", iv="stacked", lags={"n": (2, 4), "w": (1, 3)})
    close(result.std_errors, [0.4993484, 0.1429764, 0.1082318, 0.1521917, 0.0508836], 0, 2e-6)


def test_too_many_instruments_for_two_steps_name_one_step_as_a_cure():
    frame = long_frame(*dynamic_arrays(15, 8, 0))
    with pytest.raises(jp.InputError, match="steps=1"):
        fit("y ~ lag(y)", frame, "blundell-bond")
    assert fit("y ~ lag(y)", frame, "blundell-bond", steps=1).std_errors["lag(y)"] > 0


def by_definition(y, x, z, mask, orthogonal, h):
    """One-step system GMM of y on its lag and x, collapsed: y's lag 2 and z's lag 1; x in levels only."""
    T = y.shape[1] - 1

    def transformation(rows):
        m = np.zeros((T - 1, T))
        for t in range(T - 1):
            if orthogonal and rows[t] and (later := rows[t + 1 :].sum()):
                m[t, t], m[t, t + 1 :] = 1, -1.0 * rows[t + 1 :] / later
                m[t] *= np.sqrt(later / (later + 1))
            elif not orthogonal and rows[t] and rows[t + 1]:
                m[t, t : t + 2] = -1, 1
        return np.vstack([m, np.diag(rows)])

    whole = transformation(np.ones(T, bool))
    changed = np.arange(2 * T - 1) < T - 1
    weight = {1: np.eye(2 * T - 1), 2: whole @ whole.T * (changed == changed[:, None]), 3: whole @ whole.T}[h]
    zx, zy, zhz = 0, 0, 0
    for own_y, own_x, own_z, seen in zip(y * mask, x * mask, z * mask, mask, strict=True):
        m = transformation(seen[1:] & seen[:-1])
        instruments = np.zeros((2 * T - 1, 5))
        instruments[: T - 1, 0], instruments[: T - 1, 1] = own_y[:-2], own_z[1:-1]
        instruments[T:, 2] = np.diff(own_y)[:-1] * seen[1:-1] * seen[:-2]
        instruments[T - 1 :, 3], instruments[T - 1 :, 4] = own_x[1:], 1
        instruments *= m.any(1)[:, None]
        zx = zx + instruments.T @ m @ np.column_stack([np.ones(T), own_y[:-1], own_x[1:]])
        zy, zhz = zy + instruments.T @ m @ own_y[1:], zhz + instruments.T @ weight @ instruments
    pull = np.linalg.solve(zhz, zx).T
    return np.linalg.solve(pull @ zx, pull @ zy)


@pytest.mark.parametrize(("orthogonal", "h"), [(False, 1), (False, 2), (True, 2), (True, 3)])
def test_deviations_first_step_weights_and_instruments_by_equation(orthogonal, h):
    (y, x), mask = dynamic_arrays(80, 7, 2), random_mask(80, 7, 0.1)
    result = fit(
        "y ~ lag(y) + x1",
        long_frame(y, x, mask),
        "blundell-bond",
        gmm_instruments="x2",
        lags={"y": (2, 2), "x2": (1, 1)},
        levels_only="x1",
        difference_only="x2",
        collapse=True,
        orthogonal=orthogonal,
        h=h,
        steps=1,
    )
    close(result.params, by_definition(y, x[..., 0], x[..., 1], mask, orthogonal, h))


def test_deviations_equal_differences_with_every_lag_on_a_balanced_panel():
    """Arellano and Bover (1995)."""
    frame = long_frame(*dynamic_arrays(80, 6, 0))
    plain, forward = (fit("y ~ lag(y)", frame, "arellano-bond", steps=2, orthogonal=flag) for flag in (False, True))
    close(forward.tidy().iloc[:, 1:], plain.tidy().iloc[:, 1:], 1e-7)
    close(stats(forward, "j", "ar1", "ar2"), stats(plain, "j", "ar1", "ar2"), 1e-7)


@pytest.mark.slow
def test_the_test_of_the_levels_instruments_has_size_and_power():
    def design(key, *, start: float):
        """With start=1 the first value is at its long-run mean, as system GMM needs."""
        draws = jp.random.normal(key, (8, 500))
        y = [2 * start * draws[0] + draws[1] / 0.75**0.5]
        for shock in draws[2:7]:
            y.append(0.5 * y[-1] + draws[0] + shock)
        return jp.Panel.from_arrays(jnp.stack(y, 1), y_lags=1), {"lag(y)": 0.5}

    study = jp.simulate(design, ["blundell-bond:hansen_subsets=true:orthogonal=true"], {"start": [1, 0.3]}, 1000)
    size, power = study.summary().query("statistic == 'difference_j[levels]_rejection'")["value"]
    assert 0.03 < size < 0.08 and power > 0.8
