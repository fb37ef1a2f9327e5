"""Refuses a float32 array whose spread was lost in its rounding, as `jnp.asarray` does to 1,000,000 +- 0.1."""

from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxpanel.core.precision import has_float64
from jaxpanel.core.traces.places import users_lines
from jaxpanel.core.traces.walking import variables, with_constants
from jaxpanel.errors import InputError

# With fewer steps of float32 than this in a standard deviation, the rounding errors are over 1% of it.
_LEAST_STEPS = 30
# A shorter row or column may lie close together by chance, or be no data at all.
_LONG = 16
# Smaller numbers that differ by rounding alone are weights, shares or the steps of a grid, and meant to be equal.
_LEAST_SIZE = 16


def refuse_rounded_constants(closed: ClosedJaxpr) -> None:
    """Only where the work is in float64. In float32, rounding is what was asked for."""
    for trace in with_constants(closed) if has_float64() else ():
        for variable, constant in zip(trace.jaxpr.constvars, trace.consts, strict=True):
            if _lost_spread(constant):
                readers = [step for step in trace.jaxpr.eqns if variable in variables(step.invars)]
                if readers or variable in variables(trace.jaxpr.outvars):
                    raise _refusal(constant, _read_at(readers))


def refuse_rounded_data(data: Any, source: str) -> None:
    """For the data of a design that is not traced."""
    for leaf in jax.tree.leaves(data):
        if _lost_spread(leaf):
            raise _refusal(leaf, f" that {source} returns")


def _lost_spread(array: Any) -> bool:
    if str(getattr(array, "dtype", "")) != "float32" or isinstance(array, jax.core.Tracer):
        return False
    values = np.ma.masked_invalid(np.asarray(array))
    for axis, length in enumerate(values.shape):
        if length > 1:
            lost = _lost_along(values, axis)
            if lost.any() if length >= _LONG else lost.mean() > 0.5:
                return True
    return False


def _lost_along(values: Any, axis: int) -> np.ndarray:
    """Return a flag for each row, or column, along this axis."""
    size = abs(values).max(axis)
    step = np.spacing(size)
    spread = values.astype(float).std(axis)
    # Whole numbers are exact, as long as float32 has fractions between them.
    exact = (step < 1) & (values == np.round(values)).all(axis)
    coarse = (spread > 0) & (spread < _LEAST_STEPS * step) & ~exact & (size >= _LEAST_SIZE)
    erased = (spread == 0) & (step >= 1) & (values.shape[axis] >= _LONG)
    return np.ma.filled(coarse | erased, False)


def _read_at(readers: list[JaxprEqn]) -> str:
    lines = [line for reader in readers for line in users_lines(reader)]
    return f" that is read at {lines[0]}," if lines else ""


def _refusal(array: Any, source: str) -> InputError:
    size = np.nanmax(np.abs(array))
    return InputError(
        f"An array of shape {array.shape}{source} is float32, which has rounded away its spread: near {size:g}, "
        f"float32 moves in steps of {np.spacing(size):.2g}. jax.numpy makes float32 arrays outside a study or a fit. "
        "Keep it as a NumPy array in float64, or make it inside the function."
    )
