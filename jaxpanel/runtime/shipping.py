"""Sends a traced function to another process, so that a worker runs this program and not its own copy of the code."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import jax
from jax import export

from jaxpanel.runtime.host import Host


@dataclass(frozen=True)
class Exported:
    """A function as StableHLO, with its constants. It needs none of the user's modules or files."""

    content: bytes

    def __call__(self, *arguments: Any) -> Any:
        return export.deserialize(bytearray(self.content)).call(*arguments)


def exported(function: Callable[..., Any], shapes: Sequence[Any], platform: str) -> Exported | None:
    """None for a function that JAX cannot serialise, such as one that calls Python on the host."""
    try:
        return Exported(bytes(export.export(jax.jit(function), platforms=[platform])(*shapes).serialize()))
    except (NotImplementedError, ValueError):
        return None


def _innermost(function: Any) -> Any:
    while isinstance(function, functools.partial | Host):
        function = function.func if isinstance(function, functools.partial) else function.__wrapped__
    return function


def pickled_with_code(value: Any, functions: Iterable[Callable[..., Any]]) -> bytes:
    """Pickle with the code of these functions' modules as it is here, in place of names that a worker would import."""
    modules = {inspect.getmodule(_innermost(function)) for function in functions} - {None}
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in modules:
            name = getattr(module, "__name__", "")
            if name.partition(".")[0] not in ("jaxpanel", "jax", "__main__") and name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(value)
