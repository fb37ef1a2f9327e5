"""Further distributions, made from uniform, normal and gamma draws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxpanel.core.algebra.logarithms import quick_log1p
from jaxpanel.core.algebra.sums import combine
from jaxpanel.core.algebra.xla import in_full_precision, is_traced, materialise
from jaxpanel.core.traces.marks import meaningless_where
from jaxpanel.errors import InputError
from jaxpanel.random import threefry
from jaxpanel.random.distributions import (
    derived,
    fold_in,
    gamma_parts,
    is_pending,
    key_words,
    normal,
    sampler,
    uniform,
)
from jaxpanel.random.parameters import Range, Shape, as_float, is_positive, is_probability, shape_of, sizes_of_draws

_GAMMA, _BETA, _BERNOULLI, _POISSON, _JOINT_NORMAL, _PERMUTATION = (np.uint32(stream) for stream in range(6, 12))
# Hörmann's sampler needs a mean of at least this.
_LARGE_MEAN = 10
_COUNTS_PER_PASS = 4

_GAMMA_SHAPE = Range("A gamma's shape must be positive, and finite", is_positive)
_BETA_SHAPES = Range("A beta's shapes must be positive, and finite", lambda a, b: is_positive(a) & is_positive(b))
PROBABILITY = Range("A probability must lie between 0 and 1", is_probability)
POISSON_MEAN = "A Poisson's mean must not be negative"
_COVARIANCE = "cov must be symmetric and positive definite"


def gamma(key: Array, a: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None) -> Array:
    """Gamma draws with shape `a` and scale 1. They can be differentiated in `a`."""

    def sample(a: ArrayLike) -> Array:
        (shapes,) = _for_each_draw(shape, dtype, a)
        if sampler.value == "jax":
            return jax.random.gamma(key, shapes, shapes.shape, shapes.dtype)
        value, boost = _gamma(derived(key, _GAMMA, 0), shapes)
        return value * jnp.exp(boost)

    return _GAMMA_SHAPE.draws(sample, a)


def beta(key: Array, a: ArrayLike, b: ArrayLike, shape: Shape | None = None, dtype: DTypeLike | None = None) -> Array:
    """Beta draws. They can be differentiated in `a` and `b`."""

    def sample(a: ArrayLike, b: ArrayLike) -> Array:
        first, second = _for_each_draw(shape, dtype, a, b)
        if sampler.value == "jax":
            return jax.random.beta(key, first, second, first.shape, first.dtype)
        x, x_boost = _gamma(derived(key, _BETA, 0), first)
        y, y_boost = _gamma(derived(key, _BETA, 1), second)
        # At small shapes both draws may underflow, but their ratio does not.
        return x / (x + y * jnp.exp(y_boost - x_boost))

    return _BETA_SHAPES.draws(sample, a, b)


def bernoulli(key: Array, p: ArrayLike = 0.5, shape: Shape | None = None) -> Array:
    """True with probability `p`."""
    (chance,) = _for_each_draw(shape, None, p)
    if sampler.value == "jax":
        return PROBABILITY.marked(jax.random.bernoulli(key, chance, chance.shape), p)
    return PROBABILITY.marked(uniform(derived(key, _BERNOULLI, 0), chance.shape) < chance, p)


def poisson(key: Array, lam: ArrayLike, shape: Shape | None = None, dtype: DTypeLike = int) -> Array:
    """Poisson counts with mean `lam`. A traced mean that is negative, or too large for the `dtype`, gives -1."""
    count_type = jax.dtypes.canonicalize_dtype(dtype)
    limit = _largest_mean(count_type)
    allowed = Range(f"{POISSON_MEAN}, or above {limit:.3g}", lambda lam: (lam >= 0) & (lam <= limit))

    def sample(lam: Any) -> Array:
        (means,) = _for_each_draw(shape, None, lam)
        if sampler.value == "jax":
            return jax.random.poisson(key, means, means.shape, dtype)
        means = materialise(lax.stop_gradient(means))
        large = means >= _LARGE_MEAN
        counts = _by_inversion(derived(key, _POISSON, 0), jnp.where(large, 0, means))
        if is_traced(lam) or np.max(lam, initial=0) >= _LARGE_MEAN:
            counts = jnp.where(large, _by_rejection(derived(key, _POISSON, 1), means), counts)
        return counts.astype(count_type)

    return allowed.draws(sample, lam, otherwise=-1)


def _largest_mean(count_type: np.dtype) -> float:
    if count_type.kind not in "iu":
        # The sampler's own arithmetic needs this much room.
        return float(min(jnp.finfo(count_type).max, np.finfo(as_float(None)).max)) / 16
    largest_count = float(np.iinfo(count_type).max)
    return largest_count - 6 * math.sqrt(largest_count)


@in_full_precision
def multivariate_normal(
    key: Array, mean: ArrayLike, cov: ArrayLike, shape: Shape = (), dtype: DTypeLike | None = None
) -> Array:
    """Normal vectors, (*shape, k), with this `mean`, (k,) or (*shape, k), and a positive definite `cov`, (k, k)."""
    centre = jnp.asarray(mean, as_float(dtype))
    if not centre.ndim or shape_of(cov) != 2 * centre.shape[-1:]:
        raise InputError(f"mean must be (k,) and cov (k, k), not {centre.shape} and {shape_of(cov)}.")
    factor, wrong = _cholesky_factor(cov, centre.dtype)
    sizes = sizes_of_draws(shape, centre.shape[:-1], widen=True)
    draws = normal(derived(key, _JOINT_NORMAL, 0), (*sizes, len(factor)), dtype).T
    deviations = jnp.stack([combine(row[: j + 1], draws[: j + 1]) for j, row in enumerate(factor)]).T
    return meaningless_where(wrong, centre + deviations, _COVARIANCE)


def _cholesky_factor(cov: Any, dtype: np.dtype) -> tuple[Array, Any]:
    """Return the factor, and whether a traced `cov` is no covariance. A known `cov` that is none is refused."""
    if any(map(is_traced, jax.tree.leaves(cov))):
        matrix = jnp.asarray(cov, dtype)
        factor = jnp.linalg.cholesky(matrix)
        return factor, ~(_is_symmetric(matrix) & jnp.isfinite(factor).all())
    known = np.asarray(cov, float)
    if not _is_symmetric(known) or not np.linalg.eigvalsh(known).min() > 0:
        raise InputError(f"{_COVARIANCE}. Fill both of its halves; or draw fewer variables, and compute the rest.")
    return jnp.asarray(np.linalg.cholesky(known), dtype), False


def _is_symmetric(matrix: Any) -> Any:
    """Return whether the matrix is symmetric, allowing for rounding in the units of a correlation."""
    variances = matrix.diagonal()
    return ((matrix - matrix.T) ** 2 <= 1e-10 * variances[:, None] * variances).all()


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


def _for_each_draw(shape: Shape | None, dtype: DTypeLike | None, *parameters: Any) -> list[Array]:
    """Return each parameter in the shape of the draws."""
    sizes = sizes_of_draws(shape, *map(shape_of, parameters))
    return [jnp.broadcast_to(jnp.asarray(parameter, as_float(dtype)), sizes) for parameter in parameters]


_gamma = jax.custom_jvp(gamma_parts)


@_gamma.defjvp
def _gamma_derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    """Differentiate the quantile at the draw's own probability (Figurnov, Mohamed and Mnih 2018)."""
    key, a = primals
    _, a_change = tangents
    value, boost = _gamma(key, a)
    draw = jnp.maximum(value * jnp.exp(boost), jnp.finfo(value.dtype).tiny)
    # The whole change of log(draw) is put on the boost.
    boost_change = a_change * lax.random_gamma_grad(a, draw) / draw
    return (value, boost), (jnp.zeros_like(value), boost_change)


