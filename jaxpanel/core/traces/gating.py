"""Keeps a user's while loops from running where a plain call would not run them.

In a batch, JAX runs both branches of a choice, and a loop's body for members that have finished. A loop in there may
never end, as Newton's square root does on the negative number that the choice was written to keep out. So each loop is
given one more condition: that all the choices and loops around it were really taken.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.traces.places import is_users
from jaxpanel.core.traces.replaying import Outcome, Replay
from jaxpanel.core.traces.walking import WITH_DERIVATIVE, bind, equations, holds

# From the passes that a loop has made to whether it may make another.
IsOn = Callable[[Array], Array | bool]


def is_users_loop(equation: JaxprEqn) -> bool:
    """Whether this is a loop that may never end. Each of jaxpanel's own has a limit."""
    return equation.primitive.name == "while" and is_users(equation)


def gated(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Return the same function, safe to batch. It keeps its derivatives, so a custom one's loops stay as they are."""
    if not any(map(is_users_loop, equations(closed.jaxpr))):
        return closed
    return jax.make_jaxpr(lambda *arguments: Gate().run(closed, arguments)[0])(*closed.in_avals)


class Gate(Replay):
    """With `is_on`, for a whole program that nobody will differentiate: all its users' loops end once that is false."""

    def __init__(self, is_on: IsOn | None = None) -> None:
        self._is_on = is_on
        self._taken: Sequence[Array] = ()

    def step(self, equation: JaxprEqn, operands: list[Any], notes: Any) -> Outcome:
        keeps_derivative = self._is_on is None and equation.primitive.name in (*WITH_DERIVATIVE, "custom_linear_solve")
        if keeps_derivative or not holds(equation, is_users_loop):
            return bind(equation, *operands), notes
        return self.enter(equation, operands, notes)

    @contextmanager
    def only_if(self, taken: Array) -> Iterator[None]:
        outside = self._taken
        self._taken = (*outside, taken)
        yield
        self._taken = outside

    def may_go_on(self, passes: Array) -> Any:
        allowed = True if self._is_on is None else self._is_on(passes)
        for taken in self._taken:
            allowed &= taken
        return allowed
