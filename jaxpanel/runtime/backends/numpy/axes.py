"""Rules for steps that rearrange an array's axes, or run along them."""

import itertools
import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jaxpanel.runtime.backends.numpy.values import (
    LEADING,
    WHOLE_FRONT,
    Function,
    NoRule,
    Rule,
    front_of,
    in_total_order,
    operand_of,
    result_of,
    shifted,
    type_of,
    with_one_front,
)

_REDUCTIONS: dict[str, np.ufunc] = {
    "reduce_sum": np.add,
    "short_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}
_RUNNING: dict[str, np.ufunc] = {"cumsum": np.add, "cumprod": np.multiply, "cummax": np.maximum, "cummin": np.minimum}
_LEAST_IN_A_ROW, _MOST_ROWS = 512, 256


def reshaping(shape: tuple[int, ...]) -> Function:
    return lambda x: x.reshape(x.shape[:LEADING] + shape)


def _reshape(equation: JaxprEqn) -> Function:
    reshape = reshaping(result_of(equation).shape)
    if equation.primitive.name == "squeeze" or equation.params["dimensions"] is None:
        return reshape
    order = (0, 1, *shifted(equation.params["dimensions"]))
    return lambda x: reshape(x.transpose(order))


def _transpose(equation: JaxprEqn) -> Function:
    order = (0, 1, *shifted(equation.params["permutation"]))
    return lambda x: x.transpose(order)


def _slice(equation: JaxprEqn) -> Function:
    params = equation.params
    strides = params["strides"] or [1] * operand_of(equation).ndim
    index = (*WHOLE_FRONT, *map(slice, params["start_indices"], params["limit_indices"], strides))
    return lambda x: x[index]


def _reverse(equation: JaxprEqn) -> Function:
    axes = shifted(equation.params["dimensions"])
    return lambda x: np.flip(x, axes)


def _concatenate(equation: JaxprEqn) -> Function:
    axis = LEADING + equation.params["dimension"]
    return lambda *parts: np.concatenate(with_one_front(parts), axis)


def _stack(equation: JaxprEqn) -> Function:
    axis = LEADING + equation.params["axis"]
    return lambda *parts: np.stack(with_one_front(parts), axis)


def _unstack(equation: JaxprEqn) -> Function:
    axis = LEADING + equation.params["axis"]
    return lambda x: list(np.moveaxis(x, axis, 0))


def _split(equation: JaxprEqn) -> Function:
    cuts = np.cumsum(equation.params["sizes"])[:-1]
    axis = LEADING + equation.params["axis"]
    return lambda x: np.split(x, cuts, axis)


def _tile(equation: JaxprEqn) -> Function:
    repeats = (1, 1, *equation.params["reps"])
    return lambda x: np.tile(x, repeats)


def _pad(equation: JaxprEqn) -> Function:
    """Entries are spread out and padded first. Negative padding then cuts the ends off."""
    whole, places, kept = [], [], []
    for size, (low, high, gap) in zip(operand_of(equation).shape, equation.params["padding_config"], strict=True):
        end = max(low, 0) + size + max(size - 1, 0) * gap
        whole.append(end + max(high, 0))
        places.append(slice(max(low, 0), end, gap + 1))
        kept.append(slice(max(-low, 0), max(end + high, 0)))

    def pad(x: np.ndarray, filler: np.ndarray) -> np.ndarray:
        padded = np.empty((*front_of(x, filler), *whole), x.dtype)
        padded[...] = filler.reshape(filler.shape + (1,) * len(whole))
        padded[(*WHOLE_FRONT, *places)] = x
        return padded[(*WHOLE_FRONT, *kept)]

    return pad


def _iota(equation: JaxprEqn) -> Function:
    result = result_of(equation)
    axis = equation.params["dimension"]
    shape = (result.shape[axis], *[1] * (result.ndim - axis - 1))
    return lambda: np.broadcast_to(np.arange(shape[0], dtype=result.dtype).reshape(shape), (1, 1, *result.shape))


def _empty(equation: JaxprEqn) -> Function:
    result = result_of(equation)
    return lambda: np.zeros((1, 1, *result.shape), type_of(result))


def _reduce(equation: JaxprEqn) -> Function:
    function = _REDUCTIONS[equation.primitive.name]
    axes = shifted(equation.params["axes"] if "axes" in equation.params else [equation.params["axis"]])
    dtype = result_of(equation).dtype
    if function.identity is None and not operand_of(equation).size:
        raise NoRule("the extreme of an empty array")
    if function is np.add and dtype == np.float32:
        # NumPy adds one term after another along most axes, which would lose float32's digits.
        return lambda x: np.add.reduce(x, axes, np.float64).astype(dtype)
    return lambda x: function.reduce(x, axes, dtype)


def _running(equation: JaxprEqn) -> Function:
    function = _RUNNING[equation.primitive.name]
    axis = LEADING + equation.params["axis"]
    dtype = result_of(equation).dtype
    # As in a sum, float32 would lose its digits.
    wide = np.float64 if dtype == np.float32 else dtype

    def accumulate(x: np.ndarray) -> np.ndarray:
        if x.size < _LEAST_IN_A_ROW * x.shape[axis] or x.shape[axis] > _MOST_ROWS or dtype != wide:
            return function.accumulate(x, axis, wide).astype(dtype, copy=False)
        # NumPy's own loop runs along the axis, where each step waits for the last.
        rows = np.moveaxis(x, axis, 0).copy()
        for before, row in itertools.pairwise(rows):
            function(before, row, out=row)
        return np.moveaxis(rows, 0, axis)

    if equation.params["reverse"]:
        return lambda x: np.flip(accumulate(np.flip(x, axis)), axis)
    return accumulate


def _place_of_extreme(equation: JaxprEqn) -> Function:
    function = getattr(np, equation.primitive.name)
    (axis,) = shifted(equation.params["axes"])
    dtype = result_of(equation).dtype
    return lambda x: function(x, axis).astype(dtype, copy=False)


def _sort(equation: JaxprEqn) -> Function:
    axis = LEADING + equation.params["dimension"]
    keys = equation.params["num_keys"]

    def sort(*values: np.ndarray) -> list[np.ndarray]:
        if len(values) == 1:
            return [np.sort(values[0], axis)]
        arrays = with_one_front(values)
        order = np.argsort(arrays[0], axis, stable=True) if keys == 1 else np.lexsort(arrays[:keys][::-1], axis)
        return [np.take_along_axis(array, order, axis) for array in arrays]

    return sort


def _largest(equation: JaxprEqn) -> Function:
    """Of equal entries the first comes first."""
    axis = LEADING + equation.params.get("axis", operand_of(equation).ndim - 1)
    count = equation.params["k"]

    def largest(x: np.ndarray) -> list[np.ndarray]:
        from_the_end = np.argsort(np.flip(in_total_order(x), axis), axis, stable=True)
        places = x.shape[axis] - 1 - np.flip(from_the_end, axis).take(range(count), axis)
        return [np.take_along_axis(x, places, axis), places.astype(np.int32)]

    return largest


def _product(equation: JaxprEqn) -> Function:
    summed, paired = equation.params["dimension_numbers"]
    result = result_of(equation)
    orders: list[Any] = []
    shapes: list[Any] = []
    for side in range(2):
        lengths = operand_of(equation, side).shape
        own = [axis for axis in range(len(lengths)) if axis not in (*summed[side], *paired[side])]
        groups = [paired[side], own, summed[side]] if side == 0 else [paired[side], summed[side], own]
        orders.append((0, 1, *shifted(axis for group in groups for axis in group)))
        shapes.append(tuple(math.prod(lengths[axis] for axis in group) for group in groups))
    # Without a sum, a matrix product would take each entry by itself.
    multiply = np.multiply if shapes[0][2] == 1 else np.matmul

    def as_matrices(x: np.ndarray, side: int) -> np.ndarray:
        return x.astype(result.dtype, copy=False).transpose(orders[side]).reshape(x.shape[:LEADING] + shapes[side])

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        matrices = multiply(as_matrices(a, 0), as_matrices(b, 1))
        return matrices.reshape(matrices.shape[:LEADING] + result.shape)

    return product


RULES: dict[str, Rule] = {
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys(_RUNNING, _running),
    "argmax": _place_of_extreme,
    "argmin": _place_of_extreme,
    "concatenate": _concatenate,
    "dot_general": _product,
    "empty": _empty,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "sort": _sort,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "top_k": _largest,
    "transpose": _transpose,
    "unstack": _unstack,
}
