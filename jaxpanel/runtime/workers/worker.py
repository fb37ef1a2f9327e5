"""What runs in a worker process: it takes a device of its own, and keeps the jobs that it was sent."""

import ctypes
import getpass
import importlib
import itertools
import os
import pickle
import sys
import tempfile
import threading
import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
from cachetools import LRUCache, cached

from jaxpanel.forks import refuse_if_forked
from jaxpanel.runtime.backends import sizing
from jaxpanel.runtime.watch import Running, Watch

_thread = threading.local()
# By name, the watch of each task that runs here, and its thread.
_tasks: dict[str, tuple[Watch, int]] = {}
# The names of those that were stopped, perhaps before they began.
_stopped: set[str] = set()


def run(key: str, parcel: bytes | Path, watch: Watch, *arguments: Any) -> Any:
    """`parcel` is a pickled job or its file, which is read only the first time that its key is met."""
    refuse_if_forked()
    _tasks[watch.name] = watch, threading.get_ident()
    if watch.name in _stopped:
        watch.stop()
    try:
        return _job(key, parcel).run(own_device(), *arguments, watch)
    finally:
        del _tasks[watch.name]


@cached(LRUCache(48), key=lambda key, parcel: key, condition=threading.Condition())
def _job(key: str, parcel: bytes | Path) -> Any:
    if isinstance(parcel, Path):
        return _from_file(parcel)
    return pickle.loads(parcel)


def stop(names: Collection[str], seconds: float) -> dict[str, Running | None]:
    """Stop those of these tasks that run here, or will, and tell what they were at.

    One in plain Python that is still running after these seconds is ended by an exception.
    """
    _stopped.update(names)
    found = {name: task for name, task in list(_tasks.items()) if name in names}
    for watch, _ in found.values():
        watch.stop()
    deadline = time.monotonic() + seconds
    while found.keys() & _tasks.keys() and time.monotonic() < deadline:
        time.sleep(0.02)
    for name, (_, thread) in found.items():
        if name in _tasks:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Stopped))
    return {name: watch.running for name, (watch, _) in found.items()}


class _Stopped(BaseException):
    """No `Exception`, which would count as one failed replication."""


def _from_file(path: Path) -> Any:
    """A process on the caller's machine may have been started long ago, so it first moves to where the caller is."""
    (folder, module_path, environment), job = pickle.loads(path.read_bytes())
    os.chdir(folder)
    sys.path[:] = module_path
    os.environ.update(environment)
    importlib.invalidate_caches()
    return pickle.loads(job)


def hardware() -> sizing.Hardware:
    refuse_if_forked()
    return sizing.hardware_of(own_device())


def own_device() -> Any:
    if not hasattr(_thread, "device"):
        devices = jax.local_devices()
        _thread.device = devices[_claim_a_place() % len(devices) if len(devices) > 1 else 0]
    return _thread.device


def _claim_a_place() -> int:
    """The lowest number that no other worker of this user holds on this machine, whoever started the workers.

    A lock on a file holds it, so that a worker which dies frees its place for the one that replaces it.
    """
    import filelock

    try:
        folder = Path(tempfile.gettempdir()) / f"jaxpanel-workers-{getpass.getuser()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        for place in itertools.count():
            _thread.lock = filelock.FileLock(folder / f"{place}.lock", blocking=False)
            try:
                _thread.lock.acquire()
            except filelock.Timeout:
                continue
            return place
    except (OSError, NotImplementedError, KeyError):
        pass  # without locks or a user's name, neighbouring process ids still spread the workers
    return os.getpid()
