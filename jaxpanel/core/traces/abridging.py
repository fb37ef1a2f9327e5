"""Steps that each stand for many, such as a sum that a CPU wants unrolled.

The many are quick once compiled, but slow to trace, to hash and for NumPy to evaluate. So a study's or a fit's trace
holds the one step, which is written out only on the way to XLA.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, find_top_trace
from jax.interpreters import mlir

from jaxpanel.core.traces.internals import RecordingTrace
from jaxpanel.core.traces.rewriting import replaced

_is_on: ContextVar[bool] = ContextVar("abridging", default=False)


@contextmanager
def abridging(is_on: bool) -> Iterator[None]:
    """Say whether what is traced in this block is to hold such steps. Elsewhere it does not."""
    token = _is_on.set(is_on)
    try:
        yield
    finally:
        _is_on.reset(token)


class Abridged(Primitive):
    """A step for what `in_full` does. Unless it `transforms` by rules of its own, `vmap` and `grad` write it out."""

    def __init__(self, name: str, in_full: Callable[..., Any], several_results: bool, transforms: bool) -> None:
        super().__init__(name)
        self.multiple_results = several_results
        self._in_full = in_full
        self._transforms = transforms
        self.def_impl(self.written_out)
        mlir.register_lowering(self, mlir.lower_fun(self.written_out, several_results))

    def bind(self, *operands: Any, **params: Any) -> Any:
        if _is_on.get() and (self._transforms or isinstance(find_top_trace(operands), RecordingTrace)):
            return super().bind(*operands, **params)
        return self.written_out(*operands, **params)

    def written_out(self, *operands: Any, **params: Any) -> Any:
        with abridging(False):
            return self._in_full(*operands, **params)


def _is_abridged(equation: JaxprEqn) -> bool:
    return isinstance(equation.primitive, Abridged)


def written_out(closed: ClosedJaxpr, wanted: Callable[[JaxprEqn], bool] = _is_abridged) -> ClosedJaxpr:
    """Return the same trace with its abridged steps in full: all of them, or the wanted ones."""
    return replaced(closed, wanted, _in_full)


def _in_full(equation: JaxprEqn) -> Callable[..., Any]:
    return partial(equation.primitive.impl, **equation.params)
