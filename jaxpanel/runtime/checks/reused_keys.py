"""Refuses two draws that read the same random words, as when one key is passed where NumPy code passes its generator.

A draw reads one stream of one key from its start. So the trace's keys are worked out, through the first passes of each
loop, and no pair of a key and a stream may be drawn from twice. `jax.random.clone` gives a key that counts as new.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxpanel import random
from jaxpanel.core.traces.marks import REPEATED_SCOPE
from jaxpanel.core.traces.places import jax_function, users_lines
from jaxpanel.core.traces.pruning import only_results
from jaxpanel.core.traces.walking import branch_for, called, holds, scan_operands, variables, while_operands
from jaxpanel.errors import InputError
from jaxpanel.runtime.checks import key_values

# Estimators do not see each other's draws, so each is traced in a scope whose name starts with this.
ESTIMATOR_SCOPE = "jaxpanel_estimator_"
# The stream that each of JAX's own samplers reads.
_JAX_STREAMS = {"random_bits": 0, "random_gamma": -1, "random_poisson": -1}
_FIRST_PASSES = 8
_Values = list[np.ndarray | None]


class _Draw(NamedTuple):
    """words: a number for each key and stream that it reads. path: the steps that it lies in, and itself.

    within: the function that each of those steps belongs to.
    """

    words: np.ndarray
    path: tuple[JaxprEqn, ...] = ()
    within: tuple[Jaxpr, ...] = ()


class _Reuse(Exception):
    """Its arguments are the two draws."""


def refuse_reused_keys(closed: ClosedJaxpr) -> None:
    if _first_reuse(closed) is None:
        return
    # A draw that no result reads does no harm. Finding those takes time, so it waits until there is a doubt.
    reuse = _first_reuse(only_results(closed, [True] * len(closed.out_avals)))
    if reuse is not None:
        raise InputError(_message(*reuse))


def _first_reuse(closed: ClosedJaxpr) -> tuple[_Draw, ...] | None:
    try:
        with np.errstate(over="ignore"):
            draws = _Walk().run(closed, [None] * len(closed.jaxpr.invars), keep_results=False)[1]
        owners = [_scopes(draw.path[0], ESTIMATOR_SCOPE)[:1] for draw in draws]
        for estimator in dict.fromkeys(owners):
            _check([draw for draw, owner in zip(draws, owners, strict=True) if owner in ((), estimator)])
    except _Reuse as reuse:
        return reuse.args
    return None


def _check(draws: Sequence[_Draw]) -> None:
    if not draws:
        return
    words = np.concatenate([draw.words for draw in draws])
    owners = np.repeat(np.arange(len(draws)), [len(draw.words) for draw in draws])
    order = np.argsort(words, kind="stable")
    repeats = np.flatnonzero(np.diff(words[order]) == 0)
    pairs = np.unique(np.stack([owners[order[repeats + 1]], owners[order[repeats]]], 1), axis=0)
    for later, earlier in pairs:
        if not _are_alternatives(draws[earlier], draws[later]):
            raise _Reuse(draws[earlier], draws[later])


def _are_alternatives(first: _Draw, second: _Draw) -> bool:
    """Whether one choice takes either draw and never both, as when `vmap` has written out the branches of a `cond`."""
    for ours, theirs, jaxpr in zip(first.path, second.path, first.within, strict=False):
        if ours is not theirs:
            our_cases = _cases_reached(jaxpr, ours)
            their_cases = _cases_reached(jaxpr, theirs)
            in_the_same_choices = bool(our_cases) and our_cases.keys() == their_cases.keys()
            return in_the_same_choices and all(their_cases[choice] != case for choice, case in our_cases.items())
    return False


def _cases_reached(jaxpr: Jaxpr, draw: JaxprEqn) -> dict[int, set[int]]:
    """Return, for each `select_n` that the draw's results end in, the case. It is empty if one gets past them all."""
    reached = set(draw.outvars)
    cases = {}
    for equation in jaxpr.eqns:
        places = {place for place, atom in enumerate(equation.invars) if variables([atom]) & reached}
        if equation.primitive.name == "select_n" and len(places) == 1 and 0 not in places:
            cases[id(equation)] = places
        elif places:
            reached.update(equation.outvars)
    return cases if reached.isdisjoint(variables(jaxpr.outvars)) else {}


