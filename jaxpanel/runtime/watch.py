"""A few bytes that a task shares with whoever waits for it: the order to stop, and what is running.

Nothing can interrupt a compiled call from outside. So each of a user's loops reads the `switch` in every pass. On a
CPU, JAX hands an aligned NumPy array to the program without copying it, and the program sees it change.
"""

import os
import time
import uuid
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

_ALIGNMENT = 64
_BYTES = 2 * _ALIGNMENT
SWITCH = jax.ShapeDtypeStruct((_ALIGNMENT // 4,), np.int32)
# That of every thread that runs a program.
THREAD_NAME = "jaxpanel"


def is_on(switch: Array, passes: Array) -> Array:
    """Read the switch in a program's loop. XLA would read one fixed entry only once, before the first pass."""
    return lax.dynamic_index_in_dim(switch, passes & np.uint32(len(switch) - 1), keepdims=False) == 0


class Running(NamedTuple):
    """Replications `start` to `stop` - 1 of a task's cell at this place, in this process, since this time."""

    cell: int
    start: int
    stop: int
    process: int
    since: float


class Watch:
    """In a `folder`, its bytes are a file, which another process on this machine shares once it is unpickled."""

    def __init__(self, folder: Path | None = None, name: str | None = None) -> None:
        self.name = name or uuid.uuid4().hex
        self._folder = folder
        # A study deletes its folder when it ends, perhaps with a task still waiting.
        is_over = folder is not None and name is not None and not (folder / name).exists()
        if folder is None or is_over:
            room = np.zeros(_BYTES + _ALIGNMENT, np.uint8)
            memory = room[-room.ctypes.data % _ALIGNMENT :][:_BYTES]
        else:
            memory = np.asarray(np.memmap(folder / self.name, np.uint8, "r+" if name else "w+", shape=_BYTES))
        self.switch = memory[:_ALIGNMENT].view(np.int32)
        self._noted = memory[_ALIGNMENT:].view(np.float64)[: len(Running._fields)]
        if is_over:
            self.stop()

    def __reduce__(self) -> tuple[Any, ...]:
        return Watch, (self._folder, self.name)

    def stop(self) -> None:
        self.switch[:] = 1

    @property
    def is_stopped(self) -> bool:
        return bool(self.switch[0])

    def note(self, cell: int, start: int, stop: int, since: float | None = None) -> None:
        self._noted[:] = Running(cell, start, stop, os.getpid(), since or time.time())

    @property
    def running(self) -> Running | None:
        """None before the task's first replication."""
        cell, start, stop, process, since = self._noted
        return Running(int(cell), int(start), int(stop), int(process), since) if process else None
