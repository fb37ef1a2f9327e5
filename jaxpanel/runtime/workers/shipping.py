"""Sends a traced function to another process, so that a worker runs this program and not its own copy of the code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import export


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
