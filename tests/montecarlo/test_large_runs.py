"""Folders, crashes, clusters and devices."""

import errno
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time

import filelock
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import jaxpanel as jp
from jaxpanel.montecarlo.store import folder as folders
from tests.helpers import close, on_a_cpu, run_python

pytestmark = pytest.mark.usefixtures("compiled")


def design(key, *, n: int = 10, mu: float = 0.0, label: str = "a"):
    return mu + jp.random.normal(key, (n,)), {"mu": mu}


def mean(sample):
    return jp.Estimate(sample.mean(), sample.var() / len(sample), stats={"first": sample[0]})


def sign_test(sample):
    return jp.Test((sample > 0).sum(), jnp.abs(sample[0]) % 1)


def study(out=None, estimators=(mean, sign_test), grid=None, reps=300, **options):
    return jp.simulate(
        design, list(estimators), grid or {"mu": [0, 1]}, reps, out=out, **{"chunk_size": 100, **options}
    )


def files(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.parquet")}


def test_a_folder_opens_in_jaxpanel_and_in_pandas(tmp_path):
    expected = study()
    for opened in (study(tmp_path), jp.load(tmp_path)):
        pd.testing.assert_frame_equal(opened.draws(), expected.draws(), check_exact=True)
        pd.testing.assert_frame_equal(opened.summary(), expected.summary())
    keys = ["mu", "estimator", "rep"]
    plain = pd.read_parquet(tmp_path).astype({"estimator": str}).sort_values(keys)
    assert set(plain["label"]) == {"a"}
    np.testing.assert_array_equal(plain["estimate"], expected.draws().sort_values(keys)["estimate"])
    manifest = json.loads((tmp_path / "_manifest.json").read_text())
    assert (manifest["format_version"], manifest["seed"]) == (2, 0) and "jax" in manifest["versions"][0]


def test_a_folders_name_may_hold_a_colon(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study("run-09:30")
    assert len(jp.load("run-09:30").draws()) == 1200


def test_more_replications_and_cells_compute_only_what_is_new(tmp_path):
    study(tmp_path)
    before = files(tmp_path)
    assert len(study(tmp_path, reps=150).draws()) == 600 and files(tmp_path) == before
    grid = {"mu": [1, 0], "n": [10, 4]}
    grown = study(tmp_path, (sign_test, mean), grid, 500)
    assert before.items() <= files(tmp_path).items() and len(files(tmp_path)) == 20
    keys = ["n", "mu", "estimator", "rep"]
    pd.testing.assert_frame_equal(
        *(s.draws().sort_values(keys, ignore_index=True) for s in (grown, study(grid=grid, reps=500))), check_like=True
    )
    assert len(jp.load(tmp_path).draws()) == 4000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"sampler": "jax"}, "its sampler is fast, not jax"),
        ({"dtype": "float32"}, "its dtype is float64"),
        ({"estimators": [mean]}, "its estimators are mean, sign_test, not mean"),
    ],
)
def test_other_settings_are_refused_by_name(tmp_path, options, message):
    study(tmp_path)
    before = files(tmp_path)
    with pytest.raises(jp.InputError, match=message):
        study(tmp_path, **options)
    assert files(tmp_path) == before


def test_changed_code_is_refused(tmp_path):
    source, out = tmp_path / "mine.py", tmp_path / "out"
    text = (
        "import jaxpanel as jp\ndef helper(v):\n    return v.mean()\ndef mine(v):\n    return jp.Estimate(helper(v))\n"
    )
    source.write_text(text)
    study(out, [f"{source}:mine"])
    source.write_text("# a comment elsewhere changes nothing\n" + text)
    study(out, [f"{source}:mine"])
    source.write_text(text.replace("v.mean()", "v.max()"))
    with pytest.raises(jp.InputError, match="estimator 'mine' have changed"):
        study(out, [f"{source}:mine"])


def test_another_stream_opens_but_does_not_resume_and_a_newer_format_is_refused(tmp_path):
    study(tmp_path)
    path = tmp_path / "_manifest.json"
    manifest = json.loads(path.read_text())
    path.write_text(json.dumps(manifest | {"stream_version": 0}))
    assert len(jp.load(tmp_path).draws()) == 1200
    with pytest.raises(jp.InputError, match="version of the random stream is 0"):
        study(tmp_path)
    path.write_text(json.dumps(manifest | {"format_version": 3}))
    with pytest.raises(jp.InputError, match="Upgrade jaxpanel"):
        jp.load(tmp_path)


