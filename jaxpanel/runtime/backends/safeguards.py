"""What every program gets before it runs, so that it ends and its meaningless values are noticed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.traces.gating import Gate, IsOn
from jaxpanel.core.traces.replaying import inputs_of
from jaxpanel.runtime.checks.following import Follower
from jaxpanel.runtime.checks.reach import with_blame
from jaxpanel.runtime.checks.suspects import Suspects
from jaxpanel.runtime.watch import is_on


class Safeguarded:
    """Two ways to evaluate a trace. Each gives its outputs, and a verdict that is None if there is no suspect.

    Args:
        closed: The trace.
        suspects: Its own, or those of the trace that it was rewritten from.
        switch: The program's argument that holds a `Watch.switch`. NumPy's loops need none.
    """

    def __init__(self, closed: ClosedJaxpr, suspects: Suspects, switch: Array | None) -> None:
        self._closed = closed
        self._suspects = suspects
        self._is_on: IsOn = (lambda passes: True) if switch is None else partial(is_on, switch)

    def quickly(self, arguments: Sequence[Any]) -> tuple[list[Array], Array | None]:
        """The verdict says whether a meaningless value may reach an output."""
        closed = self._closed
        if not self._suspects.listed:
            return Gate(self._is_on).run(closed, arguments)
        follower = Follower(self._suspects, self._is_on)
        outputs, escaped = follower.run_rest(closed.jaxpr.eqns, inputs_of(closed, arguments), closed.jaxpr.outvars)
        return outputs, escaped.any()

    def with_blame(
        self, arguments: Sequence[Any], results_in: Callable[[list[Array]], list[list[Array]]]
    ) -> tuple[list[Array], Array | None]:
        """The verdict is the blame of `reach.with_blame`."""
        if not self._suspects.listed:
            return self.quickly(arguments)
        return with_blame(self._closed, self._suspects, results_in, self._is_on)(*arguments)
