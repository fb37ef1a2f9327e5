from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import jaxpr_as_fun
from scipy import stats

import jaxpanel as jp
from jaxpanel.montecarlo.analysis import statistics
from jaxpanel.runtime.backends.xla import pipeline
from jaxpanel.runtime.backends.xla.storing import with_storage
from tests.helpers import close, run

pytestmark = pytest.mark.usefixtures("compiled")


def location(key, *, n: int = 20, mu: float = 0.0):
    return mu + jp.random.normal(key, (n,)), {"mu": mu}


def mean(sample):
    return jp.Estimate(sample.mean(), 1 / len(sample), stats={"first": sample[0]})


def z_test(sample):
    z = sample.mean() * len(sample) ** 0.5
    return jp.Test(z, jax.scipy.stats.norm.sf(jnp.abs(z) * 1.3) * 2)


def plain_panel(key, *, n: int = 30, T: int = 4, slope=1.0):
    x_key, error_key = jax.random.split(key)
    x = jp.random.normal(x_key, (n, T, 2))
    return jp.Panel.from_arrays(x @ jnp.array([slope, 2.0]) + jax.random.normal(error_key, (n, T)), x), jnp.array(
        [slope, 2.0]
    )


def figure(summary, statistic, **where):
    rows = summary[(summary[[*where, "statistic"]] == pd.Series({**where, "statistic": statistic})).all(axis=1)]
    return rows[["value", "mcse"]].squeeze()


def test_summary_is_the_arithmetic_of_the_draws():
    study = jp.simulate(location, [mean], {"n": [10, 40], "mu": [1]}, reps=4000, seed=1)
    summary, draws = study.summary(level=0.1), study.draws(n=10)
    assert list(summary.columns) == ["n", "mu", "estimator", "parameter", "statistic", "value", "mcse"]
    assert list(draws.columns[:7]) == ["n", "mu", "rep", "estimator", "parameter", "estimate", "se"]
    errors = draws["estimate"] - 1
    rejected = (errors.abs() / draws["se"] > stats.norm.ppf(0.95)).mean()
    expected = {
        "bias": errors.mean(),
        "rmse": np.sqrt((errors**2).mean()),
        "size": rejected,
        "coverage": 1 - rejected,
        "median_bias": errors.median(),
        "iqr": stats.iqr(errors),
        "median_absolute_error": errors.abs().median(),
        "sd": errors.std(),
        "first": draws["first"].mean(),
        "failed": 0,
    }
    close([figure(summary, name, n=10)["value"] for name in expected], list(expected.values()))
    assert abs(rejected - 0.1) < 4 * figure(summary, "size", n=10)["mcse"]


@pytest.mark.parametrize(
    "statistic",
    [
        statistics.mean,
        statistics.root_mean_square,
        statistics.standard_deviation,
        statistics.median,
        statistics.interquartile_range,
    ],
)
def test_monte_carlo_errors_match_the_spread_over_studies(statistic):
    samples = np.sort(np.random.default_rng(0).gamma(3, size=(1000, 800)), axis=1)
    values, errors = np.array([statistic(sample) for sample in samples]).T
    assert errors.mean() == pytest.approx(values.std(), rel=0.08)


def test_power_and_size_adjusted_power():
    study = jp.simulate(location, [mean, z_test], {"mu": [0, 0.4]}, reps=8000)
    summary, shift = study.summary(null={"mu": 0}), 0.4 * 20**0.5
    exact = stats.norm.sf(1.96 - shift) + stats.norm.cdf(-1.96 - shift)
    assert figure(summary, "rejection", mu=0)["value"] > 0.11  # this test is oversized on purpose
    assert figure(summary, "size_adjusted_power", mu=0, estimator="z_test")["value"] == 0.05
    curve = study.power_curve([0, -0.4]).query("mu == 0.4 and offset == -0.4")
    for found in (
        figure(summary, "size_adjusted_power", mu=0.4, estimator="z_test"),
        figure(summary, "power", mu=0.4),
        figure(curve, "power"),
    ):
        assert abs(found["value"] - exact) < 4 * found["mcse"] < 0.05
    with pytest.raises(jp.InputError, match="no cell with mu=3"):
        study.summary(null={"mu": 3})


