"""Products with a known matrix that has few diagonals, such as that of first differences."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.sums import add_up
from jaxpanel.core.algebra.xla import materialise

_MOST_BANDS = 5


def bands(matrix: np.ndarray) -> dict[int, np.ndarray]:
    """Return the diagonals that are not all zero, by offset d: entry r is matrix[r, r + d], or zero past the edge."""
    rows, columns = np.nonzero(matrix)
    diagonals = {}
    for offset in np.unique(columns - rows):
        on_it = columns - rows == offset
        diagonals[int(offset)] = np.bincount(rows[on_it], matrix[rows[on_it], columns[on_it]], len(matrix))
    return diagonals


def banded_product(matrix: np.ndarray, values: Array) -> Array:
    """Return the (R, S) matrix times (..., S, n) values: for each diagonal, its entries times the shifted values."""
    if np.array_equal(matrix, np.eye(len(matrix))):
        return values
    diagonals = bands(matrix)
    if not 0 < len(diagonals) <= _MOST_BANDS:
        return jnp.asarray(matrix, values.dtype) @ values

    R, S = matrix.shape
    low = min(*diagonals, 0)
    high = max(diagonals)
    edges = [(0, 0, 0)] * values.ndim
    edges[-2] = (-low, max(R + high - S, 0), 0)
    padded = materialise(lax.pad(values, jnp.zeros((), values.dtype), edges))
    return add_up(
        jnp.asarray(band, values.dtype)[:, None] * padded[..., offset - low : offset - low + R, :]
        for offset, band in diagonals.items()
    )
