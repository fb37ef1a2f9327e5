"""Control over JAX's own memory of traces.

JAX remembers the trace of a jitted function, and of the body of a `scan`, `cond` or loop, for as long as that function
exists, which would hide a change to a value that the function reads. A user context is in the key of all those caches.

But jax.numpy is itself made of jitted functions, down to `x * y`, and to trace those again would be most of the work.
They read nothing that a user can change, so calls of them are let through to the memory.
"""

import enum
import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import FunctionType
from typing import Any

import jax
import numpy as np

from jaxpanel.core.traces import internals

_round: Any = jax.make_user_context(0)
_rounds = itertools.count(1)
_LIBRARIES = ("jax._src.numpy.", "jax._src.scipy.")
_PLAIN = (jax.core.Tracer, int, float, type(None), str, np.ndarray, np.generic, np.dtype, enum.Enum, jax.Array)


def afresh() -> AbstractContextManager[None]:
    """In this block, JAX reuses no trace of a user's function from before it."""
    return _round(next(_rounds))


def remembered() -> AbstractContextManager[None]:
    """In this block JAX reuses traces again: for jaxpanel's own functions, which read nothing that can change."""
    return _round(0)


def _trace_for_call(function: Callable[..., Any], settings: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    if _round.value and _is_jaxs_own(function) and _are_plain([*arguments, *keywords.values()]):
        with remembered():
            return internals.trace_for_call(function, settings, arguments, keywords)
    return internals.trace_for_call(function, settings, arguments, keywords)


def _is_jaxs_own(function: Any) -> bool:
    """A closure may hold a user's function, as what `jnp.vectorize` returns does. So may a method's object."""
    if type(function) is not FunctionType or function.__closure__ is not None:
        return False
    return function.__globals__.get("__name__", "").startswith(_LIBRARIES)


def _are_plain(value: Any) -> bool:
    """Whether these are arrays and options, with no function of the user's among them."""
    if type(value) in (tuple, list):
        return all(map(_are_plain, value))
    return isinstance(value, _PLAIN) or (isinstance(value, type) and value.__module__ in ("builtins", "numpy"))


internals.jitting._infer_params = _trace_for_call
