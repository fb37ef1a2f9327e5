"""Sums and products over periods (the second-last axis) and units (the last), as long vector operations."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching

from jaxpanel.core.algebra.xla import by_platform, materialise, recur
from jaxpanel.core.traces.abridging import Abridged

# Measured limits: past them a reduction or a matrix product is as fast as unrolling, and compiles sooner.
UNROLLED_TERMS = 16
_SMALL_GRAM = 16  # entries
_LARGE_GRAM = 96  # rows
_CACHED_GRAM = 36  # entries
_CACHED_TERMS = 2**14
_LONG_CROSS = 500


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(lax.add, terms)


def sum_axis(values: Array, axis: int) -> Array:
    """Sum over an axis other than the last. XLA's own reduction is several times slower there."""
    axis %= values.ndim
    if not 0 < values.shape[axis] <= UNROLLED_TERMS**2:
        return values.sum(axis)
    return short_sum.bind(values, axis=axis)


def _unrolled_sum(values: Array, axis: int) -> Array:
    size = values.shape[axis]
    # A longer axis is cut into blocks, so that the code stays short: first add the blocks, then their rows.
    rows = math.ceil(size / UNROLLED_TERMS)
    whole = size - size % rows
    blocks = add_up(lax.slice_in_dim(values, j, j + rows, axis=axis) for j in range(0, whole, rows))
    summed = lax.squeeze(blocks, (axis,)) if rows == 1 else sum_axis(materialise(blocks), axis)
    if whole == size:
        return summed
    return summed + sum_axis(lax.slice_in_dim(values, whole, size, axis=axis), axis)


def _type_of_sum(values: Any, axis: int) -> Any:
    shape = values.shape[:axis] + values.shape[axis + 1 :]
    return jax.core.ShapedArray(shape, values.dtype, weak_type=values.weak_type)


def _transposed_sum(cotangent: Array, values: Any, axis: int) -> list[Array]:
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), values.aval.shape)]


def _batched_sum(operands: Sequence[Array], mapped: Sequence[int], axis: int) -> tuple[Array, int]:
    (values,) = operands
    (mapped_axis,) = mapped
    if mapped_axis <= axis:
        return short_sum.bind(values, axis=axis + 1), mapped_axis
    return short_sum.bind(values, axis=axis), mapped_axis - 1


short_sum = Abridged("short_sum", _unrolled_sum, several_results=False, transforms=True)
short_sum.def_abstract_eval(_type_of_sum)
ad.deflinear2(short_sum, _transposed_sum)
batching.primitive_batchers[short_sum] = _batched_sum


