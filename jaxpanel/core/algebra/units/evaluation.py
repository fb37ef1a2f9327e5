"""Evaluates one unit's jaxpr for all units: by a rule where there is one, and by `vmap` otherwise."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.scipy.special import log_ndtr

from jaxpanel.core.algebra.units.library import library_rule
from jaxpanel.core.algebra.units.rules import RULES, units_in
from jaxpanel.core.algebra.units.values import Value
from jaxpanel.core.traces.places import as_traced, is_jax_read, jax_function, step_name
from jaxpanel.core.traces.replaying import by_served_platform
from jaxpanel.core.traces.retracing import remembered
from jaxpanel.core.traces.walking import bind, scan_operands, while_operands

# What takes the place of these steps is our own algebra, and no longer the user's line.
_REPLACED = {"jit", "cholesky", "triangular_solve"}


def evaluate(closed: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    jaxpr = closed.jaxpr
    constants = [Value(constant, False) for constant in closed.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    # Textbook code writes X'X wherever it needs it, and XLA cannot merge what has been stored twice.
    repeated: dict[Any, list[Value]] = {}

    def read(atom: Any) -> Value:
        return Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        key = _signature(equation, operands)
        if key not in repeated:
            with as_traced(equation, keep_line=equation.primitive.name not in _REPLACED or is_jax_read(equation)):
                repeated[key] = _apply(equation, operands)
        known.update(zip(equation.outvars, repeated[key], strict=True))
    return list(map(read, jaxpr.outvars))


def _signature(equation: JaxprEqn, operands: list[Value]) -> Any:
    """Equal for two equations that give the same values."""
    if equation.effects or equation.primitive.name not in RULES:
        return id(equation)
    atoms = zip(equation.invars, operands, strict=True)
    sources = tuple(
        (np.asarray(atom.val).tobytes(), atom.aval) if isinstance(atom, Literal) else value for atom, value in atoms
    )
    return equation.primitive, repr(equation.params), sources


def _apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    arrays, name = [operand.array for operand in operands], equation.primitive.name
    if not any(operand.varies for operand in operands):
        return [Value(array, False) for array in bind(equation, *arrays)]
    if step_name(equation) == "log_ndtr":
        return [Value(log_ndtr(arrays[0]), True)]
    # JAX's samplers and reads stay whole, so that a study can tell what they do with a key or an index.
    if name == "jit" and "random" not in (jax_function(equation) or "") and not is_jax_read(equation):
        with remembered():
            rule = library_rule(equation, operands)
            if rule is not None:
                return rule(*operands)
        return evaluate(equation.params["jaxpr"], operands)
    if name == "closed_call":
        return evaluate(equation.params["call_jaxpr"], [value.stored() for value in operands])
    if name in _CONTROL and not equation.effects and (results := _CONTROL[name](equation, operands)) is not None:
        return results
    if name in RULES:
        with remembered():
            found = RULES[name](equation, *operands)
        if found is not None:
            return [found]
    axes = [-1 if operand.varies else None for operand in operands]
    return [Value(array, True) for array in jax.vmap(lambda *own: bind(equation, *own), axes, -1)(*arrays)]


def _inside(values: Sequence[Value], arrays: Sequence[Array] | None = None) -> list[Value]:
    """New values for the body of a loop or a branch, so that nothing which it notes on them outlives its trace."""
    arrays = [value.array for value in values] if arrays is None else arrays
    return [Value(array, value.varies, is_stored=True) for value, array in zip(values, arrays, strict=True)]


def _like(values: Sequence[Value], others: Sequence[Value], n: int) -> list[Array]:
    return [value.wide(n) if other.varies else value.array for value, other in zip(values, others, strict=True)]


def _carried(body: ClosedJaxpr, before: list[Value], start: list[Value], after: list[Value], n: int) -> list[Value]:
    """A loop's first state, with units on whatever comes to vary. A counter stays one number, and so a cheap index."""
    jaxpr, varies = body.jaxpr, [value.varies for value in start]
    while True:
        flags = [*(value.varies for value in before), *varies, *(value.varies for value in after)]
        varying = {variable for variable, flag in zip(jaxpr.invars, flags, strict=True) if flag}
        for equation in jaxpr.eqns:
            if any(atom in varying for atom in equation.invars if not isinstance(atom, Literal)):
                varying.update(equation.outvars)
        results = (not isinstance(atom, Literal) and atom in varying for atom in jaxpr.outvars)
        if (grown := [old or new for old, new in zip(varies, results, strict=False)]) == varies:
            return [Value(value.wide(n), True) if flag else value for value, flag in zip(start, varies, strict=True)]
        varies = grown


def _scan(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    body, n = equation.params["jaxpr"], units_in(operands)
    constants, first, scanned = scan_operands(equation, operands)
    constants = [value.stored() for value in constants]
    start = _carried(body, constants, first, scanned, n)
    carried = len(start)

    def step(state: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        found = evaluate(body, [*_inside(constants), *_inside(start, state), *_inside(scanned, rows)])
        return _like(found[:carried], start, n), [value.wide(n) for value in found[carried:]]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, [value.array for value in start], [value.array for value in scanned], **options)
    return [*_inside(start, last), *(Value(array, True, is_stored=True) for array in stacked)]


def _while(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """It runs until the last unit is done, and the others keep their state."""
    given, n = equation.params, units_in(operands)
    test_constants, body_constants, first = while_operands(equation, operands)
    test_constants = [value.stored() for value in test_constants]
    body_constants = [value.stored() for value in body_constants]
    start = [Value(value.wide(n), True) for value in first]

    def going(state: list[Array]) -> Array:
        return evaluate(given["cond_jaxpr"], [*_inside(test_constants), *_inside(start, state)])[0].wide(n)

    def step(state: list[Array]) -> list[Array]:
        found = evaluate(given["body_jaxpr"], [*_inside(body_constants), *_inside(start, state)])
        active = going(state)
        # Under a user's own vmap the condition has that map's axes, which lead the state's.
        flags = (jnp.expand_dims(active, tuple(range(active.ndim - 1, old.ndim - 1))) for old in state)
        return [jnp.where(flag, new.wide(n), old) for flag, new, old in zip(flags, found, state, strict=True)]

    return _inside(start, lax.while_loop(lambda state: going(state).any(), step, [value.array for value in start]))


def _cond(equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
    """A choice that all units share, as that of the platform is."""
    (choice, *operands), n = operands, units_in(operands)
    if choice.varies:
        return None

    def branch(closed: ClosedJaxpr) -> Callable[..., list[Array]]:
        return lambda *arrays: [value.wide(n) for value in evaluate(closed, _inside(operands, arrays))]

    branches, arrays = list(map(branch, equation.params["branches"])), [value.stored().array for value in operands]
    if equation.params.get("branches_platforms") is None:
        return [Value(array, True) for array in lax.switch(choice.array, branches, *arrays)]
    return [Value(array, True) for array in by_served_platform(equation, branches, *arrays)]


_CONTROL: dict[str, Callable[..., list[Value] | None]] = {"cond": _cond, "scan": _scan, "while": _while}
