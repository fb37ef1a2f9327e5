"""Evaluates a trace again, step by step, so that a subclass can change steps at any depth."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxpanel.core.traces.places import as_traced
from jaxpanel.core.traces.walking import bind, called, scan_operands, solver_of, while_operands

# A step's results, and the notes after it.
Outcome = tuple[list[Any], Any]


class _Looping(NamedTuple):
    passes: Array
    going: Array
    state: list[Any]
    notes: Any


class Replay:
    """By itself it changes nothing. `notes` is any pytree of arrays, which is carried through loops and choices."""

    def step(self, equation: JaxprEqn, operands: list[Any], notes: Any) -> Outcome:
        """Evaluate one step. To reach the steps inside it, call `enter`."""
        return bind(equation, *operands), notes

    def leave(self, results: list[Any], notes: Any) -> Any:
        """Return the notes once these results leave their function."""
        return notes

    def only_if(self, taken: Array) -> AbstractContextManager[Any]:
        """Surround a branch or a loop's body. `vmap` will run it also where it is not `taken`."""
        return nullcontext()

    def may_go_on(self, passes: Array) -> Any:
        """Return a further condition for the next pass of a while loop, which has made so many."""
        return True

    def run(self, closed: ClosedJaxpr, arguments: Sequence[Any], notes: Any = None) -> Outcome:
        known = inputs_of(closed, arguments)
        notes = self.run_steps(closed.jaxpr.eqns, known, notes)
        results = read(known, closed.jaxpr.outvars)
        return results, self.leave(results, notes)

    def run_steps(self, steps: Iterable[JaxprEqn], known: dict[Any, Any], notes: Any = None) -> Any:
        """Add the steps' results to `known`, and return the notes."""
        for equation in steps:
            with as_traced(equation):
                results, notes = self.step(equation, read(known, equation.invars), notes)
            known.update(zip(equation.outvars, results, strict=True))
        return notes

    def enter(self, equation: JaxprEqn, operands: list[Any], notes: Any) -> Outcome:
        """Replay what is inside a call, a loop or a choice. Any other step is taken whole."""
        function = called(equation)
        if function is not None:
            return self.run(function, operands, notes)
        if equation.primitive.name == "custom_linear_solve":
            return self.run(*solver_of(equation, operands), notes)
        control = {"scan": self._scan, "while": self._while, "cond": self._cond}.get(equation.primitive.name)
        if control is None:
            return bind(equation, *operands), notes
        return control(equation, operands, notes)

    def _scan(self, equation: JaxprEqn, operands: list[Any], notes: Any) -> Outcome:
        constants, start, scanned = scan_operands(equation, operands)

        def one_pass(carried: Outcome, rows: list[Any]) -> tuple[Outcome, list[Any]]:
            state, notes = carried
            results, notes = self.run(equation.params["jaxpr"], [*constants, *state, *rows], notes)
            return (results[: len(start)], notes), results[len(start) :]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        (last, notes), stacked = lax.scan(one_pass, (start, notes), scanned, **options)
        return [*last, *stacked], notes

    def _while(self, equation: JaxprEqn, operands: list[Any], notes: Any) -> Outcome:
        test_constants, body_constants, start = while_operands(equation, operands)

        def tested(passes: Array, state: list[Any], notes: Any) -> _Looping:
            (going,), notes = self.run(equation.params["cond_jaxpr"], [*test_constants, *state], notes)
            return _Looping(passes, going, state, notes)

        def one_pass(loop: _Looping) -> _Looping:
            with self.only_if(jnp.any(loop.going)):
                moved, notes = self.run(equation.params["body_jaxpr"], [*body_constants, *loop.state], loop.notes)
                if jnp.ndim(loop.going):
                    moved = [_moved_where(loop.going, new, old) for new, old in zip(moved, loop.state, strict=True)]
                return tested(loop.passes + 1, moved, notes)

        def goes_on(loop: _Looping) -> Array:
            return jnp.any(loop.going) & self.may_go_on(loop.passes)

        last = lax.while_loop(goes_on, one_pass, tested(jnp.uint32(0), start, notes))
        return last.state, last.notes

    def _cond(self, equation: JaxprEqn, operands: list[Any], notes: Any) -> Outcome:
        choice, *arguments = operands
        branches = equation.params["branches"]
        if equation.params.get("branches_platforms") is not None:
            return by_served_platform(equation, [partial(self.run, own, arguments, notes) for own in branches])

        def branch(number: int) -> Outcome:
            with self.only_if(choice == number):
                return self.run(branches[number], arguments, notes)

        return lax.switch(choice, [partial(branch, number) for number in range(len(branches))])


def by_served_platform(choice: JaxprEqn, branches: Sequence[Callable[..., Any]], *arrays: Any) -> Any:
    """Make a choice between platforms again, with these functions for its branches."""
    served = zip(branches, choice.params["branches_platforms"], strict=True)
    routes = {name: branch for branch, names in served for name in names or ("default",)}
    return lax.platform_dependent(*arrays, **routes)


def inputs_of(closed: ClosedJaxpr, arguments: Sequence[Any]) -> dict[Any, Any]:
    """Return the values of the trace's constants and arguments, by variable."""
    jaxpr = closed.jaxpr
    return dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))


def read(known: dict[Any, Any], atoms: Iterable[Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]


def _moved_where(going: Array, new: Array, old: Array) -> Array:
    """Under a user's own `vmap` a loop's condition has that map's axes, which lead the state's."""
    return jnp.where(jnp.expand_dims(going, tuple(range(going.ndim, jnp.ndim(old)))), new, old)
