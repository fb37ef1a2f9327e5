"""Direct calls of the GMM functions, outside any trace, compute in float64."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

Function = TypeVar("Function", bound=Callable[..., Any])


def in_float64(function: Function) -> Function:
    """Enter the 64-bit scope for one call. Under `jit`, `vmap` or `grad`, the caller has already chosen the type."""

    @functools.wraps(function)
    def precise(*arguments: Any, **options: Any) -> Any:
        if jax.config.values["jax_enable_x64"] or _is_tracing():
            return function(*arguments, **options)
        with jax.enable_x64(True):
            # Outside the scope, JAX cannot compute with its own float64 arrays.
            return jax.tree.map(np.asarray, function(*arguments, **options))

    return cast(Function, precise)


def _is_tracing() -> bool:
    """The arguments do not tell, since a moment function may hold traced values of its own."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()
