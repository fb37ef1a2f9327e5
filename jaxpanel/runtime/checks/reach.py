"""Tells whether a meaningless value reaches a result.

The results are computed again with a suspect's wrong entries moved up, and then down. It reaches a result if the result
moves too. That holds whatever masks the entries, and however late.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.traces.gating import Gate
from jaxpanel.core.traces.replaying import inputs_of
from jaxpanel.core.traces.walking import variables
from jaxpanel.runtime.checks.following import Follower, Move
from jaxpanel.runtime.checks.suspects import Suspects

# A GPU may add in another order each time.
_ROUNDINGS = 100


def with_blame(
    closed: ClosedJaxpr,
    suspects: Suspects,
    results_in: Callable[[list[Array]], list[list[Array]]],
    is_on: Callable[[], Array],
) -> Callable[..., tuple[list[Array], Array]]:
    """Return the function, which now also gives for each result the first suspect that reaches it, from 1; or 0.

    `results_in` groups the function's outputs into results, each a list of arrays. `is_on` is a `Gate`'s.
    """
    before, after = _split(closed, suspects)
    count = len(suspects.listed)
    gives_nan = np.array([suspect.gives_nan for suspect in suspects.listed])
    # Trial 0 moves nothing. Trial 2s + 1 moves suspect s up, and the next one moves it down.
    end = 2 * count + 1

    def checked(*arguments: Any) -> tuple[list[Array], Array]:
        known = inputs_of(closed, arguments)
        Gate(is_on).run_steps(before, known)

        def next_trial(state: Any) -> Any:
            trial, escaped, plain, blame = state
            suspect = (trial - 1) // 2
            follower = Follower(suspects, is_on, Move(suspect, 2 * (trial % 2) - 1))
            outputs, escapes = follower.run_rest(after, dict(known), closed.jaxpr.outvars)
            plain = [jnp.where(trial == 0, new, old) for new, old in zip(outputs, plain, strict=True)]
            escaped = jnp.where(trial == 0, escapes, escaped)
            only_nan = (gives_nan & (jnp.arange(count) == suspect)).any()
            pairs = zip(results_in(plain), results_in(outputs), strict=True)
            reached = jnp.array([_differs(first, moved, only_nan) for first, moved in pairs], bool)
            blame = jnp.where(reached & (blame == 0), suspect + 1, blame)
            later = jnp.arange(1, end, dtype=np.int32)
            trial = jnp.where(jnp.repeat(escaped, 2) & (later > trial), later, end).min()
            return trial, escaped, plain, blame

        nothing = [jnp.zeros(aval.shape, aval.dtype) for aval in closed.out_avals]
        start: Any = np.int32(0), np.zeros(count, bool), nothing, np.zeros(len(results_in(nothing)), np.int32)
        return lax.while_loop(lambda state: state[0] < end, next_trial, start)[2:]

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
