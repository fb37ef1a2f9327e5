"""Derivatives of a user's function, by whichever of JAX's two modes it allows."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.errors import InputError

Function = Callable[[Array], Array]


class Derivatives(NamedTuple):
    """Which modes of differentiation a function allows, and its derivatives by those modes.

    Attributes:
        forward: False if it holds a `custom_vjp`.
        reverse: False if it holds a `while_loop`.
        twice: False if its gradient has no forward derivative, as when a custom rule cannot itself be differentiated.
    """

    forward: bool = True
    reverse: bool = True
    twice: bool = True

    def jacobian(self, function: Function, theta: Array) -> Array:
        """Return the Jacobian, with the parameters on the first axis: (k, ...)."""
        if self.forward:
            return jax.vmap(lambda direction: jax.jvp(function, (theta,), (direction,))[1])(jnp.eye(len(theta)))
        return jnp.moveaxis(jax.jacrev(function)(theta), -1, 0)

    def gradient(self, function: Function, theta: Array) -> Array:
        return jax.grad(function)(theta) if self.reverse else self.jacobian(function, theta)

    def value_and_pull_back(self, function: Function, theta: Array) -> tuple[Array, Function]:
        """Return a vector function's value, and a function that multiplies any vector by its Jacobian."""
        if not self.reverse:
            return function(theta), functools.partial(jnp.matmul, self.jacobian(function, theta))
        value, pull = jax.vjp(function, theta)
        return value, lambda vector: pull(vector)[0]

    def hessian(self, function: Function, theta: Array, errors: Array, bounds: Any) -> Array:
        """Return the Hessian: exact if the function allows, and else by central differences of the gradient.

        `errors` are rough standard errors, which size the differences. These stay within the `bounds`.
        """
        gradient = functools.partial(self.gradient, function)
        if self.twice:
            return self.jacobian(gradient, theta)

        def row(step: Array) -> Array:
            ends = jnp.stack([theta - step, theta + step])
            if bounds is not None:
                ends = jnp.clip(ends, *bounds)
            gradient_below, gradient_above = lax.map(gradient, ends)
            width = (ends[1] - ends[0]).sum()
            return jnp.where(width > 0, (gradient_above - gradient_below) / width, 0)

        matrix = lax.map(row, jnp.diag(_difference_steps(theta, errors)))
        return (matrix + matrix.T) / 2

    def along(self, function: Function, theta: Array, direction: Array) -> Array:
        """Return the derivative in a direction that is about one standard error long."""
        if self.forward:
            return jax.jvp(function, (theta,), (direction,))[1]
        share = jnp.finfo(theta.dtype).eps ** 0.25
        return (function(theta + share * direction) - function(theta - share * direction)) / (2 * share)


def _difference_steps(theta: Array, errors: Array) -> Array:
    eps = jnp.finfo(theta.dtype).eps
    size = jnp.abs(theta)
    return eps**0.25 * jnp.fmin(errors, 1 + size) + eps**0.5 * size


def derivatives_of(
    function: Callable[..., Array], arrays: Any, example: Array, primitives: Collection[str]
) -> Derivatives:
    """Find which modes `function(arrays, theta)` allows, given the names of the primitives in it."""
    if not any(name == "while" or name.startswith("custom_") or "call" in name for name in primitives):
        return Derivatives()

    def refusal(derivative: Callable[[Function], Function]) -> Exception | None:
        """Return the error that tracing this derivative raises, if any."""

        def of_the_sum(arrays: Any, theta: Array) -> Array:
            return derivative(lambda at: function(arrays, at).sum())(theta)

        try:
            jax.eval_shape(of_the_sum, arrays, example)
        except (TypeError, ValueError, NotImplementedError) as error:
            return error
        return None

    error = refusal(jax.grad)
    reverse = error is None
    is_reverse_only = reverse and "custom_vjp_call" in primitives
    forward = not is_reverse_only and refusal(jax.jacfwd) is None
    if not (forward or reverse):
        raise InputError(
            f"The moments have no derivative in the parameters: {str(error).splitlines()[0]} Write them with "
            "jax.numpy, or give the step a rule by jax.custom_vjp or jax.custom_jvp."
        ) from error
    gradient = jax.grad if reverse else jax.jacfwd
    twice = forward and refusal(lambda summed: jax.jacfwd(gradient(summed))) is None
    return Derivatives(forward, reverse, twice)
