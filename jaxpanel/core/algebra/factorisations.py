"""One large matrix, (k, k), through LAPACK or a GPU's library. None of this has derivatives: `linalg` gives them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from jaxpanel.core.algebra.xla import one_at_a_time


@one_at_a_time
def cholesky(matrix: Array, floor: Array) -> tuple[Array, Array]:
    """Return the lower factor and the pivots.

    A column whose pivot is at most its `floor` gets the identity's column, and the pivot 0.
    """
    k = len(matrix)
    eye = jnp.eye(k, dtype=matrix.dtype)
    filled = jnp.diagonal(matrix) > floor
    factor = lax.linalg.cholesky(jnp.where(filled[:, None] & filled, matrix, eye), symmetrize_input=False)
    pivots = jnp.where(filled, jnp.diagonal(factor) ** 2, 0)
    sound = ((pivots > floor) == filled).all()

    def step(p: Any, upper: Array) -> Array:
        row = matrix[p] - upper[:, p] @ upper
        return upper.at[p].set(jnp.where((row[p] > floor[p]) & (jnp.arange(k) >= p), row * lax.rsqrt(row[p]), 0))

    # The library cannot skip a collinear column. Under vmap a `cond` runs both ways, but a loop of no steps is free.
    upper = lax.fori_loop(0, jnp.where(sound, 0, k), step, jnp.zeros_like(matrix))
    pivots = jnp.where(sound, pivots, jnp.diagonal(upper) ** 2)
    return jnp.where(sound, factor, jnp.where(pivots[:, None] > 0, upper.T, eye)), pivots


@one_at_a_time
def solve_factored(factor: Array, known: Array) -> Array:
    return linalg.cho_solve((factor, True), known)


@one_at_a_time
def invert_factor(factor: Array) -> Array:
    return linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)


def by_lu(matrix: Array) -> tuple[Array, Array]:
    """Return the inverse, and pivots whose product is the determinant. This one has JAX's own derivatives."""
    lu, exchanges, order = lax.linalg.lu(matrix)
    pivots = jnp.diagonal(lu)
    eye = jnp.eye(len(matrix), dtype=lu.dtype)
    half = linalg.solve_triangular(lu, eye[order], lower=True, unit_diagonal=True)
    # A singular matrix is told by its pivots, and its inverse need only be finite.
    inverse = linalg.solve_triangular(jnp.where(pivots[:, None] == 0, lu + eye, lu), half)
    return inverse, jnp.where(exchanges == jnp.arange(len(matrix)), pivots, -pivots)
