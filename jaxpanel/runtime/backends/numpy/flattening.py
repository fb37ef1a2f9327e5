"""Turns a trace into a flat list of steps on numbered values, with each call written out and each step taken once.

A broadcast copies nothing. Its value keeps axes of length 1, and so does arithmetic on such values. It is widened only
for a step that needs the whole.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.core.traces.places import step_name
from jaxpanel.core.traces.walking import branch_for, called, solver_of
from jaxpanel.runtime.backends.numpy import entrywise
from jaxpanel.runtime.backends.numpy.axes import reshaping
from jaxpanel.runtime.backends.numpy.values import LEADING, Function, NoRule, packed_keys, result_of, type_of, widened

# Steps whose first results are their first operands.
_IDENTITIES = {
    *("copy", "cpu_barrier", "device_put", "meaningless_where", "name", "optimization_barrier", "random_clone"),
    "stop_gradient",
}
# A GPU's routes have few steps, each on large arrays.
_PLATFORM = "cuda"


class Step(NamedTuple):
    """`work` is a step of the trace; or a view of one value, which no trace has a step for."""

    work: JaxprEqn | Function
    operands: tuple[int, ...]
    results: tuple[int, ...]


class Flat:
    """By a value's number: `shapes`, as it is held, without the leading axes; and for some, their `constants`."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.shapes: list[tuple[int, ...]] = []
        self.constants: dict[int, np.ndarray] = {}
        self._steps: list[Step] = []
        self._known: dict[Hashable, tuple[int, ...]] = {}
        self.arguments = [self._new(aval.shape) for aval in closed.in_avals]
        results = self._write_out(closed, self.arguments)
        self.results = [self._whole(value, aval) for value, aval in zip(results, closed.out_avals, strict=True)]

    def needed_steps(self) -> list[Step]:
        needed = set(self.results)
        steps = []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.results) or getattr(step.work, "effects", None):
                needed.update(step.operands)
                steps.append(step)
        return steps[::-1]

    def _write_out(self, closed: ClosedJaxpr, arguments: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        numbers: dict[Any, int] = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
            numbers[variable] = self._constant(as_value(constant, variable.aval))

        def number_of(atom: Any) -> int:
            return self._literal(atom) if isinstance(atom, Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, [number_of(atom) for atom in equation.invars])
            numbers.update(zip(equation.outvars, results, strict=False))
        return [number_of(atom) for atom in jaxpr.outvars]

    def _results(self, equation: JaxprEqn, operands: list[int]) -> Sequence[int]:
        name = equation.primitive.name
        avals: list[Any] = [atom.aval for atom in equation.invars]
        if name in _IDENTITIES or (name == "convert_element_type" and avals[0].dtype == result_of(equation).dtype):
            return operands
        if step_name(equation) in entrywise.RULES:
            return self._entrywise(equation, operands)
        if name == "platform_index":
            served = [names is None or _PLATFORM in names for names in equation.params["platforms"]]
            return [self._constant(as_value(served.index(True), result_of(equation)))]
        if name == "broadcast_in_dim":
            held = dict(zip(equation.params["broadcast_dimensions"], self.shapes[operands[0]], strict=True))
            return [self._reshaped(operands[0], tuple(held.get(axis, 1) for axis in range(result_of(equation).ndim)))]
        function = called(equation)
        if function is not None:
            return self._write_out(function, operands)
        branch = branch_for(equation, _PLATFORM)
        if branch is not None:
            return self._write_out(branch, operands[1:])
        if name == "custom_linear_solve":
            return self._write_out(*solver_of(equation, operands))
        if name == "call_hi_primitive":
            return self._write_out(_expansion(equation), operands)
        if name == "normals":
            return self._add(equation, self._key_and_stream(operands[0]), [result_of(equation).shape])
        whole = [self._whole(value, aval) for value, aval in zip(operands, avals, strict=True)]
        return self._add(equation, whole, [getattr(result.aval, "shape", ()) for result in equation.outvars])

    def _key_and_stream(self, blocks: int) -> list[int]:
        """Return what these random words were made from, so that one kernel can go from there to normal draws."""
        for step in reversed(self._steps):
            if blocks in step.results and isinstance(step.work, JaxprEqn) and "count" in step.work.params:
                return list(step.operands)
        raise NoRule("normal draws from words that are rearranged")

    def _entrywise(self, equation: JaxprEqn, operands: list[int]) -> Sequence[int]:
        rank = result_of(equation).ndim
        operands = [value if self.shapes[value] else self._reshaped(value, (1,) * rank) for value in operands]
        shapes = [self.shapes[value] for value in operands]
        return self._add(equation, operands, [tuple(_common(lengths) for lengths in zip(*shapes, strict=True))])

    def _add(self, equation: JaxprEqn, operands: list[int], shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
        key: Hashable = (equation.primitive, *equation.params.items(), *operands)
        if equation.effects:
            key = len(self._steps)
        if key not in self._known:
            self._known[key] = tuple(map(self._new, shapes))
            self._steps.append(Step(equation, tuple(operands), self._known[key]))
        return self._known[key]

    def _reshaped(self, value: int, shape: tuple[int, ...]) -> int:
        return self._view(value, shape, "reshaped", reshaping(shape))

    def _whole(self, value: int, aval: Any) -> int:
        shape = getattr(aval, "shape", ())
        return self._view(value, shape, "whole", lambda x: widened(x, x.shape[:LEADING] + shape))

    def _view(self, value: int, shape: tuple[int, ...], kind: str, function: Function) -> int:
        if self.shapes[value] == shape:
            return value
        key = kind, value, shape
        if key not in self._known:
            if value in self.constants:
                self._known[key] = (self._constant(function(self.constants[value])),)
            else:
                self._known[key] = (self._new(shape),)
                self._steps.append(Step(function, (value,), self._known[key]))
        return self._known[key][0]

    def _literal(self, literal: Any) -> int:
        value = as_value(literal.val, literal.aval)
        key = value.dtype, value.shape, value.tobytes()
        if key not in self._known:
            self._known[key] = (self._constant(value),)
        return self._known[key][0]

    def _constant(self, value: np.ndarray) -> int:
        number = self._new(value.shape[LEADING:])
        self.constants[number] = value
        return number

    def _new(self, shape: tuple[int, ...]) -> int:
        self.shapes.append(shape)
        return len(self.shapes) - 1


def as_value(array: Any, aval: Any) -> np.ndarray:
    """Return an array that all members of a block share, with its leading axes."""
    dtype = type_of(aval)
    if isinstance(aval.dtype, np.dtype):
        return np.asarray(array, dtype)[None, None]
    return packed_keys(np.asarray(jax.random.key_data(array))[None, None])


def _expansion(equation: JaxprEqn) -> ClosedJaxpr:
    """From JAX 0.12, some of jax.numpy's functions are one step, which knows its own parts."""
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    primitive: Any = equation.primitive
    in_parts = functools.partial(primitive.to_lojax, **equation.params)
    with jax.enable_x64(any(type_of(aval).itemsize == 8 for aval in avals)):
        return jax.make_jaxpr(in_parts)(*avals[: len(equation.invars)])


def _common(lengths: tuple[int, ...]) -> int:
    return 0 if 0 in lengths else max(lengths)
