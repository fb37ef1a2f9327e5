"""A user's function of the parameters, traced once, with all else that it reads as explicit arrays.

That serves three ends. What does not depend on the parameters, such as a simulation's draws, is computed before the
search and not in each iteration. Tall arrays are stored with their rows last. And the estimate can be differentiated
in whatever the function reads.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxpanel.core.algebra.xla import materialise, transposed
from jaxpanel.core.traces.abridging import abridging
from jaxpanel.core.traces.marks import repeating_draws
from jaxpanel.core.traces.replaying import Replay, read
from jaxpanel.core.traces.walking import VIEWS, equations, variables
from jaxpanel.gmm.derivatives import Derivatives, derivatives_of

_LEAST_TALL = 32


@dataclass(frozen=True, eq=False)
class _TracedFunction:
    """The equations that lead from the `argument` and the `held` values to the `result`."""

    equations: list[JaxprEqn]
    held: dict[Var, bool]  # whether it is stored transposed
    argument: Var
    result: Any

    def __call__(self, arrays: tuple[Array, ...], theta: Array) -> Array:
        known = {self.argument: theta}
        for (variable, is_transposed), array in zip(self.held.items(), arrays, strict=True):
            known[variable] = array.T if is_transposed else array
        (result,) = read(_evaluated(self.equations, known), [self.result])
        return jnp.asarray(result)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A function of the parameters, as a pytree whose leaves are the other arrays that it reads.

    Attributes:
        arrays: The values that do not depend on the parameters.
        steps: What is left to compute once the parameters are known.
        derivatives: The modes of differentiation that those steps allow.
        shape: The shape of the result.
    """

    arrays: tuple[Array, ...]
    steps: _TracedFunction = field(metadata={"static": True})
    derivatives: Derivatives = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})

    def __call__(self, theta: Array) -> Array:
        return self.steps(self.arrays, theta)


def close_over(function: Callable[[Array], Array], example: Array) -> Closure:
    """Trace a function from one array to one array, and compute now whatever does not depend on its argument."""
    # In full, so that a part of a step can leave the loop too.
    with abridging(False):
        closed = jax.make_jaxpr(function)(example)
    jaxpr = closed.jaxpr
    argument = jaxpr.invars[0]
    result = jaxpr.outvars[0]

    fixed, moving = _split(jaxpr)
    known = _evaluated(fixed, dict(zip(jaxpr.constvars, closed.consts, strict=True)))
    held = {variable: _is_tall(variable.aval) for variable in _read_from_outside(moving, argument, result)}
    arrays = tuple(_for_the_search(known[variable], is_tall) for variable, is_tall in held.items())

    steps = _TracedFunction(moving, held, argument, result)
    primitives = {equation.primitive.name for equation in equations(jaxpr.replace(eqns=moving))}
    return Closure(arrays, steps, derivatives_of(steps, arrays, example, primitives), closed.out_avals[0].shape)


def _read_from_outside(moving: list[JaxprEqn], argument: Var, result: Var | Literal) -> list[Var]:
    """Return the variables, other than the argument, that the equations or the result need and no equation makes."""
    made = {argument}
    operands: list[Var | Literal] = []
    for equation in moving:
        made.update(equation.outvars)
        operands.extend(equation.invars)
    operands.append(result)
    return [atom for atom in operands if not isinstance(atom, Literal) and atom not in made]


def _for_the_search(array: Array, is_tall: bool) -> Array:
    """Return the array with its rows last if it is tall, and materialised if it holds floats."""
    if is_tall:
        array = transposed(array)
    if jnp.issubdtype(array.dtype, jnp.floating):
        array = materialise(array)
    return array


def _split(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """Return the equations that need not wait for the argument; and those that must, with the views that they read."""
    varying: set[Any] = set(jaxpr.invars)
    fixed = []
    for equation in jaxpr.eqns:
        if equation.effects or not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
        else:
            fixed.append(equation)

    needed = variables(jaxpr.outvars)
    moving = []
    for equation in reversed(jaxpr.eqns):
        is_view = equation.primitive.name in VIEWS
        is_varying = not varying.isdisjoint(equation.outvars)
        is_needed = not needed.isdisjoint(equation.outvars)
        if equation.effects or (is_needed and (is_view or is_varying)):
            needed |= variables(equation.invars)
            moving.append(equation)
    return fixed, moving[::-1]


def _evaluated(steps: list[JaxprEqn], known: dict[Any, Any]) -> dict[Any, Any]:
    """Run the equations, and return `known` with their results added."""
    with repeating_draws():
        Replay().run_steps(steps, known)
    return known


def _is_tall(aval: Any) -> bool:
    return aval.ndim > 1 and aval.shape[0] > max(*aval.shape[1:], _LEAST_TALL)