class _Walk:
    """Evaluates the steps that lead to a draw's key. A value is None until something asks for it."""

    def __init__(self) -> None:
        self._generator = np.random.default_rng(0)
        self._plans: dict[tuple[int, bool], list[JaxprEqn]] = {}
        self._scans_around = 0

    def run(self, closed: ClosedJaxpr, arguments: _Values, keep_results: bool = True) -> tuple[_Values, list[_Draw]]:
        jaxpr = closed.jaxpr
        constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        known = dict(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> np.ndarray | None:
            if not key_values.is_tracked(atom.aval):
                return None
            if isinstance(atom, Literal):
                return key_values.of_constant(atom.val)
            if atom in constants:
                known[atom] = key_values.of_constant(constants.pop(atom))
            if known.get(atom) is None:
                known[atom] = self._stand_in(atom.aval.shape)
            return known[atom]

        draws: list[_Draw] = []
        # Each evaluation of a function that is meant to repeat its draws has words of its own.
        salts: dict[tuple[str, ...], np.ndarray] = {}
        for equation in self._plan(jaxpr, keep_results):
            results, inner = self._step(equation, [read(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results or (), strict=False))
            repeated = _scopes(equation, REPEATED_SCOPE) if inner else ()
            for words, path, within in inner:
                if repeated:
                    words = np.unique(words ^ salts.setdefault(repeated, self._stand_in(())))
                draws.append(_Draw(words, (equation, *path), (jaxpr, *within)))
        return [read(atom) for atom in jaxpr.outvars if keep_results], draws

    def _stand_in(self, shape: tuple[int, ...]) -> np.ndarray:
        return self._generator.integers(-(2**62), 2**62, shape)

    def _plan(self, jaxpr: Jaxpr, keep_results: bool) -> list[JaxprEqn]:
        """Return the steps that draw, and those that lead to their keys or to the results."""
        if (id(jaxpr), keep_results) not in self._plans:
            needed = variables(jaxpr.outvars if keep_results else ())
            steps = []
            for equation in reversed(jaxpr.eqns):
                wanted = any(result in needed and key_values.is_tracked(result.aval) for result in equation.outvars)
                followed = equation.primitive.name in key_values.RULES or called(equation) is not None
                if (wanted and followed) or holds(equation, _may_draw):
                    needed |= variables(equation.invars)
                    steps.append(equation)
            self._plans[id(jaxpr), keep_results] = steps[::-1]
        return self._plans[id(jaxpr), keep_results]

    def _step(self, equation: JaxprEqn, operands: list[Any]) -> tuple[Sequence[Any] | None, list[_Draw]]:
        name = equation.primitive.name
        if name in _JAX_STREAMS:
            return None, [_Draw(key_values.hashed(operands[0], _JAX_STREAMS[name]).ravel())]
        if name == "threefry_blocks" and np.any(operands[1] != key_values.SPLIT_STREAM):
            words = key_values.hashed(key_values.RULES["random_wrap"](operands[0]), operands[1])
            return None, [_Draw(words.ravel())] if equation.params["count"] else []
        if name in key_values.RULES:
            is_whole = all(operand is not None for operand in operands)
            return key_values.results_of(equation, operands) if is_whole else None, []
        if equation.params.get("differentiated"):
            return None, []  # jax.checkpoint draws again what it has drawn before
        function = called(equation)
        if function is None:
            control = {"scan": self._scan, "while": self._while, "cond": self._cond}.get(name)
            return (None, []) if control is None else control(equation, operands)
        results, draws = self.run(function, operands)
        # Some of JAX's samplers try two methods on one key, and keep one result.
        return results, _as_one(draws) if "random" in (jax_function(equation) or "") else draws

    def _scan(self, equation: JaxprEqn, operands: _Values) -> tuple[_Values, list[_Draw]]:
        """Take the first few passes and the last; of a scan inside another, only the first two and the last."""
        constants, state, scanned = scan_operands(equation, operands)
        rows = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        draws = []
        first = 2 if self._scans_around else _FIRST_PASSES
        self._scans_around += 1
        before = state
        for row in [*rows[:first], *rows[first:][-1:]]:
            if len(rows) > first + 1 and row == rows[-1]:
                state = [_counted_on(*pair, len(rows) - first - 1) for pair in zip(before, state, strict=True)]
            current = [None if values is None else values[row] for values in scanned]
            results, inner = self.run(equation.params["jaxpr"], [*constants, *state, *current])
            before = state
            state = results[: len(state)]
            draws += inner
        self._scans_around -= 1
        return state, draws

    def _while(self, equation: JaxprEqn, operands: _Values) -> tuple[None, list[_Draw]]:
        """Take two passes, unless the loop is known to end sooner."""
        test_constants, body_constants, state = while_operands(equation, operands)
        draws = []
        for _ in range(2):
            (going,), inner = self.run(equation.params["cond_jaxpr"], [*test_constants, *state])
            draws += inner
            if not np.any(going):
                break
            state, inner = self.run(equation.params["body_jaxpr"], [*body_constants, *state])
            draws += inner
        return None, draws

    def _cond(self, equation: JaxprEqn, operands: list[Any]) -> tuple[_Values | None, list[_Draw]]:
        choice, *arguments = operands
        on_cpu = branch_for(equation, "cpu")
        if on_cpu is not None:
            return self.run(on_cpu, arguments)
        if key_values.is_known(choice):
            return self.run(equation.params["branches"][int(choice)], arguments)
        by_branch = [self.run(branch, arguments)[1] for branch in equation.params["branches"]]
        for draws in by_branch:
            _check(draws)
        return None, _as_one([draw for draws in by_branch for draw in draws])


def _counted_on(before: np.ndarray | None, now: np.ndarray | None, passes: int) -> np.ndarray | None:
    """Return a part of a loop's state so many passes later, if it is one number that has just gone up by one."""
    if before is None or now is None or now.ndim or now - before != 1:
        return None
    return now + passes


def _may_draw(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _JAX_STREAMS or equation.primitive.name == "threefry_blocks"


def _as_one(draws: Sequence[_Draw]) -> list[_Draw]:
    """For draws that may share words with each other: each loses the words of those before it."""
    seen = np.zeros(0, np.int64)
    distinct = []
    for draw in draws:
        distinct.append(draw._replace(words=draw.words[~np.isin(draw.words, seen)]))
        seen = np.concatenate([seen, draw.words])
    return distinct


def _scopes(equation: JaxprEqn, prefix: str) -> tuple[str, ...]:
    return tuple(re.findall(rf"{prefix}\d+", str(equation.source_info.name_stack)))


def _lines(draw: _Draw) -> list[str]:
    """Return the user's lines that led to the draw, innermost first."""
    lines: list[str] = []
    for equation in draw.path:
        own = users_lines(equation)
        lines = [line for line in own if line not in lines] + lines
        if jax_function(equation) is not None:
            break  # JAX traced what is inside for whichever line called it first
    return lines


def _message(first: _Draw, second: _Draw) -> str:
    lines = _lines(first)
    other_lines = _lines(second)
    differing = [pair for pair in zip(lines, other_lines, strict=False) if pair[0] != pair[1]]
    if differing:
        problem = "The draws at {}, and at {}, use one key, and so read the same random numbers.".format(*differing[0])
    else:
        place = f" at {lines[0]}" if lines else ""
        problem = f"Draws{place} use one key more than once, and so read the same random numbers each time."
    cure = "Give each draw a key of its own, from jp.random.split(key), or in a loop from jp.random.fold_in(key, t)."
    if random.sampler.value == "jax":
        cure += " Under sampler='jax', that holds for draws from different distributions too."
    return f"{problem} {cure} If they are meant to be the same, pass jax.random.clone(key) in the very call that draws."
