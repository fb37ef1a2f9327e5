"""Sends plain Python to another process, with the user's modules as they are here and now.

A worker would import a module by its name. It would get the file as it was when the worker first read it, and none of
the values that the caller has set since.
"""

import contextlib
import dis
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

from jaxpanel.runtime.host import innermost

_THIS_PROCESS = uuid.uuid4().hex
_NEVER_SENT = ("jaxpanel", "jax", "__main__", "__mp_main__")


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
    own = _users_modules()
    try:
        content = _pickled(value, {**defining, **own}, own)
    except (TypeError, pickle.PicklingError):
        # One of them holds something such as a connection, which each worker makes anew as it imports the file.
        content = _pickled(value, defining, {})
    return Parcel(content, tuple(own), _THIS_PROCESS)


class _Pickler(cloudpickle.Pickler):
    """Notes the names of the modules that the code which it pickles imports."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.names: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self.names |= {step.argval for step in dis.get_instructions(value) if step.opname == "IMPORT_NAME"}
        return super().reducer_override(value)


def _pickled(value: Any, by_value: Mapping[str, ModuleType], importable: Mapping[str, ModuleType]) -> bytes:
    imported: dict[str, ModuleType] = {}
    with _pickling_by_value(by_value.values()):
        while True:
            content = io.BytesIO()
            pickler = _Pickler(content)
            pickler.dump((value, imported))
            packages = {name.partition(".")[0] for name in pickler.names}
            needed = {name: module for name, module in importable.items() if name.partition(".")[0] in packages}
            if needed.keys() <= imported.keys():
                return content.getvalue()
            imported |= needed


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
    found = {}
    compiled = set()
    for name, module in list(sys.modules.items()):
        members = vars(module) if type(module) is ModuleType else {}
        file = members.get("__file__")
        if not file or members.get("__name__") != name or not _may_be_sent(name) or _lies_in(file, installed):
            continue
        if Path(file).suffix == ".py":
            found[name] = module
        else:
            compiled.add(name.partition(".")[0])
    return {name: module for name, module in found.items() if name.partition(".")[0] not in compiled}


def _lies_in(file: str, folders: tuple[str, ...]) -> bool:
    return file.startswith(folders) or "site-packages" in file or "dist-packages" in file


def _may_be_sent(name: str) -> bool:
    return name.partition(".")[0] not in _NEVER_SENT
