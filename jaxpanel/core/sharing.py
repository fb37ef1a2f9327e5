"""Lets the estimators of one replication compute what they have in common once."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])

_scope: ContextVar[tuple[Any, dict[Any, Any]] | None] = ContextVar("sharing", default=None)


@contextmanager
def sharing() -> Iterator[None]:
    """Inside this block, and at this level of tracing only, `shared` functions remember their results."""
    token = _scope.set((get_opaque_trace_state(), {}))
    try:
        yield
    finally:
        _scope.reset(token)


def shared(function: Function) -> Function:
    """Mark a function of some data, compared by identity, and of positional options: plain values, or arrays,
    with which nothing is remembered.
    """

    @functools.wraps(function)
    def remembering(data: Any, *options: Any) -> Any:
        scope = _scope.get()
        # Under a user's own scan or vmap the result would be a tracer that must not outlive it.
        if scope is None or scope[0] != get_opaque_trace_state() or any(isinstance(o, jax.Array) for o in options):
            return function(data, *options)
        memory, key = scope[1], (function, id(data), options)
        if key not in memory:
            memory[key] = (data, function(data, *options))  # holding `data` keeps its id from being reused
        return memory[key][1]

    return cast(Function, remembering)
