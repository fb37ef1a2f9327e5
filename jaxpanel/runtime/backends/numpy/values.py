"""What the rules share: the leading axes, and the types that NumPy computes in as XLA does."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

LEADING = 2
WHOLE_FRONT = (slice(None),) * LEADING
Function = Callable[..., Any]
Rule = Callable[[JaxprEqn], Function]


class NoRule(Exception):
    """The argument names the step or the type."""


def type_of(aval: Any) -> np.dtype:
    return _held_as(getattr(aval, "dtype", None))


@functools.cache
def _held_as(dtype: Any) -> np.dtype:
    if str(dtype) == "key<fry>":
        return np.dtype(np.uint64)
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf" or dtype.name == "float16":
        raise NoRule(f"the type {dtype}")
    return dtype


def result_of(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def operand_of(equation: JaxprEqn, place: int = 0) -> Any:
    return equation.invars[place].aval


def shifted(axes: Iterable[int]) -> tuple[int, ...]:
    """Return a trace's axes as those of a value."""
    return tuple(LEADING + int(axis) for axis in axes)


def front_of(*values: np.ndarray) -> tuple[int, int]:
    """Return the lengths of the leading axes of whatever depends on all these values."""
    cells = reps = 1
    for value in values:
        cells = max(cells, value.shape[0])
        reps = max(reps, value.shape[1])
    return cells, reps


def widened(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return value if value.shape == shape else np.broadcast_to(value, shape)


def with_front(value: np.ndarray, front: tuple[int, int]) -> np.ndarray:
    return widened(value, front + value.shape[LEADING:])


def with_one_front(values: Iterable[np.ndarray]) -> list[np.ndarray]:
    values = list(values)
    front = front_of(*values)
    return [with_front(value, front) for value in values]


def copy_for(value: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return a copy into which the others can be written."""
    return np.array(with_front(value, front_of(value, *others)), order="C")


def in_total_order(values: np.ndarray) -> np.ndarray:
    """Return whole numbers that rise as XLA's total order does: -NaN, -inf, ..., -0, 0, ..., inf, NaN."""
    if values.dtype.kind != "f":
        return values
    bits = values.view(f"i{values.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def packed_keys(words: np.ndarray) -> np.ndarray:
    """(..., 2) uint32 -> (...) uint64."""
    return (words[..., 0].astype(np.uint64) << np.uint64(32)) | words[..., 1]


def key_words(keys: np.ndarray) -> np.ndarray:
    return np.stack([keys >> np.uint64(32), keys], -1).astype(np.uint32)
