"""Finds the line of a moment function at which a derivative stops being finite."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.traces.places import users_lines
from jaxpanel.core.traces.replaying import inputs_of, read
from jaxpanel.core.traces.walking import bind
from jaxpanel.fitting.moments.model import MomentModel


def where_the_derivative_fails(model: MomentModel, point: np.ndarray) -> str:
    """Return a sentence on the first step whose first or second derivative is not finite; empty if none is found."""
    steps: list[JaxprEqn] = []

    def results(theta: Array) -> list[Array]:
        steps_and_results = list(_results(closed, [theta, *columns]))
        steps[:] = [step for step, _ in steps_and_results]
        return [result for _, result in steps_and_results]

    def slopes(theta: Array) -> list[Array]:
        # Forward derivatives show a NaN where it arises, before jnp.where drops it.
        return jax.jvp(results, (theta,), (jnp.ones_like(theta),))[1]

    def are_finite(theta: Array) -> list[Array]:
        first, second = jax.jvp(slopes, (theta,), (jnp.ones_like(theta),))
        return [jnp.isfinite(slope + bend).all() for slope, bend in zip(first, second, strict=True)]

    with jax.enable_x64(True):
        columns = jax.tree.leaves(model.sample.values)
        closed = jax.make_jaxpr(model.moments)(point, *columns)
        try:
            finite = jax.jit(are_finite)(point)
        except (TypeError, ValueError):  # a custom_vjp has no forward derivative
            return ""
    for step, is_finite in zip(steps, finite, strict=True):
        if not is_finite and users_lines(step):
            return f"A derivative of {model.name!r} is first not finite at {users_lines(step)[0]}."
    return ""


def _results(closed: ClosedJaxpr, inputs: Sequence[Any]) -> Iterator[tuple[JaxprEqn, Array]]:
    """Yield each step with each floating result. A jitted call precedes its own steps, whose lines may be JAX's."""
    known = inputs_of(closed, inputs)
    for step in closed.jaxpr.eqns:
        operands = read(known, step.invars)
        results = bind(step, *operands)
        known.update(zip(step.outvars, results, strict=True))
        yield from ((step, result) for result in results if jnp.issubdtype(result.dtype, jnp.floating))
        if step.primitive.name == "jit":
            yield from _results(step.params["jaxpr"], operands)
