"""Bounds on a trace's values, by which most indices are known to be in range before anything runs."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.core.traces.places import jax_function
from jaxpanel.core.traces.walking import VIEWS, called, scan_operands

# Steps whose results hold only values of their first operand.
_KEEPING = {*VIEWS, "copy", "cpu_barrier", "dynamic_slice", "rev", "stop_gradient"}
_MONOTONE: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "max": max,
    "min": min,
    "floor": np.floor,
    "clamp": lambda low, value, high: min(max(value, low), high),
    "lt": operator.lt,
    "ge": operator.ge,
}
# An index is a few steps from what bounds it. The data behind those may be thousands.
_MOST_DEPTH = 40


class Span(NamedTuple):
    low: float
    high: float


class Bounds:
    """Of one function's values. `arguments` gives those of its arguments, when asked."""

    def __init__(self, closed: ClosedJaxpr, arguments: Sequence[Callable[[int], Span] | None] = ()) -> None:
        jaxpr = closed.jaxpr
        self.closed = closed
        self._constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        self._arguments = dict(zip(jaxpr.invars, arguments, strict=False))
        self._makers = {result: equation for equation in jaxpr.eqns for result in equation.outvars}
        self._found: dict[Any, Span] = {}

    def of(self, atom: Any, depth: int = 0) -> Span:
        """Return bounds on all the entries of this value."""
        if isinstance(atom, Literal):
            return _span_of(atom.val)
        if atom not in self._found:
            widest = _span_of_type(atom.aval.dtype)
            span = self._derived(atom, depth + 1) if depth < _MOST_DEPTH else None
            # Beyond its type's range a whole number wraps around. NaN fails this too.
            fits = span is not None and widest.low <= span.low <= span.high <= widest.high
            self._found[atom] = span if span is not None and fits else widest
        return self._found[atom]

    def of_columns(self, indices: Any) -> list[Span]:
        """Return bounds for each column of a gather's indices, which JAX joins from one array for each axis."""
        maker = self._makers.get(indices)
        columns = indices.aval.shape[-1]
        if maker and maker.primitive.name == "concatenate" and len(maker.invars) == columns > 1:
            return [self.of(column) for column in maker.invars]
        return [self.of(indices)] * columns

    def inside(self, equation: JaxprEqn) -> list["Bounds"]:
        """Return those of each function that a call, a loop or a choice runs."""
        given: list[Any] = [partial(self.of, atom) for atom in equation.invars]
        name = equation.primitive.name
        function = called(equation)
        if function is not None:
            return [Bounds(function, given)]
        if name == "over_units":
            return [Bounds(equation.params["body"], given)]
        if name == "cond":
            return [Bounds(branch, given[1:]) for branch in equation.params["branches"]]
        if name == "while":
            return [Bounds(equation.params[part]) for part in ("cond_jaxpr", "body_jaxpr")]
        if name != "scan":
            return []
        constants, start, scanned = scan_operands(equation, given)
        state = [_counter(equation, len(constants), place, first) for place, first in enumerate(start)]
        return [Bounds(equation.params["jaxpr"], [*constants, *state, *scanned])]

    def _counts_from_the_end(self, choice: JaxprEqn) -> bool:
        """Whether this is JAX's step for a negative index i: where(i < 0, i + length, i)."""
        test, index, *shifted = choice.invars
        if isinstance(test, Literal) or len(shifted) != 1 or not self._is_made_by("add", shifted[0], index):
            return False
        if test in self._constants and not isinstance(index, Literal) and index in self._constants:
            return np.array_equal(self._constants[test], np.asarray(self._constants[index]) < 0)
        return self._is_made_by("lt", test, index) and self.of(self._makers[test].invars[1]) == (0, 0)

    def _is_made_by(self, name: str, atom: Any, operand: Any) -> bool:
        """Whether it is the result of this operation on this operand and a plain number."""
        maker = None if isinstance(atom, Literal) else self._makers.get(atom)
        if maker is None or maker.primitive.name != name:
            return False
        return maker.invars[0] is operand and isinstance(maker.invars[1], Literal)

    def _derived(self, variable: Any, depth: int) -> Span | None:
        if variable in self._constants:
            return _span_of(self._constants[variable])
        equation = self._makers.get(variable)
        if equation is None:
            argument = self._arguments.get(variable)
            return None if argument is None else argument(depth)

        def operand(place: int) -> Span:
            return self.of(equation.invars[place], depth)

        name = equation.primitive.name
        places = range(len(equation.invars))
        if name in _KEEPING or (name == "gather" and equation.params["fill_value"] is None):
            return operand(0)
        if name in _MONOTONE:
            corners = itertools.product(*map(operand, places))
            return _span_of([float(_MONOTONE[name](*corner)) for corner in corners])
        if name == "convert_element_type":
            return _converted(operand(0), variable.aval.dtype)
        if name in ("concatenate", "stack"):
            return _span_of([operand(place) for place in places])
        if name == "select_n" and self._counts_from_the_end(equation):
            index = operand(1)
            length = operand(2).low - index.low
            if index.low < 0 <= index.high:
                return Span(min(index.low + length, 0), max(index.high, length - 1))
        if name == "select_n":
            choice = operand(0)
            return _span_of([operand(place) for place in places[1:] if choice.low <= place - 1 <= choice.high])
        if name == "iota":
            return Span(0, variable.aval.shape[equation.params["dimension"]] - 1)
        if name in ("argmax", "argmin"):
            searched: Any = equation.invars[0].aval
            return Span(0, searched.shape[equation.params["axes"][0]] - 1)
        if name == "sort":
            return operand(equation.outvars.index(variable))
        if (jax_function(equation) or "").startswith("_randint "):
            return Span(operand(1).low, max(operand(2).high - 1, operand(1).high))
        if (jax_function(equation) or "").startswith("remainder ") and operand(1).low > 0:
            return Span(0, operand(1).high - (variable.aval.dtype.kind in "iu"))
        if called(equation) is not None:
            (inner,) = self.inside(equation)
            return inner.of(inner.closed.jaxpr.outvars[equation.outvars.index(variable)], depth)
        return None


def _counter(scan: JaxprEqn, constants: int, place: int, first: Callable[[int], Span]) -> Callable[[int], Span] | None:
    """If this part of a scan's state goes up by one in each pass, as that of `fori_loop` does, return its bounds."""
    body = scan.params["jaxpr"].jaxpr
    for equation in body.eqns:
        if equation.primitive.name == "add" and equation.outvars[0] is body.outvars[place]:
            counter, step = equation.invars
            if counter is body.invars[constants + place] and isinstance(step, Literal) and step.val == 1:
                return lambda depth: Span(first(depth).low, first(depth).high + scan.params["length"] - 1)
    return None


def _converted(span: Span, dtype: Any) -> Span | None:
    if dtype.kind == "b":
        return None
    with np.errstate(over="ignore"):
        return _span_of(np.trunc(span) if dtype.kind in "iu" else np.array(span).astype(dtype))


def _span_of(values: Any) -> Span:
    array = np.asarray(values, float)
    return Span(float(array.min(initial=math.inf)), float(array.max(initial=-math.inf)))


def _span_of_type(dtype: Any) -> Span:
    if dtype.kind in "iu":
        return Span(float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))
    return Span(0, 1) if dtype.kind == "b" else Span(-math.inf, math.inf)