def test_a_busy_folder_and_a_strangers_folder_are_refused(tmp_path):
    with filelock.FileLock(tmp_path / "_lock"), pytest.raises(jp.InputError, match="Another run is writing"):
        study(tmp_path)
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(jp.InputError, match="holds other files"):
        study(tmp_path)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:1500] + bytes(64) + b[1564:]]
)
def test_a_damaged_chunk_is_computed_again(tmp_path, damage):
    expected = study(tmp_path).draws()
    victim = sorted(tmp_path.glob("*.parquet"))[1]
    victim.write_bytes(damage(victim.read_bytes()))
    with pytest.warns(jp.JaxpanelWarning, match="1 damaged chunk"):
        pd.testing.assert_frame_equal(study(tmp_path).draws(), expected, check_exact=True)
    assert len(pd.read_parquet(tmp_path)) == len(expected)


def test_a_full_disk_loses_no_finished_chunk(tmp_path, monkeypatch):
    write = folders.write_chunk

    def until_full(path, *arguments):
        if len(files(tmp_path)) == 3:
            path.write_bytes(b"PAR1")
            raise OSError(errno.ENOSPC, "full")
        write(path, *arguments)

    monkeypatch.setattr(folders, "write_chunk", until_full)
    with pytest.raises(OSError, match=r"No space left.*finished chunks are safe"):
        study(tmp_path)
    with pytest.warns(jp.JaxpanelWarning, match="lacks 300 replications"):
        assert len(jp.load(tmp_path).draws()) == 600
    monkeypatch.setattr(folders, "write_chunk", write)
    pd.testing.assert_frame_equal(study(tmp_path).draws(), study().draws(), check_exact=True)


# A test run in the background passes on an order to ignore Ctrl-C.
COMMAND_LINE = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import jaxpanel.cli as c; c.main()"
)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.long
@on_a_cpu
def test_kills_and_ctrl_c_then_resume_give_the_uninterrupted_result(tmp_path):
    out, pauses = tmp_path / "out", random.Random(0)
    arguments = [
        "simulate",
        "pesaran-yang",
        "--set",
        "n=20000",
        "--estimators",
        "fe",
        "--reps",
        "20000",
        "--workers",
        "1",
        "--out",
        out,
    ]
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        before = files(out)
        process = subprocess.Popen(
            [sys.executable, "-c", COMMAND_LINE, *map(str, arguments)],
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"JAXPANEL_CACHE_DIR": str(tmp_path / "cache")},
        )
        wait_for(lambda: len(files(out)) > len(before) or process.poll() is not None)  # noqa: B023
        time.sleep(pauses.uniform(0, 0.2))
        process.send_signal(stop)
        message = process.communicate()[1]
        assert before.items() < files(out).items()
        if stop == signal.SIGINT:
            assert process.returncode == 130 and "same command to resume" in message and "Traceback" not in message
        else:
            assert process.returncode == -signal.SIGKILL
    resumed, whole = (
        jp.simulate("pesaran-yang", ["fe"], {"n": 20000}, 20000, out=folder).draws() for folder in (out, None)
    )
    pd.testing.assert_frame_equal(resumed, whole, check_exact=True)


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_results_and_survives_a_killed_worker(tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options, local_directory=tmp_path / "dask") as cluster, Client(cluster) as client:
        pd.testing.assert_frame_equal(
            study(scheduler=cluster.scheduler_address).draws(), study().draws(), check_exact=True
        )
        victim, out, seen = next(iter(client.run(os.getpid).values())), tmp_path / "out", []

        def kill_midway():
            wait_for(lambda: files(out))
            os.kill(victim, signal.SIGKILL)
            seen.append(len(files(out)))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        result = study(out, grid={"n": 20000}, reps=6000, scheduler=client)
        killer.join()
    assert seen[0] < len(files(out))
    pd.testing.assert_frame_equal(result.draws(), study(grid={"n": 20000}, reps=6000).draws(), check_exact=True)


@pytest.mark.long
@on_a_cpu
def test_several_devices_and_worker_processes_give_the_same_results():
    code = """
import json, jaxpanel as jp
from jaxpanel.runtime.backends.xla import pipeline
study = jp.simulate("pesaran-yang", ["tmg"], {"n": 300}, 3000, chunk_size=50)
print(json.dumps([len(pipeline.compile_seconds), study.draws()["estimate"].tolist()]))
"""
    compilations, estimates = json.loads(run_python(code, JAX_NUM_CPU_DEVICES="3"))
    assert compilations == 3
    for options in ({}, {"scheduler": "processes", "workers": 2}):
        close(jp.simulate("pesaran-yang", ["tmg"], {"n": 300}, 3000, **options).draws()["estimate"], estimates, 1e-10)
