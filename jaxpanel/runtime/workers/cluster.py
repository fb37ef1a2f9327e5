"""Workers on a Dask cluster, and what to say when it fails."""

import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any

import jax
import jaxlib

import jaxpanel
from jaxpanel.errors import InputError, warn
from jaxpanel.runtime import versions
from jaxpanel.runtime.watch import Watch
from jaxpanel.runtime.workers import worker
from jaxpanel.runtime.workers.remote import Remote

# Seconds without any worker, until a warning and until an error.
WARN_AFTER = 5
GIVE_UP_AFTER = 30
_MISMATCH = "A Dask worker has "
_RESUME = "With out= (--out), the same call resumes."


class Cluster(Remote):
    """`patient` says that workers are on their way, as from a queue, and are to be waited for."""

    def __init__(self, client: Any, patient: bool) -> None:
        super().__init__(client.get_executor(pure=False))
        self.client = client
        self.address = getattr(client.scheduler, "address", "its address")
        self._patient = patient
        self._warned = False
        self._alone_since: float | None = None
        self._call = _checked_call()

    def threads(self) -> int:
        if self.client.status != "running":
            raise self._lost()
        try:
            return sum(self.client.nthreads().values())
        except (OSError, RuntimeError, CancelledError) as error:
            raise self._lost() from error

    def send(self, job: bytes) -> Any:
        # As a task's result, Dask copies it to each worker once, and can make it again if a worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(bytes, job, pure=False)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        if self.client.status != "running":
            raise self._lost()
        return self.executor.submit(self._call, pickle.dumps(function), *arguments)

    def stop(self, tasks: "Mapping[Future[Any], Watch]", seconds: float) -> None:
        by_name = {watch.name: watch for watch in tasks.values()}
        if not by_name or self.client.status != "running":
            return
        # The error that is being handled may be that the cluster is gone.
        with suppress(OSError, RuntimeError, CancelledError):
            answers = self.client.run(worker.stop, list(by_name), seconds, on_error="ignore")
            for name, running in (item for answer in answers.values() for item in answer.items()):
                if running is not None:
                    by_name[name].note(running.cell, running.start, running.stop, running.since)

    def check(self) -> None:
        if self.threads():
            self._alone_since = None
            return
        self._alone_since = self._alone_since or time.monotonic()
        waited = time.monotonic() - self._alone_since
        problem = f"The Dask scheduler at {self.address} has no workers. Start some with `dask worker {self.address}`."
        if waited > GIVE_UP_AFTER and not self._expects_workers():
            raise InputError(f"{problem} To wait for ones that are queued, give their number as workers= (--workers).")
        if waited > WARN_AFTER and not self._warned:
            self._warned = True
            warn(f"{problem} Waiting for them.")

    @contextmanager
    def explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            raise BrokenExecutor(
                "One chunk killed every Dask worker that tried it, most often for lack of memory; their logs say why. "
                f"Give each worker more memory or fewer threads, or use smaller cells. {_RESUME}"
            ) from error
        except CancelledError as error:
            raise self._lost() from error
        except ImportError as error:
            if not str(error).startswith(_MISMATCH):
                raise
            raise InputError(str(error)) from None

    def _expects_workers(self) -> bool:
        manager = getattr(self.client, "cluster", None)
        return self._patient or bool(getattr(manager, "plan", None) or getattr(manager, "_adaptive", None))

    def _lost(self) -> ConnectionError:
        return ConnectionError(
            f"The Dask scheduler at {self.address} is gone, or has dropped this study's tasks. Start it again, and "
            f"connect anew. {_RESUME}"
        )


def _checked_call() -> Callable[..., Any]:
    """A function that is pickled whole, so that even a worker without jaxpanel can say what it lacks."""
    wanted = {package.__name__: package.__version__ for package in (jaxpanel, jax, jaxlib)}
    build = versions.build()

    def jaxpanel_chunk(function: bytes, *arguments: Any) -> Any:
        import importlib.util

        def refuse(theirs: str, ours: str) -> ImportError:
            return ImportError(
                f"{_MISMATCH}{theirs}, where this process has {ours}. Install the same versions everywhere, and "
                "restart the workers."
            )

        for name, version in wanted.items():
            if importlib.util.find_spec(name) is None:
                raise refuse(f"no {name}", f"{name} {version}")
            installed = importlib.import_module(name).__version__
            if installed != version:
                raise refuse(f"{name} {installed}", f"{name} {version}")
        installed_build = importlib.import_module("jaxpanel.runtime.versions").build()
        if installed_build != build:
            raise refuse(f"the build {installed_build} of jaxpanel", build)
        return pickle.loads(function)(*arguments)

    return jaxpanel_chunk


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A cluster needs Dask. In the project\'s folder, run: pip install ".[cluster]"') from None
    try:
        return Client(address, set_as_default=False, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give its tcp:// address."
        ) from error
