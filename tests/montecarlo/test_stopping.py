"""A study always stops, and says what it was doing."""

import json
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpanel as jp
from jaxpanel.core.traces.walking import equations
from jaxpanel.montecarlo import runner
from jaxpanel.montecarlo.programs.xla_program import Program
from jaxpanel.runtime.backends.xla.lapack import is_stacked_call, one_matrix_at_a_time
from tests.helpers import on_a_cpu, run_python

pytestmark = pytest.mark.usefixtures("compiled")

INTERRUPTED = """
import json, os, signal, threading, time
import jax, jax.numpy as jnp, psutil, jaxpanel as jp
from distributed import Client, LocalCluster
from jaxpanel.runtime.workers import executors

signal.signal(signal.SIGINT, signal.default_int_handler)
executors._SECONDS_TO_STOP = 0.5

def design(key, *, n: int = 2000):
    return jp.random.uniform(key, (n,)), {"b": 0.0}

def compiled(u):
    return jp.Estimate(jax.lax.while_loop(lambda b: abs(b) > 1e-8, lambda b: b * jnp.where(u[0] < 0.1, -1, 0.5), 1.0))

def plain(u):
    while u[0] < 0.1:
        pass
    return jp.Estimate(0.0)

def load():
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    before = sum(process.cpu_times().user for process in processes)
    time.sleep(0.4)
    return (sum(process.cpu_times().user for process in processes) - before) / 0.4

def interrupted(run):
    timer = threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        run()
    except KeyboardInterrupt as interrupt:
        timer.join()
        time.sleep(0.2)
        return str(interrupt), load()

def stuck_study(estimator, **options):
    # The first replication ends, which compiles the program and starts the workers.
    jp.simulate(design, [estimator], reps=1, workers=1, **options)
    return interrupted(lambda: jp.simulate(design, [estimator], reps=200, workers=1, **options))

def stuck_fit():
    def estimator(panel):
        return compiled(panel.y[:1, 0] - 1e9 * (panel.y[0, 0] < 0))
    frame = jp.example("grunfeld")
    fit = lambda formula: jp.fit(formula, frame, unit="firm", time="year", estimator=estimator)
    fit("inv ~ value")
    return interrupted(lambda: fit("I(-inv) ~ value"))

if __name__ == "__main__":
    draws = jp.simulate(design, {"u": lambda u: jp.Estimate(u[0])}, reps=200).draws()
    found = {"threads": stuck_study(compiled), "host": stuck_study(jp.host(plain)), "fit": stuck_fit()}
    found["side by side"] = stuck_study(compiled, grid={"n": 1})
    found["NumPy"] = stuck_study(compiled, backend="numpy", chunk_size=8)
    with LocalCluster(1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        with Client(cluster) as client:
            found["cluster"] = stuck_study(compiled, scheduler=client)
            found["host on a cluster"] = stuck_study(jp.host(plain), scheduler=client)
    print(json.dumps([draws.query("estimate < 0.1")["rep"].tolist(), found]))
"""


@pytest.mark.long
@on_a_cpu
def test_ctrl_c_ends_a_replication_that_never_would_and_names_it():
    stuck, found = json.loads(run_python(INTERRUPTED))
    for where, (message, load) in found.items():
        assert load < 0.35, where
        named = re.match(r"Running were: replications? (\d+)(?: to (\d+))? \(.*\) for", message)
        if where != "fit":
            low, high = int(named[1]), int(named[2] or named[1])
            assert high - low < 8 and any(low <= rep <= high for rep in stuck), (where, message)


def try_in_child(errors):
    for work in (
        lambda: jp.simulate("pesaran-yang", ["fe"], reps=2),
        lambda: jp.fit("inv ~ value", jp.example("grunfeld"), unit="firm", time="year"),
    ):
        try:
            work()
        except jp.InputError as error:
            errors.put(str(error))


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux forks by default.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_and_a_pool_that_forks_are_told_what_to_use():
    jax.devices()
    context = multiprocessing.get_context("fork")
    errors = context.Queue()
    child = context.Process(target=try_in_child, args=(errors,), daemon=True)
    child.start()
    assert ["spawn" in errors.get(timeout=60) for _ in range(2)] == [True, True]
    with ProcessPoolExecutor(1, context) as pool, pytest.raises(jp.InputError, match="forked.*spawn"):
        jp.simulate("pesaran-yang", ["fe"], reps=2, scheduler=pool)


def solved(matrices):
    return jax.grad(lambda a: jnp.linalg.solve(a, a[..., :1] ** 2).sum() + jnp.linalg.eigvalsh(a).max())(matrices)


def test_lapack_gets_one_matrix_at_a_time_at_any_depth(x64):
    matrices = np.random.default_rng(0).normal(size=(2, 3, 4, 4))
    closed = jax.make_jaxpr(solved)(matrices)
    unstacked = one_matrix_at_a_time(closed)
    assert any(map(is_stacked_call, equations(closed.jaxpr)))
    assert not any(map(is_stacked_call, equations(unstacked.jaxpr)))
    np.testing.assert_allclose(*(jax.jit(jax.extend.core.jaxpr_as_fun(own))(matrices) for own in (closed, unstacked)))


@on_a_cpu
@pytest.mark.filterwarnings("ignore:This study solves")
def test_fits_and_foreign_workers_never_call_lapack_on_a_stack(monkeypatch):
    programs = []
    compile_now = jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda self, *rest: programs.append(self.as_text()) or compile_now(self, *rest)
    )

    def estimator(panel):
        return jp.Estimate(jnp.linalg.eigvalsh(panel.y[:, :2, None] * panel.y[:, None, :2]).mean())

    jp.fit("inv ~ value", jp.example("grunfeld"), unit="firm", time="year", estimator=estimator)
    with ThreadPoolExecutor(1) as pool:
        jp.simulate("pesaran-yang", [estimator], {"n": 10}, reps=2, scheduler=pool)
    calls = [line for text in programs for line in text.splitlines() if "@lapack_" in line]
    assert len(calls) == 2 and all("(tensor<2x2xf64>)" in line for line in calls)


def test_one_slow_replication_does_not_cut_the_rest_into_tiny_chunks(monkeypatch):
    sizes = []
    run = Program.run

    def slow_at_first(self, device, seed, values, start, stop, *rest):
        sizes.append(stop - start)
        return run(self, device, seed, values, start, 1 if start == 0 else stop, *rest)

    monkeypatch.setattr(runner.Program, "run", slow_at_first)
    study = jp.simulate(lambda key: (jp.random.normal(key), {"m": 0.0}), [lambda x: jp.Estimate(x)], {}, 600, workers=1)
    assert len(study.draws()) == 600 and len(sizes) <= 6
