"""Keys and distributions, from Threefry's words."""

import math
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpanel.core.algebra.logarithms import quick_log
from jaxpanel.core.algebra.xla import materialise
from jaxpanel.errors import InputError
from jaxpanel.random import threefry, variates
from jaxpanel.random.parameters import Range, Shape, as_float, as_sizes, is_positive, shape_of, sizes_of_draws

Sampler = Literal["fast", "jax"]
SAMPLERS = get_args(Sampler)
# Part of every jit's cache key, unlike a global, which would go stale inside a user's own jit.
sampler: Any = jax.make_user_context("fast")

# Each use of a key reads its own range of counters. JAX's own functions read stream 0, and `families` those from 6.
_KEYS, _UNIFORM, _NORMAL, _EXPONENTIAL, _CHISQUARE, _STUDENT = (np.uint32(stream) for stream in range(6))
_APART = np.uint32(2**30)
_MOST_DRAWS = 2**33
_MOST_SUMMED_DF = 12
# A rejection sampler accepts most of what it proposes, so only a fault of arithmetic could use these up.
MOST_ATTEMPTS = 200

_BOUNDS = Range(
    "A uniform's bounds must be finite, with minval at most maxval",
    lambda low, high: (-np.inf < low) & (low <= high) & (high < np.inf),
)
_CHISQUARE_DF = Range("Degrees of freedom must be positive, and finite", is_positive)
_STUDENT_DF = Range("Degrees of freedom must be positive", lambda df: df > 0)


def split(key: Array, num: int = 2) -> Array:
    """`num` independent keys: the ones that `jax.random.split` gives, sooner."""
    return _as_key(threefry.blocks(key_words(key), _KEYS, num))


def fold_in(key: Array, data: ArrayLike) -> Array:
    """A key that depends on `key` and on a 32-bit integer."""
    return derived(key, _KEYS, data)


def apart(key: Array, use: int) -> Array:
    """Return the key for a further distribution that is drawn from `key`, with a number of its own from 1.

    The fast sampler gives each distribution other words of one key. JAX's gives all of them the same.
    """
    return derived(key, _APART, use) if sampler.value == "jax" else key


def uniform(
    key: Array,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    minval: Array | np.ndarray | float = 0.0,
    maxval: Array | np.ndarray | float = 1.0,
) -> Array:
    """Uniform draws between `minval` and `maxval`. Each entry of an array of bounds has draws of its own."""
    sizes = sizes_of_draws(shape, shape_of(minval), shape_of(maxval), widen=True)
    if sampler.value == "jax":
        draws = jax.random.uniform(key, sizes, dtype, minval, maxval)
    else:
        unit = _draw(key, _UNIFORM, sizes, lambda words: variates.uniforms(words, as_float(dtype)))
        draws = (unit * (maxval - minval) + minval).astype(unit.dtype)
    return _BOUNDS.marked(draws, minval, maxval)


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
    sizes = sizes_of_draws(shape, shape_of(df))
    return _CHISQUARE_DF.draws(lambda df: _chisquare(key, df, sizes, dtype), df)


def _chisquare(key: Array, df: Any, sizes: tuple[int, ...], dtype: DTypeLike | None) -> Array:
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
    """Student t draws on `df` degrees of freedom. On infinitely many, they are normal."""
    key = derived(key, _STUDENT, 0)
    sizes = sizes_of_draws(shape, shape_of(df))

    def sample(df: Any) -> Array:
        if isinstance(df, int):
            return normal(key, sizes, dtype) * scale(df)
        df = jnp.asarray(df, as_float(dtype))
        is_normal = jnp.isinf(df)
        return normal(key, sizes, dtype) * jnp.where(is_normal, 1, scale(jnp.where(is_normal, 1, df)))

    def scale(df: Any) -> Array:
        spread = _chisquare(fold_in(key, 0), df, sizes, dtype)
        return jnp.sqrt(jnp.asarray(df, spread.dtype) / spread)

    return _STUDENT_DF.draws(sample, df)


def gamma_parts(key: Array, a: Array) -> tuple[Array, Array]:
    """Return (value, boost), where value * exp(boost) is a gamma draw, by Marsaglia and Tsang's (2000) rejection.

    The boost is zero unless the shape is below 1. Then the value has shape a + 1, and the boost is log(uniform) / a.
    """
    d = jnp.where(a < 1, a + 1, a) - 1 / 3

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, value, pending = state
        fresh = fold_in(key, attempt)
        z = normal(fresh, a.shape, a.dtype)
        v = (1 + z / jnp.sqrt(9 * d)) ** 3
        bound = z * z / 2 + d * (1 - v + quick_log.bind(jnp.where(v > 0, v, 1)))
        accepted = pending & (v > 0) & (-exponential(fresh, a.shape, a.dtype) < bound)
        return attempt + 1, jnp.where(accepted, d * v, value), pending & ~accepted

    start = (jnp.uint32(0), jnp.full_like(a, jnp.nan), jnp.ones(a.shape, bool))
    _, value, _ = lax.while_loop(is_pending, propose, start)
    return value, jnp.where(a < 1, -exponential(key, a.shape, a.dtype) / a, 0)


def is_pending(state: tuple[Array, Array, Array]) -> Array:
    """Whether a rejection sampler goes on, given its attempts so far, its values, and which of them are missing."""
    attempts, _, pending = state
    return pending.any() & (attempts < MOST_ATTEMPTS)


def _draw(key: Array, stream: np.uint32, shape: Shape, transform: Callable[[Array], Array]) -> Array:
    """Return draws of this shape, first axis fastest, by a `transform` from (m, 2) words to 2m values."""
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
    """Return a new key: the block at this index in one stream of `key`."""
    return _as_key(threefry.block_at(key_words(key), stream, jnp.asarray(index, jnp.uint32)))


def key_words(key: Array) -> Array:
    """Return the two words of a key, which may be typed or raw."""
    typed = hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed or getattr(key, "dtype", None) == np.uint32 else None
    if words is None or words.shape != (2,):
        raise InputError(
            "Expected one Threefry key, as jax.random.key(0) makes. For an array of keys, index it or use vmap."
        )
    return words


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")
