"""Every bootstrap draws what the estimator's dependence calls for, and shows the estimator a true resample."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.core.declaration import Needs
from jaxpanel.inference.resampling import resampler_for
from tests.helpers import close, fit, long_frame, static_arrays

pytestmark = pytest.mark.filterwarnings("ignore::jaxpanel.JaxpanelWarning")
# Of unequal sizes, and with gaps among the labels.
LABELS = np.repeat(np.arange(1, 60, 2), [2, 3, 7] * 10)


def clustered(key, *, labels: str = "known"):
    common_key, own_key = jp.random.split(key)
    x, error = jp.random.normal(common_key, (2, 60, 4))[:, LABELS] + 0.3 * jp.random.normal(own_key, (2, 120, 4))
    given = {"known": LABELS, "traced": jnp.asarray(LABELS) + 0.5, "by row": np.tile(LABELS[:, None], 4)}[labels]
    return jp.Panel.from_arrays(x + error, x, names=["x"], columns={"g": given}), {"x": 1.0}


@pytest.mark.parametrize("labels", ["known", "traced"])
def test_a_resample_holds_as_many_whole_clusters_as_the_data(labels, x64):
    def resample(key):
        given = LABELS if labels == "known" else jnp.asarray(LABELS) + 0.5
        panel = jp.Panel.from_arrays(np.tile(np.arange(120.0)[:, None], 2), columns={"g": given})
        return resampler_for(panel, Needs(()), {"cluster": "g"}).draw(key).data

    drawn = jax.jit(resample)(jax.random.key(1))
    is_real = np.asarray(drawn.mask[:, 0])
    units = np.asarray(drawn.y[is_real, 0], int)
    slots = np.asarray(drawn.column("drawn cluster"))[is_real, 0]
    assert set(slots) == set(range(30)) and 10 < len(set(LABELS[units])) < 30
    for slot in range(30):
        members = units[slots == slot]
        np.testing.assert_array_equal(members, np.flatnonzero(LABELS[members[0]] == LABELS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels, interval", [("known", "percentile"), ("known", "t"), ("traced", "percentile"), ("by row", "basic")]
)
def test_a_bootstrap_in_a_study_covers_under_the_chosen_clusters(labels, interval):
    estimators = {"clusters": jp.bootstrap("fe:cluster=g", 99, interval=interval), "units": jp.bootstrap("fe", 99)}
    summary = jp.simulate(clustered, estimators, {"labels": labels}, 200).summary()
    coverage = summary.query("statistic == 'coverage'").set_index("estimator")["value"]
    assert coverage["units"] < 0.75 and 0.87 < coverage["clusters"] < 0.99


def test_what_clusters_cannot_be_resampled_for_is_refused():
    def run(estimator, labels, **options):
        return jp.simulate(clustered, {"e": jp.bootstrap(estimator, 39, **options)}, {"labels": labels}, 2)

    with pytest.raises(jp.InputError, match="clusters of whole units"):
        run("fe:cluster=g", "by row", interval="t")
    with pytest.raises(jp.InputError, match="one way, not two"):
        run("fe:cluster=g,time", "known")


FRAME = long_frame(*static_arrays(120, 4, 1)).eval("z = id % 7").assign(g=np.repeat(LABELS, 4))


@jp.estimator(layout="rows")
def ignores_the_mask(panel):
    moments = (panel.x[:, :, 0] * panel.y).mean(1)
    return jp.Estimate(moments.mean()[None], influence=(moments - moments.mean())[:, None] / panel.n)


def test_an_estimator_that_ignores_the_mask_gets_no_masked_units():
    with pytest.raises(jp.InputError, match=r"panel\.mask"):
        fit("y ~ x1", FRAME, ignores_the_mask, cluster="g").bootstrap(20)
    with pytest.raises(jp.InputError, match=r"panel\.mask"):
        fit("y ~ x1", FRAME, jp.bootstrap(ignores_the_mask, 39), cluster="g")
    assert fit("y ~ x1", FRAME, ignores_the_mask, cluster="id").bootstrap(20).std_errors["x1"] > 0


@pytest.mark.parametrize(
    "formula, estimator, options",
    [("y ~ x1 + z", "fef", {}), ("y ~ 0 + x1", "pooled", {}), ("y ~ x1", "fe:cluster=g", {"time_effects": True})],
)
def test_a_bootstrapped_estimator_keeps_its_declaration_and_its_options(formula, estimator, options):
    plain = fit(formula, FRAME, estimator, **options)
    wrapped = fit(formula, FRAME, jp.bootstrap(estimator, 399), **options)
    pd.testing.assert_series_equal(wrapped.params, plain.params)
    close(wrapped.std_errors, plain.bootstrap(399).std_errors, rtol=0.2)


def test_a_series_among_the_extras_is_not_shuffled_when_n_equals_t():
    def design(key, *, declared: bool):
        factor = jnp.arange(6.0)
        extras_by = "period" if declared else None
        return jp.Panel.from_arrays(jp.random.normal(key, (6, 6)), extras=factor, extras_by=extras_by), {"b": 0.0}

    estimators = [jp.bootstrap(lambda panel: jp.Estimate(panel.extras[0] + panel.extras[3] ** 2), 39)]
    assert jp.simulate(design, estimators, {"declared": True}, 2).draws()["se"].max() == 0
    with pytest.raises(jp.InputError, match="extras_by"):
        jp.simulate(design, estimators, {"declared": False}, 2)


RNG = np.random.default_rng(0)
X = 10 + RNG.normal(size=400)
SERIES = {"x": X, "y": X + RNG.normal(size=400), "t": np.arange(400), "unit": np.sqrt(np.arange(400) * 9).astype(int)}


def net_of_the_mean(theta, data):
    errors = data["y"] - theta.b * data["x"]
    return errors - errors.mean()


def gmm(moments, **options):
    return jp.fit_gmm(moments, SERIES, {"b": 0.0}, instruments=["x"], method="one_step", **options)


@pytest.mark.parametrize("options", [{}, {"time": "t", "lags": 2}], ids=["rows", "blocks"])
def test_gmm_gathers_the_rows_for_a_function_that_takes_their_mean(options):
    assert gmm(net_of_the_mean, **options).bootstrap(299).std_errors["b"] == pytest.approx(1 / 20, rel=0.25)


def test_gmm_reweights_the_rows_for_a_function_that_lags_them():
    def in_differences(theta, data):
        return jnp.diff(data["y"] - theta.b * data["x"], prepend=0.0).at[0].set(0) * jnp.diff(data["x"], prepend=0.0)

    result = jp.fit_gmm(in_differences, SERIES, {"b": 0.0}, time="t", lags=2)
    close(result.bootstrap(299).std_errors, result.std_errors, rtol=0.2)


def test_gmm_refuses_rows_that_can_be_neither_gathered_nor_reweighted():
    def lagged_too(theta, data):
        return jnp.roll(net_of_the_mean(theta, data), 1) + net_of_the_mean(theta, data)

    for result in (gmm(lagged_too, time="t", lags=2), gmm(net_of_the_mean, cluster="unit")):
        with pytest.raises(jp.InputError, match="depend on all the other rows"):
            result.bootstrap(20)
