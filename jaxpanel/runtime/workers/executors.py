"""Where jobs run: threads over the local devices, worker processes, or a Dask cluster."""

import functools
import pickle
import uuid
import weakref
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, Protocol

import jax

from jaxpanel.errors import InputError, check_count
from jaxpanel.forks import refuse_if_forked
from jaxpanel.runtime import limits
from jaxpanel.runtime.backends import sizing
from jaxpanel.runtime.backends.sizing import Hardware
from jaxpanel.runtime.backends.xla.traits import Traits
from jaxpanel.runtime.watch import THREAD_NAME, Running, Watch
from jaxpanel.runtime.workers import cluster, worker
from jaxpanel.runtime.workers.remote import Processes, Remote, own_processes

_SECONDS_TO_STOP = 2


class DaskClient(Protocol):
    """Dask is optional, so its Client is known by the method that `open_workers` looks for."""

    def get_executor(self) -> Any: ...


# Text is "processes", or the address of a Dask scheduler.
Scheduler = str | Executor | DaskClient


class Job(Protocol):
    """A program that workers can run. One that goes to another process is pickled."""

    def compile(self, device: Any) -> Any: ...

    def run(self, device: Any, seed: Any, values: Any, start: int, stop: int, seconds: float, watch: Watch) -> Any: ...


class Threads:
    """Each local device has threads of its own, and a task goes to the one with least to do."""

    def __init__(self, count: int, on_accelerator: bool, stack: ExitStack) -> None:
        self.devices = jax.local_devices()[:count]
        shares = [len(range(j, count, len(self.devices))) for j in range(len(self.devices))]
        self._pools = [_thread_pool(share, stack) for share in shares]
        self._tasks: list[list[Future[Any]]] = [[] for _ in shares]
        # Beside a GPU the cores are free to compile.
        self._compilers = self._pools
        if on_accelerator:
            self._compilers = [_thread_pool(max(limits.cores(), len(shares)), stack)] * len(shares)

    def prepare(self, job: Job) -> None:
        for pool, device in zip(self._compilers, self.devices, strict=True):
            pool.submit(job.compile, device)

    def submit(self, job: Job, *arguments: Any) -> "Future[Any]":
        self._tasks = [[task for task in tasks if not task.done()] for tasks in self._tasks]
        least_busy = min(range(len(self.devices)), key=lambda j: len(self._tasks[j]))
        task = self._pools[least_busy].submit(job.run, self.devices[least_busy], *arguments)
        self._tasks[least_busy].append(task)
        return task


def _thread_pool(count: int, stack: ExitStack) -> ThreadPoolExecutor:
    pool = ThreadPoolExecutor(count, THREAD_NAME)

    def shut_down(error_type: type[BaseException] | None, *details: Any) -> None:
        # After Ctrl-C, nobody wants to wait for a compilation or a long replication.
        pool.shutdown(wait=error_type is not KeyboardInterrupt, cancel_futures=True)

    stack.push(shut_down)
    return pool


