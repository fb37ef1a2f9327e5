"""Traces a function with each NumPy array as it was when the function read it.

JAX keeps a reference to such an array, and reads it when the program is compiled. A function that fills one array again
and again, as NumPy code does, would get the last values everywhere. JAX has no public hook for this, so the one method
that turns an array into a constant is wrapped. Outside `record` the wrapper does nothing.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax._src.interpreters.partial_eval import DynamicJaxprTrace
from jax.extend.core import ClosedJaxpr

# The latest copy of each piece of memory, so that an array which is read often is one constant.
_copies: ContextVar[dict[Any, np.ndarray] | None] = ContextVar("copies", default=None)
_new_constant = DynamicJaxprTrace.new_const


def record(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """Return the trace of the function, and the shapes of its results."""
    token = _copies.set({})
    try:
        # A new function every time, so that JAX cannot answer from its own memory.
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    finally:
        _copies.reset(token)


def _new_constant_from_copy(trace: DynamicJaxprTrace, value: Any, *others: Any, **options: Any) -> Any:
    copies = _copies.get()
    if copies is not None and isinstance(value, np.ndarray):
        value = _copy_of(value, copies)
    return _new_constant(trace, value, *others, **options)


def _copy_of(array: np.ndarray, copies: dict[Any, np.ndarray]) -> np.ndarray:
    if not array.ndim:
        return array.copy()
    known = copies.get(_memory_of(array))
    if known is not None and (known is array or known.tobytes() == array.tobytes()):
        return known
    copy = array.copy()
    copies[_memory_of(array)] = copy
    # The constants of a loop's body come by again, as operands of the loop.
    copies[_memory_of(copy)] = copy
    return copy


def _memory_of(array: np.ndarray) -> tuple[Any, ...]:
    return array.ctypes.data, array.shape, array.strides, array.dtype, getattr(array, "weak_type", False)


DynamicJaxprTrace.new_const = _new_constant_from_copy  # type: ignore[method-assign,assignment]
