"""A hash of users' code and of the values it reads, so that a change is never mistaken for a rerun."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import numbers
import sysconfig
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

_INSTALLED = tuple({sysconfig.get_path(place) for place in ("stdlib", "purelib", "platlib")})


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _describe(value, set()):
        digest.update(part if isinstance(part, bytes) else part.encode())
        digest.update(b"\0")
    return digest.hexdigest()[:20]


def _describe(value: Any, seen: set[int]) -> Iterator[str | bytes]:
    if isinstance(value, bool | np.bool_ | str | bytes | None):
        yield str(value)
    elif isinstance(value, numbers.Real):
        yield str(int(value)) if float(value).is_integer() else repr(float(value))  # type: ignore[call-overload]
    elif isinstance(value, np.ndarray | jax.Array):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{array.dtype}{array.shape}"
        yield repr(array.tolist()) if array.dtype == object else array.tobytes()
    elif id(value) in seen:
        yield "again"
    else:
        label, parts = _contents(value)
        yield f"{label}/{len(parts)}"
        for part in parts:
            yield from _describe(part, seen | {id(value)})


def _contents(value: Any) -> tuple[str, list[Any]]:
    """A label for a compound value, and the values inside it."""
    if isinstance(value, Mapping):
        return "mapping", [part for key in sorted(value, key=str) for part in (str(key), value[key])]
    if isinstance(value, list | tuple):
        return "sequence", list(value)
    if isinstance(value, set | frozenset):
        return "set", sorted(value, key=str)
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return "code", [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, FunctionType):
        # A closure or a wrapper, such as vmap's, holds values even when its code is a library's.
        held = [value.__defaults__, value.__kwdefaults__, _closure(value)]
        if not _is_library(value.__module__, value.__code__.co_filename):
            return _source(value), [*held, _globals_read(value)]
        return value.__qualname__, held if "<locals>" in value.__code__.co_qualname else []
    if isinstance(value, ModuleType):
        return value.__name__, []
    if hasattr(value, "__wrapped__"):
        return "wrapped", [value.__wrapped__]
    if hasattr(value, "to_numpy"):
        return "frame", [value.to_numpy()]
    kind = value if isinstance(value, type) else type(value)
    state = [] if value is kind else [getattr(value, "__dict__", {})]
    if _is_library(kind.__module__, getattr(inspect.getmodule(kind), "__file__", "")):
        if callable(value) or dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace):
            return getattr(value, "__name__", kind.__qualname__), state
        return kind.__qualname__ if " at 0x" in repr(value) else repr(value), []
    methods = {name: member for name, member in vars(kind).items() if isinstance(member, FunctionType)}
    return kind.__qualname__, [methods, *state]


def _is_library(module: str | None, file: str | None) -> bool:
    top = (module or "").partition(".")[0]
    return top in ("jaxpanel", "builtins") or (file or "").startswith(_INSTALLED)


@functools.lru_cache(maxsize=1024)
def _source_of(code: CodeType, file: str) -> str:
    # A lambda's source is the whole line around it, which may hold unrelated arguments.
    if code.co_name != "<lambda>":
        try:
            return inspect.getsource(code)
        except OSError:
            pass
    return fingerprint(code)


def _source(function: FunctionType) -> str:
    return _source_of(function.__code__, function.__code__.co_filename)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _closure(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return _inputs(values, function)


def _globals_read(function: FunctionType) -> dict[str, Any]:
    names = _names(function.__code__) & function.__globals__.keys()
    return _inputs({name: function.__globals__[name] for name in names}, function)


def _inputs(values: dict[str, Any], function: FunctionType) -> dict[str, Any]:
    """With the members that the function takes from the user's own modules, and without the lists it logs to."""
    names = _names(function.__code__)
    for name, value in list(values.items()):
        if isinstance(value, ModuleType) and not _is_library(value.__name__, getattr(value, "__file__", "")):
            values |= {f"{name}.{member}": vars(value)[member] for member in names & vars(value).keys()}
        elif isinstance(value, list) and "append" in names:
            del values[name]
    return values
