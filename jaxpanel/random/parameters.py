"""The shape and the type of draws, and the range of a distribution's parameters."""

import contextlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.traces.marks import meaningless_where
from jaxpanel.errors import InputError

Shape = int | Sequence[int]


class Range(NamedTuple):
    """What parameters must satisfy. `holds` is false at NaN, and takes NumPy's arrays as well as JAX's."""

    rule: str
    holds: Callable[..., Any]

    def broken(self, *parameters: Any) -> Any:
        """Return where traced parameters break the rule. Known ones that do are refused."""
        if _holds_traced(parameters):
            return ~self.holds(*map(jnp.asarray, parameters))
        if not np.all(self.holds(*map(np.asarray, parameters))):
            raise InputError(f"{self.rule}, not {' and '.join(map(str, parameters))}.")
        return False

    def marked(self, values: Array, *parameters: Any) -> Array:
        """Return values that were made with these parameters, with a mark where they break the rule."""
        return meaningless_where(self.broken(*parameters), values, self.rule)

    def draws(self, sample: Callable[..., Array], *parameters: Any, otherwise: Any = np.nan) -> Array:
        """Return `sample(*parameters)`. A sampler that loops may never end out of range, so there it is given 1."""
        wrong = self.broken(*parameters)
        if wrong is False:
            return sample(*parameters)

        def made_safe(parameter: Any) -> Any:
            return jnp.where(wrong, 1, jnp.asarray(parameter)) if _holds_traced(parameter) else parameter

        values = sample(*map(made_safe, parameters))
        filled = jnp.where(wrong, np.array(otherwise).astype(values.dtype), values)
        return meaningless_where(wrong, filled, self.rule)


def is_positive(value: Any) -> Any:
    return (value > 0) & (value < np.inf)


def is_probability(value: Any) -> Any:
    """Return where the value lies from 0 to 1, allowing for the rounding of a sum of shares."""
    slack = 16 * jnp.finfo(jnp.result_type(value, float)).eps
    return (value >= -slack) & (value <= 1 + slack)


def _holds_traced(parameters: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(parameters)))


def sizes_of_draws(shape: Shape | None, *parameter_shapes: tuple[int, ...], widen: bool = False) -> tuple[int, ...]:
    """Return the shape, in which each entry of a parameter has draws of its own. By default it is theirs."""
    asked = () if shape is None else as_sizes(shape)
    if not any(parameter_shapes):
        return asked
    with contextlib.suppress(ValueError):
        sizes = np.broadcast_shapes(asked, *parameter_shapes)
        if widen or not asked or sizes == asked:
            return sizes
    raise InputError(
        f"Draws of shape {asked} cannot have parameters of shape {' and '.join(map(str, parameter_shapes))}. "
        "Shapes are matched from the last axis: for (n, T) draws and a parameter by unit, write parameter[:, None]."
    )


def shape_of(parameter: Any) -> tuple[int, ...]:
    """Return the parameter's shape, even if it is a list that holds traced numbers."""
    return jnp.shape(jnp.asarray(parameter)) if isinstance(parameter, list | tuple) else np.shape(parameter)


def as_sizes(shape: Shape) -> tuple[int, ...]:
    return tuple(map(operator.index, shape if isinstance(shape, Sequence) else (shape,)))


def as_float(dtype: DTypeLike | None) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float if dtype is None else dtype))
