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
        if not isinstance(key, str):
            return super().__getitem__(key)
        if key not in self._by_name:
            raise unknown("parameter", key, self._by_name)
        return self._by_name[key]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._by_name:
            raise AttributeError(str(unknown("parameter", name, self._by_name)))
        return self[name]


def _named(values: Iterable[Array], by_name: dict[str, Array]) -> Named:
    named = Named(values)
    named._by_name = by_name
    return named


def by_name(coef: Array, names: Sequence[str]) -> Named:
    """Return coefficients that can be read by name or position. b[0], b[1], ... can also be read whole, as b."""
    values = dict(zip(names, coef, strict=True))
    places = {name: j for j, name in enumerate(names)}
    for stem, shape in _array_shapes(names).items():
        if math.prod(shape) > len(names):
            continue
        entries = entry_names(stem, shape)
        if set(entries) <= places.keys():
            positions = np.array([places[entry] for entry in entries])
            values.setdefault(stem, coef[positions].reshape(shape))
    return _named(coef, values)


def _array_shapes(names: Sequence[str]) -> Shapes:
    """Return the shape that each array's last entry implies: b has shape (2, 3) if that is b[1,2]."""
    shapes = {}
    for name in names:
        entry = re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", name)
        if entry:
            stem, indices = entry.groups()
            shapes[stem] = tuple(int(index) + 1 for index in indices.split(","))
    return shapes


class Parameters(NamedTuple):
    """The k parameters of a problem.

    Attributes:
        starts: (s, k), the user's own first.
        names: One for each of the k, if the user gave any.
        shapes: Each named parameter's shape, if the moment function expects `Named`.
        bounds: The lower and the upper limits, each (k,).
    """

    starts: Array
    names: tuple[str, ...] | None
    shapes: Shapes | None
    bounds: tuple[Array, Array] | None

    def present(self, theta: Array) -> Any:
        """Return a (k,) point in the form that the user's function expects."""
        if self.shapes is None:
            return theta
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())])
        pieces = [theta[ends[j] : ends[j + 1]].reshape(shape) for j, shape in enumerate(self.shapes.values())]
        return _named(pieces, dict(zip(self.shapes, pieces, strict=True)))

    def places(self, name: Any, option: str) -> np.ndarray:
        """Return where a parameter, or one entry of it, stands among all k; in that parameter's shape."""
        names = self.names or ()
        shapes = self.shapes or {}
        k = self.starts.shape[1]
        if name in shapes:
            return np.reshape([names.index(entry) for entry in entry_names(name, shapes[name])], shapes[name])
        if name in names:
            return np.asarray(names.index(name))
        if isinstance(name, int | np.integer) and -k <= name < k:
            return np.asarray(name % k)
        raise unknown(f"parameter in {option}", name, dict.fromkeys((*shapes, *names)) or range(k))

    def flags_of(self, selection: Any, option: str) -> np.ndarray:
        """Return (k,) flags, from one or more names or positions."""
        if np.ndim(selection) == 0 and not isinstance(selection, set | range):
            selection = [selection]
        flags = np.zeros(self.starts.shape[1], bool)
        for name in selection:
            flags[self.places(name, option)] = True
        return flags


def read_parameters(start: Any, names: Sequence[str] | None, bounds: Any, starts: Any) -> Parameters:
    """Check the arguments of `solve` that have these names, and return them as arrays."""
    labels = None if names is None else as_names(names)
    shapes = None
    if isinstance(start, Mapping):
        shapes = {str(name): _numbers(value, "start").shape for name, value in start.items()}
        labels = tuple(entry for name, shape in shapes.items() for entry in entry_names(name, shape))
        start = _flat({str(name): value for name, value in start.items()}, shapes, "start")
    first = jnp.atleast_1d(_numbers(start, "start"))
    k = first.shape[-1]
    if first.ndim > 2 or not k or (labels is not None and len(labels) != k):
        raise InputError(f"start needs one number per parameter and name, but has shape {first.shape}.")
    parameters = Parameters(first.reshape(-1, k), labels, shapes, None)
    if bounds is not None:
        parameters = parameters._replace(bounds=_read_bounds(bounds, parameters))
    return parameters._replace(starts=jnp.concatenate([parameters.starts, _further_starts(starts, parameters)]))


def _further_starts(starts: Any, parameters: Parameters) -> Array:
    """Return the starting points to add, (s, k), from a count of all the starts or from a list of points."""
    is_count = not hasattr(starts, "__len__") or getattr(starts, "ndim", 1) == 0
    if is_count:
        check_count("starts", starts)
        return _scattered(parameters.starts[0], parameters.bounds, starts - 1)

    k = parameters.starts.shape[1]
    shapes = parameters.shapes or dict.fromkeys(parameters.names or (), ())
    rows = [_flat(row, shapes, "starts") if isinstance(row, Mapping) else row for row in starts]
    points = _numbers(rows, "starts")
    if points.shape[1:] != (k,):
        raise InputError(f"starts is a count, or further starting points of shape (s, {k}), not {points.shape}.")
    return points


def _numbers(argument: Any, option: str) -> Array:
    """Return an argument as an array of floats. Under `jit`, plain numbers stay plain, so that they can be checked."""
    try:
        traced = any(map(is_traced, jax.tree.leaves(argument)))
        values: Any = jnp.asarray(argument, float) if traced else np.asarray(argument, float)
    except (TypeError, ValueError):
        raise InputError(f"{option} must hold numbers, or arrays of them, not {argument!r}.") from None
    if not traced and not np.isfinite(values).all():
        raise InputError(f"{option} holds a value that is not finite. Give finite numbers.")
    return values


def _flat(point: Mapping[str, Any], shapes: Shapes, option: str) -> Array:
    """Return a point that is given by name as a (k,) array, in the order of `shapes`."""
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
    lows = jnp.full(k, -jnp.inf)
    highs = jnp.full(k, jnp.inf)
    for name, pair in pairs.items():
        places = parameters.places(name, "bounds")
        if not _is_pair_of_limits(pair, places.shape):
            raise wrong
        low, high = pair
        if low is None:
            low = -np.inf
        if high is None:
            high = np.inf
        if not (is_traced(low) or is_traced(high) or np.all(np.less(low, high))):
            raise InputError("Each lower bound must be below its upper bound. Write a pair as (low, high).")
        lows = lows.at[places].set(jnp.asarray(low, float))
        highs = highs.at[places].set(jnp.asarray(high, float))
    return lows, highs


def _is_pair_of_limits(pair: Any, shape: tuple[int, ...]) -> bool:
    return hasattr(pair, "__len__") and len(pair) == 2 and all(np.shape(limit) in ((), shape) for limit in pair)


def _scattered(centre: Array, bounds: tuple[Array, Array] | None, count: int) -> Array:
    """Return further starts, the same in every call: across finite bounds, else within 2 max(1, |centre|) of it."""
    reach = 2 * jnp.maximum(jnp.abs(centre), 1)
    low = centre - reach
    high = centre + reach
    if bounds is not None:
        lower_bound, upper_bound = bounds
        boxed = jnp.isfinite(lower_bound) & jnp.isfinite(upper_bound)
        low = jnp.where(boxed, lower_bound, jnp.maximum(low, lower_bound))
        high = jnp.where(boxed, upper_bound, jnp.minimum(high, upper_bound))
    return low + (high - low) * spread_points(count, len(centre))


def spread_points(count: int, dimension: int) -> np.ndarray:
    """Return (count, dimension) points spread over the unit cube. A smaller count gives the first of the same."""
    return np.random.RandomState(0).uniform(size=(count, dimension))
