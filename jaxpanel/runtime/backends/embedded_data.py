"""Tells whether a program may have a user's data compiled into it, so that it is not written to disk.

An array that a function closes over becomes a constant of the program. Nothing tells a table of coefficients from a
column of incomes, so any more than a few entries count as data.
"""

from collections.abc import Sequence

import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from jaxpanel.core.traces.internals import without_dead_steps
from jaxpanel.core.traces.walking import equations
from jaxpanel.runtime.identity import FEW_NUMBERS


def embeds_data(jaxpr: Jaxpr, outputs: Sequence[bool] | None = None) -> bool:
    """Whether the trace's array constants have more than a few entries in all, at any depth.

    With `outputs`, one flag for each, only the constants that the flagged outputs depend on count.
    """
    if outputs is not None:
        jaxpr = without_dead_steps(jaxpr, outputs)[0]
    bodies = {id(body): body for equation in equations(jaxpr) for body in jaxprs_in_params(equation.params)}
    return sum(_constant_entries(body) for body in (jaxpr, *bodies.values())) > FEW_NUMBERS


def _constant_entries(jaxpr: Jaxpr) -> int:
    """Those that this level of a trace reads."""
    constants = set(jaxpr.constvars)
    operands = [*jaxpr.outvars, *(operand for equation in jaxpr.eqns for operand in equation.invars)]
    entries = 0
    for operand in {id(operand): operand for operand in operands}.values():
        size = getattr(operand.aval, "size", 0)
        is_array = size > 1 if isinstance(operand, Literal) else operand in constants
        # Every draw of the sampler adds a few counters of this type.
        is_counter = size <= FEW_NUMBERS and getattr(operand.aval, "dtype", None) == np.uint32
        if is_array and not is_counter:
            entries += size
    return entries
