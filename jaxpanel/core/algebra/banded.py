"""Products with a known matrix that has few diagonals, such as that of first differences."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.sums import add_up
from jaxpanel.core.algebra.xla import materialise

_MOST_BANDS = 5


def bands(matrix: np.ndarray) -> dict[int, np.ndarray]:
    """The diagonals that are not all zero, by offset d: entry r is matrix[r, r + d], or zero past the edge."""
    (rows, columns), found = np.nonzero(matrix), {}
    for offset in np.unique(columns - rows):
        on_it = columns - rows == offset
        found[int(offset)] = np.bincount(rows[on_it], matrix[rows[on_it], columns[on_it]], len(matrix))
    return found


def banded_product(matrix: np.ndarray, values: Array) -> Array:
    """(R, S) times (..., S, n)."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return values
    if not 0 < len(diagonals := bands(matrix)) <= _MOST_BANDS:
        return jnp.asarray(matrix, values.dtype) @ values
    R, low, high = len(matrix), min(*diagonals, 0), max(diagonals)
    edges = [*[(0, 0, 0)] * (values.ndim - 2), (-low, max(R + high - matrix.shape[1], 0), 0), (0, 0, 0)]
    padded = materialise(lax.pad(values, jnp.zeros((), values.dtype), edges))
    return add_up(
        jnp.asarray(band, values.dtype)[:, None] * padded[..., offset - low : offset - low + R, :]
        for offset, band in diagonals.items()
    )