@pytest.mark.long  # equal to the last bit, which only the optimised code that users run promises
def test_draws_do_not_depend_on_reps_chunks_workers_cells_or_estimators():
    def noisy(sample, key):
        return jp.Estimate(jp.random.normal(key, (1,)))

    base = jp.simulate(location, [noisy, mean], {"mu": [0.5]}, reps=90, seed=2**40).draws()
    other = jp.simulate(
        location, [z_test, mean, noisy], {"mu": [0, 0.5, 1], "n": [20, 5]}, 700, 2**40, workers=3, chunk_size=37
    )
    other = other.draws(mu=0.5, n=20).query("rep < 90")
    for label, column, rtol in (("mean", "first", 0), ("noisy", "estimate", 0), ("mean", "estimate", 1e-12)):
        close(*(frame.loc[frame["estimator"] == label, column] for frame in (other, base)), rtol, 0)
    assert not np.allclose(
        base.query("estimator == 'noisy'")["estimate"] + 0.5, base.query("estimator == 'mean'")["first"]
    )
    assert not np.allclose(
        jp.simulate(location, [noisy, mean], {"mu": [0.5]}, reps=90, seed=0).draws()["estimate"], base["estimate"]
    )


def test_a_fixed_key_depends_on_the_seed_alone():
    def design(key, *, fixed_key):
        return jnp.stack([jp.random.normal(fixed_key), jp.random.normal(key)]), [0.0, 0.0]

    first, second = (
        jp.simulate(design, [lambda pair: jp.Estimate(pair)], reps=20, seed=seed).draws() for seed in (0, 1)
    )
    assert list(first.groupby("parameter")["estimate"].nunique()) == [1, 20]
    assert first["estimate"][0] != second["estimate"][0]


@pytest.mark.long  # unoptimised code rounds the draws differently in each program
def test_one_replication_can_be_drawn_again(x64):
    study = jp.simulate(
        "pesaran-yang", {"half": partial(jp.estimators.tmg, alpha=0.5)}, {"n": 50, "psi": [0, 0.5]}, reps=40, seed=3
    )
    panel, truth = study.data(17, psi=0.5)
    assert isinstance(panel.y, np.ndarray) and panel.y.dtype == np.float64 and truth == {"x1": 1}
    close(run(jp.estimators.tmg, panel, alpha=0.5).coef, study.draws(psi=0.5).query("rep == 17")["estimate"], 1e-10)
    with pytest.raises(jp.InputError, match="2 cells match"):
        study.data(17)


def test_float_settings_share_a_compilation_and_warm_runs_reuse_it():
    before = len(pipeline.compile_seconds)
    for _ in range(2):
        study = jp.simulate(
            plain_panel, ["fe", "pooled"], [{"slope": slope} for slope in (0, 0.5, 1, 2, 3, 4, 5)], reps=200
        )
    assert len(pipeline.compile_seconds) == before + 1
    biases = study.summary().query("statistic == 'bias'")
    assert set(biases["parameter"]) == {"x1", "x2"} and (biases["value"].abs() < 4 * biases["mcse"]).all()


@pytest.mark.long
@pytest.mark.parametrize("draw", [jp.random.normal, jp.random.exponential])
def test_a_few_draws_side_by_side_are_those_drawn_alone_to_float32s_rounding(draw):
    def looping(values):
        steps = jax.lax.while_loop(lambda count: count < values[0], lambda count: count + 1, 0)
        return jp.Estimate(values, stats={"steps": steps})

    study = jp.simulate(lambda key: (draw(key, (3,)), dict.fromkeys("abc", 0.0)), [looping], reps=40)
    together = study.draws().pivot(index="rep", columns="parameter", values="estimate")
    close(together, [study.data(rep)[0] for rep in range(40)], 4 * np.finfo("float32").eps)


@pytest.mark.long
def test_small_iterations_run_side_by_side_and_each_stops_in_its_own_time(x64):
    def design(key):
        # Uniforms are exact, so that any gap is the loop's.
        return jp.random.uniform(key, (3,), maxval=4), {"root": 1.0}

    def root(values):
        def step(state):
            return (state[0] + values.sum() / state[0]) / 2, state[1] + 1

        found, steps = jax.lax.while_loop(lambda state: abs(state[0] ** 2 - values.sum()) > 1e-3, step, (1.0, 0))
        return jp.Estimate(found, stats={"steps": steps})

    study = jp.simulate(design, [root], reps=21, chunk_size=5)
    alone = [root(jnp.asarray(study.data(rep)[0])) for rep in range(21)]
    assert study.draws()["steps"].nunique() > 1
    close(study.draws()["estimate"], [result.coef.item() for result in alone], 1e-14)
    assert list(study.draws()["steps"]) == [result.stats["steps"] for result in alone]


