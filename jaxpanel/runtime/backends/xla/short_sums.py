"""Rewrites a user's short sums, such as `x.sum(axis=2)` or `x @ beta`, as the built-in kernels write them.

On a CPU, XLA reduces a short axis row by row, which can take longer than all the rest of a replication.
Unrolled, the same sum fuses with its neighbours and runs along the units.
"""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.algebra.sums import UNROLLED_TERMS, contract, sum_axis
from jaxpanel.core.traces.rewriting import as_call

_LEAST_OUTPUT = 256
# Booleans have no `add`, and XLA sums narrower floats in a wider type.
_TYPES = {"float32", "float64", "int32", "int64"}


def unroll_short_sums(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation up to rounding. Sums inside loops and jitted helpers are left as they are."""
    steps = []
    for equation in closed.jaxpr.eqns:
        unrolled = _unrolled(equation)
        steps.append(equation if unrolled is None else as_call(equation, unrolled))
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=steps))


def _avals(equation: JaxprEqn) -> list[Any]:
    return [variable.aval for variable in equation.invars]


def _unrolled(equation: JaxprEqn) -> Callable[..., Array] | None:
    if equation.primitive.name not in ("reduce_sum", "dot_general"):
        return None
    result: Any = equation.outvars[0].aval
    first, *others = inputs = _avals(equation)
    if result.size < _LEAST_OUTPUT or result.dtype.name not in _TYPES:
        return None
    if any(aval.dtype != result.dtype or aval.size == 0 for aval in inputs):
        return None
    if not others:
        axes = equation.params["axes"]
        short = len(axes) == 1 and first.shape[axes[0]] <= UNROLLED_TERMS
        return (lambda values: sum_axis(values, axes[0])) if short else None
    (left, _), (left_batch, _) = equation.params["dimension_numbers"]
    # Only a matrix times a vector, batched or not: a product of two matrices has a good routine already.
    if (
        len(left) != 1
        or first.shape[left[0]] > UNROLLED_TERMS
        or min(aval.ndim for aval in inputs) > len(left_batch) + 1
    ):
        return None
    return lambda a, b: contract(a, b, equation.params["dimension_numbers"])
