"""Starting values, names and bounds of a GMM problem, from the forms in which users give them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.results import as_names
from jaxpanel.core.xla import is_traced
from jaxpanel.errors import InputError, check_count, unknown


class Named(tuple[Array, ...]):
    """Parameters that can be read as theta["beta"], theta.beta or theta[0], or unpacked."""

    _names: tuple[str, ...]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self._names:
            raise unknown("parameter", key, self._names)
        return super().__getitem__(self._names.index(key) if isinstance(key, str) else key)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(name)
        return self[name]


class Parameters(NamedTuple):
    """starts (s, k), the user's own first. `by_name` says that the moment function expects `Named`."""

    starts: Array
    names: tuple[str, ...] | None
    by_name: bool
    bounds: tuple[Array, Array] | None

    def present(self, theta: Array) -> Any:
        if not self.by_name:
            return theta
        named = Named(theta)
        named._names = self.names or ()
        return named


def read_parameters(start: Any, names: Sequence[str] | None, bounds: Any, starts: Any) -> Parameters:
    by_name = isinstance(start, Mapping)
    labels = as_names(list(start)) if by_name else None if names is None else as_names(names)
    first = jnp.atleast_1d(jnp.asarray(list(start.values()) if by_name else start, float))
    k = first.shape[-1]
    if first.ndim > 2 or not k or (labels is not None and len(labels) != k):
        raise InputError(f"start needs one number per parameter and name, but has shape {first.shape}.")
    first = first.reshape(-1, k)
    limits = None if bounds is None else _read_bounds(bounds, labels or (), k)
    if np.ndim(starts) == 0:
        check_count("starts", starts)
        more = _scattered(first[0], limits, starts - 1)
    else:
        more = jnp.asarray(
            [[row[name] for name in labels or ()] if isinstance(row, Mapping) else row for row in starts], float
        )
        if more.shape[1:] != (k,):
            raise InputError(f"starts is a count, or further starting points of shape (s, {k}), not {more.shape}.")
    return Parameters(jnp.concatenate([first, more]), labels, by_name, limits)


def _read_bounds(bounds: Any, names: tuple[str, ...], k: int) -> tuple[Array, Array]:
    if isinstance(bounds, Mapping):
        for name in bounds.keys() - set(names):
            raise unknown("parameter in bounds", name, names)
        bounds = [bounds.get(name, (None, None)) for name in names]
    if len(bounds) != k or any(not hasattr(pair, "__len__") or len(pair) != 2 for pair in bounds):
        raise InputError(f"bounds needs a pair (low, high) for each of the {k} parameters, or a dict of pairs by name.")
    lows = [-np.inf if low is None else low for low, _ in bounds]
    highs = [np.inf if high is None else high for _, high in bounds]
    if any(not (is_traced(low) or is_traced(high) or low < high) for low, high in zip(lows, highs, strict=True)):
        raise InputError("Each lower bound must be below its upper bound. Write a pair as (low, high).")
    return jnp.asarray(lows, float), jnp.asarray(highs, float)


def _scattered(centre: Array, bounds: tuple[Array, Array] | None, count: int) -> Array:
    """Further starts, the same in every call: across finite bounds, else within 2 max(1, |start|) of the start."""
    reach = 2 * jnp.maximum(jnp.abs(centre), 1)
    low, high = centre - reach, centre + reach
    if bounds is not None:
        boxed = jnp.isfinite(bounds[0]) & jnp.isfinite(bounds[1])
        low, high = (
            jnp.where(boxed, bounds[0], jnp.maximum(low, bounds[0])),
            jnp.where(boxed, bounds[1], jnp.minimum(high, bounds[1])),
        )
    return low + (high - low) * spread_points(count, len(centre))


def spread_points(count: int, dimension: int) -> np.ndarray:
    """(count, dimension) points spread over the unit cube. A smaller count gives the first of the same points."""
    return np.random.RandomState(0).uniform(size=(count, dimension))
