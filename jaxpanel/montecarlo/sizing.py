"""How much work goes into a batch and a chunk, given the device and its memory."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from jaxpanel.errors import InputError
from jaxpanel.montecarlo.tracing import Traits

MOST_CELLS_TOGETHER = 6
# Sizes count the numbers in a replication's data. On a CPU, a batch should stay in the second-level cache.
_CPU_BATCH_SIZE = 2**13
_CPU_BLOCK_SIZE = 2**23
_CHUNK_SIZE = 2**27  # about half a second on one core
_WORKING_COPIES = 16
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")


class Shape(NamedTuple):
    """cells and replications (batch) computed at once, and the replications that one call can return."""

    cells: int
    batch: int
    capacity: int


def even_share(items: int, most: int) -> int:
    """The size of the fewest equal groups, of at most `most`, that hold the items."""
    return math.ceil(items / math.ceil(items / most))


def choose_shape(data_size: int, cells: int, traits: Traits, device: Any) -> Shape:
    size, cells = max(data_size, 1), even_share(cells, MOST_CELLS_TOGETHER)
    if device.platform != "cpu":
        room = max(1, memory_bytes(device) // (2 * _WORKING_COPIES * 8 * size))
        cells = even_share(cells, room)
        batch = _power_of_two(room // cells, 1024)
        return Shape(cells, batch, max(batch, 512))
    if traits.loops or traits.lapack:
        # A batched loop waits for its slowest member, and batched LAPACK can deadlock.
        return Shape(1, 1, 512)
    cells = even_share(cells, max(1, _CPU_BLOCK_SIZE // size))
    return Shape(cells, _power_of_two(_CPU_BATCH_SIZE // (size * cells), 16), 512)


def chunk_reps(data_size: int, cells: int, traits: Traits, shape: Shape) -> int:
    """Replications per chunk: long enough to hide the bookkeeping, short enough to lose little in a crash."""
    most = 2**12 if traits.loops else 2**15
    return max(shape.batch, _power_of_two(_CHUNK_SIZE // max(data_size * cells, 1), most))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_bytes(device: Any) -> int:
    if reported := (device.memory_stats() or {}).get("bytes_limit"):
        return reported
    limit = _CGROUP_LIMIT.read_text().strip() if _CGROUP_LIMIT.exists() else ""
    return min(psutil.virtual_memory().total, int(limit) if limit.isdigit() else 2**62)


def least_bytes(data_size: int) -> int:
    """The data and one filtered copy."""
    return 2 * 8 * data_size


def compiled_bytes(compiled: Any) -> int:
    usage = compiled.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def refuse_if_too_large(needed: int, device: Any, settings: Mapping[str, Any]) -> None:
    if needed > (available := memory_bytes(device)):
        sizes = ", ".join(f"{name}={value:,}" for name, value in settings.items() if type(value) is int)
        raise InputError(
            f"One replication of the cell with {sizes} needs at least {needed / 1e9:,.1f} GB of memory, and "
            f"the device has {available / 1e9:,.1f} GB. Use a smaller cell or a larger machine."
        )


def _power_of_two(limit: int, most: int) -> int:
    return min(most, 1 << (max(limit, 1).bit_length() - 1))
