"""Estimators and designs in plain Python. All but the refusals start worker processes."""

import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from tests.helpers import close

pytestmark = pytest.mark.filterwarnings("ignore:Some replications failed", "ignore:The code that made")

TWINS = """
import jax.numpy as jnp, numpy as np, statsmodels.api as sm, jaxpanel as jp

def design(key, *, n: int = 60, slope: float = 1.0):
    x_key, error_key = jp.random.split(key)
    x = jp.random.normal(x_key, (n, 3))
    return jp.Panel.from_arrays(slope * x + jp.random.t(error_key, 5, (n, 3)), x, names=["x"]), {"x": slope}

def in_jax(panel):
    x, y = panel.x.ravel(), panel.y.ravel()
    slope = x @ y / (x @ x)
    return jp.Estimate(slope, jnp.sum((y - slope * x) ** 2) / (len(y) - 1) / (x @ x))

def in_statsmodels(panel):
    fit = sm.OLS(panel.y.ravel(), panel.x.ravel()).fit()
    return jp.Estimate(fit.params, fit.cov_params())

def run(**options):
    twins = {"theirs": jp.host(in_statsmodels), "ours": in_jax}
    return jp.simulate(design, twins, {"slope": [0, 1]}, 3000, chunk_size=50, **options)
"""


@pytest.mark.long
def test_statsmodels_matches_its_twin_in_a_study_that_was_killed_and_resumed(tmp_path):
    import psutil

    folder, code = tmp_path / "study", {}
    with subprocess.Popen([sys.executable, "-c", f"{TWINS}\nrun(out={str(folder)!r}, workers=1)"]) as process:
        while len(list(folder.glob("*.parquet"))) < 4 and process.poll() is None:
            time.sleep(0.02)
        for own in [*psutil.Process(process.pid).children(recursive=True), process]:
            own.kill()
    before = {path: path.stat().st_mtime_ns for path in folder.glob("*.parquet")}
    assert 4 <= len(before) < 120
    exec(TWINS, code)
    draws = code["run"](out=folder).draws()
    assert list(draws["estimator"].unique()) == ["theirs", "ours"] and len(draws) == 12000
    theirs, ours = (own[["estimate", "se"]] for _, own in draws.groupby("estimator", sort=False))
    close(theirs, ours, 0, 1e-10)
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in before.items())
    exec(TWINS.replace("fit.params", "fit.params * 1.01"), code)
    with pytest.raises(jp.InputError, match="'theirs' now gives other figures"):
        code["run"](out=folder)


def normals(key, *, n: int = 20):
    return jp.random.normal(key, (n,)), {"mean": 0.0}


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_exceptions_are_counted_with_their_text_and_data_are_not_shared(dtype):
    def fussy(values):
        assert type(values) is np.ndarray and values.dtype == np.float64
        first, values[:] = values[0], 0
        if first > 1:
            raise np.linalg.LinAlgError("too\nlarge")
        return jp.Estimate(first, faults={"Too small.": first < -1})

    estimators = {
        "fussy": jp.host(fussy),
        "after": jp.host(lambda v: jp.Estimate(v[0])),
        "jax": lambda v: jp.Estimate(v[0]),
    }
    study = jp.simulate(normals, estimators, reps=300, dtype=dtype, chunk_size=40)
    wide = study.draws().pivot(index="rep", columns="estimator", values="estimate")
    close(wide["after"], wide["jax"])
    reasons = study.failures(each=True).set_index("rep")["reason"]
    assert list(reasons.index) == list(wide.index[wide["jax"].abs() > 1])
    assert list(reasons) == list(np.where(wide["jax"][reasons.index] > 0, "LinAlgError: too large.", "Too small."))


def numpy_design(rng, *, n: int, share: float = 1.0):
    x = rng.normal(size=(int(n * share), 4))
    return jp.Panel.from_arrays(x + rng.normal(size=x.shape), x, names=["x"]), {"x": 1.0}


def within(panel, *, settings, rng):
    x = panel.x[:, :, 0] - panel.x[:, :, 0].mean(1, keepdims=True)
    return jp.Estimate((x * panel.y).sum() / (x * x).sum(), stats={"share": settings["share"], "noise": rng.uniform()})


