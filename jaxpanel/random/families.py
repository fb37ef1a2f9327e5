"""Further distributions, made from uniform, normal and gamma draws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpanel.core.sums import combine
from jaxpanel.core.xla import in_full_precision, is_traced, materialise
from jaxpanel.errors import InputError
from jaxpanel.random import threefry
from jaxpanel.random.distributions import (
    Shape,
    as_float,
    as_sizes,
    derived,
    fold_in,
    gamma_parts,
    key_words,
    normal,
    sampler,
    uniform,
)

_GAMMA, _BETA, _BERNOULLI, _POISSON, _JOINT_NORMAL, _PERMUTATION = (np.uint32(stream) for stream in range(6, 12))
# Hörmann's sampler needs a mean of at least this.
_LARGE_MEAN = 10
_COUNTS_PER_PASS = 4


def gamma(key: Array, a: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None) -> Array:
    """Gamma draws with shape `a` and scale 1. They can be differentiated in `a`."""
    (shapes,) = _parameters(shape, dtype, "A gamma's shape must be positive", lambda a: a > 0, a)
    if sampler.value == "jax":
        return jax.random.gamma(key, shapes, shapes.shape, shapes.dtype)
    value, boost = _gamma(derived(key, _GAMMA, 0), shapes)
    return value * jnp.exp(boost)


def beta(key: Array, a: ArrayLike, b: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None) -> Array:
    """Beta draws. They can be differentiated in `a` and `b`."""
    first, second = _parameters(shape, dtype, "A beta's shapes must be positive", lambda a: a > 0, a, b)
    if sampler.value == "jax":
        return jax.random.beta(key, first, second, first.shape, first.dtype)
    (x, x_boost), (y, y_boost) = _gamma(derived(key, _BETA, 0), first), _gamma(derived(key, _BETA, 1), second)
    # At small shapes both draws may underflow, but their ratio does not.
    return x / (x + y * jnp.exp(y_boost - x_boost))


def bernoulli(key: Array, p: ArrayLike = 0.5, shape: Shape | None = None) -> Array:
    """True with probability `p`."""
    (chance,) = _parameters(shape, None, "A probability must lie between 0 and 1", lambda p: (p >= 0) & (p <= 1), p)
    if sampler.value == "jax":
        return jax.random.bernoulli(key, chance, chance.shape)
    return uniform(derived(key, _BERNOULLI, 0), chance.shape) < chance


def poisson(key: Array, lam: ArrayLike, shape: Shape | None = None, dtype: DTypeLike = int) -> Array:
    """Poisson counts with mean `lam`. A traced mean that is negative or not finite gives -1."""
    (means,) = _parameters(shape, None, "A Poisson's mean must not be negative", lambda lam: lam >= 0, lam)
    if sampler.value == "jax":
        return jax.random.poisson(key, means, means.shape, dtype)
    means, large = materialise(lax.stop_gradient(means)), means >= _LARGE_MEAN
    small = _by_inversion(derived(key, _POISSON, 0), jnp.where(large, 0, means))
    if is_traced(lam) or np.max(lam, initial=0) >= _LARGE_MEAN:
        small = jnp.where(large, _by_rejection(derived(key, _POISSON, 1), means), small)
    return jnp.where((means >= 0) & jnp.isfinite(means), small, -1).astype(jax.dtypes.canonicalize_dtype(dtype))


@in_full_precision
def multivariate_normal(
    key: Array, mean: ArrayLike, cov: ArrayLike, shape: Shape = (), dtype: DTypeLike | None = None
) -> Array:
    """Normal vectors, (*shape, k), with this `mean`, (k,) or (*shape, k), and a positive definite `cov`, (k, k)."""
    centre, sizes = jnp.asarray(mean, as_float(dtype)), as_sizes(shape)
    if not centre.ndim or np.shape(cov) != 2 * centre.shape[-1:]:
        raise InputError(f"mean must be (k,) and cov (k, k), not {centre.shape} and {np.shape(cov)}.")
    if any(map(is_traced, jax.tree.leaves(cov))):
        factor = jnp.linalg.cholesky(jnp.asarray(cov, centre.dtype))
    elif np.allclose(cov, np.transpose(cov)) and np.linalg.eigvalsh(np.asarray(cov, float)).min() > 0:
        factor = jnp.asarray(np.linalg.cholesky(np.asarray(cov, float)), centre.dtype)
    else:
        raise InputError("cov must be symmetric and positive definite. Draw fewer variables, and compute the rest.")
    draws = normal(derived(key, _JOINT_NORMAL, 0), (*(sizes or centre.shape[:-1]), len(factor)), dtype).T
    return centre + jnp.stack([combine(row[: j + 1], draws[: j + 1]) for j, row in enumerate(factor)]).T


def permutation(key: Array, x: int | ArrayLike, axis: int = 0) -> Array:
    """`x` shuffled along an axis; or for a whole number, the numbers below it."""
    if sampler.value == "jax":
        return jax.random.permutation(key, x, axis)
    values = jnp.arange(x) if np.ndim(x) == 0 else jnp.asarray(x)
    count = values.shape[axis]
    high, low = threefry.blocks(key_words(key), _PERMUTATION, count).T
    # The low bits of each random number carry its place, so that one sort of plain numbers does it.
    mask = np.uint32(2 ** max(count - 1, 1).bit_length() - 1)
    low = (low & ~mask) | jnp.arange(count, dtype=jnp.uint32)
    if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
        low = lax.sort((high.astype(np.uint64) << 32) | low, is_stable=False).astype(np.uint32)
    else:
        low = lax.sort((high, low), num_keys=2, is_stable=False)[1]
    return jnp.take(values, (low & mask).astype(int), axis, mode="clip")


def _parameters(shape: Shape | None, dtype: DTypeLike | None, rule: str, holds: Any, *given: Any) -> list[Array]:
    """Each in the shape of the draws."""
    sizes = np.broadcast_shapes(*map(np.shape, given)) if shape is None else as_sizes(shape)
    for value in given:
        if not is_traced(value) and not np.all(holds(np.asarray(value)) & np.isfinite(np.asarray(value))):
            raise InputError(f"{rule}, and be finite, not {value}.")
    return [jnp.broadcast_to(jnp.asarray(value, as_float(dtype)), sizes) for value in given]


_gamma = jax.custom_jvp(gamma_parts)


@_gamma.defjvp
def _gamma_derivative(given: tuple[Array, Array], changes: Any) -> tuple[Any, Any]:
    """That of the quantile at the draw's own probability (Figurnov, Mohamed and Mnih 2018)."""
    value, boost = parts = _gamma(*given)
    draw = jnp.maximum(value * jnp.exp(boost), jnp.finfo(value.dtype).tiny)
    return parts, (jnp.zeros_like(value), changes[1] * lax.random_gamma_grad(given[1], draw) / draw)


