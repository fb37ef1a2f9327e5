"""Rules for steps that read or write at indices. Each works out its places in the flattened array."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxpanel.runtime.backends.numpy.axes import reshaping
from jaxpanel.runtime.backends.numpy.values import (
    LEADING,
    WHOLE_FRONT,
    Function,
    NoRule,
    Rule,
    copy_for,
    front_of,
    operand_of,
    result_of,
    shifted,
    with_one_front,
)

_COMBINING: dict[str, np.ufunc] = {
    "scatter-add": np.add,
    "scatter-sub": np.subtract,
    "scatter-mul": np.multiply,
    "scatter-min": np.minimum,
    "scatter-max": np.maximum,
}


class _Windows:
    """Windows of an array, each of the same `sizes`, as XLA's gather and scatter describe them.

    Args:
        shape: The array's.
        sizes: A window's length along each axis.
        started: The axes along which the indices give a window's start, in the order of the indices' last axis.
        dropped: The axes along which a window has length 1, and no axis.
        window_axes: Where the other axes lie in the array of all windows.
        paired: Pairs of an axis of the array and one of the indices that go together, as under `vmap`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        sizes: Sequence[int],
        started: Sequence[int],
        dropped: Sequence[int],
        window_axes: Sequence[int],
        paired: Sequence[tuple[int, int]] = (),
    ) -> None:
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self.size = math.prod(shape)
        self._sizes = sizes
        self._started = started
        self._starts = [(shape[axis] - sizes[axis], strides[axis]) for axis in started]
        self._paired = [(LEADING + own, strides[axis]) for axis, own in paired]
        self._window_axes = shifted(window_axes)
        kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *(pair[0] for pair in paired))]
        self._offsets = [(sizes[axis], strides[axis]) for axis in kept]

    def places(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each entry's place, with windows moved into range; and flags for those that were moved, or None."""
        corners = np.zeros(indices.shape[:-1], np.intp)
        moved = None
        for column, (last, stride) in enumerate(self._starts):
            starts = indices[..., column].astype(np.intp, copy=False)
            if starts.size and (starts.min() < 0 or starts.max() > last):
                outside = (starts < 0) | (starts > last)
                moved = outside if moved is None else moved | outside
                starts = starts.clip(0, last)
            corners += starts * stride
        for axis, stride in self._paired:
            corners += _along(axis, corners.ndim, corners.shape[axis]) * stride
        places = np.expand_dims(corners, self._window_axes)
        for axis, (size, stride) in zip(self._window_axes, self._offsets, strict=True):
            places = places + _along(axis, places.ndim, size) * stride
        return places, None if moved is None else np.expand_dims(moved, self._window_axes)

    def as_slices(self, indices: np.ndarray) -> tuple[slice, ...] | None:
        """Return an index, if these are the starts of one window, in range, that all members share."""
        if indices.size != len(self._started) or not indices.size:
            return None
        index = [slice(size) for size in self._sizes]
        for axis, start, (last, _) in zip(self._started, indices.ravel().tolist(), self._starts, strict=True):
            if not 0 <= start <= last:
                return None
            index[axis] = slice(start, start + self._sizes[axis])
        return (*WHOLE_FRONT, *index)

    def in_members(self, places: np.ndarray, front: tuple[int, int]) -> np.ndarray:
        """Return these places of each member of a block as places in the whole block."""
        members = np.arange(front[0] * front[1]).reshape(front + (1,) * (places.ndim - LEADING))
        return places + members * self.size

    def read(self, x: np.ndarray, places: np.ndarray) -> np.ndarray:
        if places.shape[:LEADING] == (1, 1):
            return x.reshape(*x.shape[:LEADING], self.size).take(places[0, 0], LEADING)
        return x.take(self.in_members(places, (x.shape[0], x.shape[1])))


def _along(axis: int, rank: int, length: int) -> np.ndarray:
    return np.arange(length).reshape(length, *[1] * (rank - axis - 1))


def _gather(equation: JaxprEqn) -> Function:
    params = equation.params
    numbers = params["dimension_numbers"]
    paired = list(zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True))
    windows = _Windows(
        operand_of(equation).shape,
        params["slice_sizes"],
        numbers.start_index_map,
        numbers.collapsed_slice_dims,
        numbers.offset_dims,
        paired,
    )
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if fills and not isinstance(result_of(equation).dtype, np.dtype):
        raise NoRule("a filled read of keys")

    to_result = reshaping(result_of(equation).shape)

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        index = windows.as_slices(indices)
        if index is not None:
            return to_result(x[index])
        places, moved = windows.places(indices)
        found = windows.read(x, places)
        return np.where(moved, np.array(params["fill_value"], x.dtype), found) if fills and moved is not None else found

    return gather