def sum_axes(values: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        values = sum_axis(values, axis)
        if axis != min(axes):
            values = materialise(values)
    return values


def is_short_product(terms: int, entries: int) -> bool:
    """Whether a unit's matrix product, with this many entries of so many terms each, is best written out."""
    return 0 < terms <= UNROLLED_TERMS or (0 < terms <= UNROLLED_TERMS**2 and entries <= 4 * _SMALL_GRAM)


def contract(a: Array, b: Array, dimensions: Any, trailing: int = 0) -> Array:
    """Return `lax.dot_general` written as a sum of products. Both may have `trailing` further axes, which stay last."""
    (a_summed, b_summed), (a_paired, b_paired) = dimensions
    summed = len(a_summed)
    shared = summed + len(a_paired)
    a_free = a.ndim - shared - trailing
    b_free = b.ndim - shared - trailing

    # Both get the axes (summed, paired, a's free, b's free, trailing).
    a = jnp.moveaxis(a, (*a_summed, *a_paired), range(shared))
    b = jnp.moveaxis(b, (*b_summed, *b_paired), range(shared))
    a = jnp.expand_dims(a, tuple(range(shared + a_free, shared + a_free + b_free)))
    b = jnp.expand_dims(b, tuple(range(shared, shared + a_free)))
    products = a * b
    return sum_axis(products.reshape(math.prod(products.shape[:summed]), *products.shape[summed:]), 0)


def sum_periods(values: Array) -> Array:
    """Sum over periods: (..., T, n) -> (..., n)."""
    return materialise(sum_axis(values, -2))


def total(values: Array) -> Array:
    """Sum over units: (..., n) -> (...)."""
    # Fused into a scalar consumer, it would not vectorise.
    return materialise(values.sum(-1))


def count(flags: Array) -> Array:
    """Return how many flags are true along the last axis, as a float."""
    return total(flags.astype(float))


def gram(a: Array, b: Array | None = None) -> Array:
    """Return the sum over units of a_i b_i': (p, n), (q, n) -> (p, q)."""
    b = a if b is None else b
    if a.shape[0] * b.shape[0] <= _SMALL_GRAM:
        return total(a[:, None] * b[None])
    # Left alone, XLA hands neighbouring arithmetic to the matrix library, which is ten times slower at it.
    if a is b:
        a = b = materialise(a)
    else:
        a, b = materialise((a, b))
    # While the rows stay in cache, a pass for each entry costs less than the library's copy.
    if len(a) * len(b) <= _CACHED_GRAM and a.shape[-1] <= _CACHED_TERMS:
        return total(a[:, None] * b[None])
    if a is b and len(a) >= _LARGE_GRAM:
        return _gram_by_halves(a)
    # The library copies its right operand, so that is made the smaller.
    return materialise(a @ b.T) if len(a) >= len(b) else materialise(b @ a.T).T


def _gram_by_halves(a: Array) -> Array:
    """Return a a', without computing the block above the diagonal."""
    top, bottom = jnp.split(a, [len(a) // 16 * 8])
    left = gram(a, top)
    return jnp.concatenate([left, jnp.concatenate([left[len(top) :].T, gram(bottom)])], 1)


def unit_cross(a: Array, b: Array) -> Array:
    """Return each unit's A_i'B_i: (p, T, n), (q, T, n) -> (p, q, n)."""
    if not is_short_product(a.shape[1], len(a) * len(b)):
        return jnp.einsum("ptn,qtn->pqn", a, b)
    if a is b and len(a) > 2 and len(a) * a[..., 0].size >= _LONG_CROSS:
        return _symmetric_cross(a)
    return sum_periods(a[:, None] * b[None])


def _symmetric_cross(a: Array) -> Array:
    """Return each unit's A_i'A_i from half the products: of each column with itself and the next p // 2, cyclically."""
    p, T, _ = a.shape
    partners = (np.arange(p // 2 + 1)[:, None] + np.arange(p)) % p
    rows = math.ceil(T / UNROLLED_TERMS)

    def products(start: int, stop: int) -> Array:
        # Periods come first, so that a few of them stay in cache for all the products.
        piece = a[:, start:stop].swapaxes(0, 1)
        return piece[:, None] * piece[:, partners]

    whole = T - T % rows
    halves = sum_axis(materialise(add_up(products(t, t + rows) for t in range(0, whole, rows))), 0)
    if whole < T:
        halves = halves + sum_axis(products(whole, T), 0)

    # Which of those products each entry of the result is.
    numbers = np.arange(partners.size).reshape(partners.shape)
    places = np.zeros((p, p), int)
    places[np.arange(p), partners] = numbers
    places[partners, np.arange(p)] = numbers
    return materialise(halves.reshape(partners.size, -1)[places])


def pair_products(a: Array, b: Array) -> Array:
    """Return the sum over periods for each pair of units: (T, n), (T, m) -> (n, m)."""
    if len(a) > UNROLLED_TERMS:
        return gram(a.T, b.T)
    a, b = materialise((a, b))  # a slice at a traced place may keep the loop from vectorising
    return materialise(sum_axis(a[:, :, None] * b[:, None], 0))


def period_cross(a: Array, b: Array) -> Array:
    """Return each period's sum over units of a b': (p, T, n), (q, T, n) -> (p, q, T)."""
    if len(a) * len(b) <= _SMALL_GRAM // 2:
        return total(a[:, None] * b[None])
    return jnp.einsum("ptn,qtn->pqt", a, b)


def combine(weights: Array, columns: Array) -> Array:
    """Return the sum over j of weights[j] * columns[j]. Weights are (k,), or (k, n) to differ by unit."""
    if weights.ndim == 1 and weights.shape[0] > UNROLLED_TERMS:
        return jnp.tensordot(weights, columns, 1)
    padding = (1,) * (columns.ndim - weights.ndim)
    return sum_axis(weights.reshape(weights.shape[:1] + padding + weights.shape[1:]) * columns, 0)


def apply(matrix: Array, vectors: Array) -> Array:
    """Return a matrix, (p, q) or one per unit (p, q, n), times vectors (q, n) or a single vector (q,)."""
    if matrix.ndim == 2 and matrix.shape[0] * matrix.shape[1] > _SMALL_GRAM:
        return matrix @ vectors
    if matrix.ndim == 2 and vectors.ndim == 2:
        matrix = matrix[..., None]
    elif matrix.ndim == 3 and vectors.ndim == 1:
        vectors = vectors[:, None]
    return sum_axis(matrix * vectors[None], 1)


def running_sum(values: Array) -> Array:
    """Cumulative sums over periods, the current one included: (..., T, n) -> the same shape."""

    def by_row(values: Array) -> Array:
        rows = jnp.moveaxis(values, -2, 0)
        return jnp.moveaxis(recur(lax.add, jnp.zeros_like(rows[0]), rows), 0, -2)

    return by_platform(values, cpu=by_row, gpu=lambda values: lax.cumsum(values, values.ndim - 2))


def divide(numerator: Array | float, denominator: Array, where: Array | None = None) -> Array:
    """Return the ratio where `where` holds (by default, a positive denominator), else 0. Gradients stay finite."""
    where = denominator > 0 if where is None else where
    return jnp.where(where, numerator / jnp.where(where, denominator, 1), 0)
