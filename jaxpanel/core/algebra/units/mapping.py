"""The public function, which reads its arguments as `jax.vmap` does."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.units.evaluation import evaluate
from jaxpanel.core.algebra.units.step import fits_in_one_step, in_one_step
from jaxpanel.core.algebra.units.values import Value
from jaxpanel.core.algebra.xla import materialise
from jaxpanel.core.traces.abridging import written_out
from jaxpanel.core.traces.gating import gated


def over_units(
    function: Callable[..., Any],
    in_axes: Any = 0,
    out_axes: Any = 0,
    axis_name: Hashable | None = None,
    axis_size: int | None = None,
) -> Callable[..., Any]:
    """`jax.vmap`, for a function of one unit's small arrays: the same arguments and results, several times sooner.

    Products, sums and `jnp.linalg`'s solve, inv, det, slogdet, cholesky and lstsq become arithmetic on long vectors,
    with row pivoting. Any other step is left to `vmap`, as is the whole function if `axis_name` is given.

        slopes = jp.over_units(lambda y, x: jnp.linalg.solve(x.T @ x, x.T @ y))(panel.y, panel.x)
    """
    plain = jax.vmap(function, in_axes, out_axes, axis_name, axis_size)
    if axis_name is not None:
        return plain
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    @functools.wraps(function)
    def mapped(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        try:
            axes = _leaf_axes((in_axes, 0), (arguments, keywords))
            columns = {j: _units_last(leaves[j], axis) for j, axis in enumerate(axes) if axis is not None}
            sizes = {column.array.shape[-1] for column in columns.values()}
            if axis_size is not None:
                sizes.add(axis_size)
            (n,) = sizes
        except (TypeError, ValueError):
            return plain(*arguments, **keywords)  # which says what is wrong with them

        def one_unit(*unit_arrays: Array) -> Any:
            unit_leaves = list(leaves)
            for j, array in zip(columns, unit_arrays, strict=True):
                unit_leaves[j] = array
            arguments, keywords = jax.tree.unflatten(structure, unit_leaves)
            return function(*arguments, **keywords)

        try:
            unit_types = [column.one_unit for column in columns.values()]
            closed, shapes = jax.make_jaxpr(one_unit, return_shape=True)(*unit_types)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return plain(*arguments, **keywords)  # outside `jit`, it knows the values that all units share
        tree = jax.tree.structure(shapes)
        has_shared_results = None in jax.tree.leaves(out_axes, is_leaf=lambda axis: axis is None)
        if n and not has_shared_results and fits_in_one_step(closed):
            arrays = in_one_step(closed, [column.array for column in columns.values()], n)
            axes = [-1] * len(arrays)
        else:
            results = evaluate(gated(written_out(closed)), list(columns.values()))
            arrays = [result.stored().array for result in results]
            axes = [-1 if result.varies else None for result in results]
        # This map computes nothing. It moves the units to `out_axes`, and checks those as `vmap` does.
        return jax.vmap(lambda *outputs: jax.tree.unflatten(tree, outputs), tuple(axes), out_axes, axis_size=n)(*arrays)

    return mapped


def each_unit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`over_units` for the built-in kernels, whose arrays have the units last."""
    return over_units(function, -1, -1)


def _leaf_axes(axes: Any, tree: Any) -> list[int | None]:
    """Return an axis for each leaf of `tree`, from `axes`, in which one entry may stand for a whole branch."""
    by_leaf: list[int | None] = []

    def spread(axis: int | None, branch: Any) -> None:
        by_leaf.extend([axis] * len(jax.tree.leaves(branch)))

    jax.tree.map(spread, axes, tree, is_leaf=lambda axis: axis is None)
    return by_leaf


def _units_last(array: Any, axis: int) -> Value:
    if axis == -1:
        return Value(jnp.asarray(array), True, is_stored=True)
    # A panel stores its axes in reverse, so this copies nothing of one.
    stored = materialise(jnp.moveaxis(jnp.asarray(array), axis, 0).T)
    return Value(jnp.moveaxis(stored.T, 0, -1), True, is_stored=True)
