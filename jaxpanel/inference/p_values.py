"""Tail probabilities, in forms that compile quickly."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

_MOST_SUMMED = 100


def chi2_p_value(statistic: Array, df: Any, most_df: int | None = None) -> Array:
    """Return the upper tail of a chi-squared; NaN without degrees of freedom. `most_df` bounds a whole, traced df.

    For a whole df and h = statistic / 2, the tail is the sum of exp(-h) h^a / Gamma(a + 1) over a = df/2 - 1,
    df/2 - 2, ... down to 0 or 1/2; plus erfc(sqrt(h)) if df is odd. That sum compiles in a fraction of the time of the
    incomplete gamma's loops.
    """
    half = jnp.maximum(statistic, 0) / 2
    if isinstance(df, int) and 0 < df <= _MOST_SUMMED:
        return _tail_for_known_df(half, df)
    if most_df is not None and most_df <= _MOST_SUMMED:
        return _tail_for_bounded_df(half, df, most_df)
    df = jnp.asarray(df, half.dtype)
    return jnp.where(df > 0, special.gammaincc(jnp.maximum(df, 1) / 2, half), jnp.nan)


def _tail_for_known_df(half: Array, df: int) -> Array:
    """Return the finite sum, with each term made from the one before it."""
    odd = df % 2
    root = jnp.sqrt(half)
    tail = special.erfc(root) if odd else jnp.zeros_like(half)
    first_power = root * 2 / jnp.pi**0.5 if odd else 1  # h^a / Gamma(a + 1), at a = 1/2 or 0
    term = jnp.exp(-half) * first_power
    for j in range(1, df // 2 + 1):
        tail = tail + term
        term = term * half / (j + odd / 2)
    return tail


def _tail_for_bounded_df(half: Array, df: Any, most_df: int) -> Array:
    """Return the finite sum, by masking the terms that any df up to `most_df` could have."""
    doubled_powers = np.arange(max(most_df - 1, 1))
    powers = jnp.asarray(doubled_powers / 2, half.dtype)
    log_factorials = jnp.asarray([math.lgamma(j / 2 + 1) for j in doubled_powers], half.dtype)
    terms = jnp.exp(special.xlogy(powers, half) - half - log_factorials)
    is_in_sum = (doubled_powers <= df - 2) & (doubled_powers % 2 == df % 2)
    tail = jnp.where(is_in_sum, terms, 0).sum() + jnp.where(df % 2 == 1, special.erfc(jnp.sqrt(half)), 0)
    return jnp.where(df > 0, tail, jnp.nan)


def normal_p_value(statistic: Array) -> Array:
    """Return the two-sided p-value of a standard normal statistic."""
    return special.erfc(jnp.abs(statistic) / 2**0.5)


def f_p_value(statistic: Array, numerator: Any, denominator: Any) -> Array:
    """Return the upper tail of an F with these degrees of freedom."""
    return special.betainc(denominator / 2, numerator / 2, denominator / (denominator + numerator * statistic))
