"""Keys and distributions, from Threefry's words."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpanel.core.xla import is_traced, materialise
from jaxpanel.errors import InputError
from jaxpanel.random import threefry, variates

Shape = int | Sequence[int]

SAMPLERS = ("fast", "jax")
# Part of every jit's cache key, unlike a global, which would go stale inside a user's own jit.
sampler: Any = jax.make_user_context("fast")

# Each use of a key reads its own range of counters. JAX's own functions read stream 0, and `families` those from 6.
_KEYS, _UNIFORM, _NORMAL, _EXPONENTIAL, _CHISQUARE, _STUDENT = (np.uint32(stream) for stream in range(6))
_MOST_DRAWS = 2**33
_MOST_SUMMED_DF = 12


def split(key: Array, num: int = 2) -> Array:
    """`num` independent keys: the ones that `jax.random.split` gives, sooner."""
    return _as_key(threefry.blocks(key_words(key), _KEYS, num))


def fold_in(key: Array, data: ArrayLike) -> Array:
    """A key that depends on `key` and on a 32-bit integer."""
    return derived(key, _KEYS, data)


def uniform(
    key: Array,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    minval: Array | np.ndarray | float = 0.0,
    maxval: Array | np.ndarray | float = 1.0,
) -> Array:
    """Uniform draws between `minval` and `maxval`."""
    if sampler.value == "jax":
        return jax.random.uniform(key, as_sizes(shape), dtype, minval, maxval)
    unit = _draw(key, _UNIFORM, shape, lambda words: variates.uniforms(words, as_float(dtype)))
    return (unit * (maxval - minval) + minval).astype(unit.dtype)


def normal(key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Standard normal draws."""
    if sampler.value == "jax":
        return jax.random.normal(key, as_sizes(shape), dtype)
    return _draw(key, _NORMAL, shape, variates.normals.bind).astype(as_float(dtype))


def exponential(key: Array, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Exponential draws with mean 1."""
    if sampler.value == "jax":
        return jax.random.exponential(key, as_sizes(shape), dtype)
    draws = _draw(key, _EXPONENTIAL, shape, lambda words: variates.exponentials.bind(words.ravel()))
    return draws.astype(as_float(dtype))


def chisquare(key: Array, df: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None) -> Array:
    """Chi-squared draws. `df` is positive, and may be an array or traced; a small Python int is fastest."""
    sizes = np.shape(df) if shape is None else as_sizes(shape)
    if not is_traced(df) and not np.all(np.asarray(df) > 0):
        raise InputError(f"Degrees of freedom must be positive, not {df}.")
    if sampler.value == "jax":
        return jax.random.chisquare(key, df, sizes, dtype)
    key = derived(key, _CHISQUARE, 0)
    if isinstance(df, int) and df <= _MOST_SUMMED_DF:
        pairs = exponential(key, (*sizes, df // 2), dtype)
        odd = normal(key, sizes, dtype) ** 2 if df % 2 else jnp.zeros(sizes, pairs.dtype)
        return sum((2 * pairs[..., j] for j in range(df // 2)), odd)
    value, boost = gamma_parts(key, jnp.broadcast_to(jnp.asarray(df, as_float(dtype)) / 2, sizes))
    return 2 * (value * jnp.exp(boost))


def t(key: Array, df: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None) -> Array:
    """Student t draws on `df` degrees of freedom."""
    key = derived(key, _STUDENT, 0)
    spread = chisquare(fold_in(key, 0), df, shape, dtype)
    return normal(key, spread.shape, dtype) * jnp.sqrt(jnp.asarray(df, spread.dtype) / spread)


def gamma_parts(key: Array, a: Array) -> tuple[Array, Array]:
    """A gamma draw is the first of these times exp(second), by Marsaglia and Tsang's (2000) rejection sampler.

    The second is zero but for a shape below 1, which is boosted by a power of a uniform.
    """
    d = jnp.where(a < 1, a + 1, a) - 1 / 3

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, value, pending = state
        fresh = fold_in(key, attempt)
        z = normal(fresh, a.shape, a.dtype)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        bound = z * z / 2 + d * (1 - v + jnp.log(jnp.where(v > 0, v, 1)))
        accepted = pending & (v > 0) & (-exponential(fresh, a.shape, a.dtype) < bound)
        return attempt + 1, jnp.where(accepted, d * v, value), pending & ~accepted

    # A traced shape that is not a positive number gives NaN rather than an endless loop.
    start = (jnp.uint32(0), jnp.full_like(a, jnp.nan), (a > 0) & jnp.isfinite(a))
    _, value, _ = lax.while_loop(lambda state: state[2].any(), propose, start)
    return value, jnp.where(a < 1, -exponential(key, a.shape, a.dtype) / a, 0)


def _draw(key: Array, stream: np.uint32, shape: Shape, transform: Callable[[Array], Array]) -> Array:
    sizes = as_sizes(shape)
    count = math.prod(sizes)
    if count >= _MOST_DRAWS:
        raise InputError(
            f"One call cannot draw an array of shape {sizes}: it would take {count * 8 / 1e9:,.0f} GB of "
            f"memory, and a key gives fewer than 2^33 draws. Use smaller sizes."
        )
    words = threefry.blocks(key_words(key), stream, (count + 1) // 2)
    # Stored in its final shape, or XLA moves the reshape into consumers as divisions of every index.
    return materialise(transform(words).ravel()[:count].reshape(sizes[::-1])).T


def derived(key: Array, stream: np.uint32, index: ArrayLike) -> Array:
    return _as_key(threefry.block_at(key_words(key), stream, jnp.asarray(index, jnp.uint32)))


def key_words(key: Array) -> Array:
    typed = hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed or getattr(key, "dtype", None) == np.uint32 else None
    if words is None or words.shape != (2,):
        raise InputError(
            "Expected one Threefry key, as jax.random.key(0) makes. For an array of keys, index it or use vmap."
        )
    return words


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def as_sizes(shape: Shape) -> tuple[int, ...]:
    return tuple(map(operator.index, shape if isinstance(shape, Sequence) else (shape,)))


def as_float(dtype: DTypeLike | None) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float if dtype is None else dtype))
