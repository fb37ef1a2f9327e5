"""Puts other steps in the place of some of a trace's steps. The rest are not traced again."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, no_effects
from jax.extend.core.primitives import closed_call_p

from jaxpanel.core.traces.places import as_traced
from jaxpanel.core.traces.walking import holds, with_inner_traces

# From a step to the function of its operands that is to take its place.
Replacement = Callable[[JaxprEqn], Callable[..., Any]]


def replaced(closed: ClosedJaxpr, wanted: Callable[[JaxprEqn], bool], replacement: Replacement) -> ClosedJaxpr:
    """Return the trace with its wanted steps replaced, at any depth."""

    def rewritten(jaxpr: Jaxpr) -> Jaxpr:
        steps: list[JaxprEqn] = []
        renamed: dict[Any, Any] = {}
        for equation in jaxpr.eqns:
            if renamed:
                equation = equation.replace(invars=_read(renamed, equation.invars))
            if wanted(equation):
                steps += _in_place_of(equation, _traced_for(equation, replacement(equation)), renamed)
            else:
                steps.append(with_inner_traces(equation, rewritten) if holds(equation, wanted) else equation)
        return jaxpr.replace(eqns=steps, outvars=_read(renamed, jaxpr.outvars))

    return closed.replace(jaxpr=rewritten(closed.jaxpr))


def as_call(equation: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    """Return one step that calls this function in the step's place."""
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": _traced_for(equation, function)})


def _traced_for(equation: JaxprEqn, function: Callable[..., Any]) -> ClosedJaxpr:
    with as_traced(equation, keep_line=False):
        return jax.make_jaxpr(lambda *operands: function(*operands))(*(atom.aval for atom in equation.invars))


def _in_place_of(equation: JaxprEqn, closed: ClosedJaxpr, renamed: dict[Any, Any]) -> list[JaxprEqn]:
    """Return the trace's steps, on the step's operands; and note what stands for the step's results."""
    jaxpr = closed.jaxpr
    operands = dict(zip(jaxpr.invars, equation.invars, strict=True))
    steps = [step.replace(invars=_read(operands, step.invars)) for step in jaxpr.eqns]
    renamed.update(zip(equation.outvars, _read(operands, jaxpr.outvars), strict=True))
    if not closed.consts:
        return steps
    # A loop's body can have no constants of its own, but a call can.
    constants = {"call_jaxpr": jax.make_jaxpr(lambda: closed.consts)()}
    call = equation.replace(primitive=closed_call_p, params=constants, effects=no_effects)
    return [call.replace(invars=[], outvars=list(jaxpr.constvars)), *steps]


def _read(renamed: dict[Any, Any], atoms: Sequence[Any]) -> list[Any]:
    return [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]
