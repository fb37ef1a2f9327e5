"""Starting values, names and bounds of a GMM problem, from the forms in which users give them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.array_types import AnyArray, Numbers
from jaxpanel.core.results import as_names, entry_names
from jaxpanel.errors import InputError, check_count, listing, unknown

Shapes = dict[str, tuple[int, ...]]
# The parameters' values, in order or by name.
Point = Numbers | Mapping[str, Numbers]
# How many starts to try, or further points.
Starts = int | AnyArray | Sequence[Point]
# (low, high), with None for no limit.
Limits = AnyArray | Sequence[Numbers | None]
# In order; or by name or position.
Bounds = AnyArray | Sequence[Limits] | Mapping[Any, Limits]
# One or more parameters, by name or position.
ParameterSpec = str | int | AnyArray | Iterable[str | int]


class Named(tuple[Array, ...]):
    """Parameters that can be read as theta["beta"], theta.beta or theta[0], or unpacked."""

    _by_name: dict[str, Array]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self._by_name:
            raise unknown("parameter", key, self._by_name)
        return self._by_name[key] if isinstance(key, str) else super().__getitem__(key)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_") or name not in self._by_name:
            raise AttributeError(name if name.startswith("_") else str(unknown("parameter", name, self._by_name)))
        return self[name]


def _named(values: Iterable[Array], by_name: dict[str, Array]) -> Named:
    named = Named(values)
    named._by_name = by_name
    return named


def by_name(coef: Array, names: Sequence[str]) -> Named:
    """Coefficients by name or position. Those called b[0], b[1], ... can also be read whole, as b."""
    found, places = dict(zip(names, coef, strict=True)), {name: j for j, name in enumerate(names)}
    lasts = {entry[1]: entry[2] for name in names if (entry := re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", name))}
    for stem, last in lasts.items():
        shape = tuple(int(index) + 1 for index in last.split(","))
        if math.prod(shape) <= len(names) and set(entries := entry_names(stem, shape)) <= places.keys():
            found.setdefault(stem, coef[np.array([places[name] for name in entries])].reshape(shape))
    return _named(coef, found)


class Parameters(NamedTuple):
    """starts (s, k), the user's own first. shapes: if the moment function expects `Named`, each entry's."""

    starts: Array
    names: tuple[str, ...] | None
    shapes: Shapes | None
    bounds: tuple[Array, Array] | None

    def present(self, theta: Array) -> Any:
        if self.shapes is None:
            return theta
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())])
        pieces = [theta[ends[j] : ends[j + 1]].reshape(shape) for j, shape in enumerate(self.shapes.values())]
        return _named(pieces, dict(zip(self.shapes, pieces, strict=True)))

    def places(self, name: Any, option: str) -> np.ndarray:
        """Where a parameter, or one entry of it, stands among all k; in its own shape."""
        names, shapes, k = self.names or (), self.shapes or {}, self.starts.shape[1]
        if name in shapes:
            return np.reshape([names.index(entry) for entry in entry_names(name, shapes[name])], shapes[name])
        if name in names:
            return np.asarray(names.index(name))
        if isinstance(name, int | np.integer) and -k <= name < k:
            return np.asarray(name % k)
        raise unknown(f"parameter in {option}", name, dict.fromkeys((*shapes, *names)) or range(k))

    def chosen(self, given: Any, option: str) -> np.ndarray:
        """(k,) flags, from one or more names or positions."""
        flags = np.zeros(self.starts.shape[1], bool)
        for name in [given] if np.ndim(given) == 0 and not isinstance(given, set | range) else given:
            flags[self.places(name, option)] = True
        return flags


def read_parameters(start: Any, names: Sequence[str] | None, bounds: Any, starts: Any) -> Parameters:
    labels, shapes = None if names is None else as_names(names), None
    if isinstance(start, Mapping):
        shapes = {str(name): _numbers(value, "start").shape for name, value in start.items()}
        labels = tuple(entry for name, shape in shapes.items() for entry in entry_names(name, shape))
        start = _flat({str(name): value for name, value in start.items()}, shapes, "start")
    first = jnp.atleast_1d(_numbers(start, "start"))
    k = first.shape[-1]
    if first.ndim > 2 or not k or (labels is not None and len(labels) != k):
        raise InputError(f"start needs one number per parameter and name, but has shape {first.shape}.")
    parameters = Parameters(first.reshape(-1, k), labels, shapes, None)
    limits = None if bounds is None else _read_bounds(bounds, parameters)
    if not hasattr(starts, "__len__") or getattr(starts, "ndim", 1) == 0:
        check_count("starts", starts)
        more = _scattered(parameters.starts[0], limits, starts - 1)
    else:
        layout = shapes or dict.fromkeys(labels or (), ())
        more = _numbers([_flat(row, layout, "starts") if isinstance(row, Mapping) else row for row in starts], "starts")
        if more.shape[1:] != (k,):
            raise InputError(f"starts is a count, or further starting points of shape (s, {k}), not {more.shape}.")
    return parameters._replace(starts=jnp.concatenate([parameters.starts, more]), bounds=limits)


def _numbers(given: Any, option: str) -> Array:
    """Under `jit`, plain numbers stay plain, so that they can be checked."""
    try:
        traced = any(map(is_traced, jax.tree.leaves(given)))
        values: Any = jnp.asarray(given, float) if traced else np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{option} must hold numbers, or arrays of them, not {given!r}.") from None
    if not traced and not np.isfinite(values).all():
        raise InputError(f"{option} holds a value that is not finite. Give finite numbers.")
    return values


def _flat(point: Mapping[str, Any], shapes: Shapes, option: str) -> Array:
    values = {name: _numbers(value, option) for name, value in point.items() if name in shapes}
    if not shapes or {name: value.shape for name, value in values.items()} != shapes:
        wanted = listing(f"{name} {shape or ''}".strip() for name, shape in shapes.items())
        raise InputError(f"Each point in {option} needs the parameters {wanted or 'by name'}.")
    return jnp.concatenate([jnp.asarray(values[name], float).ravel() for name in shapes])


def _read_bounds(bounds: Any, parameters: Parameters) -> tuple[Array, Array]:
    k = parameters.starts.shape[1]
    pairs = bounds if isinstance(bounds, Mapping) else dict(enumerate(bounds))
    wrong = InputError(
        f"bounds needs a pair (low, high) for each of the {k} parameters, or a dict of pairs by name. An array's "
        "limits are numbers, or arrays of its shape."
    )
    if pairs is not bounds and len(pairs) != k:
        raise wrong
    limits = [jnp.full(k, -jnp.inf), jnp.full(k, jnp.inf)]
    for name, pair in pairs.items():
        places = parameters.places(name, "bounds")
        if (
            not hasattr(pair, "__len__")
            or len(pair) != 2
            or any(np.shape(end) not in ((), places.shape) for end in pair)
        ):
            raise wrong
        low, high = (none if end is None else end for end, none in zip(pair, (-np.inf, np.inf), strict=True))
        if not (is_traced(low) or is_traced(high) or np.all(np.less(low, high))):
            raise InputError("Each lower bound must be below its upper bound. Write a pair as (low, high).")
        limits = [side.at[places].set(jnp.asarray(end, float)) for side, end in zip(limits, (low, high), strict=True)]
    return limits[0], limits[1]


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
