"""Takes out of a trace what a program will not run. XLA would too, but only after it has been batched and lowered."""

from collections.abc import Sequence

from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.extend.core.primitives import closed_call_p

from jaxpanel.core.traces.internals import without_dead_steps
from jaxpanel.core.traces.walking import branch_for, with_bodies


def only_results(closed: ClosedJaxpr, wanted: Sequence[bool]) -> ClosedJaxpr:
    """The same arguments, and only the steps that lead to the wanted results."""
    return closed.replace(jaxpr=without_dead_steps(closed.jaxpr, wanted, instantiate=True)[0])


def arguments_read(closed: ClosedJaxpr) -> list[bool]:
    """Return, for each argument, whether any result depends on it."""
    return without_dead_steps(closed.jaxpr, [True] * len(closed.out_avals))[1]


def cpu_routes_only(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Each choice between platforms is replaced by a CPU's branch."""

    def chosen(equation: JaxprEqn) -> JaxprEqn:
        if (branch := branch_for(equation, "cpu")) is None:
            return with_bodies(equation, cpu_routes_only)
        call = {"call_jaxpr": cpu_routes_only(branch)}
        return equation.replace(primitive=closed_call_p, params=call, invars=equation.invars[1:])

    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=list(map(chosen, closed.jaxpr.eqns))))
