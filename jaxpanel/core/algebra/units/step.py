"""`over_units` as one step of a trace. Its `body` is one unit's trace.

Its operands are what all units share, and then the `mapped` arrays. Those and its results have the units last.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.algebra.units.evaluation import evaluate
from jaxpanel.core.algebra.units.values import Value
from jaxpanel.core.traces.abridging import Abridged, written_out
from jaxpanel.core.traces.gating import is_users_loop
from jaxpanel.core.traces.internals import dead_step_rules, without_dead_steps
from jaxpanel.core.traces.walking import equations


def fits_in_one_step(closed: ClosedJaxpr) -> bool:
    """Return whether the trace has no effect, draw or user's loop.

    A study must see every draw, to check its key, and every loop, to be able to end it.
    """
    steps = equations(closed.jaxpr)
    is_watched = (is_users_loop(step) or step.primitive.name.startswith(("random", "threefry")) for step in steps)
    return not closed.effects and not any(is_watched)


def in_one_step(closed: ClosedJaxpr, columns: Sequence[Array], n: int) -> list[Array]:
    """Return the outputs of one unit's trace for all n units, recorded as a single step."""
    jaxpr = closed.jaxpr
    unnamed = jaxpr.debug_info.with_unknown_names()
    body = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars], debug_info=unnamed)
    return units_step.bind(*closed.consts, *columns, body=ClosedJaxpr(body, ()), mapped=len(columns), n=n)


def _in_full(*operands: Array, body: ClosedJaxpr, mapped: int, n: int) -> list[Array]:
    shared = len(operands) - mapped
    values = [Value(operand, place >= shared, is_stored=True) for place, operand in enumerate(operands)]
    return [result.stored().by_unit(n) for result in evaluate(written_out(body), values)]


def _types(*operands: Any, body: ClosedJaxpr, mapped: int, n: int) -> list[Any]:
    results: list[Any] = body.out_avals
    return [jax.core.ShapedArray((*result.shape, n), result.dtype, weak_type=result.weak_type) for result in results]


def _pruned(wanted: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Return which operands the wanted results read, and the step that gives only those results."""
    # From JAX 0.12, another argument comes before the step.
    equation: JaxprEqn = others[-1]
    if not any(wanted):
        return [False] * len(equation.invars), None
    body, read = without_dead_steps(equation.params["body"].jaxpr, wanted)
    mapped = sum(read[len(read) - equation.params["mapped"] :])
    return read, equation.replace(
        invars=[atom for atom, is_read in zip(equation.invars, read, strict=True) if is_read],
        outvars=[result for result, is_wanted in zip(equation.outvars, wanted, strict=True) if is_wanted],
        params={**equation.params, "body": ClosedJaxpr(body, ()), "mapped": mapped},
    )


units_step = Abridged("over_units", _in_full, several_results=True, transforms=False)
units_step.def_abstract_eval(_types)
dead_step_rules[units_step] = _pruned
