"""Evaluates one unit's jaxpr for all units: by a rule where there is one, and by `vmap` otherwise."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.core.units.library import library_rule
from jaxpanel.core.units.rules import RULES, bind, units_in
from jaxpanel.core.units.values import Value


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
            with equation.ctx.manager:
                repeated[key] = _apply(equation, operands)
        known.update(zip(equation.outvars, repeated[key], strict=True))
    return list(map(read, jaxpr.outvars))


def _signature(equation: JaxprEqn, operands: list[Value]) -> Any:
    """Equal for two equations that give the same values."""
    if equation.effects or equation.primitive.name not in RULES:
        return id(equation)
    atoms = zip(equation.invars, operands, strict=True)
    sources = tuple((repr(atom.val), atom.aval) if isinstance(atom, Literal) else value for atom, value in atoms)
    return equation.primitive, repr(equation.params), sources


def _apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    arrays, name = [operand.array for operand in operands], equation.primitive.name
    if not any(operand.varies for operand in operands):
        return [Value(array, False) for array in bind(equation, *arrays)]
    if name == "jit":
        rule = library_rule(equation, operands)
        return evaluate(equation.params["jaxpr"], operands) if rule is None else rule(*operands)
    if name == "scan":
        return _scan(equation, operands)
    if name in RULES and (found := RULES[name](equation, *operands)) is not None:
        return [found]
    axes = [-1 if operand.varies else None for operand in operands]
    return [Value(array, True) for array in jax.vmap(lambda *own: bind(equation, *own), axes, -1)(*arrays)]


def _scan(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    body, n = equation.params["jaxpr"], units_in(operands)
    # What is scanned over, or stacked, has one more axis outside the loop.
    whole = sum(len(value.shape) == aval.ndim for value, aval in zip(operands, body.in_avals, strict=True))
    results: list[Any] = equation.outvars
    carried = sum(result.aval.ndim == aval.ndim for result, aval in zip(results, body.out_avals, strict=True))
    constants, scanned = [value.stored() for value in operands[: whole - carried]], operands[whole:]

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        # New values, so that nothing which the body notes on them outlives its trace.
        given = [Value(value.array, value.varies, is_stored=True) for value in constants]
        given += [Value(array, True, is_stored=True) for array in carry]
        given += [Value(row, value.varies, is_stored=True) for row, value in zip(rows, scanned, strict=True)]
        arrays = [value.wide(n) for value in evaluate(body, given)]
        return arrays[:carried], arrays[carried:]

    start = [value.wide(n) for value in operands[whole - carried : whole]]
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, start, [value.array for value in scanned], **options)
    return [Value(array, True, is_stored=True) for array in (*last, *stacked)]
