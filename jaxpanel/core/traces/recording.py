"""Traces a function with each NumPy array as it was when the function read it.

JAX keeps a reference to such an array, and reads it when the program is compiled. A function that fills one array again
and again, as NumPy code does, would get the last values everywhere. JAX has no public hook for this, so the one method
that turns an array into a constant is wrapped. Outside `record` the wrapper does nothing.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.traces.abridging import abridging
from jaxpanel.core.traces.internals import RecordingTrace, new_constant
from jaxpanel.core.traces.walking import variables
from jaxpanel.errors import InputError


class _Copies:
    def __init__(self) -> None:
        # The latest of each piece of memory, so that an array which is read often is one constant.
        self._latest: dict[Any, np.ndarray] = {}
        self._with_sources: list[tuple[np.ndarray, np.ndarray]] = []

    def of(self, array: np.ndarray) -> np.ndarray:
        if not array.ndim:
            return array.copy()
        known = self._latest.get(_memory_of(array))
        if known is not None and (known is array or known.tobytes() == array.tobytes()):
            return known
        copy = array.copy()
        self._with_sources.append((copy, array))
        self._latest[_memory_of(array)] = copy
        # The constants of a loop's body come by again, as operands of the loop.
        self._latest[_memory_of(copy)] = copy
        return copy

    def is_outdated(self, constant: Any) -> bool:
        return any(copy is constant and copy.tobytes() != source.tobytes() for copy, source in self._with_sources)


_copies: ContextVar[_Copies | None] = ContextVar("copies", default=None)


def record(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """Return the trace of the function, and the shapes of its results."""
    copies = _Copies()
    token = _copies.set(copies)
    try:
        with garbage_left_alone(), abridging(True):
            # A new function every time, so that JAX cannot answer from its own memory.
            closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    finally:
        _copies.reset(token)
    _refuse_outdated_bodies(closed, copies)
    return closed, shapes


@contextmanager
def garbage_left_alone() -> Iterator[None]:
    """A trace is many small objects that live long. Looking through them for garbage would take a sixth of the time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _refuse_outdated_bodies(closed: ClosedJaxpr, copies: _Copies) -> None:
    """JAX traces a function once, however often it is jitted or looped over, and so reads its arrays once."""
    constants = dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    seen = set()
    for equation in closed.jaxpr.eqns:
        body = equation.params.get("jaxpr", equation.params.get("body_jaxpr"))
        if not isinstance(body, ClosedJaxpr):
            continue
        operands = [] if equation.primitive.name == "jit" else variables(equation.invars)
        for array in (*body.consts, *(constants[operand] for operand in operands if operand in constants)):
            if (id(body), id(array)) in seen and copies.is_outdated(array):
                raise InputError(
                    f"The function {body.jaxpr.debug_info.func_src_info} is used more than once, and reads a NumPy "
                    "array that changes. JAX would read it only the first time. Pass the array as an argument, or "
                    "define the function anew for each use."
                )
            seen.add((id(body), id(array)))


def _new_constant_from_copy(trace: Any, value: Any, *others: Any, **options: Any) -> Any:
    copies = _copies.get()
    if copies is not None and isinstance(value, np.ndarray):
        value = copies.of(value)
    return new_constant(trace, value, *others, **options)


def _memory_of(array: np.ndarray) -> tuple[Any, ...]:
    return array.ctypes.data, array.shape, array.strides, array.dtype, getattr(array, "weak_type", False)


RecordingTrace.new_const = _new_constant_from_copy
