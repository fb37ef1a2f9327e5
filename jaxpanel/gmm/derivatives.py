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
    """A `custom_vjp` has no forward mode, a `while_loop` no reverse mode, and a rule may have no derivative."""

    forward: bool = True
    reverse: bool = True
    twice: bool = True

    def jacobian(self, function: Function, theta: Array) -> Array:
        """With the parameters first: (k, ...)."""
        if self.forward:
            return jax.vmap(lambda direction: jax.jvp(function, (theta,), (direction,))[1])(jnp.eye(len(theta)))
        return jnp.moveaxis(jax.jacrev(function)(theta), -1, 0)

    def gradient(self, function: Function, theta: Array) -> Array:
        return jax.grad(function)(theta) if self.reverse else self.jacobian(function, theta)

    def pulled(self, function: Function, theta: Array) -> tuple[Array, Function]:
        """A vector function's value, and the product of any vector with its Jacobian."""
        if not self.reverse:
            return function(theta), functools.partial(jnp.matmul, self.jacobian(function, theta))
        value, pull = jax.vjp(function, theta)
        return value, lambda vector: pull(vector)[0]

    def hessian(self, function: Function, theta: Array, errors: Array, bounds: Any) -> Array:
        """`errors` are rough standard errors. They size the steps if the gradient has to be differenced."""
        gradient = functools.partial(self.gradient, function)
        if self.twice:
            return self.jacobian(gradient, theta)

        def row(step: Array) -> Array:
            ends = jnp.stack([theta - step, theta + step])
            ends = ends if bounds is None else jnp.clip(ends, *bounds)
            (low, high), width = lax.map(gradient, ends), (ends[1] - ends[0]).sum()
            return jnp.where(width > 0, (high - low) / width, 0)

        matrix = lax.map(row, jnp.diag(_steps(theta, errors)))
        return (matrix + matrix.T) / 2

    def along(self, function: Function, theta: Array, direction: Array) -> Array:
        """The derivative in a direction that is about one standard error long."""
        if self.forward:
            return jax.jvp(function, (theta,), (direction,))[1]
        share = jnp.finfo(theta.dtype).eps ** 0.25
        return (function(theta + share * direction) - function(theta - share * direction)) / (2 * share)


def _steps(theta: Array, errors: Array) -> Array:
    eps, size = jnp.finfo(theta.dtype).eps, jnp.abs(theta)
    return eps**0.25 * jnp.fmin(errors, 1 + size) + eps**0.5 * size


def derivatives_of(
    function: Callable[..., Array], arrays: Any, example: Array, primitives: Collection[str]
) -> Derivatives:
    """What `function(arrays, theta)` allows, given the names of the primitives in it."""
    if not any(name == "while" or name.startswith("custom_") or "call" in name for name in primitives):
        return Derivatives()

    def refusal(derivative: Callable[[Function], Function]) -> Exception | None:
        try:
            jax.eval_shape(lambda own, theta: derivative(lambda at: function(own, at).sum())(theta), arrays, example)
        except (TypeError, ValueError, NotImplementedError) as error:
            return error
        return None

    error = refusal(jax.grad)
    reverse = error is None
    forward = not (reverse and "custom_vjp_call" in primitives) and refusal(jax.jacfwd) is None
    if not (forward or reverse):
        raise InputError(
            f"The moments have no derivative in the parameters: {str(error).splitlines()[0]} Write them with "
            "jax.numpy, or give the step a rule by jax.custom_vjp or jax.custom_jvp."
        ) from error
    inner = jax.grad if reverse else jax.jacfwd
    return Derivatives(forward, reverse, forward and refusal(lambda summed: jax.jacfwd(inner(summed))) is None)
