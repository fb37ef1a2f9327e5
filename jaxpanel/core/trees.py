"""Keeps the order of a user's dicts, which JAX sorts by key whenever it takes a pytree apart."""

from collections.abc import Callable, Iterable
from typing import Any

import jax

# The keys of each dict in a pytree, in the order in which JAX meets the dicts.
KeyOrders = tuple[tuple[Any, ...], ...]


def key_orders(tree: Any) -> KeyOrders:
    orders: list[tuple[Any, ...]] = []
    for node in filter(_is_dict, jax.tree.leaves(tree, is_leaf=_is_dict)):
        orders.append(tuple(node))
        orders += key_orders([node[key] for key in sorted(node)])
    return tuple(orders)


def in_key_orders(tree: Any, orders: Iterable[tuple[Any, ...]]) -> Any:
    """Return the tree with its dicts in the orders that `key_orders` took from one of the same structure."""
    remaining = iter(orders)

    def ordered(node: Any) -> Any:
        if not _is_dict(node):
            return node
        order = next(remaining)
        values = {key: in_key_orders(node[key], remaining) for key in sorted(node)}
        return {key: values[key] for key in order}

    return jax.tree.map(ordered, tree, is_leaf=_is_dict)


def map_in_order(function: Callable[[Any], Any], tree: Any) -> Any:
    """As `jax.tree.map`, but each dict keeps its order."""

    def mapped(node: Any) -> Any:
        if _is_dict(node):
            return {key: map_in_order(function, value) for key, value in node.items()}
        return function(node)

    return jax.tree.map(mapped, tree, is_leaf=_is_dict)


def _is_dict(node: Any) -> bool:
    return type(node) is dict