def test_what_would_be_computed_many_times_is_stored(x64):
    def kernel(x, y):
        once, often = 2 * y + 1, x - 3 * x**2
        return (often[:, None] * often[None]).sum(0) + once

    arrays = np.random.default_rng(0).normal(size=(2, 8, 40))
    stored = with_storage(jax.make_jaxpr(kernel)(*arrays))
    names = [equation.primitive.name for equation in stored.jaxpr.eqns]
    assert names.count("cpu_barrier") == 1 and names[names.index("cpu_barrier") - 1] == "sub"
    close(jax.jit(jaxpr_as_fun(stored))(*arrays)[0], kernel(*arrays))


def test_the_engines_unrolling_of_short_sums_changes_no_result(x64):
    def sums(panel):
        x, y = panel.x, panel.y
        parts = [x.sum(axis=1), x.mean(axis=2), x @ y[0, :2], y[0] @ x, jnp.einsum("ntk,nt->nk", x, y), (y > 0).sum(1)]
        return jp.Estimate(
            jnp.stack([jnp.sin(part.ravel()) @ jnp.arange(part.size) for part in parts]), names=list("abcdef")
        )

    study = jp.simulate(plain_panel, [sums], {"n": 300, "slope": [1.0, 2.0]}, reps=3)
    close(study.draws(slope=2.0).query("rep == 2")["estimate"], sums(study.data(2, slope=2.0)[0]).coef, 1e-9)


def test_a_changed_value_that_a_design_reads_is_not_served_from_the_cache():
    settings = {"shift": 1.0}

    def design(key):
        return jnp.ones(3) * settings["shift"], {"mu": 0.0}

    for settings["shift"] in (1.0, 2.0):
        assert jp.simulate(design, [mean], reps=2).draws()["estimate"][0] == settings["shift"]


def test_failures_are_counted_shown_and_left_out():
    def flagged(sample):
        return jp.Estimate(sample.mean(), 1.0, ok=sample[0] < 1)

    def undefined(sample):
        return jp.Estimate(jnp.log(sample[1]), 1.0)

    with pytest.warns(jp.JaxpanelWarning, match=r"flagged in \d+"):
        study = jp.simulate(location, [mean, flagged, undefined], reps=500)
    draws = study.draws().pivot(index="rep", columns="estimator", values="estimate")
    first = study.draws().query("estimator == 'mean'")["first"]
    assert list(study.failures()["failed"]) == [(first >= 1).sum(), draws["undefined"].isna().sum()]
    close(figure(study.summary(), "bias", estimator="flagged")["value"], draws["flagged"].mean())
    close(figure(study.summary(failures="any"), "bias", estimator="mean")["value"], draws.dropna()["mean"].mean())
    assert f"flagged {(first >= 1).sum()}" in str(study)


@pytest.mark.long
def test_the_two_samplers_agree_and_float32_is_close():
    def study(**options):
        return jp.simulate("pesaran-yang", ["fe", "tmg"], {"n": 200, "T": 3}, reps=1500, **options)

    fast, slow = (
        study(sampler=name).summary().query("statistic in ['bias', 'rmse', 'size']") for name in ("fast", "jax")
    )
    assert ((fast["value"] - slow["value"]).abs().between(1e-12, 4 * np.hypot(fast["mcse"], slow["mcse"]))).all()
    double, single = study().draws(), study(dtype="float32").draws()
    assert 0 < ((single["estimate"] - double["estimate"]).abs() / double["se"]).max() < 1e-3


@pytest.mark.long
def test_a_users_batched_lapack_does_not_deadlock():
    def design(key):
        return jp.random.normal(key, (20000, 4, 4)) + 9 * jnp.eye(4), [0.0]

    def inverts(a):
        return jp.Estimate(jnp.linalg.inv(a).mean() + jnp.linalg.inv(a + 2).mean())

    study = jp.simulate(design, [inverts], reps=6)
    a = study.data(5)[0]
    close(study.draws()["estimate"][5], np.linalg.inv(a).mean() + np.linalg.inv(a + 2).mean())


