"""Sends plain Python to another process, with the user's modules as they are here and now.

A worker would import a module by its name. It would get the file as it was when the worker first read it, and none of
the values that the caller has set since.
"""

import contextlib
import dis
import functools
import inspect
import io
import pickle
import site
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from jaxpanel.runtime.calls.host import innermost

_THIS_PROCESS = uuid.uuid4().hex
_NEVER_SENT = ("jaxpanel", "jax", "__main__", "__mp_main__")
_NOT_MEMBERS = ("__builtins__", "__loader__", "__spec__")
_CACHED_FUNCTION: Any = type(functools.cache(print))


class Parcel(NamedTuple):
    """content: the value, and the modules that its functions import as they run. own_modules: all of the user's."""

    content: bytes
    own_modules: tuple[str, ...]
    sender: str

    def opened(self) -> Any:
        if self.sender == _THIS_PROCESS:
            return pickle.loads(self.content)[0]
        for name in self.own_modules:
            sys.modules.pop(name, None)
        value, imported = pickle.loads(self.content)
        sys.modules.update(imported)
        return value


def parcel_of(value: Any, functions: Iterable[Callable[..., Any]]) -> Parcel:
    """Pickle with the code of the user's modules, and of those that define these functions."""
    homes = (inspect.getmodule(innermost(function)) for function in functions)
    defining = {module.__name__: module for module in homes if module is not None and _may_be_sent(module.__name__)}
    users = _users_modules()
    try:
        content = _pickled(value, {**defining, **users}, users)
    except Exception:  # an object may raise anything when it is pickled
        # A module that holds something such as a connection goes by name, and each worker imports its file anew.
        whole = {name: module for name, module in users.items() if _can_be_pickled(module)}
        content = _pickled(value, {**defining, **whole}, whole)
    return Parcel(content, tuple(users), _THIS_PROCESS)


class _Deferred:
    """Stands for a call that is made once, on unpickling."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


class _Pickler(cloudpickle.Pickler):
    """Sends these modules by value, and notes the names of the modules that the pickled code imports."""

    def __init__(self, file: io.BytesIO, by_value: Mapping[str, ModuleType]) -> None:
        super().__init__(file)
        self.imports: set[str] = set()
        self._new_modules = {name: _Deferred(ModuleType, name) for name in by_value}
        # A module and its functions must share their globals, which cloudpickle by itself would send as two dicts.
        for name, module in by_value.items():
            self.globals_ref[id(vars(module))] = _Deferred(vars, self._new_modules[name])

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self.imports |= {step.argval for step in dis.get_instructions(value) if step.opname == "IMPORT_NAME"}
        if isinstance(value, ModuleType) and value.__name__ in self._new_modules:
            members = {name: member for name, member in vars(value).items() if name not in _NOT_MEMBERS}
            return _same, (self._new_modules[value.__name__],), members
        if isinstance(value, _CACHED_FUNCTION) and value.__module__ in self._new_modules:
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _same(module: ModuleType) -> ModuleType:
    return module


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)


def _pickled(value: Any, by_value: Mapping[str, ModuleType], importable: Mapping[str, ModuleType]) -> bytes:
    imported: dict[str, ModuleType] = {}
    with _pickling_by_value(by_value.values()):
        while True:
            content = io.BytesIO()
            pickler = _Pickler(content, by_value)
            pickler.dump((value, imported))
            packages = {name.partition(".")[0] for name in pickler.imports}
            needed = {name: module for name, module in importable.items() if name.partition(".")[0] in packages}
            if needed.keys() <= imported.keys():
                return content.getvalue()
            imported |= needed


def _can_be_pickled(module: ModuleType) -> bool:
    try:
        _pickled(module, {module.__name__: module}, {})
    except Exception:
        return False
    return True


@contextlib.contextmanager
def _pickling_by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _users_modules() -> dict[str, ModuleType]:
    """Those that are neither Python's own nor installed, from packages of plain Python."""
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    plain_python = {}
    compiled = set()
    for name, module in list(sys.modules.items()):
        members = vars(module) if type(module) is ModuleType else {}
        file = members.get("__file__")
        if not file or members.get("__name__") != name or not _may_be_sent(name) or _lies_in(file, installed):
            continue
        if Path(file).suffix == ".py":
            plain_python[name] = module
        else:
            compiled.add(name.partition(".")[0])
    return {name: module for name, module in plain_python.items() if name.partition(".")[0] not in compiled}


def _lies_in(file: str, folders: tuple[str, ...]) -> bool:
    return file.startswith(folders) or "site-packages" in file or "dist-packages" in file


def _may_be_sent(name: str) -> bool:
    return name.partition(".")[0] not in _NEVER_SENT
