"""An estimator that is called on NumPy data, outside `fit` and `simulate`, works in float64."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from tests.helpers import close, random_mask, static_arrays

Y, X = static_arrays(12, 4, 1)
# In float32, this leaves nothing of the variation.
FAR = 3e8


def within_slope(mask):
    rows = np.nonzero(mask)[0]
    design = np.column_stack([X[mask], np.eye(len(Y))[rows]])
    return np.linalg.lstsq(design, Y[mask], rcond=None)[0][0]


@pytest.mark.parametrize("share_missing", [0, 0.2])
def test_numpy_data_keep_their_digits(share_missing):
    mask = random_mask(*Y.shape, share_missing)
    settings = dict(jax.config.values)
    with warnings.catch_warnings(action="error"):
        panel = jp.Panel.from_arrays(Y + FAR, X + FAR, mask=mask if share_missing else None)
        result = jp.estimators.fe(panel)
        close(2 * result.coef, 2 * within_slope(mask), 1e-6)
    assert result.coef.dtype == result.cov.dtype == panel.y.dtype == np.float64
    np.testing.assert_array_equal(result.used, mask)
    assert jax.config.values == settings


def test_however_the_panel_arrives():
    expected = within_slope(np.ones(Y.shape, bool))
    panel = jp.Panel.from_arrays(y=(Y + FAR).tolist(), x={"x": X[..., 0] + FAR})
    close(jp.estimators.fe(panel=pickle.loads(pickle.dumps(panel))).coef, expected, 1e-6)
    with jax.enable_x64(True):
        close(jp.estimators.fe(panel).coef, expected, 1e-6)
        made_inside = jp.Panel.from_arrays(Y + FAR, X + FAR)
    close(jp.estimators.fe(made_inside).coef, expected, 1e-6)


def test_a_users_own_estimator_gets_float64_too():
    @jp.estimator
    def spread(panel):
        return jp.Estimate(jnp.std(panel.y)[None], stats={"note": jnp.asarray(panel.extras["size"])})

    result = spread(jp.Panel.from_arrays(Y + FAR, X, extras={"size": 3, "label": "text"}))
    close(result.coef, Y.std(), 1e-6)


def test_cohort_means_keep_their_digits():
    people = np.random.default_rng(0).normal(size=(2, 24))
    cohort, period = np.divmod(np.arange(24) // 4, 3)
    data = jp.PseudoPanel.from_individuals(people[0] + FAR, people[1], cohort, period, (2, 3))
    close(data.y - FAR, people[0].reshape(2, 3, 4).mean(2), atol=1e-6)
    assert isinstance(data, jp.PseudoPanel)


def test_jax_arrays_keep_the_precision_that_they_have():
    with warnings.catch_warnings(action="error"):
        panel = jp.Panel.from_arrays(jnp.asarray(Y), jnp.asarray(X))
        assert jax.jit(jp.estimators.fe)(panel).coef.dtype == jnp.float32


@pytest.mark.parametrize("route", ["argument", "closure", "built inside"])
def test_rounding_under_a_32_bit_jit_is_announced(route):
    mask = random_mask(*Y.shape, 0.2)
    panel = jp.Panel.from_arrays(Y, X, mask=mask)
    routes = {
        "argument": lambda given: jp.estimators.fe(given),
        "closure": lambda _: jp.estimators.fe(panel),
        "built inside": lambda _: jp.estimators.fe(jp.Panel.from_arrays(Y, X, mask=mask)),
    }
    with pytest.warns(jp.JaxpanelWarning, match="enable_x64"):
        result = jax.jit(routes[route])(panel)
    close(result.coef, within_slope(mask), 1e-4)
    np.testing.assert_array_equal(result.used, mask)