def _by_inversion(key: Array, means: Array) -> Array:
    """Return Poisson draws: how many of the cumulative probabilities a uniform exceeds.

    The loop holds a count j, the draw so far, the probability `term` of j, and the `rest` of the uniform above P(<= j).
    """

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        j, count, term, rest = state
        for _ in range(_COUNTS_PER_PASS):
            j = j + 1
            count = count + (rest > 0)
            term = term * means / j
            rest = rest - term
        return j, count, term, rest

    def goes_on(state: tuple[Array, Array, Array, Array]) -> Array:
        _, _, term, rest = state
        # Rounding may leave a sliver that no term would use up.
        return ((rest > 0) & (term > 1e-12)).any()

    chance_of_zero = jnp.exp(-means)
    rest = uniform(key, means.shape) - chance_of_zero
    start = jnp.zeros((), means.dtype), jnp.zeros_like(means), chance_of_zero, rest
    _, count, _, _ = lax.while_loop(goes_on, advance, start)
    return count


def _by_rejection(key: Array, means: Array) -> Array:
    """Return Poisson draws by Hörmann's (1993) transformed rejection where the mean is large, and -1 elsewhere."""
    wanted = means >= _LARGE_MEAN
    means = jnp.where(wanted, means, _LARGE_MEAN)
    b = 0.931 + 2.53 * jnp.sqrt(means)
    a = -0.059 + 0.02483 * b
    scale = 1.1239 + 1.1328 / (b - 3.4)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, value, pending = state
        u, v = jnp.moveaxis(uniform(fold_in(key, attempt), (*means.shape, 2)), -1, 0)
        edge = 0.5 - jnp.abs(u - 0.5)
        k = materialise(jnp.floor((2 * a / edge + b) * (u - 0.5) + means + 0.43))
        under = materialise(v * scale / (a / edge**2 + b)) <= _probability(k, means)
        accepted = pending & (k >= 0) & under
        return attempt + 1, jnp.where(accepted, k, materialise(value)), pending & ~accepted

    _, counts, _ = lax.while_loop(is_pending, propose, (jnp.uint32(0), jnp.full_like(means, -1), wanted))
    return counts


def _probability(k: Array, means: Array) -> Array:
    """Return the Poisson probability of k, by Stirling's series at k + 1, which keeps its digits at large means."""
    m = k + 1
    inverse = materialise(1 / m)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - inverse**2 / 1680) * inverse**2) * inverse**2) * inverse
    series = jnp.where(k == 0, 1 - math.log(2 * math.pi) / 2, series)
    exponent = materialise((m - means) - k * quick_log1p.bind((m - means) / means) - series)
    return materialise(jnp.exp(exponent) * jnp.sqrt(inverse) / math.sqrt(2 * math.pi))
