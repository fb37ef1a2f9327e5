"""Kuersteiner and Okui's (2010) weights on nested sets of instruments."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.sums import divide, sum_axis

MOST_SETS = 10


def averaging_weights(gains: Array, k: int, s_uu: Array, s_vv: Array, s_uv: Array) -> Array:
    """The global minimum over the simplex of the estimated mean squared error, (31): weights (J, n).

    gains (J - 1, n): the fit |(P_(m+1) - P_m) l|^2 that each further lag of the k regressors adds. In the
    cumulative weights 0 <= c_1 <= ... <= c_(J-1) <= 1 the criterion is

        s_uv^2 (M - k sum c_m)^2 + s_uu sum c_m^2 D_m,   D_m = gain_m - k s_vv,   M = (J + 1) k.

    It need not be convex, so the stationary point of every face of the simplex is tried. On a face, the
    c_m between two used sets are equal, and each such block has a closed-form solution.
    """
    J = len(gains) + 1
    if J == 1:
        return jnp.ones((1, *s_uu.shape))
    same_block, ones = (jnp.asarray(table, gains.dtype) for table in simplex_faces(J))
    sizes = same_block.sum(2)[..., None]
    curvature, ratio = gains - k * s_vv, divide(s_uv**2, s_uu)
    block_curvature = sum_axis(same_block[..., None] * curvature, 2)
    pull = divide(ratio * k * sizes, block_curvature, (sizes > 0) & (block_curvature != 0))
    damping = 1 + k * sum_axis(pull, 1)
    gap = divide(((J + 1) * k - k * ones.sum(1))[:, None], damping, damping != 0)
    cumulative = ones[..., None] + pull * gap[:, None]

    # A singular face gives some other point, which is harmless: only feasible points are compared.
    weights = jnp.diff(cumulative, axis=1, prepend=0.0, append=1.0)
    criterion = ratio * ((J + 1) * k - k * sum_axis(cumulative, 1)) ** 2 + sum_axis(cumulative**2 * curvature, 1)
    best = jnp.argmin(lax.stop_gradient(jnp.where((weights >= 0).all(1), criterion, jnp.inf)), axis=0)
    return jnp.take_along_axis(weights, best[None, None], axis=0)[0]


@functools.cache
def simplex_faces(J: int) -> tuple[np.ndarray, np.ndarray]:
    """For each face, smaller ones and shorter lags first: which free c_m are tied, and which c_m are 1."""
    same_block, ones = [], []
    for size in range(1, J + 1):
        for used in itertools.combinations(range(J), size):
            passed = np.searchsorted(used, np.arange(J - 1), side="right")
            free = (passed > 0) & (passed < size)
            same_block.append((passed[:, None] == passed) & free[:, None])
            ones.append(passed == size)
    return np.array(same_block), np.array(ones)
