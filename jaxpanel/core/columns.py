"""A panel's further columns, which options name: weights, and the groups that rows are clustered or absorbed by."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.array_types import AnyArray, VectorOrMatrix
from jaxpanel.core.results import as_names
from jaxpanel.errors import InputError, listing

# Which of a panel's (T, n) rows are used. A balanced panel's is a NumPy view of true, which costs no counting.
Mask = Array | np.ndarray
# The name of one of a panel's columns, or its values: (n,) by unit, or (n, T) by row.
ColumnSpec = str | VectorOrMatrix
# Groups of rows, in one way or several. Each is a column's name, "unit", "time", "a:b", or an array of labels.
GroupSpec = str | AnyArray | Sequence[str | VectorOrMatrix]

UNIT, TIME = "unit", "time"
NO_GROUP = np.iinfo(np.int32).max
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Column:
    """values: (T, n), or (1, n) if by unit. levels: if known, the values are whole numbers from 0 and below this."""

    values: Array
    levels: int | None = field(default=None, metadata={"static": True})


class Grouping(NamedTuple):
    """Each row's group, from 0 and below `size`: (T, n), (1, n) or (T, 1). Some groups may have no row."""

    codes: Array
    size: int
    name: str
    is_by_unit: bool = False
    is_by_period: bool = False

    def sums(self, values: Array) -> Array:
        """(..., T, n) -> (..., size)."""
        for axis in (-2, -1):
            values = values.sum(axis, keepdims=True) if self.codes.shape[axis] == 1 else values
        return jnp.zeros((*values.shape[:-2], self.size), values.dtype).at[..., self.codes].add(values, **_IN_BOUNDS)

    def spread(self, by_group: Array) -> Array:
        """(..., size) -> (..., T, n), or an array that broadcasts to that."""
        return by_group.at[..., self.codes].get(**_IN_BOUNDS)

    def has_rows(self, used: Mask) -> Array:
        """(size,): whether each group has any of these (T, n) rows."""
        return self.sums(as_mask(used).astype(float)) > 0

    def occupied(self, used: Mask) -> Any:
        """How many groups have any of these (T, n) rows."""
        if isinstance(used, np.ndarray) and (self.is_by_unit or self.is_by_period):
            return float(self.codes.size)
        return self.has_rows(used).sum().astype(float)

    def of_units(self, used: Mask) -> "Grouping":
        """The same groups with one code for each unit, given that no unit's used rows lie in two."""
        if len(self.codes) == 1:
            return self
        return Grouping(jnp.where(as_mask(used), self.codes, 0).max(0, keepdims=True), self.size, self.name)

    def least(self, values: Array) -> Array:
        """Each group's least of these (T, n) whole numbers, (size,). A group without rows gets `NO_GROUP`."""
        for axis in (0, 1):
            if self.codes.shape[axis] == 1:
                values = values.min(axis, keepdims=True)
        return jnp.full(self.size, NO_GROUP, values.dtype).at[self.codes].min(values, **_IN_BOUNDS)

    def nested_in(self, other: "Grouping", used: Mask) -> Any:
        """Whether all used rows of each group lie in one group of the other. A plain bool where that is evident."""
        if self.is_by_unit and len(other.codes) == 1:
            return True
        if self.is_by_period and other.is_by_unit and isinstance(used, np.ndarray):
            return other.size == 1
        used = as_mask(used)
        theirs = jnp.where(used, other.codes, NO_GROUP)
        return ((self.spread(self.least(theirs)) == theirs) | ~used).all()

    def from_row(self, first: int) -> "Grouping":
        return self if len(self.codes) == 1 else self._replace(codes=self.codes[first:])


def as_mask(used: Mask) -> Array:
    """A balanced panel's rows come as a NumPy view of true, which must not enter a trace as a large constant."""
    return jnp.ones(used.shape, bool) if isinstance(used, np.ndarray) else used


