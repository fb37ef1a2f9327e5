"""A trace as a list of NumPy calls, with a count of the work that they do."""

import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.traces.places import step_name, users_lines
from jaxpanel.core.traces.walking import VIEWS, equations
from jaxpanel.runtime.backends.numpy import axes, control, draws, entrywise, indexing, matrices
from jaxpanel.runtime.backends.numpy.flattening import Flat, Step
from jaxpanel.runtime.backends.numpy.values import Function, NoRule, Rule, operand_of, type_of

RULES: dict[str, Rule] = {**entrywise.RULES, **axes.RULES, **indexing.RULES, **matrices.RULES, **draws.RULES}
# A loop of unknown length counts as so many passes. One around another, as a search's restarts are, seldom goes on.
_ASSUMED_PASSES, _ASSUMED_OUTER_PASSES = 10, 1.5
# Written out for XLA, a step of one unit's algebra becomes so many.
_STEPS_FOR_UNITS = 4
# A call of the sampler takes as long as so many of NumPy's.
_CALLS_IN_A_DRAW = 20
# What an entry costs, as a multiple of an addition's.
_WEIGHTS = {
    **dict.fromkeys((*VIEWS, "rev", "dynamic_slice"), 0.0),
    **dict.fromkeys(("exp", "log", "log1p", "expm1", "logistic", "tanh", "select_n", "cumsum"), 4.0),
    **dict.fromkeys(("quick_log", "quick_log1p"), 4.0),
    **dict.fromkeys(("gather", "threefry_blocks", "exponentials", "normals"), 6.0),
    **dict.fromkeys(("pow", "sin", "cos", "erf", "erfc", "erf_inv", "lgamma", "log_ndtr", "random_bits"), 25.0),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-max", "scatter-min", "scatter-mul", "sort"), 12.0),
    **dict.fromkeys(("igamma", "igammac", "regularized_incomplete_beta"), 400.0),
}
# Below this many entries, a new array costs less than asking whether an old one will do.
_LEAST_REUSED = 32


class Work(NamedTuple):
    """That of one evaluation.

    calls: of NumPy, whatever the block's size. entries: that one member computes, in additions' worth. shared: those of
    the entries that do not depend on the last argument. written: the steps, with a loop's counted once.
    largest: the entries of one member's largest array. sorted: the entries that it sorts, which XLA does slowly.
    """

    calls: float = 0
    entries: float = 0
    shared: float = 0
    written: int = 0
    largest: int = 1
    sorted: float = 0

    def times(self, count: float) -> "Work":
        """Return that of so many evaluations in one call of NumPy for each step."""
        return self._replace(entries=count * self.entries, sorted=count * self.sorted)


class _Call(NamedTuple):
    """result: a value's number, or a tuple of them for a list. dead: the values that nothing later reads."""

    function: Function
    operands: tuple[int, ...]
    result: Any
    dead: tuple[int, ...]


