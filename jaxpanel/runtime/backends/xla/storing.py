"""Decides which arrays of a program a CPU computes once and stores, so that no estimator has to say so.

XLA fuses cheap arithmetic into whatever reads it, and so repeats it for every reader, and for every entry of a
broadcast. This counts how often each array is read, and stores those whose steps would be repeated most.
"""

from collections import Counter
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpanel.core.algebra.units.rules import ELEMENTWISE
from jaxpanel.core.algebra.xla import barrier
from jaxpanel.core.traces.walking import VIEWS, with_bodies

_BROADCASTING = {*ELEMENTWISE, "_where"}
# What each costs, in steps of arithmetic. XLA stores the result of anything else, or it is too rare to matter.
_STEPS = dict.fromkeys((*_BROADCASTING, "square", "diff"), 1) | dict.fromkeys(
    ("concatenate", "stack", "pad", "_pad", "gather", "sqrt", "rsqrt"), 4
)
# XLA stores these by itself if they are read twice, as it does a matrix times a vector. But then it lets the next loop
# write over them, and a loop that writes over what it reads takes one number at a time. A barrier prevents that.
_COSTLY = {"div", "exp", "logistic", "pow", "rsqrt", "sqrt", "tanh"}
# XLA computes narrower floats in a wider type, so to store one would round it.
_TYPES = {"float32", "float64"}
# Measured: below these, one more kernel costs more than it saves.
_LEAST_SIZE = 64
_LEAST_REPEATED = 4


def with_storage(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same computation, with the effect of `materialise` wherever that pays."""
    stored = _worth_storing(closed.jaxpr)
    equations = []
    for equation in closed.jaxpr.eqns:
        equation = with_bodies(equation, with_storage)
        if len(equation.outvars) == 1 and equation.outvars[0] in stored:
            computed = Var(equation.outvars[0].aval)
            equations.append(equation.replace(outvars=[computed]))
            equation = equation.replace(primitive=barrier, params={}, invars=[computed])
        equations.append(equation)
    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=equations))


def _worth_storing(jaxpr: Jaxpr) -> set[Var]:
    reads = _entries_read(jaxpr)
    stored = set()
    # The steps between each value and stored ones. One that depends on no input is left for XLA to fold.
    steps: dict[Any, int] = dict.fromkeys(jaxpr.invars, 0)
    for equation in jaxpr.eqns:
        name = _name(equation)
        before = [steps[atom] for atom in _variables(equation.invars) if atom in steps]
        if not before:
            continue
        is_fused = name in _STEPS or name in VIEWS
        results: list[Any] = equation.outvars
        for result in results:
            steps[result] = sum(before) + _STEPS.get(name, 0) if is_fused else 0
            is_large = _size(result) >= _LEAST_SIZE and result.aval.dtype.name in _TYPES
            if is_large and _is_worth_storing(name, result, steps[result], reads[result] / _size(result) - 1):
                stored.add(result)
                steps[result] = 0
    return stored


def _is_worth_storing(name: str, result: Any, steps: int, further_readings: float) -> bool:
    if name == "dot_general":
        # A barrier would also fix the order in which a matrix is stored.
        return max(result.aval.shape) == _size(result)
    if name in _COSTLY and further_readings > 0:
        return True
    return name in _STEPS and steps * further_readings >= _LEAST_REPEATED


def _entries_read(jaxpr: Jaxpr) -> Counter[Var]:
    """Count how many of each value's entries are read, by the steps that the results depend on."""
    reads = Counter({variable: _size(variable) for variable in _variables(jaxpr.outvars)})
    for equation in reversed(jaxpr.eqns):
        name = _name(equation)
        passed_on = sum(reads[result] for result in equation.outvars)
        if not passed_on:
            continue
        for variable in _variables(equation.invars):
            if name in VIEWS:
                reads[variable] += passed_on
            elif name in _BROADCASTING:
                reads[variable] += _size(equation.outvars[0])
            else:
                reads[variable] += _size(variable)
    return reads


def _name(equation: JaxprEqn) -> str:
    return equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name


def _variables(atoms: Any) -> set[Var]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


def _size(variable: Any) -> int:
    return getattr(variable.aval, "size", 0)
