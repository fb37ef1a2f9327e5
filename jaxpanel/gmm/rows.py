"""Reads what a moment function returns as a row per observation, and refuses their mean."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.panel import Panel
from jaxpanel.core.traces.places import line_name
from jaxpanel.core.traces.walking import equations
from jaxpanel.errors import InputError

KEEP_THE_ROWS = (
    "Do not take their mean or sum: GMM does that, and needs the rows for the moments' covariance. Join several "
    "columns by jnp.stack(columns, axis=1)."
)


def described(moments: Callable[..., Any]) -> str:
    """Return the start of a message about the user's function: its name, and where it is defined."""
    function = inspect.unwrap(getattr(moments, "func", moments))
    name = getattr(function, "__name__", type(function).__name__)
    routine = function if inspect.isroutine(function) else type(function).__call__
    code = getattr(routine, "__code__", None)
    if code is None:
        return f"The moment function {name!r}"
    return f"The moment function {name!r} at {line_name(code.co_filename, code.co_firstlineno)},"


def as_columns(moments: Callable[..., Any], returned: Any) -> Array:
    """Check what the function `moments` returned, and return it as (n, q)."""
    try:
        values = jnp.asarray(returned, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{described(moments)} returned {type(returned).__name__}. It must return one array, (n,) or (n, q). "
            "Use jnp.stack(columns, axis=1)."
        ) from None
    if values.ndim not in (1, 2) or len(values) == 1:
        raise wrong_shape(moments, values.shape, KEEP_THE_ROWS)
    if values.ndim == 2 and values.shape[0] == values.shape[1] > 50:
        cure = "An (n,) array with an (n, 1) array broadcasts to (n, n). Use jnp.stack(columns, axis=1)."
        raise wrong_shape(moments, values.shape, cure)
    return values[:, None] if values.ndim == 1 else values


def wrong_shape(moments: Callable[..., Any], shape: tuple[int, ...], cure: str) -> InputError:
    return InputError(f"{described(moments)} returned shape {shape}. It must be (n, q), a row per observation. {cure}")


def refuse_averages(moments: Callable[[Any, Any], Any], theta: Any, data: Any, rows: int) -> None:
    """Refuse a single column of so many `rows` if the data and the trace show it to be the means of as many moments."""
    leaves = jax.tree.leaves(data, is_leaf=lambda leaf: isinstance(leaf, Panel))
    arrays = [leaf.y if isinstance(leaf, Panel) else leaf for leaf in leaves]
    lengths = _lengths(arrays)
    if lengths and not _are_too_few(rows, lengths):
        return
    closed = _trace(moments, theta, data)
    lengths = lengths or _lengths(_held_arrays(closed))
    if not _are_too_few(rows, lengths):
        return
    n = max(lengths)
    if set(_origins(closed.jaxpr, n)) == {"sum"} and not _has_groups(closed, rows, n):
        raise InputError(
            f"{described(moments)} returned {rows:,} numbers that are each averaged or summed over the data's {n:,} "
            f"rows. It must return (n, q), a row per observation. {KEEP_THE_ROWS} If they really are {rows:,} "
            f"observations of one moment, say so by clusters=jnp.arange({rows}), or with lags by periods=."
        )


def _lengths(arrays: list[Any]) -> set[int]:
    return {array.shape[0] for array in arrays if getattr(array, "shape", ())}


def _are_too_few(rows: int, lengths: set[int]) -> bool:
    """Return whether so many rows are at most half the data's, and the length of none of its arrays.

    Lags cost some rows, but not half. Units with more than one row each leave half at most.
    """
    return rows not in lengths and 2 * rows <= max(lengths, default=0)


def _trace(moments: Callable[[Any, Any], Any], theta: Any, data: Any) -> ClosedJaxpr:
    """Trace with the data as JAX's arrays if the function allows, since a mean that NumPy takes leaves no trace."""

    def for_jax(leaf: Any) -> Any:
        return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf

    try:
        return jax.make_jaxpr(lambda: moments(theta, jax.tree.map(for_jax, data)))()
    except Exception:  # it has run on the data as they are, so it needs NumPy's
        return jax.make_jaxpr(lambda: moments(theta, data))()


def _held_arrays(closed: ClosedJaxpr) -> list[Any]:
    """Return the shapes and types of the arrays that a function closes over.

    Factors of products are left out, since they may be transposed, as in z.T @ u.
    """
    products = (step for step in closed.jaxpr.eqns if step.primitive.name == "dot_general")
    factors = [atom for step in products for atom in step.invars]
    return [held.aval for held in closed.jaxpr.constvars if held not in factors]


def _origins(jaxpr: Jaxpr, n: int) -> Iterator[str]:
    """Walk back from the results, and yield what each path meets: a "sum" over most of the n rows, or the "rows"."""
    makers = {result: step for step in jaxpr.eqns for result in step.outvars}
    pending: list[Any] = list(jaxpr.outvars)
    while pending:
        atom = pending.pop()
        if 2 * max(getattr(atom.aval, "shape", ()), default=0) > n:
            yield "rows"
            continue
        if isinstance(atom, Literal) or atom not in makers:
            continue
        step = makers.pop(atom)
        inside = {origin for body in jaxprs_in_params(step.params) for origin in _origins(body, n)}
        if 2 * _terms_summed(step) > n or inside == {"sum"}:
            yield "sum"
        else:
            pending += step.invars


def _terms_summed(step: JaxprEqn) -> int:
    """Return how many terms each entry of this step's result adds up, or 0 if the step is no sum."""
    if step.primitive.name == "reduce_sum":
        axes = step.params["axes"]
    elif step.primitive.name == "dot_general":
        (axes, _), _ = step.params["dimension_numbers"]  # the left factor's contracted axes
    else:
        return 0
    operand: Any = step.invars[0].aval
    return math.prod(operand.shape[axis] for axis in axes)


def _has_groups(closed: ClosedJaxpr, groups: int, n: int) -> bool:
    """Whether dummies put each of n rows in one of the groups. A sum over all rows is then a group's own."""
    tests: list[Any] = [step.outvars[0].aval for step in equations(closed.jaxpr) if step.primitive.name == "eq"]
    if sum(test.size for test in tests) >= groups * n:
        return True
    known = (held for held in closed.consts if not is_traced(held))
    return any(held.size == groups * n and np.count_nonzero(held) == n for held in known)
