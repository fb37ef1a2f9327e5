"""JAX's primitives on values with the units last. A rule returns None for a case that it leaves to `vmap`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxpanel.core.algebra.sums import contract, is_short_product, sum_axes
from jaxpanel.core.algebra.units import solvers
from jaxpanel.core.algebra.units.values import Value
from jaxpanel.core.traces.walking import bind

ELEMENTWISE = """
    abs add add_any and atan2 clamp convert_element_type div eq ge gt integer_pow le lt max min mul ne neg not or pow
    rem select_n sub xor
""".split()  # noqa: SIM905


def units_in(operands: Sequence[Value]) -> int:
    return next(operand.array.shape[-1] for operand in operands if operand.varies)


def _result(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def _is_real(equation: JaxprEqn) -> bool:
    """Whether the operands and the result have one floating type."""
    atoms: list[Any] = [*equation.invars, *equation.outvars]
    return {atom.aval.dtype.name for atom in atoms} in ({"float32"}, {"float64"})


def _elementwise(equation: JaxprEqn, *operands: Value) -> Value:
    shape = (*_result(equation).shape, units_in(operands))
    arrays = []
    for value in operands:
        is_shared_scalar = not value.varies and not value.shape
        array = value.array if is_shared_scalar else jnp.broadcast_to(value.by_unit(), shape)
        if equation.primitive.name in ("select_n", "clamp"):  # which take no scalar in place of an array
            array = jnp.broadcast_to(array, shape)
        arrays.append(array)
    return Value(bind(equation, *arrays)[0], True)


def _broadcast(equation: JaxprEqn, operand: Value) -> Value:
    shape = _result(equation).shape
    kept = equation.params["broadcast_dimensions"]
    return operand.view(lambda array: lax.broadcast_in_dim(array, (*shape, array.shape[-1]), (*kept, len(shape))))


def _reshape(equation: JaxprEqn, operand: Value) -> Value | None:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    return operand.view(lambda array: array.reshape(*_result(equation).shape, array.shape[-1]))


def _transpose(equation: JaxprEqn, operand: Value) -> Value:
    return operand.view(lambda array: array.transpose(*equation.params["permutation"], array.ndim - 1))


def _slice(equation: JaxprEqn, operand: Value) -> Value:
    starts = equation.params["start_indices"]
    stops = equation.params["limit_indices"]
    strides = equation.params["strides"]
    if strides is not None:
        strides = (*strides, 1)
    return operand.view(lambda array: lax.slice(array, (*starts, 0), (*stops, array.shape[-1]), strides))


def _dynamic_slice(equation: JaxprEqn, operand: Value, *starts: Value) -> Value | None:
    if any(start.varies for start in starts):
        return None
    sizes = (*equation.params["slice_sizes"], operand.array.shape[-1])
    corner = [start.array for start in starts]
    corner.append(jnp.zeros_like(corner[0]) if corner else 0)
    return Value(lax.dynamic_slice(operand.array, corner, sizes, allow_negative_indices=False), True)


def _concatenate(equation: JaxprEqn, *operands: Value) -> Value:
    arrays = [operand.by_unit(units_in(operands)) for operand in operands]
    return Value(lax.concatenate(arrays, equation.params["dimension"]), True)


def _stack(equation: JaxprEqn, *operands: Value) -> Value:
    arrays = [operand.by_unit(units_in(operands)) for operand in operands]
    return Value(jnp.stack(arrays, equation.params["axis"]), True)


def _sum(equation: JaxprEqn, operand: Value) -> Value | None:
    if not _is_real(equation):
        return None
    return Value(sum_axes(operand.array, equation.params["axes"]), True).stored()


def _product(equation: JaxprEqn, a: Value, b: Value) -> Value | None:
    dimensions = equation.params["dimension_numbers"]
    (summed, _), (paired, _) = dimensions
    terms = math.prod(a.shape[axis] for axis in summed)
    repeats = math.prod(a.shape[axis] for axis in paired)
    size = _result(equation).size
    if not _is_real(equation) or not size or not is_short_product(terms, size // repeats):
        return None
    # An operand is stored if each of its entries is read more than once.
    if math.prod(a.shape) < size * terms:
        a = a.stored()
    if math.prod(b.shape) < size * terms:
        b = b.stored()
    return Value(contract(a.by_unit(), b.by_unit(), dimensions, trailing=1), True).stored()


def _cholesky(equation: JaxprEqn, matrix: Value) -> Value | None:
    if not _is_real(equation) or not solvers.is_small(matrix.shape):
        return None
    return Value(solvers.cholesky(matrix.array), True)


def _triangular_solve(equation: JaxprEqn, matrix: Value, known: Value) -> Value | None:
    if not _is_real(equation) or not solvers.is_small(matrix.shape):
        return None
    options = equation.params
    n = units_in([matrix, known])
    a = matrix.stored().by_unit()
    b = known.by_unit(n)
    # X A = B is A'X' = B'.
    is_transposed = options["transpose_a"] == options["left_side"]
    if is_transposed:
        a = a.swapaxes(0, 1)
    if not options["left_side"]:
        b = b.swapaxes(0, 1)
    solved = solvers.substitute(a, b, lower=options["lower"] != is_transposed, unit_diagonal=options["unit_diagonal"])
    if not options["left_side"]:
        solved = solved.swapaxes(0, 1)
    return Value(solved, True)


RULES: dict[str, Callable[..., Value | None]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "concatenate": _concatenate,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "reduce_sum": _sum,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "transpose": _transpose,
    "triangular_solve": _triangular_solve,
}
