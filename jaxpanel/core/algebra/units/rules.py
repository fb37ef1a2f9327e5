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
    arrays = (
        jnp.broadcast_to(value.wide(), shape) if value.varies or value.shape else value.array for value in operands
    )
    if equation.primitive.name in ("select_n", "clamp"):  # which take no scalar in place of an array
        arrays = (jnp.broadcast_to(array, shape) for array in arrays)
    return Value(bind(equation, *arrays)[0], True)


def _broadcast(equation: JaxprEqn, operand: Value) -> Value:
    shape, kept = _result(equation).shape, equation.params["broadcast_dimensions"]
    return operand.view(lambda array: lax.broadcast_in_dim(array, (*shape, array.shape[-1]), (*kept, len(shape))))


def _reshape(equation: JaxprEqn, operand: Value) -> Value | None:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    return operand.view(lambda array: array.reshape(*_result(equation).shape, array.shape[-1]))


def _transpose(equation: JaxprEqn, operand: Value) -> Value:
    return operand.view(lambda array: array.transpose(*equation.params["permutation"], array.ndim - 1))


def _slice(equation: JaxprEqn, operand: Value) -> Value:
    starts, stops, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    strides = None if strides is None else (*strides, 1)
    return operand.view(lambda array: lax.slice(array, (*starts, 0), (*stops, array.shape[-1]), strides))


def _dynamic_slice(equation: JaxprEqn, operand: Value, *starts: Value) -> Value | None:
    if any(start.varies for start in starts):
        return None
    corner, sizes = [start.array for start in starts], (*equation.params["slice_sizes"], operand.array.shape[-1])
    corner.append(jnp.zeros_like(corner[0]) if corner else 0)
    return Value(lax.dynamic_slice(operand.array, corner, sizes, allow_negative_indices=False), True)


def _concatenate(equation: JaxprEqn, *operands: Value) -> Value:
    arrays = [operand.wide(units_in(operands)) for operand in operands]
    return Value(lax.concatenate(arrays, equation.params["dimension"]), True)


def _stack(equation: JaxprEqn, *operands: Value) -> Value:
    return Value(jnp.stack([operand.wide(units_in(operands)) for operand in operands], equation.params["axis"]), True)


def _sum(equation: JaxprEqn, operand: Value) -> Value | None:
    return Value(sum_axes(operand.array, equation.params["axes"]), True).stored() if _is_real(equation) else None


def _product(equation: JaxprEqn, a: Value, b: Value) -> Value | None:
    (summed, _), (paired, _) = dimensions = equation.params["dimension_numbers"]
    terms, repeats = (math.prod(a.shape[axis] for axis in axes) for axes in (summed, paired))
    size = _result(equation).size
    if not _is_real(equation) or not size or not is_short_product(terms, size // repeats):
        return None
    # An operand is stored if each of its entries is read more than once.
    a, b = (value.stored() if math.prod(value.shape) < size * terms else value for value in (a, b))
    return Value(contract(a.wide(), b.wide(), dimensions, trailing=1), True).stored()


def _cholesky(equation: JaxprEqn, matrix: Value) -> Value | None:
    if not _is_real(equation) or not solvers.is_small(matrix.shape):
        return None
    return Value(solvers.cholesky(matrix.array), True)


def _triangular_solve(equation: JaxprEqn, matrix: Value, known: Value) -> Value | None:
    if not _is_real(equation) or not solvers.is_small(matrix.shape):
        return None
    given, n = equation.params, units_in([matrix, known])
    a, b = matrix.stored().wide(), known.wide(n)
    # X A = B is A'X' = B'.
    flipped = given["transpose_a"] == given["left_side"]
    a, b = a.swapaxes(0, 1) if flipped else a, b if given["left_side"] else b.swapaxes(0, 1)
    solved = solvers.substitute(a, b, given["lower"] != flipped, given["unit_diagonal"])
    return Value(solved if given["left_side"] else solved.swapaxes(0, 1), True)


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
