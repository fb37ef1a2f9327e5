"""Evaluates one unit's jaxpr for all units: by a rule where there is one, and by `vmap` otherwise."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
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
    """Return the outputs of one unit's trace, for all the units of the inputs."""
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
            keep_line = equation.primitive.name not in _REPLACED or is_jax_read(equation)
            with as_traced(equation, keep_line=keep_line):
                repeated[key] = _apply(equation, operands)
        known.update(zip(equation.outvars, repeated[key], strict=True))
    return list(map(read, jaxpr.outvars))


def _signature(equation: JaxprEqn, operands: list[Value]) -> Any:
    """Return a key that two equations share only if they give the same values."""
    if equation.effects or equation.primitive.name not in RULES:
        return id(equation)
    atoms = zip(equation.invars, operands, strict=True)
    sources = tuple(
        (np.asarray(atom.val).tobytes(), atom.aval) if isinstance(atom, Literal) else value for atom, value in atoms
    )
    return equation.primitive, repr(equation.params), sources


def _apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Return one equation's results for all units."""
    name = equation.primitive.name
    arrays = [operand.array for operand in operands]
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
    if name in _CONTROL and not equation.effects:
        results = _CONTROL[name](equation, operands)
        if results is not None:
            return results
    if name in RULES:
        with remembered():
            result = RULES[name](equation, *operands)
        if result is not None:
            return [result]
    return _by_vmap(equation, operands)


def _by_vmap(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    axes = [-1 if operand.varies else None for operand in operands]
    for_all_units = jax.vmap(lambda *arrays: bind(equation, *arrays), axes, -1)
    return [Value(array, True) for array in for_all_units(*(operand.array for operand in operands))]


def _fresh(values: Sequence[Value], arrays: Sequence[Array] | None = None) -> list[Value]:
    """Return new values that vary as these do, and hold the same arrays unless others are given.

    The body of a loop or a branch gets such copies, so that nothing which it notes on them outlives its trace.
    """
    arrays = [value.array for value in values] if arrays is None else arrays
    return [Value(array, value.varies, is_stored=True) for value, array in zip(values, arrays, strict=True)]


def _arrays_like(values: Sequence[Value], others: Sequence[Value], n: int) -> list[Array]:
    """Return the values' arrays, each with an axis of units if its counterpart in `others` has one."""
    return [value.by_unit(n) if other.varies else value.array for value, other in zip(values, others, strict=True)]


def _first_state(
    body: ClosedJaxpr, constants: list[Value], start: list[Value], scanned: list[Value], n: int
) -> list[Value]:
    """Return a scan's first state, with units on whatever comes to vary.

    A counter stays one number, and so a cheap index.
    """
    constants_vary = [value.varies for value in constants]
    scanned_vary = [value.varies for value in scanned]
    state_varies = [value.varies for value in start]
    while True:
        outputs_vary = _varying_outputs(body.jaxpr, [*constants_vary, *state_varies, *scanned_vary])
        next_varies = [old or new for old, new in zip(state_varies, outputs_vary, strict=False)]
        if next_varies == state_varies:
            break
        state_varies = next_varies
    return [
        Value(value.by_unit(n), True) if varies else value for value, varies in zip(start, state_varies, strict=True)
    ]


def _varying_outputs(jaxpr: Jaxpr, inputs_vary: list[bool]) -> list[bool]:
    """Return for each output whether it depends on an input that varies."""
    varying = {variable for variable, varies in zip(jaxpr.invars, inputs_vary, strict=True) if varies}
    for equation in jaxpr.eqns:
        if any(atom in varying for atom in equation.invars if not isinstance(atom, Literal)):
            varying.update(equation.outvars)
    return [not isinstance(atom, Literal) and atom in varying for atom in jaxpr.outvars]


def _scan(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    body = equation.params["jaxpr"]
    n = units_in(operands)
    constants, first, scanned = scan_operands(equation, operands)
    constants = [value.stored() for value in constants]
    start = _first_state(body, constants, first, scanned, n)
    carried = len(start)

    def step(state: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = evaluate(body, [*_fresh(constants), *_fresh(start, state), *_fresh(scanned, rows)])
        next_state = _arrays_like(outputs[:carried], start, n)
        return next_state, [value.by_unit(n) for value in outputs[carried:]]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, [value.array for value in start], [value.array for value in scanned], **options)
    return [*_fresh(start, last), *(Value(array, True, is_stored=True) for array in stacked)]


def _while(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Run the loop until the last unit is done. Those that are done sooner keep their state."""
    n = units_in(operands)
    test_constants, body_constants, first = while_operands(equation, operands)
    test_constants = [value.stored() for value in test_constants]
    body_constants = [value.stored() for value in body_constants]
    start = [Value(value.by_unit(n), True) for value in first]

    def active_units(state: list[Array]) -> Array:
        (condition,) = evaluate(equation.params["cond_jaxpr"], [*_fresh(test_constants), *_fresh(start, state)])
        return condition.by_unit(n)

    def step(state: list[Array]) -> list[Array]:
        outputs = evaluate(equation.params["body_jaxpr"], [*_fresh(body_constants), *_fresh(start, state)])
        active = active_units(state)
        next_state = []
        for new, old in zip(outputs, state, strict=True):
            # Under a user's own vmap the condition has that map's axes, which lead the state's.
            flags = jnp.expand_dims(active, tuple(range(active.ndim - 1, old.ndim - 1)))
            next_state.append(jnp.where(flags, new.by_unit(n), old))
        return next_state

    last = lax.while_loop(lambda state: active_units(state).any(), step, [value.array for value in start])
    return _fresh(start, last)


def _cond(equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
    """Take a branch that all units share, as the platform's is. Return None if the choice differs by unit."""
    n = units_in(operands)
    choice, *arguments = operands
    if choice.varies:
        return None

    def branch(closed: ClosedJaxpr) -> Callable[..., list[Array]]:
        return lambda *arrays: [value.by_unit(n) for value in evaluate(closed, _fresh(arguments, arrays))]

    branches = [branch(closed) for closed in equation.params["branches"]]
    arrays = [value.stored().array for value in arguments]
    if equation.params.get("branches_platforms") is None:
        results = lax.switch(choice.array, branches, *arrays)
    else:
        results = by_served_platform(equation, branches, *arrays)
    return [Value(array, True) for array in results]


_CONTROL: dict[str, Callable[..., list[Value] | None]] = {"cond": _cond, "scan": _scan, "while": _while}
