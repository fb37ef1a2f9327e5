"""Tells a user what in their code makes a compiled study slow, and the cure."""

from collections import Counter
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn

from jaxpanel.core.algebra.units.solvers import is_small
from jaxpanel.core.traces.places import users_lines
from jaxpanel.core.traces.walking import equations

_USE_OVER_UNITS = (
    "This study solves its units' small systems one by one, as jnp.linalg does under jax.vmap or on a stack of "
    "matrices. Write one unit's algebra as a function, and map it with jp.over_units in place of jax.vmap: the "
    "results are the same, and come several times sooner."
)
# Each draw is compiled by itself, in about a fifth of a second.
_MANY_DRAWS = 16


def hints_for(jaxpr: Jaxpr) -> list[str]:
    steps = list(equations(jaxpr))
    hints = [_USE_OVER_UNITS] if any(map(_is_small_batch, steps)) else []
    draws = [step for step in steps if _draws(step)]
    # One of jaxpanel's samplers may draw several times, each from a line of its own.
    times_drawn = Counter(str(step.source_info.traceback) for step in draws) if len(draws) >= _MANY_DRAWS else Counter()
    for calls, times in times_drawn.most_common(1):
        lines = users_lines(next(step for step in draws if str(step.source_info.traceback) == calls))
        if times >= _MANY_DRAWS and lines:
            hints.append(
                f"A Python loop draws again and again at {lines[0]}. Each pass is compiled by itself, which takes "
                "seconds for every shape. Draw all the periods' shocks in one call before the loop, and run over them "
                "with jp.designs.autoregression or jax.lax.scan."
            )
    return hints


def _draws(equation: JaxprEqn) -> bool:
    """JAX's own samplers are jitted functions, whose steps are listed once however often they are called."""
    takes_a_key = any(str(getattr(atom.aval, "dtype", "")).startswith("key") for atom in equation.invars)
    return equation.primitive.name == "threefry_blocks" or (equation.primitive.name == "jit" and takes_a_key)


def _is_small_batch(equation: JaxprEqn) -> bool:
    """Whether this factorises a batch of matrices that `over_units` has a rule for."""
    if equation.primitive.name not in ("lu", "cholesky") and equation.params.get("name") != "_lstsq":
        return False
    matrix: Any = equation.invars[0].aval
    return matrix.ndim > 2 and is_small(matrix.shape[-2:], square=False)
