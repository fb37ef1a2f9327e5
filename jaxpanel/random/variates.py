"""Random words to normal and exponential variates, in float32, by polynomials that vectorise."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.xla import staged
from jaxpanel.random.threefry import interleave

_ROOT_HALF_BITS = 0x3F3504F3
# Coefficients run from the highest power down, and each polynomial is good to float32's rounding.
# log(1 + s) / s on [sqrt(1/2) - 1, sqrt(2) - 1], by Chebyshev interpolation. A division would not vectorise.
_LOG = [
    -0.0767364148,
    0.127226728,
    -0.131275557,
    0.14204856,
    -0.166266456,
    0.200012345,
    -0.250007812,
    0.3333333,
    -0.499999976,
    1.0,
]
# Taylor series in the squared angle.
_SINE = [(-1) ** j / math.factorial(2 * j + 1) for j in range(5, -1, -1)]
_COSINE = [(-1) ** j / math.factorial(2 * j) for j in range(6, -1, -1)]


def _horner(coefficients: Sequence[float], x: Array) -> Array:
    value = lax.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        value = lax.add(lax.mul(value, x), np.float32(coefficient))
    return value


def _signed(words: Array) -> Array:
    return lax.bitcast_convert_type(words, jnp.int32)


def _exponentials(words: Array) -> Array:
    """-log(u), for u in [2^-32, 1 - 2^-24] made from the top 31 bits of each word."""
    u = (_signed(words >> 1).astype(jnp.float32) + 0.5) * 2.0**-31
    u = jnp.where(u < 1, u, 1 - 2.0**-24)
    # u = 2^exponent * mantissa with the mantissa in [sqrt(1/2), sqrt(2)).
    offset = _signed(u) - _ROOT_HALF_BITS
    mantissa = lax.bitcast_convert_type((offset & 0x7FFFFF) + _ROOT_HALF_BITS, jnp.float32)
    s = mantissa - 1
    return (offset >> 23).astype(jnp.float32) * -math.log(2) - s * _horner(_LOG, s)


def _normals(words: Array) -> Array:
    """Box-Muller: each row of (m, 2) words gives two independent normals."""
    radius = jnp.sqrt(2 * _exponentials(words[:, 0]))
    # The top bit picks a half of the circle; the others give an angle in [-pi/2, pi/2).
    turn = words[:, 1]
    angle = _signed(turn << 1).astype(jnp.float32) * (math.pi / 2**32)
    sine = angle * _horner(_SINE, angle * angle)
    cosine = _horner(_COSINE, angle * angle)
    return interleave(radius * jnp.where(_signed(turn) < 0, -cosine, cosine), radius * sine)


exponentials = staged("exponentials", lambda shape: (shape, jnp.float32), (1,), _exponentials)
normals = staged("normals", lambda shape: (shape, jnp.float32), (2,), _normals)


def uniforms(words: Array, dtype: np.dtype) -> Array:
    """The midpoints of 2^32 equal parts of (0, 1); in float32, rounded but never to 0 or 1."""
    if dtype == jnp.float64:
        return (words.astype(dtype) + 0.5) * 2.0**-32
    return jnp.minimum((words.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24).astype(dtype)