def as_column(name: str, given: Any, n: int, T: int) -> Column:
    """From an array with units first, (n,) or (n, T). Labels that are not traced may be text."""
    array = given if is_traced(given) else np.asarray(given)
    if array.shape not in ((n,), (n, T)):
        raise InputError(f"{name} must have shape ({n},), by unit, or ({n}, {T}), by row, not {array.shape}.")
    if array.dtype.kind not in "biuf":
        array = np.unique(array, return_inverse=True)[1].reshape(array.shape)
    coded = not is_traced(array) and array.dtype.kind in "biu" and 0 <= array.min() <= array.max() < n * T
    if not coded:
        return Column(jnp.asarray(array).reshape(n, -1).T)
    # Known labels stay NumPy's, so that a bootstrap of these groups knows their sizes.
    return Column(cast(Array, np.array(array).reshape(n, -1).T), int(array.max()) + 1)


def column_of(panel: Any, given: Any, option: str) -> Column:
    if not isinstance(given, str):
        return as_column(option, given, panel.n, panel.T)
    if given not in (columns := panel.columns or {}):
        raise InputError(
            f"{option} names {given!r}, but the panel has {listing(map(repr, columns)) or 'no further columns'}. In a "
            f"design, add it by Panel.from_arrays(..., columns={{{given!r}: ...}}). To have fit supply it to your own "
            "function, declare that option by @jp.estimator(columns=...)."
        )
    return columns[given]


def weights_of(panel: Any, weights: ColumnSpec | None) -> Array | None:
    """A column by name, or an array: (T, n), or (1, n) if by unit."""
    return None if weights is None else column_of(panel, weights, "weights").values.astype(float)


def groupings_of(panel: Any, given: GroupSpec | None, option: str) -> tuple[Grouping, ...]:
    """From a name, an array, or a list of either. "unit" and "time" need no column, and "a:b" is an interaction."""
    if given is None or (isinstance(given, Sequence) and not given):
        return ()
    parts = given if isinstance(given, list | tuple) else [given]
    return tuple(_grouping(panel, part, option) for part in parts)


def _grouping(panel: Any, given: Any, option: str) -> Grouping:
    name = given if isinstance(given, str) else "an array"
    if isinstance(given, str) and given not in (panel.columns or {}):
        if given in (UNIT, TIME):
            return by_unit(panel.n) if given == UNIT else by_period(panel.T)
        if ":" in given:
            return functools.reduce(crossed, (_grouping(panel, part.strip(), option) for part in given.split(":")))
    column = column_of(panel, given, option)
    if column.levels is None:
        return relabelled(column.values, name)
    return Grouping(column.values.astype(jnp.int32), column.levels, name)


def by_unit(n: int) -> Grouping:
    return Grouping(jnp.arange(n, dtype=jnp.int32)[None], n, UNIT, is_by_unit=True)


def by_period(T: int) -> Grouping:
    return Grouping(jnp.arange(T, dtype=jnp.int32)[:, None], T, TIME, is_by_period=True)


def crossed(a: Grouping, b: Grouping) -> Grouping:
    name = f"{a.name}:{b.name}"
    rows = np.prod(np.broadcast_shapes(a.codes.shape, b.codes.shape))
    if a.size * b.size <= rows:
        return Grouping(a.codes * b.size + b.codes, a.size * b.size, name)
    return relabelled(a.codes.astype(int) * b.size + b.codes, name)


def relabelled(labels: Array, name: str) -> Grouping:
    codes = jnp.unique(labels.ravel(), size=labels.size, return_inverse=True)[1]
    return Grouping(codes.reshape(labels.shape).astype(jnp.int32), labels.size, name)


def columns_from(given: Mapping[str, Any] | None, n: int, T: int) -> dict[str, Column] | None:
    if given is not None and not isinstance(given, Mapping):
        raise InputError("columns is a dict from names to arrays, such as {'state': state, 'population': size}.")
    return (
        {name: as_column(f"columns[{name!r}]", given[name], n, T) for name in as_names(list(given))} if given else None
    )
