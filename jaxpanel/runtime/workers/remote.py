"""Workers in other processes: any executor, or a pool on this machine."""

import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from jaxpanel.runtime.watch import Watch

# Batched LAPACK calls can wait on each other for ever in XLA's thread pool, unless it has one thread.
_POOL_ENVIRONMENT = {"PJRT_NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}


class Remote:
    """An executor of which nothing more is known. A job travels with each of its tasks."""

    # Whether XLA has one thread in each worker, so that LAPACK cannot deadlock there.
    lapack_is_safe = False

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def send(self, job: bytes) -> Any:
        """What a task takes in order to find this pickled job."""
        return job

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        return self.executor.submit(function, *arguments)

    def new_watch(self) -> Watch:
        return Watch()

    def stop(self, tasks: "Mapping[Future[Any], Watch]", seconds: float) -> None:
        """Give tasks that were told to stop so many seconds to do so. Then end them, if there is a way."""
        wait(tasks, seconds)

    def check(self) -> None:
        """Called while no task finishes. Raises if none ever will."""

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Give the failure of a task, or of its submission, a cause and a cure."""
        try:
            yield
        except BrokenExecutor as error:
            raise type(error)(
                "A worker process died, perhaps for lack of memory. Use fewer workers or smaller cells. With out= "
                "(--out), the same call resumes."
            ) from error


class Processes(Remote):
    """Processes on this machine. A job goes into a private file, which each of them reads once."""

    def __init__(self, executor: Executor, stack: ExitStack, lapack_is_safe: bool = False) -> None:
        super().__init__(executor)
        self.lapack_is_safe = lapack_is_safe
        # Windows cannot delete the file of a watch that is still open.
        folder = tempfile.TemporaryDirectory(prefix="jaxpanel-", ignore_cleanup_errors=True)
        self._folder = Path(stack.enter_context(folder))

    def send(self, job: bytes) -> Path:
        environment = {name: value for name, value in os.environ.items() if name not in _POOL_ENVIRONMENT}
        path = self._folder / uuid.uuid4().hex
        path.write_bytes(pickle.dumps(((os.getcwd(), sys.path, environment), job)))
        return path

    def new_watch(self) -> Watch:
        return Watch(self._folder)

    def stop(self, tasks: "Mapping[Future[Any], Watch]", seconds: float) -> None:
        late = wait(tasks, seconds).not_done
        for running in filter(None, (tasks[task].running for task in late)):
            with suppress(psutil.NoSuchProcess):
                psutil.Process(running.process).kill()


def own_processes(count: int, stack: ExitStack) -> Processes:
    import loky

    # Else the first process to touch a card takes three quarters of it.
    preallocation = {"XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")}
    pool = loky.get_reusable_executor(count, timeout=60, env=_POOL_ENVIRONMENT | preallocation)
    return Processes(pool, stack, lapack_is_safe=True)
