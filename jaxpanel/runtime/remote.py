"""Workers in other processes: any executor, or a pool on this machine."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any


class Remote:
    """An executor of which nothing more is known. A job travels with each of its tasks."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def send(self, job: bytes) -> Any:
        """What a task takes in order to find this pickled job."""
        return job

    def submit(self, function: Callable[..., Any], *arguments: Any) -> "Future[Any]":
        return self.executor.submit(function, *arguments)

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

    def __init__(self, executor: Executor, stack: ExitStack) -> None:
        super().__init__(executor)
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxpanel-")))

    def send(self, job: bytes) -> Path:
        path = self._folder / uuid.uuid4().hex
        path.write_bytes(job)
        return path


def process_pool(count: int) -> Executor:
    import loky

    environment = {
        # Batched LAPACK calls can wait on each other for ever in XLA's thread pool, unless it has one thread.
        "PJRT_NPROC": "1",
        "OPENBLAS_NUM_THREADS": "1",
        # Else the first process to touch a card takes three quarters of it.
        "XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false"),
    }
    return loky.get_reusable_executor(count, timeout=60, env=environment)
