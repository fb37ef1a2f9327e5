"""Clusters, containers and consoles that are not as a laptop's."""

import errno
import os
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor

import dask
import filelock
import pytest
from distributed import Client, LocalCluster

import jaxpanel as jp
from jaxpanel.runtime import limits
from jaxpanel.runtime.workers import cluster
from tests.helpers import close, fit, long_frame, static_arrays
from tests.montecarlo.test_large_runs import study

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("compiled")]

LOCAL = {"threads_per_worker": 1, "processes": True, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, local_directory=folder, **LOCAL) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


def test_a_bootstraps_data_go_to_each_worker_once(client):
    y, x = static_arrays(5000, 5, 1)
    result = fit("y ~ x1", long_frame(y, x))
    sent, submit = [], client.submit

    def weighed(function, *arguments, **options):
        sent.append(sum(len(part) for part in arguments if isinstance(part, bytes)))
        return submit(function, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(client, "submit", weighed)
        found = result.bootstrap(200, chunk_size=10, scheduler=client)
    assert len(sent) > 20 and 2 * y.nbytes < sum(sent) < 3 * y.nbytes
    close(found.cov, result.bootstrap(200).cov)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("jax.__version__ = '0.9.0'", "has jax 0.9.0, where this process has jax 0.1"),
        ("jaxpanel.__version__ = '0.1.0'", "has jaxpanel 0.1.0"),
        ("versions.build = lambda: 'abc'", "has the build abc of jaxpanel"),
    ],
)
def test_other_versions_on_a_worker_are_named(client, change, message):
    prelude = "import importlib, jax, jaxpanel; from jaxpanel.runtime import versions; "
    client.run(exec, prelude + change)
    try:
        with pytest.raises(jp.InputError, match=f"{message}.*Install the same versions"):
            study(scheduler=client)
    finally:
        restore = f"jax.__version__ = jax.version.__version__; jaxpanel.__version__ = {jp.__version__!r}"
        client.run(exec, f"{prelude}{restore}; importlib.reload(versions)")


def test_a_chunk_that_kills_its_workers_is_explained(client):
    def sabotage():
        from jaxpanel.montecarlo.programs.xla_program import Program

        Program.run = lambda *arguments: os._exit(1)

    client.run(sabotage)
    with pytest.raises(BrokenExecutor, match="killed every Dask worker.*more memory"):
        study(scheduler=client)


@pytest.fixture
def empty_cluster(monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "WARN_AFTER", -1)
    monkeypatch.setattr(cluster, "GIVE_UP_AFTER", 0.5)
    with LocalCluster(n_workers=0, local_directory=tmp_path, **LOCAL) as empty:
        yield empty


def test_a_cluster_without_workers_is_explained(empty_cluster):
    with (
        pytest.warns(jp.JaxpanelWarning, match="no workers.*Waiting"),
        pytest.raises(jp.InputError, match="no workers. Start some with `dask worker tcp://127.0.0.1"),
    ):
        study(scheduler=empty_cluster.scheduler_address)


def test_queued_workers_are_waited_for_until_the_scheduler_is_lost(empty_cluster):
    closing = threading.Timer(3.5, empty_cluster.close)
    closing.start()
    with pytest.warns(jp.JaxpanelWarning), pytest.raises(ConnectionError, match="scheduler at .* is gone.*resumes"):
        study(scheduler=empty_cluster.scheduler_address, workers=2)
    closing.join()


GB = 10**9


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, (3, None)),
        ("0::/job/step", {"job/step/memory.max": f"{2 * GB}", "job/memory.max": f"{GB}"}, (64, GB)),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, (64, None)),
        (
            "4:cpu,cpuacct:/docker/a\n3:memory:/docker/a",
            {
                "cpu,cpuacct/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": f"{GB}",
            },
            (1, GB),
        ),
        (
            "4:cpu:/\n3:memory:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000", "memory/memory.limit_in_bytes": "9" * 18},
            (64, None),
        ),
    ],
)
def test_a_containers_quotas_are_respected(monkeypatch, tmp_path, membership, files, expected):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_MOUNT", tmp_path)
    monkeypatch.setattr(limits.loky, "cpu_count", lambda: 64)
    assert (limits.cores(), limits.memory_bytes()) == (expected[0], expected[1] or limits.psutil.virtual_memory().total)


def test_the_cores_follow_the_affinity_and_lokys_variable(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
        assert limits.cores() == 1
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert limits.cores() == 1


@pytest.mark.parametrize("refusal", [NotImplementedError(), OSError(errno.ENOLCK, "No locks available")])
def test_a_file_system_without_locks_gets_a_warning(monkeypatch, tmp_path, refusal):
    def refuse(*arguments, **options):
        raise refusal

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(jp.JaxpanelWarning, match="lock"):
        study(tmp_path)
    assert len(jp.load(tmp_path).draws()) == 1200


@pytest.mark.parametrize(
    "arguments", [["--help"], ["fit", "firms.csv", "y ~ größe", "--unit", "i", "--time", "t"], ["list"]]
)
def test_a_console_without_unicode_gets_no_traceback(tmp_path, arguments):
    rows = "".join(f"{i},{t},{(i + 2 * t) % 5},{(i * t) % 7}\n" for i in range(9) for t in range(4))
    (tmp_path / "firms.csv").write_text("i,t,y,größe\n" + rows, "utf-8")
    command, environment = [sys.executable, "-m", "jaxpanel", *arguments], os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, capture_output=True, cwd=tmp_path, env=environment)
    assert done.returncode == 0 and b"Traceback" not in done.stderr and len(done.stdout) > 200
