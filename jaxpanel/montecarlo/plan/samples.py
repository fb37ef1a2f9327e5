"""What a design returns, its data and its truth: apart from its arrays, and as each estimator gets it."""

import copy
import re
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.trees import KeyOrders, in_key_orders, key_orders, map_in_order
from jaxpanel.runtime.identity import by_value


class Template(NamedTuple):
    """A design's result without its arrays, whose places hold None. names: the truth's, in their own order."""

    structure: Any
    leaves: list[Any]
    orders: KeyOrders
    names: tuple[str, ...]

    def filled(self, arrays: Iterable[Any]) -> Any:
        given = iter(arrays)
        leaves = [next(given) if leaf is None else leaf for leaf in self.leaves]
        return in_key_orders(self.structure.unflatten(leaves), self.orders)


def template_of(data: Any, truth: Any) -> Template:
    leaves, structure = jax.tree.flatten((data, truth))
    others = [None if _is_array(leaf) else leaf for leaf in leaves]
    names = tuple(truth) if isinstance(truth, dict) else ()
    return Template(structure, others, key_orders((data, truth)), names)


def drawn_and_fixed(data: Any, truth: Any) -> tuple[list[Array], tuple[Any, ...]]:
    """A design's arrays, and a description of the rest of what it returns: the structure, names and plain values."""
    leaves, structure = jax.tree.flatten((data, truth))
    plain = [by_value(leaf) for leaf in leaves if not _is_array(leaf)]
    return list(filter(_is_array, leaves)), (re.sub(r" at 0x\w+", "", str(structure)), plain)


def own_copy(data: Any) -> Any:
    """Return traced data that an estimator may change, with no effect on the next one or on the user's arrays."""

    def copied(leaf: Any) -> Any:
        is_record = hasattr(leaf, "__dict__") and not callable(leaf) and not isinstance(leaf, Array | ModuleType)
        return copy.copy(leaf) if is_record or isinstance(leaf, np.ndarray) else leaf

    return map_in_order(copied, data)


def is_intact(own: Any, data: Any) -> bool:
    """Whether an `own_copy` is known to be still the same as the data."""
    own_structure: Any
    own_leaves, own_structure = jax.tree.flatten(own)
    leaves, structure = jax.tree.flatten(data)
    if own_structure != structure or key_orders(own) != key_orders(data):
        return False
    return all(ours is theirs for ours, theirs in zip(own_leaves, leaves, strict=True))


def _is_array(leaf: Any) -> bool:
    return is_traced(leaf) or (isinstance(leaf, jax.Array | np.ndarray | np.generic) and leaf.dtype.kind in "biufc")
