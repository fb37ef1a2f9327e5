"""Where chunks run: threads over the local devices, worker processes, or a Dask cluster."""

import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np

from jaxpanel.errors import InputError, check_count
from jaxpanel.montecarlo import sizing
from jaxpanel.montecarlo.program import Program, Recipe, program_for

_thread = threading.local()
_turns = itertools.count()


def _device() -> Any:
    """The calling thread's device; threads take the local ones in turn."""
    if not hasattr(_thread, "device"):
        devices = jax.local_devices()
        _thread.device = devices[next(_turns) % len(devices)]
    return _thread.device


def _run_here(program: Program, *chunk: Any) -> np.ndarray:
    seed, values, start, stop = chunk
    return program.run(seed, values, start, stop, _device())


def _run_elsewhere(recipe: Recipe, *chunk: Any) -> np.ndarray:
    return _run_here(program_for(recipe), *chunk)


class Workers:
    """Sends chunks to `remote` if there is one, else to threads, or to processes where threads are unsafe."""

    def __init__(self, count: int, remote: Executor | None, stack: ExitStack) -> None:
        self.count, self.remote = count, remote
        self._threads = stack.enter_context(ThreadPoolExecutor(count, "jaxpanel"))

    def prepare(self, program: Program) -> None:
        """Start compiling a program that will be needed soon. An error surfaces when a chunk needs it."""
        if self._executor_for(program) is self._threads:
            self._threads.submit(lambda: program.compile(_device()))

    def submit(self, program: Program, *chunk: Any) -> "Future[np.ndarray]":
        executor = self._executor_for(program)
        if executor is self._threads:
            return executor.submit(_run_here, program, *chunk)
        return executor.submit(_run_elsewhere, program.recipe, *chunk)

    def _executor_for(self, program: Program) -> Executor:
        if self.remote is not None:
            return self.remote
        unsafe = program.traits.batched_lapack and jax.default_backend() == "cpu"
        return _processes(self.count) if unsafe else self._threads


def _processes(count: int) -> Executor:
    import loky

    # Batched LAPACK calls can wait on each other for ever in XLA's thread pool, unless it has one thread.
    return loky.get_reusable_executor(count, timeout=60, env={"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1"})


@contextmanager
def open_workers(workers: int | None, scheduler: Any) -> Iterator[Workers]:
    """`scheduler` is None, "processes", a Dask address or Client, or any concurrent.futures executor."""
    if workers is not None:
        check_count("workers", workers)
    devices = jax.local_devices()
    local = max(len(devices), sizing.cores() if devices[0].platform == "cpu" else 1)
    with ExitStack() as stack:
        remote = scheduler
        if scheduler == "processes":
            remote = _processes(workers or local)
        elif scheduler is not None and not isinstance(scheduler, Executor):
            client = stack.enter_context(_connect(scheduler)) if isinstance(scheduler, str) else scheduler
            if not hasattr(client, "get_executor"):
                raise InputError(f"scheduler must be a Dask address or Client, or 'processes', not {scheduler!r}.")
            remote, local = client.get_executor(pure=False), max(local, sum(client.nthreads().values()))
        yield Workers(workers or local, remote, stack)


def _connect(address: str) -> Any:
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