class Workers:
    """Sends jobs to `remote` if there is one, else to threads, or to processes where threads are unsafe.

    count: how many tasks can run at once. devices: over how many devices.
    """

    def __init__(self, count: int, remote: Remote | None, stack: ExitStack) -> None:
        self.count = count
        self.remote = remote
        self._stack = stack
        self.devices = count if remote else min(count, jax.local_device_count())
        self._elsewhere = remote
        self._sent: weakref.WeakKeyDictionary[Job, tuple[str, Any]] = weakref.WeakKeyDictionary()
        self._watches: dict[Future[Any], Watch] = {}
        self._in_threads: weakref.WeakSet[Future[Any]] = weakref.WeakSet()

    @functools.cached_property
    def hardware(self) -> Hardware:
        """What the workers run on, which on a cluster need not be what this process has."""
        if self.remote is None:
            return sizing.hardware_of(jax.local_devices()[0])
        with self.remote.explained():
            asked = self.remote.submit(worker.hardware)
        return self.result(*self.finished([asked]))

    def in_this_process(self, traits: Traits | None) -> bool:
        if traits is None:
            return True
        if self.remote is not None or traits.in_python:
            return False
        return not (traits.batched_lapack and self.hardware.platform == "cpu")

    @property
    def lapack_is_safe(self) -> bool:
        """Whether a program that factorises stacks of matrices runs where that cannot deadlock."""
        return self.remote is None or self.remote.lapack_is_safe

    def prepare(self, job: Job, traits: Traits | None) -> None:
        """Start compiling, on every device at once, a job that will be needed soon. An error surfaces when it runs."""
        if self.in_this_process(traits):
            self._threads.prepare(job)

    def submit(self, job: Job, traits: Traits | None, *arguments: Any) -> "Future[Any]":
        if self.in_this_process(traits):
            watch = Watch()
            task = self._threads.submit(job, *arguments, watch)
            self._watches[task] = watch
            self._in_threads.add(task)
            return task
        if self._elsewhere is None:
            self._elsewhere = own_processes(self.count, self._stack)
        remote = self._elsewhere
        watch = remote.new_watch()
        with remote.explained():
            if job not in self._sent:
                self._sent[job] = uuid.uuid4().hex, remote.send(pickle.dumps(job))
            task = remote.submit(worker.run, *self._sent[job], watch, *arguments)
        self._watches[task] = watch
        return task

    def stop(self, by_force: bool) -> "dict[Future[Any], Running]":
        """Stop every task, and return what each was at. One that stops by itself has a result.

        Without force, another process may go on to the end of its replication.
        """
        unfinished = {task: watch for task, watch in self._watches.items() if not task.done()}
        for task, watch in unfinished.items():
            watch.stop()
            task.cancel()
        elsewhere = {task: watch for task, watch in unfinished.items() if task not in self._in_threads}
        if self._elsewhere is not None and by_force:
            self._elsewhere.stop(elsewhere, _SECONDS_TO_STOP)
        wait([task for task in unfinished.keys() - elsewhere.keys() if not task.cancelled()], _SECONDS_TO_STOP)
        running = {task: watch.running for task, watch in unfinished.items()}
        return {task: at for task, at in running.items() if at is not None}

    def finished(self, tasks: "Collection[Future[Any]]") -> "set[Future[Any]]":
        """Wait for at least one."""
        while True:
            done = wait(tasks, timeout=1, return_when=FIRST_COMPLETED).done
            if done:
                return done
            if self.remote is not None:
                self.remote.check()

    def result(self, task: "Future[Any]") -> Any:
        self._watches.pop(task, None)
        with nullcontext() if self._elsewhere is None else self._elsewhere.explained():
            return task.result()

    @functools.cached_property
    def _threads(self) -> Threads:
        return Threads(self.count, self.hardware.is_accelerator, self._stack)


@contextmanager
def open_workers(workers: int | None, scheduler: Scheduler | None) -> Iterator[Workers]:
    """`scheduler` is None, "processes", a Dask address or Client, or any concurrent.futures executor."""
    refuse_if_forked()
    if workers is not None:
        check_count("workers", workers)
    devices = jax.local_devices()
    on_accelerator = sizing.hardware_of(devices[0]).is_accelerator
    count = len(devices) if on_accelerator else max(len(devices), limits.cores())
    with ExitStack() as stack:
        remote: Remote | None = None
        if scheduler is None:
            if on_accelerator:
                count *= sizing.BATCHES_IN_FLIGHT
        elif scheduler == "processes":
            remote = own_processes(workers or count, stack)
        elif isinstance(scheduler, ProcessPoolExecutor):
            remote = Processes(scheduler, stack)
        elif isinstance(scheduler, Executor):
            remote = Remote(scheduler)
        else:
            remote = cluster.Cluster(_dask_client(scheduler, stack), patient=workers is not None)
            count = remote.threads() or count
        yield Workers(workers or count, remote, stack)


def _dask_client(scheduler: str | DaskClient, stack: ExitStack) -> Any:
    if isinstance(scheduler, str):
        if ":" not in scheduler:
            raise InputError(
                f"scheduler must be 'processes', or an address such as tcp://HOST:8786, not {scheduler!r}."
            )
        return stack.enter_context(cluster.connect(scheduler))
    if not hasattr(scheduler, "get_executor"):
        raise InputError(
            f"scheduler must be a Dask address, a Client such as Client(cluster), or 'processes', not {scheduler!r}."
        )
    return scheduler
