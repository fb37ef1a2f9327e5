"""Moments without variance, as from a dummy for one row or one cluster. An efficient step must make them hold exactly.

A step sets such a moment to zero in the only row where it can be anything else, so the moments' covariance S is
singular. Its inverse would give that moment the weight of one over a rounding error, or leave it out and free the
dummy. Rao's (1971) unified least squares inverts S + G U G' instead, where G is the moments' slopes. For linear moments
the estimate and J do not depend on U, and the estimate's covariance is the usual one less U.

S is also singular if moments are redundant, or rest on too few clusters. Those must not be imposed. So we look for null
vectors only among the equations G'Wg = 0 that the step has solved, and U spans the parameters that solved them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.algebra.linalg import diagonal, invert, whitener

ISOLATED = (
    "A coefficient that fits one row or one cluster exactly, as a dummy for it does, takes up its error, and the data "
    "cannot show how large that is. A test of it needs more rows or clusters in which it matters."
)


class ExactMoments(NamedTuple):
    """padding: G U G', (q, q). excess: U, (k, k). Both are zero if every moment varies."""

    padding: Array
    excess: Array

    def joined(self, other: "ExactMoments") -> "ExactMoments":
        return ExactMoments(self.padding + other.padding, self.excess + other.excess)


def no_exact_moments(k: int, q: int) -> ExactMoments:
    return ExactMoments(jnp.zeros((q, q)), jnp.zeros((k, k)))


def isolated_parameters(excess: Array, cov: Array) -> Array:
    """Return (k,) flags of the parameters that U spans. Any other's entry in U is rounding beside its variance."""
    return diagonal(excess) > jnp.finfo(cov.dtype).eps ** 0.5 * jnp.abs(diagonal(cov))


def without_variances(cov: Array, flags: Array) -> Array:
    """Return `cov` with NaN for the variances of the flagged parameters, and for their covariances with each other."""
    return jnp.where(flags[:, None] & flags, jnp.nan, cov)


def find_exact_moments(slopes: Array, weighted: Array, meat: Array, pieces: Any) -> ExactMoments:
    """Find the moments that a step under the weight W has left without variance.

    Args:
        slopes: G, (q, k).
        weighted: W G.
        meat: S at that step's estimate.
        pieces: How many rows, clusters or periods S sums over.
    """
    directions = _isolated_directions(*lax.stop_gradient((slopes, weighted, meat, pieces)))
    moved = slopes @ directions
    return ExactMoments(moved @ moved.T, directions @ directions.T)


def _isolated_directions(slopes: Array, weighted: Array, meat: Array, pieces: Any) -> Array:
    """Return a root of U, (k, k), with a column for each exact moment and zeros elsewhere."""
    negligible = 1e-10 if meat.dtype == jnp.float64 else 1e-5
    information = weighted.T @ slopes
    root, pivots = whitener(information)
    # The step's k equations, as combinations of the moments that are orthonormal under inv(W).
    equations = root @ weighted.T
    spread = equations @ meat @ equations.T

    # What each equation's variance would be if nothing cancelled in it, either among the moments or among the errors
    # of the parameters. It has the equation's own units, so that no scale of a moment or a parameter matters.
    parameter_variances = diagonal(root.T @ spread @ root)
    sizes = equations**2 @ jnp.abs(diagonal(meat)) + (root @ information) ** 2 @ jnp.abs(parameter_variances)
    inverse = invert(spread, negligible * sizes)

    # Column j is equation j less its regression on those that vary.
    remainders = jnp.eye(len(spread)) - inverse.matrix @ spread
    # Two ways of clustering can leave a negative variance, which is not a zero one.
    vanishes = jnp.abs(diagonal(remainders.T @ spread @ remainders)) <= negligible * sizes
    # The equations sum to zero over the pieces. So many as that allows vary, and any others only seem not to.
    enough_pieces = inverse.rank < pieces - 1
    exact = (pivots > 0) & (inverse.pivots == 0) & vanishes & enough_pieces
    return jnp.where(exact, root.T @ remainders * jnp.sqrt(jnp.where(sizes > 0, sizes, 1)), 0)
