"""A trace's keys and whole numbers in NumPy, with a cheap hash in place of the cipher.

A key is one int64, and a number that is not known is a random int64 that stands in for it. So two keys are equal here
just when they are made in the same way, whatever the seed.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

# A stand-in is all but surely larger than this, and no counter or index is.
_LARGEST_KNOWN = 2**32
_LOW_WORD = 2**32 - 1
SPLIT_STREAM = 0


def is_tracked(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return dtype is not None and (jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype.kind in "biu")


def is_known(values: np.ndarray) -> bool:
    return bool(np.all(np.abs(values) <= _LARGEST_KNOWN))


def of_constant(value: Any) -> np.ndarray | None:
    """None for a key of another generator than Threefry."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _wrapped(np.asarray(jax.random.key_data(value)).astype(np.int64))
    return np.asarray(value).astype(np.int64)


def hashed(*parts: Any) -> np.ndarray:
    """Mix whole numbers, which broadcast, by SplitMix64's steps."""
    state: Any = np.uint64(0)
    for part in parts:
        state = (state ^ np.asarray(part, np.int64).view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> np.uint64(31))
    return np.asarray(state).view(np.int64)


def results_of(equation: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """Evaluate a step that has a rule. None if the results are not known."""
    result: Any = equation.outvars[0].aval
    found = RULES[equation.primitive.name](*operands, **{**equation.params, "result_shape": result.shape})
    if found is None:
        return None
    return [np.asarray(value, np.int64) for value in (found if isinstance(found, list) else [found])]


def _wrapped(words: np.ndarray, **_: Any) -> np.ndarray | None:
    return (words[..., 0] << 32) + words[..., 1] if words.shape[-1] == 2 else None


def _unwrapped(keys: np.ndarray, result_shape: tuple[int, ...] = (2,), **_: Any) -> np.ndarray | None:
    return np.stack([(keys >> 32) & _LOW_WORD, keys & _LOW_WORD], -1) if result_shape[-1] == 2 else None


def _jax_split(keys: np.ndarray, shape: tuple[int, ...], **_: Any) -> np.ndarray:
    counters = np.arange(np.prod(shape, dtype=int))
    return hashed(keys[..., None], SPLIT_STREAM, counters).reshape(*keys.shape, *shape)


def _blocks(words: np.ndarray, stream: np.ndarray, count: int, **_: Any) -> np.ndarray | None:
    keys: Any = _wrapped(words)
    return _unwrapped(hashed(keys[..., None], stream[..., None], np.arange(count)))


def _block(words: np.ndarray, stream: np.ndarray, index: np.ndarray, **_: Any) -> np.ndarray | None:
    return _unwrapped(hashed(_wrapped(words), stream, index[..., 0]))


def _broadcast(values: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(values, added), shape)


def _reshape(values: np.ndarray, result_shape: tuple[int, ...], **_: Any) -> np.ndarray:
    return values.reshape(result_shape)


def _slice(values: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    return values[tuple(map(slice, start_indices, limit_indices, strides or [1] * values.ndim))]


def _dynamic_slice(values: np.ndarray, *starts: np.ndarray, slice_sizes: Any, **_: Any) -> np.ndarray | None:
    corner = np.array(starts, np.int64)
    if np.any(corner < 0) or np.any(corner + slice_sizes > values.shape):
        return None
    return values[tuple(map(slice, corner, corner + slice_sizes))]


def _rows(values: np.ndarray, indices: np.ndarray, dimension_numbers: Any, result_shape: Any, **_: Any) -> Any:
    """Of all gathers, only `values[indices]`."""
    by_row = tuple(dimension_numbers.start_index_map) == (0,) and not dimension_numbers.operand_batching_dims
    if not by_row or result_shape != (*indices.shape[:-1], *values.shape[1:]):
        return None
    return values[indices[..., 0]] if np.all((indices >= 0) & (indices < len(values))) else None


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """For arithmetic that keeps different stand-ins different."""
    return lambda *operands, **_: function(*operands)


def _if_known(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands) if all(map(is_known, operands)) else None


def _select(choice: np.ndarray, *cases: np.ndarray, **_: Any) -> np.ndarray | None:
    return np.choose(choice, cases) if is_known(choice) else None


def _convert(values: np.ndarray, new_dtype: np.dtype, **_: Any) -> np.ndarray | None:
    return None if new_dtype.kind == "b" else values


RULES: dict[str, Callable[..., Any]] = {
    "random_seed": _elementwise(np.asarray),
    "random_wrap": _wrapped,
    "random_unwrap": _unwrapped,
    "random_split": _jax_split,
    "random_fold_in": lambda keys, data, **_: hashed(keys, SPLIT_STREAM, data),
    "threefry_blocks": _blocks,
    "threefry_block": _block,
    **dict.fromkeys(("copy", "cpu_barrier", "stop_gradient"), _elementwise(np.asarray)),
    **{name: _elementwise(getattr(operator, name)) for name in ("add", "sub", "mul")},
    **{name: _if_known(getattr(operator, name)) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "and": _if_known(operator.and_),
    "div": _if_known(lambda a, b: (a - np.fmod(a, b)) // b if np.all(b) else None),
    "rem": _if_known(lambda a, b: np.fmod(a, b) if np.all(b) else None),
    "max": _if_known(np.maximum),
    "min": _if_known(np.minimum),
    "sign": _if_known(np.sign),
    "clamp": _if_known(lambda low, values, high: np.clip(values, low, high)),
    "select_n": _select,
    "convert_element_type": _convert,
    "iota": lambda shape, dimension, **_: _broadcast(np.arange(shape[dimension]), shape, (dimension,)),
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda values, permutation, **_: values.transpose(permutation),
    "rev": lambda values, dimensions, **_: np.flip(values, dimensions),
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "gather": _rows,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "unstack": lambda values, axis, **_: list(np.moveaxis(values, axis, 0)),
    "split": lambda values, sizes, axis, **_: np.split(values, np.cumsum(sizes)[:-1], axis),
}
