"""Sorts for a CPU, where XLA's own calls a function for each comparison.

Numbers become whole-number keys in the same order. A bitonic network (Batcher 1968) sorts those in passes that
vectorise. Many keys go to XLA's sort after all, which is quick for whole numbers alone.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.algebra.xla import materialise
from jaxpanel.core.traces.rewriting import replaced

_TYPES = {"float32", "float64", "int32", "int64", "uint32", "uint64"}
# Measured. A short axis is sorted side by side for all rows, and a longer one row by row.
_LONGEST_SIDE_BY_SIDE = 64
_LONGEST_NETWORK = 2**13


def with_quick_sorts(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return the same trace, but that a plain sort puts -0 before 0."""
    return replaced(closed, _is_slow, lambda equation: functools.partial(_sort, axis=equation.params["dimension"]))


def _is_slow(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "sort" or equation.params["num_keys"] != 1:
        return False
    keys: Any = equation.invars[0].aval
    length = keys.shape[equation.params["dimension"]]
    is_served = len(equation.invars) == 1 or length <= _LONGEST_NETWORK
    return keys.dtype.name in _TYPES and keys.size > 0 and length > 1 and is_served


def _sort(values: Array, *others: Array, axis: int) -> list[Array]:
    if not others:
        (keys,) = _sorted_along([_as_keys(values)], axis)
        return [_from_keys(keys, values.dtype)]
    # Equal values, as -0 and 0 are, keep their order.
    keys = _as_keys(jnp.where(values == 0, 0, values))
    _, places = _sorted_along([keys, lax.broadcasted_iota(keys.dtype, keys.shape, axis)], axis)
    return [jnp.take_along_axis(array, places, axis, mode="promise_in_bounds") for array in (values, *others)]


def _as_keys(values: Array) -> Array:
    """Every NaN comes last."""
    if values.dtype.kind != "f":
        return values
    bits = lax.bitcast_convert_type(values, np.dtype(f"i{values.dtype.itemsize}"))
    return jnp.where(jnp.isnan(values), _largest(bits), _flipped_if_negative(bits))


def _from_keys(keys: Array, dtype: np.dtype) -> Array:
    return lax.bitcast_convert_type(_flipped_if_negative(keys), dtype) if dtype.kind == "f" else keys


def _flipped_if_negative(bits: Array) -> Array:
    """The bits of a float rise with its size, whatever its sign."""
    return jnp.where(bits < 0, bits ^ _largest(bits), bits)


def _largest(keys: Array) -> Any:
    return keys.dtype.type(np.iinfo(keys.dtype).max)


def _sorted_along(keys: list[Array], axis: int) -> list[Array]:
    """By the first array; and where that is tied, by the second."""
    length = keys[0].shape[axis]
    if length > _LONGEST_NETWORK:
        return [lax.sort(keys[0], axis, is_stable=False)]
    if length <= _LONGEST_SIDE_BY_SIDE or keys[0].ndim == 1:
        columns = [jnp.moveaxis(array, axis, 0) for array in keys]
        return [jnp.moveaxis(array, 0, axis) for array in _network(columns)]
    rows = [jnp.moveaxis(array, axis, -1) for array in keys]
    sorted_rows = lax.map(_network, [array.reshape(-1, length) for array in rows])
    return [jnp.moveaxis(array.reshape(rows[0].shape), -1, axis) for array in sorted_rows]


def _network(keys: list[Array]) -> list[Array]:
    """Sort along the first axis.

    In each pass, place i is compared with place i XOR distance. The smaller key goes to the lower place, unless i lies
    in an odd run of the length that is being made.
    """
    length = len(keys[0])
    stages = (length - 1).bit_length()
    size = 2**stages
    passes = np.array([(2**stage, 2**j) for stage in range(1, stages + 1) for j in reversed(range(stage))], np.int32)
    # With a margin on each side, every partner is read by a slice.
    margin = size // 2
    padding = [(margin, size - length + margin, 0), *[(0, 0, 0)] * (keys[0].ndim - 1)]
    place = lax.broadcasted_iota(np.int32, (size, *keys[0].shape[1:]), 0)

    def shifted(array: Array, by: Any) -> Array:
        return lax.dynamic_slice_in_dim(array, margin + by, size, allow_negative_indices=False)

    def one_pass(arrays: list[Array], lengths: Any) -> tuple[list[Array], None]:
        run, distance = lengths
        is_lower = (place & distance) == 0
        ours = [array[margin : margin + size] for array in arrays]
        theirs = [jnp.where(is_lower, shifted(array, distance), shifted(array, -distance)) for array in arrays]
        takes_smaller = is_lower == ((place & run) == 0)
        stays = _is_before(ours, theirs) == takes_smaller
        moved = materialise([jnp.where(stays, here, there) for here, there in zip(ours, theirs, strict=True)])
        return [lax.dynamic_update_slice_in_dim(*pair, margin, 0) for pair in zip(arrays, moved, strict=True)], None

    padded = [lax.pad(array, _largest(array), padding) for array in keys]
    return [array[margin : margin + length] for array in lax.scan(one_pass, padded, passes)[0]]


def _is_before(ours: list[Array], theirs: list[Array]) -> Array:
    is_smaller = ours[0] < theirs[0]
    return is_smaller if len(ours) == 1 else is_smaller | ((ours[0] == theirs[0]) & (ours[1] < theirs[1]))
