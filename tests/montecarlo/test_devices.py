"""A GPU's sizing, forced on CPU devices: batches, shrinking, and a device for each worker."""

import functools
import json
import threading
import time

import jax
import pandas as pd
import pytest

import jaxpanel as jp
from jaxpanel.montecarlo.programs import xla_program as program
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.runtime.backends import sizing
from jaxpanel.runtime.backends.xla import pipeline
from tests.helpers import close, on_a_cpu, run_python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("compiled")]


def as_a_card(patch, memory=16 * 10**9):
    """Size work as for a GPU, and return a list that gets the replications of every launch on a device."""
    launches, compile_tuned = [], pipeline.compile_tuned

    class Watched:
        def __init__(self, *arguments):
            self.compiled = compile_tuned(*arguments)
            self.memory_analysis = self.compiled.memory_analysis

        def __call__(self, seed, first, *others):
            results = self.compiled(seed, first, *others)
            launches.append((results.device.id, int(first), len(results)))
            return results

    patch.setattr(sizing, "hardware_of", lambda device: sizing.Hardware("cpu", memory, is_accelerator=True))
    patch.setattr(pipeline, "compile_tuned", Watched)
    patch.setattr(program, "_executables", functools.cache(lambda program_key: {}))
    return launches


def estimates(reps, **options):
    return jp.simulate("pesaran-yang", ["fe", "tmg"], {"n": 200}, reps, **options).draws()["estimate"].tolist()


def on_four_cards():
    with pytest.MonkeyPatch.context() as patch:
        launches, together = as_a_card(patch), threading.Barrier(4, timeout=100)
        watched = pipeline.compile_tuned
        # No device's compilation can end until all four have begun.
        patch.setattr(pipeline, "compile_tuned", lambda *given: (together.wait(), watched(*given))[1])
        print(json.dumps([estimates(1000), launches]))


@on_a_cpu
def test_four_cards_compile_at_once_and_compute_each_replication_once():
    code = "from tests.montecarlo.test_devices import on_four_cards; on_four_cards()"
    found, launches = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="4"))
    computed = sorted(rep for _, first, count in launches for rep in range(first, first + count))
    assert computed == list(range(len(computed))) and 0 <= len(computed) - 1000 < launches[0][2] <= 250
    assert {device for device, _, _ in launches} == {0, 1, 2, 3}
    close(found, estimates(1000), 1e-10)


def test_a_resumed_run_starts_where_the_last_ended(monkeypatch, tmp_path):
    launches = as_a_card(monkeypatch)
    estimates(70, out=tmp_path)
    launches.clear()
    resumed = estimates(198, out=tmp_path)
    assert launches == [(0, 70, 128)]
    # On a real card, batches of other sizes round otherwise.
    close(resumed, estimates(198), 1e-12)


def test_a_batch_shrinks_to_the_memory_of_its_compiled_program(monkeypatch):
    study = "hayakawa-qi-breitung", ["arellano-bond:steps=2"], {"n": 200, "T": 14}, 32
    expected = jp.simulate(*study).draws()
    launches = as_a_card(monkeypatch, 8 * 10**6)
    monkeypatch.setattr(sizing, "_LARGEST_COPIES", 0)  # so that the first guess is far too large
    monkeypatch.setattr(sizing, "_DATA_COPIES", 1)
    before = len(pipeline.compile_seconds)
    pd.testing.assert_frame_equal(jp.simulate(*study).draws(), expected, rtol=1e-7)
    assert len(pipeline.compile_seconds) > before + 1
    assert len(launches) > 1 and sum(count for _, _, count in launches) == 32


def run_out_of_memory(monkeypatch, past):
    launches, watched = as_a_card(monkeypatch), pipeline.compile_tuned
    launch = watched.__call__

    def failing(self, *arguments):
        if self.compiled.out_info.shape[0] > past:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 3GiB.")
        return launch(self, *arguments)

    monkeypatch.setattr(watched, "__call__", failing)
    return launches


def test_a_batch_shrinks_when_the_device_runs_out_of_memory(monkeypatch):
    expected = estimates(64)
    launches = run_out_of_memory(monkeypatch, past=20)
    close(estimates(64), expected, 1e-10)
    assert sorted(launches) == [(0, first, 16) for first in range(0, 64, 16)]


def test_only_one_replication_that_does_not_fit_is_refused(monkeypatch):
    run_out_of_memory(monkeypatch, past=0)
    with pytest.raises(jp.InputError, match=r"One replication of the cell with n=200.* ran out of memory"):
        estimates(2)


def test_the_device_runs_on_while_a_chunk_is_stored(monkeypatch):
    launches, add, seen = as_a_card(monkeypatch), Store.add, []

    def slowly(*arguments):
        deadline = time.monotonic() + 20
        while len(launches) < 4 and time.monotonic() < deadline:
            time.sleep(0.01)
        seen.append(len(launches))
        add(*arguments)

    monkeypatch.setattr(Store, "add", slowly)
    estimates(512, chunk_size=64)
    assert seen[0] >= 4


def test_each_worker_process_takes_its_own_device(tmp_path):
    code = """
import subprocess, sys
claim = "from jaxpanel.runtime.workers import worker; print(worker.own_device().id, flush=True); input()"
start = lambda: subprocess.Popen([sys.executable, "-c", claim], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
workers = [start() for _ in range(3)]
taken = [int(worker.stdout.readline()) for worker in workers]
workers[1].kill(), workers[1].wait()
workers[1] = start()
print([taken, int(workers[1].stdout.readline())])
for worker in workers:
    worker.communicate(b"\\n")
"""
    taken, replacement = json.loads(
        run_python(code, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="3", TMPDIR=str(tmp_path))
    )
    assert sorted(taken) == [0, 1, 2] and replacement == taken[1]
