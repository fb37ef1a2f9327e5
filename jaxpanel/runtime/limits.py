"""The cores and memory that this process may use: in a container or a cluster's job, less than the machine has."""

import math
from collections.abc import Iterator
from pathlib import Path

import loky
import psutil

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def cores() -> int:
    # loky reads only the root control group's quota, which is a container's. A batch job's lies further down.
    quotas = [_numbers(group, "cpu.max") for group in _groups("")]
    quotas += [_numbers(group, "cpu.cfs_quota_us", "cpu.cfs_period_us") for group in _groups("cpu")]
    return min([loky.cpu_count(), *(math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2)])


def memory_bytes() -> int:
    limits = [_numbers(group, "memory.max") for group in _groups("")]
    limits += [_numbers(group, "memory.limit_in_bytes") for group in _groups("memory")]
    return min([psutil.virtual_memory().total, *(limit[0] for limit in limits if limit)])


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and those above it. Version 2 has them under the controller ""."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            # A container often sees its own group as the root, whatever the path says.
            innermost = Path(path.lstrip("/"))
            for mount in dict.fromkeys((controllers, controller)):
                yield from (_MOUNT / mount / group for group in (innermost, *innermost.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """The positive numbers in these files. No limit is written "max" or -1."""
    words = " ".join(_text(group / file) for file in files).split()
    return [int(word) for word in words if word.isdigit() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
