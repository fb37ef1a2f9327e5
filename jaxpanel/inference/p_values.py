"""Tail probabilities, in forms that compile quickly."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

_MOST_SUMMED = 100


def chi2_p_value(statistic: Array, df: Any, most_df: int | None = None) -> Array:
    """The upper tail of a chi-squared; NaN without degrees of freedom. `most_df` bounds a whole df that is traced."""
    half = jnp.maximum(statistic, 0) / 2
    if isinstance(df, int) and 0 < df <= _MOST_SUMMED:
        # The finite sum for whole df compiles in a fraction of the time of the incomplete gamma's loops.
        odd = df % 2
        root = jnp.sqrt(half)
        tail = special.erfc(root) if odd else jnp.zeros_like(half)
        term = jnp.exp(-half) * (root * 2 / jnp.pi**0.5 if odd else 1)
        for j in range(1, df // 2 + 1):
            tail, term = tail + term, term * half / (j + odd / 2)
        return tail
    if most_df is not None and most_df <= _MOST_SUMMED:
        twice = np.arange(max(most_df - 1, 1))
        powers, factorials = (jnp.asarray(a, half.dtype) for a in (twice / 2, [math.lgamma(j / 2 + 1) for j in twice]))
        terms = jnp.exp(special.xlogy(powers, half) - half - factorials)
        tail = jnp.where((twice <= df - 2) & (twice % 2 == df % 2), terms, 0).sum()
        return jnp.where(df > 0, tail + jnp.where(df % 2 == 1, special.erfc(jnp.sqrt(half)), 0), jnp.nan)
    df = jnp.asarray(df, half.dtype)
    return jnp.where(df > 0, special.gammaincc(jnp.maximum(df, 1) / 2, half), jnp.nan)


def normal_p_value(statistic: Array) -> Array:
    """Two-sided."""
    return special.erfc(jnp.abs(statistic) / 2**0.5)


def f_p_value(statistic: Array, numerator: Any, denominator: Any) -> Array:
    """The upper tail of an F with these degrees of freedom."""
    return special.betainc(denominator / 2, numerator / 2, denominator / (denominator + numerator * statistic))
