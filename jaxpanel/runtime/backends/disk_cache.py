"""Compiled programs, kept on disk between processes. Whatever goes wrong with a file costs only a compilation."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxpanel.errors import warn
from jaxpanel.runtime.tracing import jax_settings
from jaxpanel.runtime.versions import build

Value = TypeVar("Value")

MOST_BYTES = 2**30
_SUFFIX = ".compiled"
# Earlier releases kept every program, under this suffix, with any data that were compiled into it.
_UNSAFE_SUFFIX = ".program"


def compiled_once(key: str | None, device: Any, compile_now: Callable[[], jax.stages.Compiled]) -> jax.stages.Compiled:
    """The program that `key` identifies, from disk if it is there. With None, it is one that must not be kept."""

    def load(content: bytes) -> jax.stages.Compiled:
        if b"lapack_" in content:
            _link_lapack()
        code, arguments, results = pickle.loads(content)
        return serialize_executable.deserialize_and_load(code, arguments, results, device.client, [device])

    # What came from JAX's own cache cannot be stored again.
    if key is None or jax.config.values["jax_compilation_cache_dir"]:
        return compile_now()
    place = _processor(), device.device_kind, device.id, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return kept((key, place), compile_now, lambda found: pickle.dumps(serialize_executable.serialize(found)), load)


def kept(key: Any, make: Callable[[], Value], dump: Callable[[Value], bytes], load: Callable[[bytes], Value]) -> Value:
    """What `make` gives, or gave for this key under the same versions and settings."""
    if (folder := usable_folder()) is None:
        return make()
    versions = build(), jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    path = folder / (hashlib.sha256(repr((key, versions, jax_settings())).encode()).hexdigest() + _SUFFIX)
    with contextlib.suppress(Exception):
        return load(_read(path))
    value = make()
    with contextlib.suppress(
        OSError, NotImplementedError, ValueError, pickle.PicklingError, jax.errors.JaxRuntimeError
    ):
        _write(path, dump(value))
    return value


def usable_folder() -> Path | None:
    """This user's own, under JAXPANEL_CACHE_DIR (empty for none) or else under the user's cache."""
    given = os.environ.get("JAXPANEL_CACHE_DIR")
    if given == "":
        return None
    try:
        root = Path(given or platformdirs.user_cache_dir("jaxpanel", appauthor=False)).expanduser()
        folder = root / f"programs-{os.getuid() if hasattr(os, 'getuid') else 0}"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        problem = None if _is_private(folder.stat()) else f"{folder} is open to other users. Delete it"
    except (OSError, RuntimeError) as error:
        if given is None:
            return None  # a read-only home costs only time
        problem = f"JAXPANEL_CACHE_DIR cannot be used ({error}). Correct it"
    if problem is not None:
        _warn_once(f"Compiled programs are not kept, because {problem}, or set JAXPANEL_CACHE_DIR to nothing.")
        return None
    _delete_unsafe_files(folder)
    return folder


@functools.cache
def _delete_unsafe_files(folder: Path) -> None:
    for path in folder.glob(f"*{_UNSAFE_SUFFIX}"):
        with contextlib.suppress(OSError):
            path.unlink()


_warn_once = functools.cache(warn)


def _is_private(status: os.stat_result) -> bool:
    """A program is code, so nobody else may change it."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o077)


@functools.cache
def _processor() -> str:
    with contextlib.suppress(OSError):
        lines = re.findall(r"^(?:model|flags|Features|CPU part)\b.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
        if lines:
            return repr(sorted(set(lines)))
    return repr(platform.uname())  # with the host's name, since the instructions are unknown


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        private = _is_private(os.fstat(file.fileno()))
        checksum = file.read(32)
        content = file.read()
    if not private or checksum != _checksum(path, content):
        raise ValueError(f"{path} is not as it was written.")
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A loaded program would crash without them."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype="float32")).lower(lowering_platforms=("cpu",))


def _write(path: Path, content: bytes) -> None:
    if len(content) > MOST_BYTES // 8:
        return
    # A piece that a crash leaves behind has the suffix too, and so is removed in its turn.
    handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(path, content) + content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    _trim(path.parent)


def _trim(folder: Path) -> None:
    """Remove the programs that were used longest ago, until the rest fit."""
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(FileNotFoundError):  # another process trims too
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    held = 0
    for _, size, path in sorted(files, reverse=True):
        held += size
        if held > MOST_BYTES:
            path.unlink(missing_ok=True)