def test_target_precision_stops_at_a_doubling_whatever_the_chunks():
    for chunk_size in (None, 333):
        with pytest.warns(jp.JaxpanelWarning, match=r"did not reach.*n=1\)"):
            study = jp.simulate(location, [mean], {"n": [400, 20, 1]}, 5000, target_mcse=0.004, chunk_size=chunk_size)
        assert list(study.summary().query("statistic == 'reps'")["value"]) == [1000, 4000, 5000]


def test_the_progress_bar_goes_to_standard_error(capsys):
    jp.simulate(location, [mean], reps=123, progress=True)
    out, err = capsys.readouterr()
    assert not out and "123/123" in err


def branches(key, *, share: float = 0.5):
    return jp.random.normal(key, (int(10 * share),)), {"mu": 0.0}


def test_static_is_the_cure_for_a_tracer_error():
    with pytest.raises(jp.InputError, match=r"test_simulate.py, line \d+.*share.*static="):
        jp.simulate(branches, [mean])
    assert jp.simulate(branches, [mean], reps=2, static=["share"]).draws()["se"][0] == pytest.approx(5**-0.5)


@pytest.mark.parametrize(
    ("design", "estimators", "options", "message"),
    [
        ("pesaran-yan", ["fe"], {}, "Did you mean 'pesaran-yang'"),
        ("pesaran-yang", ["tgm"], {}, "Unknown estimator 'tgm'.*tmg"),
        ("pesaran-yang", ["fe:alpha=1"], {}, "Unknown fe option 'alpha'.*time_effects"),
        ("pesaran-yang", ["tmg:alpha=lots"], {}, "alpha must be a positive number"),
        ("pesaran-yang", ["fe", "fe"], {}, "both called 'fe'"),
        ("pesaran-yang", ["fe"], {"grid": {"N": [5]}}, "setting 'N'. Did you mean 'n'"),
        ("pesaran-yang", ["fe"], {"grid": {"n": [2.5]}}, "whole number"),
        ("pesaran-yang", ["fe"], {"grid": {"n": []}}, "non-empty"),
        ("pesaran-yang", ["fe"], {"grid": {"psi": 0.9}}, "at least psi squared"),
        ("pesaran-yang", ["fe"], {"grid": {"x_process": "ar2"}}, "Unknown x_process"),
        ("pesaran-yang", ["tmg"], {"grid": {"T": [9, 2], "regressors": 2}}, "at least 3 periods.*T = 2"),
        ("pesaran-yang", ["fe"], {"grid": {"n": 10**7, "T": 800}}, r"n=10,000,000, T=800.*GB"),
        ("pesaran-yang", ["pseudo-linear"], {}, "takes a PseudoPanel"),
        ("pesaran-yang", ["fe"], {"reps": 0}, "reps must be"),
        ("pesaran-yang", ["fe"], {"seed": -1}, "seed must be"),
        ("pesaran-yang", ["fe"], {"scheduler": 5}, "a Dask address, a Client"),
        ("pesaran-yang", ["fe"], {"scheduler": "process"}, "must be 'processes', or an address"),
        (lambda key: jnp.ones(3), [mean], {}, "must return two things"),
        (lambda key, *, n: (jnp.ones(n), [0.0]), [mean], {}, "needs the setting n"),
        (
            lambda key: (jnp.ones(3) + jnp.ones(4), [0.0]),
            [mean],
            {},
            "design '<lambda>' failed at test_simulate.py",
        ),
        (
            lambda key: (plain_panel(key)[0], {"beta": 1.0}),
            ["fe"],
            {},
            "truth of beta, but the estimators report x1, x2",
        ),
        (lambda key: (plain_panel(key)[0], jnp.ones(3)), ["fe"], {}, "3 true values"),
        (plain_panel, [lambda panel: panel.y.mean()], {}, "Return jp.Estimate"),
        (plain_panel, [lambda panel: jp.Estimate(jnp.ones(3))], {}, "3 coefficients, but the terms are x1, x2"),
        (plain_panel, [lambda panel: jp.Estimate(jnp.ones(2), jnp.ones(2))], {}, r"cov of shape \(2,\).*jnp.diag"),
        (plain_panel, [lambda panel: jp.Estimate(jnp.ones((2, 1)))], {}, "flatten"),
        (plain_panel, [lambda panel: jp.Estimate(jnp.ones(2), stats={"all": panel.y})], {}, "must be one number"),
    ],
)
def test_bad_input_names_the_cause_and_the_cure(design, estimators, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(design, estimators, **options)
