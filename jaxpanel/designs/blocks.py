"""Pieces for designs of one's own. Arrays have units first, as `Panel.from_arrays` takes them."""

from collections.abc import Sequence
from typing import Any, Literal, overload

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.sums import sum_axis
from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.array_types import Matrix, Numbers, Scalar, Vector, VectorOrMatrix
from jaxpanel.designs.common import autoregress
from jaxpanel.errors import InputError, check_count
from jaxpanel.random.parameters import Range, is_probability

_STATIONARY = Range("A 'stationary' start needs rho between -1 and 1", lambda rho: abs(rho) < 1)


def autoregression(
    rho: Scalar | Vector, shocks: VectorOrMatrix, start: Scalar | Vector | Literal["stationary"] = 0.0
) -> Array:
    """Return v_t = rho v_(t-1) + shock_t, for shocks (n, T), or (T,) for one series.

    Args:
        rho: A number, or one for each unit.
        shocks: Add to these whatever else enters each period. With a stationary start, add a unit effect to the result.
        start: The value before the first period, a number or one for each unit. With "stationary", the first shock is
            divided by sqrt(1 - rho^2), which gives every period the same variance if the shocks have mean zero.
    """
    rows = jnp.asarray(shocks, float).T
    if rows.ndim not in (1, 2):
        raise InputError(f"shocks must have shape (n, T) or (T,), not {rows.shape[::-1]}.")
    units = rows.shape[1:]
    if isinstance(start, str):
        if start != "stationary":
            raise InputError(f"start is a number, one for each unit, or 'stationary', not {start!r}.")
        persistence = _by_unit("rho", rho, units)
        first = _STATIONARY.marked(rows[0] / jnp.sqrt(1 - persistence**2), persistence if is_traced(rho) else rho)
        rows = rows.at[0].set(first)
        start = 0.0
    persistence = _by_unit("rho", rho, units)
    before_first = jnp.broadcast_to(_by_unit("start", start, units), units)
    return autoregress(persistence, rows, before_first).T


@overload
def factor_structure(
    key: Array,
    n: int,
    T: int,
    factors: int = ...,
    *,
    rho: Scalar | Vector = ...,
    loading_mean: Numbers = ...,
    loading_sd: Numbers = ...,
) -> tuple[Array, Array, Array]: ...
@overload
def factor_structure(
    key: Array,
    n: int,
    T: int,
    factors: Matrix,
    *,
    rho: Scalar | Vector = ...,
    loading_mean: Numbers = ...,
    loading_sd: Numbers = ...,
) -> tuple[Array, Array, Array]: ...
def factor_structure(
    key: Array,
    n: int,
    T: int,
    factors: Any = 1,
    *,
    rho: Scalar | Vector = 0.0,
    loading_mean: Numbers = 0.0,
    loading_sd: Numbers = 1.0,
) -> tuple[Array, Array, Array]:
    """Common factors with normal loadings: their sum for each unit, (n, T); the factors, (T, r); the loadings, (n, r).

    Args:
        key: For the factors and the loadings.
        n: The number of units.
        T: The number of periods.
        factors: How many to draw, each a stationary AR(1) with variance 1. Or a (T, r) array to load on, as when a
            regressor shares the error's.
        rho: Their persistence, a number or (r,).
        loading_mean: A number, (r,) or (n, r).
        loading_sd: Likewise.
    """
    factor_key, loading_key = random.split(key)
    if np.ndim(factors) == 0:
        check_count("factors", factors)
        shock_sd = jnp.sqrt(1 - jnp.reshape(jnp.asarray(rho, float), (-1, 1)) ** 2)
        shocks = shock_sd * random.normal(factor_key, (T, factors)).T
        factors = autoregression(rho, shocks, "stationary").T
    elif np.ndim(factors) != 2 or len(factors) != T:
        raise InputError(f"factors is their number, or an array of shape ({T}, r), not {np.shape(factors)}.")
    paths = jnp.asarray(factors, float)
    loadings = jnp.asarray(loading_mean) + jnp.asarray(loading_sd) * random.normal(loading_key, (n, paths.shape[1]))
    common = sum_axis(paths.T[:, :, None] * loadings.T[:, None], 0).T
    return common, paths, loadings


def observed(
    key: Array,
    n: int,
    T: int,
    *,
    late: Scalar | Vector = 0.0,
    early: Scalar | Vector = 0.0,
    gaps: Scalar | Sequence[float] | Sequence[Sequence[float]] = 0.0,
) -> Array:
    """A mask, (n, T), true where a row is observed. Let a probability depend on the data to make the loss selective.

    Args:
        key: For the pattern.
        n: The number of units.
        T: The number of periods.
        late: The probability that a unit enters late, at a uniform time in the first half; a number or (n,).
        early: The probability that it leaves early, at a uniform time in the second half; a number or (n,).
        gaps: The probability that any other row is missing; a number, (n,) or (n, T).
    """
    unit_key, row_key = random.split(key)
    by_row = jnp.asarray(gaps).T if np.shape(gaps) == (n, T) else _by_unit("gaps", gaps, (n,))
    chances = {"late": _by_unit("late", late, (n,)), "early": _by_unit("early", early, (n,)), "gaps": by_row}
    mask = presence(random.uniform(unit_key, (n, 4)).T, random.uniform(row_key, (n, T)).T, **chances)
    for name, argument in (("late", late), ("early", early), ("gaps", gaps)):
        allowed = Range(f"{name} is a probability, from 0 to 1", is_probability)
        mask = allowed.marked(mask, chances[name] if is_traced(argument) else argument)
    return mask.T


def presence(by_unit: Array, by_row: Array, late: Any, early: Any, gaps: Any) -> Array:
    """Return the mask of `observed` with units last, (T, n), from uniforms (4, n) and (T, n)."""
    T = len(by_row)
    late_draw, entry_draw, early_draw, exit_draw = by_unit
    entry_time = jnp.where(late_draw < late, entry_draw * T / 2, 0)
    exit_time = jnp.where(early_draw < early, (1 + exit_draw) * T / 2, T)
    middle = jnp.arange(T)[:, None] + 0.5
    return (entry_time < middle) & (middle < exit_time) & (by_row > gaps)


def _by_unit(name: str, value: Any, units: tuple[int, ...]) -> Array:
    """Check an argument that is a number or has an entry for each unit, and return it with shape () or `units`."""
    if np.shape(value) not in ((), units, (*units, 1)):
        raise InputError(f"{name} must be a number or have one entry for each unit, {units}, not {np.shape(value)}.")
    return jnp.asarray(value, float).reshape(units if np.ndim(value) else ())