class Plan:
    """Call it on values with leading axes. Raises `NoRule` for a trace that NumPy does not evaluate."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        flat = self._flat = Flat(closed)
        self._arguments = flat.arguments
        self._results = flat.results
        steps = flat.needed_steps()
        self.work = Work(largest=max((math.prod(flat.shapes[j]) for step in steps for j in step.results), default=1))
        constant = set(flat.constants)
        self._of_last_argument = set(flat.arguments[-1:])
        once: list[Step] = []
        each_time: list[Step] = []
        for step in steps:
            is_constant = constant.issuperset(step.operands) and not _runs_a_body(step)
            constant.update(step.results if is_constant else ())
            (once if is_constant else each_time).append(step)
        read_each_time = {value for step in each_time for value in step.operands}
        self._first_calls = self._calls_for(once, keep={*flat.results, *read_each_time})
        self.work = self.work._replace(calls=0, entries=0, shared=0, sorted=0)
        self._calls = self._calls_for(each_time, keep={*constant, *flat.results})

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values = self._start.copy()
        for number, argument in zip(self._arguments, arguments, strict=True):
            values[number] = argument
        _run(self._calls, values)
        return [values[number] for number in self._results]

    def once(self, *arguments: np.ndarray) -> list[np.ndarray]:
        """Evaluate a block of one member, and return copies of its results, without the leading axes."""
        with np.errstate(all="ignore"):
            return [np.array(value[0, 0]) for value in self(*arguments)]

    def __getstate__(self) -> dict[str, Any]:
        """What a call needs. A trace cannot be pickled, so no rule's function may hold a step of one."""
        with np.errstate(all="ignore"):
            return {name: getattr(self, name) for name in ("_start", "_arguments", "_calls", "_results")}

    @functools.cached_property
    def _start(self) -> list[Any]:
        """The values that depend on no argument."""
        values = [self._flat.constants.get(number) for number in range(len(self._flat.shapes))]
        _run(self._first_calls, values)
        return values

    def _calls_for(self, steps: Sequence[Step], keep: set[int]) -> list[_Call]:
        readings_left = Counter(value for step in steps for value in step.operands)
        # Values in memory of their own, of which no view is taken. Their last reader may write over them.
        private = {step.results[0] for step in steps if _name(step) in _WRITERS} - keep
        private -= {value for step in steps if _name(step) not in _READERS for value in step.operands}
        calls = []
        for step in steps:
            readings_left.subtract(step.operands)
            dead = tuple({value for value in step.operands if not readings_left[value]} - keep)
            function = self._function_for(step)
            shape = self._flat.shapes[step.results[0]] if step.results else ()
            spare = [value for value in dead if value in private and self._flat.shapes[value] == shape]
            if spare and _name(step) in _WRITERS and math.prod(shape) >= _LEAST_REUSED:
                function = _writing_over(function, step.operands.index(spare[0]))
            is_list = isinstance(step.work, JaxprEqn) and step.work.primitive.multiple_results
            calls.append(_Call(function, step.operands, step.results if is_list else step.results[0], dead))
        return calls

    def _function_for(self, step: Step) -> Function:
        """Return the step's function, and count its work."""
        equation = step.work
        if not isinstance(equation, JaxprEqn):
            self._count(step, Work(calls=1))
            return equation
        name = step_name(equation)
        if _runs_a_body(step):
            return self._with_bodies(step, equation)
        try:
            for atom in (*equation.invars, *equation.outvars):
                type_of(atom.aval)
            if name not in RULES:
                raise NoRule(name)
            function = RULES[name](equation)
        except NoRule as lacking:
            raise NoRule(" at ".join([*lacking.args, *users_lines(equation)[:1]])) from None
        calls = _CALLS_IN_A_DRAW if name in draws.RULES and name not in ("random_wrap", "random_unwrap") else 1
        in_order = operand_of(equation).size if name in ("sort", "top_k") else 0
        self._count(step, Work(calls, self._entries(step, equation), written=1, sorted=in_order))
        return function

    def _with_bodies(self, step: Step, equation: JaxprEqn) -> Function:
        params = equation.params
        if equation.primitive.name == "over_units":
            body = Plan(params["body"])
            n = params["n"]
            work = body.work.times(n)
            self._count(step, work._replace(written=_STEPS_FOR_UNITS * work.written, largest=n * work.largest))
            return control.over_units(equation, body)
        if equation.primitive.name == "scan":
            bodies = [Plan(params["jaxpr"])]
            passes = params["length"]
            function = control.scan(equation, *bodies)
        elif equation.primitive.name == "while":
            bodies = [Plan(params["cond_jaxpr"]), Plan(params["body_jaxpr"])]
            is_outer = any(inner.primitive.name == "while" for inner in equations(params["body_jaxpr"].jaxpr))
            passes = _ASSUMED_OUTER_PASSES if is_outer else _ASSUMED_PASSES
            function = control.while_loop(equation, *bodies)
        else:
            bodies = [Plan(branch) for branch in params["branches"]]
            passes = 1 / len(bodies)
            function = control.choice(bodies)
        for work in (body.work for body in bodies):
            self._count(step, work.times(passes)._replace(calls=passes * (work.calls + 2)))
        return function

    def _entries(self, step: Step, equation: JaxprEqn) -> float:
        name = step_name(equation)
        sizes = [math.prod(self._flat.shapes[value]) for value in (*step.results, *step.operands)]
        if name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            return sum(sizes) + sizes[0] * math.prod(operand_of(equation).shape[axis] for axis in summed) / 16
        if name in matrices.RULES:
            columns = operand_of(equation).shape[-1]
            return max(sizes) * (40 + 4 * columns if name in ("eigh", "svd") else 6 + columns / 16)
        return _WEIGHTS.get(name, 1) * (sizes[0] if name == "gather" else max(sizes))

    def _count(self, step: Step, work: Work) -> None:
        is_shared = self._of_last_argument.isdisjoint(step.operands)
        if not is_shared:
            self._of_last_argument.update(step.results)
        total = self.work
        self.work = Work(
            total.calls + work.calls,
            total.entries + work.entries,
            total.shared + (work.entries if is_shared else 0),
            total.written + work.written,
            max(total.largest, work.largest),
            total.sorted + work.sorted,
        )


_WRITERS = {*entrywise.IN_PLACE, "div"}
_READERS = {*_WRITERS, "lt", "le", "gt", "ge", "eq", "ne", "is_finite", "select_n", "reduce_sum", "short_sum"}


def _name(step: Step) -> str:
    return step.work.primitive.name if isinstance(step.work, JaxprEqn) else ""


def _runs_a_body(step: Step) -> bool:
    return _name(step) in ("scan", "while", "cond", "over_units")


def _writing_over(function: Function, place: int) -> Function:
    if not isinstance(function, np.ufunc):
        return function

    def in_place(*operands: np.ndarray) -> np.ndarray:
        spare = operands[place]
        other = operands[place - 1]
        # The other operand may depend on cells or replications that this one does not.
        is_large_enough = spare.shape[0] >= other.shape[0] and spare.shape[1] >= other.shape[1]
        return function(*operands, out=spare if is_large_enough else None)

    return in_place


def _run(calls: Sequence[_Call], values: list[Any]) -> None:
    for function, operands, result, dead in calls:
        found = function(*[values[number] for number in operands])
        if type(result) is int:
            values[result] = found
        else:
            for number, value in zip(result, found, strict=True):
                values[number] = value
        for number in dead:
            values[number] = None
