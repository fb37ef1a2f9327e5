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
class _Steps:
    """The equations that lead from the `argument` and the `held` values to the `result`."""

    equations: list[JaxprEqn]
    held: dict[Var, bool]  # whether it is stored transposed
    argument: Var
    result: Any

    def __call__(self, arrays: tuple[Array, ...], theta: Array) -> Array:
        pairs = zip(self.held.items(), arrays, strict=True)
        known = {variable: array.T if tall else array for (variable, tall), array in pairs}
        return jnp.asarray(*read(_evaluated(self.equations, known | {self.argument: theta}), [self.result]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    arrays: tuple[Array, ...]
    steps: _Steps = field(metadata={"static": True})
    derivatives: Derivatives = field(metadata={"static": True})
    shape: tuple[int, ...] = field(metadata={"static": True})

    def __call__(self, theta: Array) -> Array:
        return self.steps(self.arrays, theta)


def close_over(function: Callable[[Array], Array], example: Array) -> Closure:
    """For a function from one array to one array."""
    # In full, so that a part of a step can leave the loop too.
    with abridging(False):
        closed = jax.make_jaxpr(function)(example)
    jaxpr, result = closed.jaxpr, closed.jaxpr.outvars[0]
    fixed, moving = _split(jaxpr)
    known = _evaluated(fixed, dict(zip(jaxpr.constvars, closed.consts, strict=True)))
    made = {jaxpr.invars[0], *(variable for equation in moving for variable in equation.outvars)}
    operands = [*(atom for equation in moving for atom in equation.invars), result]
    held = {atom: _is_tall(atom.aval) for atom in operands if not isinstance(atom, Literal) and atom not in made}
    arrays = tuple(transposed(known[variable]) if tall else known[variable] for variable, tall in held.items())
    arrays = tuple(materialise(array) if jnp.issubdtype(array.dtype, jnp.floating) else array for array in arrays)
    steps = _Steps(moving, held, jaxpr.invars[0], result)
    names = {equation.primitive.name for equation in equations(jaxpr.replace(eqns=moving))}
    return Closure(arrays, steps, derivatives_of(steps, arrays, example, names), closed.out_avals[0].shape)


def _split(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """The equations that need not wait for the argument; and those that must, with the views that they read."""
    varying: set[Any] = set(jaxpr.invars)
    fixed = []
    for equation in jaxpr.eqns:
        if equation.effects or not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
        else:
            fixed.append(equation)
    needed, moving = variables(jaxpr.outvars), []
    for equation in reversed(jaxpr.eqns):
        late = equation.primitive.name in VIEWS or not varying.isdisjoint(equation.outvars)
        if equation.effects or (late and not needed.isdisjoint(equation.outvars)):
            needed |= variables(equation.invars)
            moving.append(equation)
    return fixed, moving[::-1]


def _evaluated(steps: list[JaxprEqn], known: dict[Any, Any]) -> dict[Any, Any]:
    with repeating_draws():
        Replay().run_steps(steps, known)
    return known


def _is_tall(aval: Any) -> bool:
    return aval.ndim > 1 and aval.shape[0] > max(*aval.shape[1:], _LEAST_TALL)