def _by_inversion(key: Array, means: Array) -> Array:
    """Counts the cumulative probabilities that a uniform exceeds."""

    def advance(state: Any) -> Any:
        j, count, term, rest = state
        for _ in range(_COUNTS_PER_PASS):
            j, count = j + 1, count + (rest > 0)
            term = term * means / j
            rest = rest - term
        return j, count, term, rest

    term = jnp.exp(-means)
    start = jnp.zeros((), means.dtype), jnp.zeros_like(means), term, uniform(key, means.shape) - term
    # Rounding may leave a sliver that no term would use up.
    return lax.while_loop(lambda state: ((state[3] > 0) & (state[2] > 1e-12)).any(), advance, start)[1]


def _by_rejection(key: Array, means: Array) -> Array:
    """Hörmann's (1993) transformed rejection, where the mean is large."""
    wanted = (means >= _LARGE_MEAN) & jnp.isfinite(means)
    means = jnp.where(wanted, means, _LARGE_MEAN)
    b = 0.931 + 2.53 * jnp.sqrt(means)
    a, scale = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, value, pending = state
        u, v = jnp.moveaxis(uniform(fold_in(key, attempt), (*means.shape, 2)), -1, 0)
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + means + 0.43)
        under = v * scale / (a / edge**2 + b) <= _probability(k, means)
        accepted = pending & (k >= 0) & under
        return attempt + 1, jnp.where(accepted, k, value), pending & ~accepted

    return lax.while_loop(lambda state: state[2].any(), propose, (jnp.uint32(0), jnp.zeros_like(means), wanted))[1]


def _probability(k: Array, means: Array) -> Array:
    """Of the count k, by Stirling's series at k + 1, in a form that keeps its digits at large means."""
    m = k + 1
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * m**2)) / m**2) / m**2) / m
    series = jnp.where(k == 0, 1 - math.log(2 * math.pi) / 2, series)
    return jnp.exp((m - means) - k * jnp.log1p((m - means) / means) - series) / jnp.sqrt(2 * math.pi * m)
