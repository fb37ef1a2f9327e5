"""Float64 for NumPy data outside `fit` and `simulate`, with no global setting of JAX changed.

Outside its 64-bit scope JAX rounds any float64 array that it touches. So there, data and results are held by NumPy.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.errors import warn

Function = TypeVar("Function", bound=Callable[..., Any])

ROUNDED = "float64 data are being rounded to float32. Work inside `with jax.enable_x64(True):`."


class Float64Data:
    """Marks a panel that was built in float64. Under a 32-bit `jit`, its type alone shows that it has been rounded."""


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def warn_if_rounded(values: Any) -> None:
    if getattr(values, "dtype", None) == np.float64 and not has_float64():
        warn(ROUNDED)


def keeping_float64(build: Function) -> Function:
    """Let a panel's constructor work in float64, unless the floats among its arguments are all JAX's own."""

    @functools.wraps(build)
    def precise(*arguments: Any, **options: Any) -> Any:
        given = (arguments, options)
        if has_float64() or _is_tracing() or _is_float32_by_choice(given):
            return build(*arguments, **options)
        with jax.enable_x64(True):
            return as_float64_data(build(*arguments, **options))

    return cast(Function, precise)


def as_float64_data(data: Any) -> Any:
    """Return a panel with NumPy's arrays, under the type that marks it as `Float64Data`."""
    marked = next((kind for kind in Float64Data.__subclasses__() if type(data) in kind.__bases__), type(data))
    return marked(**vars(_with_arrays(data, np.asarray)))


def call_on_data(call: Callable[[Any], Any], data: Any) -> Any:
    """Call an estimator on a panel, in float64 if that is what the panel holds."""
    outcome: Any = getattr(data, "outcome", None)
    if outcome is None or not dataclasses.is_dataclass(data):
        return call(data)
    if has_float64() or not (outcome.dtype == np.float64 or isinstance(data, Float64Data)):
        return call(_for_jax(data))
    if outcome.dtype != np.float64 or _is_tracing():
        warn(ROUNDED)
        return call(_for_jax(data))
    with jax.enable_x64(True):
        return jax.tree.map(_for_numpy, call(_for_jax(data)))


def in_float64(function: Function) -> Function:
    """Enter the 64-bit scope for one call. Under `jit`, `vmap` or `grad`, the caller has already chosen the type."""

    @functools.wraps(function)
    def precise(*arguments: Any, **options: Any) -> Any:
        if has_float64() or _is_tracing():
            return function(*arguments, **options)
        with jax.enable_x64(True):
            return jax.tree.map(_for_numpy, function(*arguments, **options))

    return cast(Function, precise)


def _is_tracing() -> bool:
    """The arguments do not tell, since a moment function may hold traced values of its own."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def _is_float32_by_choice(values: Any) -> bool:
    leaves = jax.tree.leaves(values)
    has_float64_leaf = any(getattr(leaf, "dtype", None) == np.float64 for leaf in leaves)
    return not has_float64_leaf and any(isinstance(leaf, jax.Array) and leaf.dtype == np.float32 for leaf in leaves)


def _for_jax(data: Any) -> Any:
    """Kernels take a NumPy mask to mean that every row is present, so a panel's arrays must be JAX's."""
    if isinstance(data.outcome, np.ndarray) or isinstance(getattr(data, "observed", None), np.ndarray):
        return _with_arrays(data, jnp.asarray)
    return data


def _for_numpy(leaf: Any) -> Any:
    is_numbers = isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(leaf) if is_numbers and not is_traced(leaf) else leaf


def _with_arrays(data: Any, convert: Callable[[Any], Any]) -> Any:
    """The panel with its own arrays converted. Its `extras` are the user's, and stay as they came."""
    array_fields = [field.name for field in dataclasses.fields(data) if not field.metadata.get("static")]
    changes = {name: jax.tree.map(convert, getattr(data, name)) for name in array_fields if name != "extras"}
    return dataclasses.replace(data, **changes)