@pytest.mark.long
def test_a_numpy_design_serves_both_kinds_of_estimator_wherever_it_runs():
    from distributed import Client

    def run(**options):
        grid = {"n": 40, "share": [0.5, 1.0]}
        return jp.simulate(jp.host(numpy_design), ["fe", jp.host(within)], grid, 60, seed=3, **options)

    study = run()
    draws = study.draws().set_index("estimator")
    close(draws.loc["fe", "estimate"], draws.loc["within", "estimate"], 1e-10)
    close(draws.loc["within", "stat_share"], draws.loc["within", "share"])
    assert draws.loc["within", "noise"].nunique() == 60 and draws.loc["fe", "estimate"].nunique() == 120
    panel, _ = study.data(7, share=0.5)
    close(within(panel, settings={"share": 0}, rng=np.random).coef, draws.loc["fe", "estimate"].iloc[7])
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        pd.testing.assert_frame_equal(run(scheduler=client, chunk_size=7).draws(), study.draws())


@pytest.mark.long
def test_frames_of_any_length_are_for_python_estimators_alone():
    @jp.host
    def design(rng):
        return pd.DataFrame({"v": rng.normal(size=rng.integers(5, 10))}), {"second": 1.0, "first": 0.0}

    study = jp.simulate(
        design, {"e": jp.host(lambda frame: jp.Estimate([frame["v"].var(), frame["v"].mean()]))}, reps=400
    )
    assert (study.summary().query("statistic == 'bias'")["value"].abs() < 0.1).all()
    with pytest.raises(jp.InputError, match="hold a DataFrame"):
        jp.simulate(design, {"e": lambda frame: jp.Estimate(0.0)})
    ragged = jp.host(lambda rng: (rng.normal(size=rng.integers(5, 10)), {"b": 0.0}))
    with pytest.raises(jp.InputError, match="other shapes in replication"):
        jp.simulate(ragged, {"e": lambda values: jp.Estimate(values.mean())}, reps=20)


@pytest.mark.long
def test_a_benchmark_times_each_and_measures_the_gaps():
    def slow(values):
        time.sleep(0.002)
        return jp.Estimate(values.mean() + 0.25, 1.0)

    estimators = {"jax": lambda v: jp.Estimate(jnp.mean(v), 4.0), "slow": jp.host(slow)}
    found = jp.benchmark(normals, estimators, {"n": [10, 30]}, reps=20).set_index(["estimator", "n"])
    close(found.loc["slow", ["gap", "se_gap", "failed"]], [[0.25, 1, 0]] * 2)
    close(found.loc["jax", ["gap", "relative"]], [[0, 1]] * 2)
    # Sleeping takes at least so long on any machine.
    assert (found.loc["slow", "seconds"] >= 0.002).all() and (found[["cold", "seconds", "drawing"]] > 0).all(axis=None)


@pytest.mark.long
def test_a_series_names_its_own_coefficients():
    named = jp.host(lambda values: jp.Estimate(pd.Series({"Intercept": 5.0, "mean": 0.0})))
    study = jp.simulate(lambda key: (0.0, {"mean": 0.0, "Intercept": 5.0}), {"e": named}, reps=2)
    assert study.summary().query("statistic == 'bias'")["value"].tolist() == [0, 0]


def test_a_function_that_always_fails_is_refused_with_its_line():
    with pytest.raises(jp.InputError, match=r"first 20 replications at test_host.py, line \d+: IndexError"):
        jp.simulate(normals, [jp.host(lambda values: jp.Estimate(values[99]))])
    with pytest.raises(jp.InputError, match="returned float64. Return jp.Estimate"):
        jp.simulate(normals, [jp.host(lambda values: values.mean())])
    with pytest.raises(jp.InputError, match="gets a NumPy Generator"):
        jp.simulate(jp.host(lambda rng: rng.randn(3)), ["fe"])
    with pytest.raises(jp.InputError, match="cannot run inside JAX code"):
        jp.simulate(normals, [lambda values: jp.host(np.mean)(values)])
