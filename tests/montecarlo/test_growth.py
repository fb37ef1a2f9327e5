"""Studies that gain estimators, cells and seeds; and chunks that follow the clock."""

import signal
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.montecarlo import runner
from jaxpanel.runtime import limits
from tests.helpers import close, on_a_cpu


def design(key, *, n: int = 10, shift: float = 0.0):
    return shift + jp.random.normal(key, (n,)), {"mean": shift}


def average(values):
    return jp.Estimate(values.mean(), values.var(ddof=1) / len(values))


def extremes(values, *, key):
    noisy = jp.Estimate(values.max() + jp.random.uniform(key), stats={"least": values.min()})
    return {"noisy": noisy, "test": jp.Test(values[0], jnp.exp(-(values[0] ** 2)))}


def same(a, b):
    pd.testing.assert_frame_equal(a.draws(), b.draws(), rtol=1e-6)
    pd.testing.assert_frame_equal(a.summary(), b.summary(), rtol=1e-5)


def rows_in(folder):
    return pd.read_parquet(folder).groupby("estimator", observed=True).size().to_dict()


def test_a_study_that_grew_equals_the_one_that_was_run_whole(tmp_path):
    def run(estimators, shifts, reps, out=tmp_path):
        return jp.simulate(design, estimators, {"shift": shifts}, reps, out=out)

    run([average], [0, 1], 40)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.parquet")}
    run([extremes, average], [0, 1], 40)
    assert rows_in(tmp_path) == {"average": 80, "extremes: noisy": 80, "extremes: test": 80}
    grown, whole = run([extremes, average], [0, 1, 2], 70), run([extremes, average], [0, 1, 2], 70, None)
    same(grown, whole)
    assert set(rows_in(tmp_path).values()) == {210} and {"least", "p_value"} <= set(pd.read_parquet(tmp_path))
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in before.items())
    order = {"estimators": ["extremes", "average"]}
    pd.testing.assert_frame_equal(jp.load(tmp_path).summary(**order), whole.summary(), rtol=1e-5)
    with pytest.raises(jp.InputError, match="keep extremes in the list"):
        run([average], [0, 1, 2], 70)


def test_a_new_estimator_may_be_left_out_again_but_does_not_hide_an_edit(tmp_path):
    def first(values):
        return jp.Estimate(values[0])

    def edited(key, *, n: int = 10, shift: float = 0.0):
        return shift + 2 * jp.random.normal(key, (n,)), {"mean": shift}

    alone = jp.simulate(design, [average], reps=8, out=tmp_path)
    with pytest.raises(jp.InputError, match="another study"):
        jp.simulate(edited, [average, first], reps=8, out=tmp_path)
    jp.simulate(design, [average, first], reps=8, out=tmp_path)
    with pytest.raises(jp.InputError, match="'first' have changed"):
        jp.simulate(design, {"average": average, "first": average}, reps=8, out=tmp_path)
    jp.simulate(design, [average, first], {"shift": 1}, reps=8, out=tmp_path)
    same(jp.simulate(design, [average], reps=8, out=tmp_path), alone)


def test_a_label_keeps_its_meaning_in_cells_and_parts_that_a_run_leaves_out(tmp_path):
    def first(values):
        return jp.Estimate(values[0])

    def run(estimators, shift):
        return jp.simulate(design, estimators, {"shift": shift}, 8, out=tmp_path)

    run({"A": average, "B": first}, 0)
    run({"A": average, "B": first, "C": first}, 0)
    with pytest.raises(jp.InputError, match="'A' have changed"):
        run({"A": first, "C": first}, 1)
    with pytest.raises(jp.InputError, match="'A' could not be told from those of 'A: x'"):
        run({"A: x": first, "C": first}, 1)
    run({"A": average, "C": first}, 1)
    assert rows_in(tmp_path) == {"A": 16, "B": 8, "C": 16}


def test_a_folder_does_not_grow_while_none_of_its_cells_can_be_checked(tmp_path):
    def shaped(key, *, shape):
        return shape(jp.random.normal(key, (4,))), {"mean": 0.0}

    jp.simulate(shaped, [average], {"shape": [jnp.sin]}, 2, out=tmp_path)
    with pytest.raises(jp.InputError, match=r"Keep one of them in the grid, such as \(shape=sin\)"):
        jp.simulate(shaped, [average], {"shape": [jnp.cos]}, 2, out=tmp_path)


def test_combining_cells_and_estimators(tmp_path):
    def run(estimators, shifts, **options):
        return jp.simulate(design, estimators, {"shift": shifts}, 40, **options)

    run([extremes], [0], out=tmp_path)
    parts = [run([average], [0, 1]), jp.load(tmp_path), run([average, extremes], [1])]
    same(jp.combine([jp.combine(parts[:2]), parts[2]]), run([average, extremes], [0, 1]))
    sizes = jp.combine([jp.simulate(design, [average], {"n": n}, 40) for n in (10, 12)])
    assert list(sizes.draws()["n"].unique()) == [10, 12]