def _scatter(equation: JaxprEqn) -> Function:
    params = equation.params
    numbers = params["dimension_numbers"]
    combine = _COMBINING.get(equation.primitive.name)
    if combine is None and params["update_jaxpr"] is not None:
        raise NoRule("x.at[...].apply")
    shape = operand_of(equation).shape
    without_axis = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = (operand_of(equation, 2).shape[axis] for axis in numbers.update_window_dims)
    windows = _Windows(
        shape,
        [1 if axis in without_axis else next(lengths) for axis in range(len(shape))],
        numbers.scatter_dims_to_operand_dims,
        numbers.inserted_window_dims,
        numbers.update_window_dims,
        list(zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)),
    )
    drops = params["mode"] != lax.GatherScatterMode.CLIP

    def scatter(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        result = copy_for(x, indices, updates)
        index = windows.as_slices(indices)
        if index is not None:
            window = result[index]
            updates = updates.reshape(updates.shape[:LEADING] + window.shape[LEADING:])
            window[...] = updates if combine is None else combine(window, updates)
            return result
        places, moved = windows.places(indices)
        places, updates = np.broadcast_arrays(windows.in_members(places, front_of(result)), updates)
        if drops and moved is not None:
            inside = np.broadcast_to(~moved, places.shape)
            places = places[inside]
            updates = updates[inside]
        if combine is None:
            result.ravel()[places.ravel()] = updates.ravel()
        else:
            combine.at(result.ravel(), places.ravel(), updates.ravel())
        return result

    return scatter


def _one_window(shape: Sequence[int], sizes: Sequence[int]) -> _Windows:
    return _Windows(shape, sizes, range(len(shape)), (), range(len(shape)))


def _as_slices(starts: Sequence[np.ndarray], shape: Sequence[int], sizes: Sequence[int]) -> tuple[Any, ...] | None:
    """Return the window as an index, if all members of the block have the same one."""
    index = []
    for start, whole, size in zip(starts, shape, sizes, strict=True):
        if start.size > 1:
            return None
        low = min(max(start.item(), 0), whole - size)
        index.append(slice(low, low + size))
    return (*WHOLE_FRONT, *index)


def _dynamic_slice(equation: JaxprEqn) -> Function:
    shape = operand_of(equation).shape
    sizes = equation.params["slice_sizes"]
    windows = _one_window(shape, sizes)

    def read(x: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        index = _as_slices(starts, shape, sizes)
        if index is not None:
            return x[index]
        return windows.read(x, windows.places(np.stack(with_one_front(starts), -1))[0])

    return read


def _dynamic_update(equation: JaxprEqn) -> Function:
    shape = operand_of(equation).shape
    sizes = operand_of(equation, 1).shape
    windows = _one_window(shape, sizes)

    def write(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = copy_for(x, update, *starts)
        index = _as_slices(starts, shape, sizes)
        if index is not None:
            result[index] = update
        else:
            places, _ = windows.places(np.stack(with_one_front(starts), -1))
            result.ravel()[windows.in_members(places, front_of(result))] = update
        return result

    return write


RULES: dict[str, Rule] = {
    **dict.fromkeys(("scatter", *_COMBINING), _scatter),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
}
