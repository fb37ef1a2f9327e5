"""Tells whether a meaningless value reaches a result.

The results are computed again with a suspect's wrong entries moved, in each of a few ways. It reaches a result if the
result moves too. That holds whatever masks the entries, and however late.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.traces.gating import Gate, IsOn
from jaxpanel.core.traces.replaying import inputs_of
from jaxpanel.core.traces.walking import variables
from jaxpanel.runtime.checks.following import MOVES, Follower, Move
from jaxpanel.runtime.checks.suspects import Suspects

# A GPU may add in another order each time.
_ROUNDINGS = 100


class _Trials(NamedTuple):
    """The next trial's number; and from the first trial, which suspects escaped and what the outputs were."""

    number: Array
    escaped: Array
    plain: list[Array]
    blame: Array


def with_blame(
    closed: ClosedJaxpr,
    suspects: Suspects,
    results_in: Callable[[list[Array]], list[list[Array]]],
    is_on: IsOn,
) -> Callable[..., tuple[list[Array], Array]]:
    """Return the function, which now also gives for each result the first suspect that reaches it, from 1; or 0.

    `results_in` groups the function's outputs into results, each a list of arrays. `is_on` is a `Gate`'s.
    """
    before, after = _split(closed, suspects)
    count = len(suspects.listed)
    gives_nan = np.array([suspect.gives_nan for suspect in suspects.listed])
    # Trial 0 moves nothing. Then each suspect that has escaped has one trial for each move.
    moved_in = np.array([-1, *np.repeat(range(count), len(MOVES))], np.int32)
    size_in = np.array([0, *np.tile(MOVES, count)])
    numbers = np.arange(len(moved_in), dtype=np.int32)

    def checked(*arguments: Any) -> tuple[list[Array], Array]:
        known = inputs_of(closed, arguments)
        Gate(is_on).run_steps(before, known)

        def next_trial(state: _Trials) -> _Trials:
            move = Move(jnp.asarray(moved_in)[state.number], jnp.asarray(size_in)[state.number])
            outputs, escapes = Follower(suspects, is_on, move).run_rest(after, dict(known), closed.jaxpr.outvars)
            is_first = state.number == 0
            plain = [jnp.where(is_first, new, old) for new, old in zip(outputs, state.plain, strict=True)]
            escaped = jnp.where(is_first, escapes, state.escaped)

            only_nan = jnp.asarray(gives_nan)[move.number]
            pairs = zip(results_in(plain), results_in(outputs), strict=True)
            reached = jnp.array([_differs(first, moved, only_nan) for first, moved in pairs], bool)
            blame = jnp.where(reached & (state.blame == 0), move.number + 1, state.blame)

            is_due = escaped[moved_in] & (numbers > state.number)
            return _Trials(jnp.where(is_due, numbers, len(numbers)).min(), escaped, plain, blame)

        nothing = [jnp.zeros(aval.shape, aval.dtype) for aval in closed.out_avals]
        start = _Trials(jnp.int32(0), jnp.zeros(count, bool), nothing, jnp.zeros(len(results_in(nothing)), np.int32))
        last = lax.while_loop(lambda state: state.number < len(numbers), next_trial, start)
        return last.plain, last.blame

    return checked


def _split(closed: ClosedJaxpr, suspects: Suspects) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
    """Return the steps that no suspect leads to, and the others."""
    before, after = [], []
    touched: set[Any] = set()
    for equation in closed.jaxpr.eqns:
        if equation.effects or touched & variables(equation.invars) or suspects.are_in(equation):
            touched.update(equation.outvars)
            after.append(equation)
        else:
            before.append(equation)
    return before, after


def _differs(plain: Sequence[Array], moved: Sequence[Array], only_nan: Array) -> Array:
    """Whether a result moved. One that only broke shows nothing, since zero times a moved logarithm is NaN too."""
    changed = cured = broken = jnp.array(False)
    for first, second in zip(plain, moved, strict=True):
        if jnp.issubdtype(first.dtype, jnp.inexact):
            tolerance = _ROUNDINGS * jnp.finfo(first.dtype).eps
            changed |= (abs(second - first) > tolerance * abs(first)).any()
            cured |= (jnp.isfinite(second) & ~jnp.isfinite(first)).any()
            broken |= (jnp.isfinite(first) & ~jnp.isfinite(second)).any()
        else:
            changed |= (first != second).any()
    return ~broken & (cured | (changed & ~only_nan))