def test_combining_seeds_pools_the_replications():
    first, second = (jp.simulate(design, [average], reps=reps, seed=reps) for reps in (40, 30))
    both = jp.combine([first, second])
    assert list(both.draws()["rep"]) == list(range(70))
    close(both.draws()["estimate"], np.r_[first.draws()["estimate"], second.draws()["estimate"]])
    close(both.data(45)[0], second.data(5)[0])


def test_what_does_not_belong_together_is_refused():
    def wider(key, *, n: int = 10, shift: float = 0.0):
        return shift + 2 * jp.random.normal(key, (n,)), {"mean": shift}

    wider.__name__, first = "design", jp.simulate(design, [average], reps=40)
    for other, message in (
        (first, "another seed"),
        (jp.simulate(design, [average], reps=40, dtype="float32"), "dtype differs"),
        (jp.simulate(wider, [average], {"n": 12}, 40), "designs' code"),
        (jp.simulate(design, {"average": lambda v: jp.Estimate(v[0], 1.0)}, reps=40, seed=1), "another estimator"),
    ):
        with pytest.raises(jp.InputError, match=message):
            jp.combine([first, other])


def test_combining_computes_plain_python_again():
    def run(added, seed):
        return jp.simulate(design, {"e": jp.host(lambda x: jp.Estimate(x.mean() + added))}, None, 4, seed, workers=1)

    first = run(0, seed=0)
    assert len(jp.combine([first, run(0, seed=1)]).draws()) == 8
    with pytest.raises(jp.InputError, match="in each: the estimator 'e'. Give different"):
        jp.combine([first, run(1, seed=1)])


def test_combining_is_not_misled_by_a_value_that_changed_between_the_studies():
    added = [0.0]
    estimators = {"e": lambda values: jp.Estimate(values[0] + added[0])}
    before = jp.simulate(design, estimators, {"n": 2}, 4)
    added[0] = 1.0
    with pytest.raises(jp.InputError, match="the estimator 'e'"):
        jp.combine([before, jp.simulate(design, estimators, {"n": 3}, 4)])


def test_folders_that_share_no_cell_combine_once_something_links_them(tmp_path):
    def run(n):
        return jp.simulate(design, [average], {"n": n}, 40, out=tmp_path / str(n))

    run(10)
    run(12)
    with pytest.raises(jp.InputError, match="with out= its folder"):
        jp.combine([jp.load(tmp_path / "10"), jp.load(tmp_path / "12")])
    assert len(jp.combine([jp.load(tmp_path / "10"), run(12)]).draws()) == 80
    jp.simulate(design, [average], {"n": [10, 12]}, 40, seed=1, out=tmp_path / "both")
    assert len(jp.combine([jp.load(tmp_path / name) for name in ("10", "12", "both")]).draws()) == 160


def test_folders_of_built_ins_combine_by_their_calls(tmp_path):
    def stored(estimator, n):
        jp.simulate("pesaran-yang", {"e": estimator}, {"n": n, "T": 2}, 2, out=tmp_path / str(n))
        return jp.load(tmp_path / str(n))

    first = stored("fe", 10)
    assert len(jp.combine([first, stored("fe", 11)]).draws()) == 4
    with pytest.raises(jp.InputError, match="the estimator 'e'"):
        jp.combine([first, stored("fe:vcov=classical", 12)])


@on_a_cpu
def test_chunks_that_run_out_of_time_lose_and_repeat_nothing(monkeypatch, tmp_path):
    expected = jp.simulate(design, [average], {"shift": [0, 1]}, 2500)
    monkeypatch.setattr(runner, "SECONDS_PER_CHUNK", 0.0)
    same(jp.simulate(design, [average], {"shift": [0, 1]}, 2500, workers=1, out=tmp_path), expected)
    assert len(list(tmp_path.glob("*.parquet"))) > 4 and rows_in(tmp_path) == {"average": 5000}


def test_results_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 8 * 10**9)
    with pytest.raises(jp.InputError, match=r"would take 64.0 GB.*out="):
        jp.simulate(design, [average], {"shift": [0, 1]}, 10**9)


@pytest.mark.long
@on_a_cpu
def test_ctrl_c_stops_a_slow_study_and_keeps_its_work(tmp_path):
    script = """
import signal, jax, jax.numpy as jnp, jaxpanel as jp
signal.signal(signal.SIGINT, signal.default_int_handler)
slow = lambda x: jp.Estimate(jax.lax.fori_loop(0, 9000, lambda _, s: jnp.cos(x + s).mean(), 0.0))
jp.simulate(lambda key: (jp.random.normal(key, (1000,)), {"b": 0.0}), [slow], reps=10**6, workers=1, out="study")
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not list(tmp_path.glob("study/*.parquet")) and process.poll() is None:
                time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            assert "finished chunks are saved" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert 0 < len(pd.read_parquet(tmp_path / "study")) < 2000
