"""What runs in a worker process: it takes a device of its own, and keeps the jobs that it was sent."""

import getpass
import itertools
import os
import pickle
import tempfile
import threading
from pathlib import Path
from typing import Any

import jax

from jaxpanel.runtime import sizing
from jaxpanel.runtime.recent import Recent

_thread = threading.local()
_jobs: Recent[Any] = Recent(48)


def run(key: str, parcel: bytes | Path, *arguments: Any) -> Any:
    """`parcel` is a pickled job or its file, which is read only the first time that its key is met."""
    job = _jobs.get(key, lambda: pickle.loads(parcel.read_bytes() if isinstance(parcel, Path) else parcel))
    return job.run(own_device(), *arguments)


def hardware() -> sizing.Hardware:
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
