"""A dummy for one row or unit has a moment without variance. The other estimates are those without that row or unit."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests import gmm_by_hand as by_hand
from tests.helpers import close, dynamic_arrays, fit, long_frame, random_mask, run

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")

Y, X, Z = by_hand.exponential_data(3, 200)
ROW = 11
DUMMY = (np.arange(200) == ROW) * 1.0
WITH_DUMMY = Y, np.column_stack([X, DUMMY]), np.column_stack([DUMMY, Z])
WITHOUT_ROW = tuple(np.delete(array, ROW, 0) for array in (Y, X, Z))


def errors(theta, data):
    y, x, _ = data
    return y * jnp.exp(-x @ theta) - 1


def on_residuals(data, **options):
    return jp.gmm.solve(errors, data, np.zeros(data[1].shape[1]), instruments=data[2], **options)


def on_moments(data, **options):
    def moments(theta, data):
        return data[2] * errors(theta, data)[:, None]

    return jp.gmm.solve(moments, data, np.zeros(data[1].shape[1]), **options)


@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (on_residuals, {}),
        pytest.param(on_residuals, {"windmeijer": False}, marks=pytest.mark.slow),
        pytest.param(on_residuals, {"method": "one_step"}, marks=pytest.mark.slow),
        pytest.param(on_residuals, {"method": "cue"}, marks=pytest.mark.slow),
        pytest.param(on_moments, {"method": "iterated"}, marks=pytest.mark.slow),
        pytest.param(on_moments, {"method": "cue"}, marks=pytest.mark.slow),
    ],
)
def test_a_dummy_for_a_row_takes_that_row_out(x64, solve, options):
    found = run(solve, WITH_DUMMY, **options)
    expected = run(solve, WITHOUT_ROW, **options)
    assert found.ok and found.stats["j_df"] == 2
    close(found.coef[:3], expected.coef, 1e-6)
    close(found.coef[3], np.log(Y[ROW]) - X[ROW] @ expected.coef, 1e-6)
    close(found.cov[:3, :3], expected.cov, 1e-6)
    close(found.stats["j"], expected.stats["j"], 1e-6)
    assert np.isnan(found.cov[3, 3])


@pytest.mark.slow
def test_a_dummy_for_a_row_under_exact_identification(x64):
    y, x, _ = WITH_DUMMY
    found = run(on_residuals, (y, x, x))
    y, x, _ = WITHOUT_ROW
    coef, cov, _ = by_hand.two_step(by_hand.exponential_rows((y, x, x)), np.eye(3), np.zeros(3))
    assert found.ok
    close(found.coef[:3], coef, 1e-7)
    close(found.cov[:3, :3], cov, 1e-7)


@pytest.mark.slow
def test_the_row_with_a_dummy_has_no_influence_on_the_slopes(x64):
    def slope(y, data):
        return on_residuals((y, *data[1:])).coef[1]

    found, expected = (jax.jit(jax.grad(slope))(data[0], data) for data in (WITH_DUMMY, WITHOUT_ROW))
    close(found, np.insert(expected, ROW, 0), 1e-6, 1e-9)


@pytest.mark.slow
def test_moments_in_very_different_units_all_keep_their_variance(x64):
    draws = np.random.default_rng(0).normal(size=(100, 2)) * [1e4, 1e-4]
    found = run(lambda draws: jp.gmm.solve(lambda theta, rows: rows - theta, draws, np.zeros(2)), draws)
    close(np.sqrt(np.diag(found.cov)), draws.std(0) / 10)


@pytest.mark.slow
def test_a_fit_with_a_dummy_for_a_cluster_that_is_written_as_all_the_others():
    """No one moment lacks variance here, but the constant's less the dummy's does."""
    firm = np.arange(200) // 4
    frame = pd.DataFrame({"y": Y, "x": X[:, 1], "z1": Z[:, 1], "z3": Z[:, 3], "firm": firm, "others": 1.0 * (firm > 0)})
    with pytest.warns(jp.JaxpanelWarning, match="No standard error for a, c"):
        result = jp.fit_gmm(
            lambda theta, data: data["y"] - theta.a - theta.b * data["x"] - theta.c * data["others"],
            frame,
            {"a": 0.0, "b": 0.0, "c": 0.0},
            instruments=["1", "others", "z1", "z3"],
            cluster="firm",
        )
    # Least squares on the other three moments, under the constraint that the first firm's residuals sum to zero.
    x = np.column_stack([np.ones(200), frame.x, frame.others])
    z = frame[["others", "z1", "z3"]].to_numpy()
    alone = 1.0 * (firm == 0)
    predicted = np.column_stack([alone, z]) @ np.linalg.lstsq(np.column_stack([alone, z]), x)[0]
    scores = (z * (Y - x @ np.linalg.lstsq(predicted, Y)[0])[:, None]).reshape(50, 4, 3).sum(1)
    pull = x.T @ z @ np.linalg.inv(scores.T @ scores) @ z.T
    bordered = np.block([[pull @ x, (alone @ x)[:, None]], [alone @ x, 0]])
    close(result.params, np.linalg.solve(bordered, np.r_[pull @ Y, alone @ Y])[:3])
    assert list(result.std_errors.isna()) == [True, False, True] and result.stats["j_df"] == 1
    close(result.wald("b = 0").p_value, result.p_values["b"])


@pytest.mark.parametrize("gaps", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_dummy_for_a_unit_in_system_gmm(gaps):
    mask = random_mask(150, 6, 0.05) if gaps else None
    frame = long_frame(*dynamic_arrays(150, 6, 1), mask).eval("first = (id == 0) * 1.0")
    found = fit("y ~ lag(y) + x1 + first", frame, "blundell-bond", lags=2)
    without = fit("y ~ lag(y) + x1", frame[frame.id > 0], "blundell-bond", lags=2)
    slopes = ["lag(y)", "x1"]
    # The unit's changes still count, so the two fits are near and not equal.
    assert (np.abs(found.params - without.params)[slopes] < 0.3 * without.std_errors[slopes]).all()
    close(found.std_errors[slopes], without.std_errors[slopes], 0.1)
    close(found.residuals[frame.id == 0].sum(), 0, 0, 1e-8)
    assert found.stats["j_df"] == without.stats["j_df"] and np.isnan(found.std_errors["first"])


@pytest.mark.slow
def test_a_dummy_for_a_units_last_row_takes_it_out_of_difference_gmm():
    frame = long_frame(*dynamic_arrays(100, 6, 1)).eval("last = ((id == 5) & (year == 2005)) * 1.0")
    found = fit("y ~ lag(y) + x1 + last", frame, "arellano-bond", steps=2)
    without = fit("y ~ lag(y) + x1", frame[frame["last"] == 0], "arellano-bond", steps=2)
    close(found.params[:2], without.params, 0, 0.3 * without.std_errors.min())
    assert found.stats["j_df"] == without.stats["j_df"]


@pytest.mark.slow
def test_instruments_that_rest_on_two_units_are_not_imposed():
    """Their covariance is singular too. Held exactly, they would leave the slope no variance."""
    mask = np.ones((100, 7), bool)
    mask[2:, -2:] = False
    y, x = dynamic_arrays(100, 7, 0)
    found = fit("y ~ lag(y)", long_frame(y, x, mask), "arellano-bond", steps=2, vcov="classical")
    shorter = fit("y ~ lag(y)", long_frame(y[:, :-2], x[:, :-2]), "arellano-bond", steps=2, vcov="classical")
    assert any("too few units" in note for note in found.notes)
    assert found.std_errors["lag(y)"] > 0.5 * shorter.std_errors["lag(y)"]
