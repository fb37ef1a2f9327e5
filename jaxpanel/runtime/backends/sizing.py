"""How much work goes into a batch and a chunk, given the device and its memory."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxpanel.errors import InputError
from jaxpanel.runtime import limits
from jaxpanel.runtime.backends.xla.traits import Traits

MOST_CELLS_TOGETHER = 6
# Sizes count the numbers in a replication's data. On a CPU, a batch should stay in the second-level cache.
_CPU_BATCH_SIZE = 2**13
_CPU_BLOCK_SIZE = 2**23
_CPU_CAPACITY = 512
_MOST_CPU_BATCH = 16
_LANES = 8
_MOST_IN_A_LANE = 1024
_CPU_CHUNK_SIZE = 2**27  # about half a second on one core
# On a GPU, a kernel should move enough bytes to hide its launch.
_GPU_BATCH_SIZE = 2**28
_GPU_CHUNK_SIZE = 2**30
_MOST_GPU_BATCH = 2**14
# A first guess at a batch's memory, which saves most second compilations: copies of the data, or of the largest array.
_DATA_COPIES = 8
_LARGEST_COPIES = 3
# A GPU has the next batch queued behind the one that runs.
BATCHES_IN_FLIGHT = 2


class Hardware(NamedTuple):
    """A device's platform, such as "cpu" or "cuda"; its bytes of memory; and whether it is anything but a CPU."""

    platform: str
    memory: int
    is_accelerator: bool


class Shape(NamedTuple):
    """cells and replications (batch) computed at once, and the replications that one call can return.

    lanes: the batch is the last axis of every array, so that a CPU takes its replications side by side.
    """

    cells: int
    batch: int
    capacity: int
    lanes: bool = False


class DoesNotFit(Exception):
    """A batch needs more memory than the device can give. The argument is a smaller `Shape` to try."""


def hardware_of(device: Any) -> Hardware:
    memory = (device.memory_stats() or {}).get("bytes_limit") or limits.memory_bytes()
    return Hardware(_lowering_platform(device), memory, device.platform != "cpu")


def even_share(items: int, most: int) -> int:
    """The size of the fewest equal groups, of at most `most`, that hold the items."""
    return math.ceil(items / math.ceil(items / most))


def choose_shape(
    data_size: int, cells: int, traits: Traits, hardware: Hardware, share: int, chunk_size: int | None = None
) -> Shape:
    """A first shape, which `shrunk` corrects. `share` is the replications that one device can expect."""
    size = max(data_size, 1)
    cells = even_share(cells, MOST_CELLS_TOGETHER)
    if traits.calls_host:
        # A callback need not have a rule for batches.
        return Shape(1, 1, _CPU_CAPACITY)
    if hardware.is_accelerator:
        guess = 8 * max(_DATA_COPIES * size, _LARGEST_COPIES * traits.largest_array)
        room = max(1, min(_GPU_BATCH_SIZE // size, _budget(hardware) // guess))
        cells = even_share(cells, room)
        batch = _power_of_two(min(room // cells, share), _MOST_GPU_BATCH)
        if chunk_size is not None:
            batch = even_share(chunk_size, batch)
        return Shape(cells, batch, batch)
    if traits.iterates and not traits.lapack and max(size, traits.largest_array // 4) <= _MOST_IN_A_LANE:
        # On arrays this small, a step costs much the same for a few replications as for one.
        return Shape(1, _LANES, _CPU_CAPACITY, lanes=True)
    if traits.loops or traits.lapack:
        # A batched loop waits for its slowest member, and batched LAPACK can deadlock.
        return Shape(1, 1, _CPU_CAPACITY)
    cells = even_share(cells, max(1, _CPU_BLOCK_SIZE // size))
    return Shape(cells, _power_of_two(_CPU_BATCH_SIZE // (size * cells), _MOST_CPU_BATCH), _CPU_CAPACITY)


def shrunk(shape: Shape, needed: int, hardware: Hardware) -> Shape | None:
    """A smaller shape, if this one compiled to more bytes than it may have and is not yet one replication."""
    if needed <= _budget(hardware):
        return None
    return smaller(shape, math.ceil(needed / _budget(hardware)))


def smaller(shape: Shape, factor: int = 2) -> Shape | None:
    """At most a `factor`th of the work at once, if possible. The batch divides the old one, so chunks stay whole."""
    batch = next((size for size in range(shape.batch // factor, 0, -1) if shape.batch % size == 0), 1)
    cells = even_share(shape.cells, max(1, shape.cells * shape.batch // (factor * batch)))
    capacity = batch if shape.capacity == shape.batch else shape.capacity
    return None if (cells, batch) == shape[:2] else Shape(cells, batch, capacity)


def chunk_reps(data_size: int, cells: int, loops: bool, hardware: Hardware) -> int:
    """Replications per chunk: long enough to hide the bookkeeping, short enough to lose little in a crash."""
    per_replication = max(data_size * cells, 1)
    if hardware.is_accelerator:
        return _power_of_two(_GPU_CHUNK_SIZE // per_replication, most=2**16)
    return _power_of_two(_CPU_CHUNK_SIZE // per_replication, most=2**12 if loops else 2**15)


def least_bytes(data_size: int) -> int:
    """The data and one filtered copy."""
    return 2 * 8 * data_size


def compiled_bytes(compiled: Any) -> int:
    usage = compiled.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def refuse_if_too_large(needed: int, hardware: Hardware, settings: Mapping[str, Any]) -> None:
    if needed > hardware.memory:
        raise too_large(f"needs at least {needed / 1e9:,.1f} GB of memory", hardware, settings)


def too_large(problem: str, hardware: Hardware, settings: Mapping[str, Any]) -> InputError:
    sizes = ", ".join(f"{name}={value:,}" for name, value in settings.items() if type(value) is int)
    cell = f" of the cell with {sizes}" if sizes else ""
    return InputError(
        f"One replication{cell} {problem}, and the device has "
        f"{hardware.memory / 1e9:,.1f} GB. Use a smaller cell or a larger machine."
    )


def _lowering_platform(device: Any) -> str:
    """A device calls its platform "gpu" whoever made it, but a program is lowered for "cuda" or "rocm"."""
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version.lower() else "cuda"


def _budget(hardware: Hardware) -> int:
    return hardware.memory // BATCHES_IN_FLIGHT


def _power_of_two(limit: int, most: int) -> int:
    return min(most, 1 << (max(limit, 1).bit_length() - 1))
