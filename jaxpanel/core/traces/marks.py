"""Marks that jaxpanel's own functions leave in a trace, for the checks of a study. None changes a result."""

import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

REPEATED_SCOPE = "jaxpanel_repeats_"
_scopes = itertools.count()

meaningless = Primitive("meaningless_where")


def repeating_draws() -> AbstractContextManager[Any]:
    """The draws in this block are meant to repeat those outside it, as when a simulated moment is evaluated again."""
    return jax.named_scope(f"{REPEATED_SCOPE}{next(_scopes)}")


def meaningless_where(wrong: Any, values: Array, rule: str) -> Array:
    """Return the values, with a note that they mean nothing where `wrong` is true, since this `rule` is broken there.

    A study fails each replication in which such a value reaches a result.
    """
    if not isinstance(wrong, jax.core.Tracer):
        return values
    return meaningless.bind(values, jnp.expand_dims(wrong, tuple(range(values.ndim - wrong.ndim))), rule=rule)


def _derivative(given: Sequence[Array], changes: Sequence[Any], *, rule: str) -> tuple[Array, Any]:
    return meaningless.bind(*given, rule=rule), changes[0]


def _batched(operands: Sequence[Array], axes: Sequence[int | None], *, rule: str) -> tuple[Array, int]:
    values, wrong = operands
    axis, wrong_axis = axes
    if axis is None:
        assert wrong_axis is not None
        axis = 0
        values = jnp.broadcast_to(values, (wrong.shape[wrong_axis], *values.shape))
    wrong = jnp.expand_dims(wrong, axis) if wrong_axis is None else jnp.moveaxis(wrong, wrong_axis, axis)
    return meaningless.bind(values, wrong, rule=rule), axis


meaningless.def_impl(lambda values, wrong, rule: values)
meaningless.def_abstract_eval(lambda values, wrong, rule: values)
ad.primitive_jvps[meaningless] = _derivative
batching.primitive_batchers[meaningless] = _batched
mlir.register_lowering(meaningless, lambda context, values, wrong, rule: [values])
