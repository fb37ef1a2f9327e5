"""The restricted wild cluster bootstrap of t statistics (Cameron, Gelbach and Miller 2008).

A resample's t is a ratio of linear and quadratic forms in the clusters' signs, so after one regression per cluster any
number of resamples, and of null values, cost next to nothing (Roodman, Nielsen, MacKinnon and Webb 2019).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel import random
from jaxpanel.core.columns import Grouping
from jaxpanel.errors import InputError, check_count

MOST_CLUSTERS = 500
MOST_TERMS = 30
_MOST_SIGNS = 10**7
_LEVEL = 0.05
# Webb's (2023) six points: with two, few clusters would give only a few distinct resamples.
_WEBB = np.sqrt([0.5, 1, 1.5]) * np.array([[1], [-1]])
_TWO_POINTS = np.array([1.0, -1.0])
_FEWEST_FOR_TWO_POINTS = 12


class Wild(NamedTuple):
    """For each term: the p-value of a zero coefficient, and the 95% interval that inverts the test."""

    p_value: Array
    low: Array
    high: Array


def wild_bootstrap(
    coef: Array,
    maps: Array,
    errors: Array,
    residualise: Callable[[Array], Array],
    clusters: Grouping,
    has_rows: Array,
    reps: int,
    seed: int,
) -> Wild:
    """Return the p-value and the interval of each of m coefficients.

    Args:
        coef: (m,), the sum over rows of `maps` times the outcome.
        maps: (m, T, n).
        errors: The residuals, (T, n).
        residualise: Gives what all regressors and effects leave of (j, T, n) outcomes.
        clusters: G of them, each of which gets one sign in a resample.
        has_rows: (G,), false for a cluster that the sample has left empty.
        reps: The number of resamples.
        seed: For the signs.
    """
    check_count("wild", reps, 99)
    G = clusters.size
    if G > MOST_CLUSTERS or len(coef) > MOST_TERMS or reps * G > _MOST_SIGNS:
        raise InputError(
            f"The wild bootstrap takes at most {MOST_CLUSTERS} clusters, {MOST_TERMS} terms and {_MOST_SIGNS:,} "
            f"clusters times resamples, not {G:,}, {len(coef)} and {reps * G:,}. With many clusters it is not needed; "
            "for many dummies use absorb."
        )
    signs = _signs(seed, has_rows, reps)
    # Holding a coefficient d below its estimate adds d times this to the residuals.
    partialled = maps / (maps**2).sum((1, 2), keepdims=True)
    parts = jnp.concatenate([errors[None], partialled])

    def score_changes_from(cluster: Array) -> Array:
        residuals = residualise(jnp.where(clusters.codes == cluster, parts, 0))
        return jnp.stack([clusters.sums(maps * residuals[0]), clusters.sums(maps * residuals[1:])], axis=1)

    score_changes = lax.map(score_changes_from, jnp.arange(G)).transpose(1, 2, 3, 0)
    coef_changes = jnp.stack([clusters.sums(maps * errors), clusters.sums(maps * partialled)], axis=1)
    return lax.map(lambda term: _one_term(*term, signs=signs), (coef, coef_changes, score_changes))


def _signs(seed: int, has_rows: Array, reps: int) -> Array:
    """Return the signs, (G, reps). Where few clusters have rows, they get those they would without the empty ones."""
    place = jnp.maximum(jnp.cumsum(has_rows) - 1, 0)

    def drawn_from(points: np.ndarray, clusters: int) -> Array:
        # Every test with this seed is meant to get the same signs.
        uniforms = random.uniform(jax.random.clone(jax.random.key(seed)), (clusters, reps))
        return jnp.asarray(points)[(uniforms * len(points)).astype(int)]

    def six_point_signs(clusters: int) -> Array:
        return drawn_from(_WEBB.ravel(), clusters)[place]

    # The shape of a draw is static, so each small count has a branch of its own.
    few = range(1, min(len(has_rows) + 1, _FEWEST_FOR_TWO_POINTS))
    branches = [partial(six_point_signs, clusters) for clusters in few]
    branches.append(partial(drawn_from, _TWO_POINTS, len(has_rows)))
    return lax.switch(jnp.clip(has_rows.sum() - 1, 0, len(few)), branches)


def _one_term(coef: Array, coef_changes: Array, score_changes: Array, *, signs: Array) -> Wild:
    """Return one coefficient's test and interval.

    Under a null at the distance d below the estimate, a resample with signs v has the t statistic
    (a0 + d a1)'v / |(B0 + d B1) v|. The sample's is d over its standard error.

    Args:
        coef: The estimate.
        coef_changes: a0 and a1, (2, G): what each cluster's sign adds to the estimate.
        score_changes: B0 and B1, (2, G, G): what it adds to each cluster's score.
        signs: (G, reps).
    """
    shift, shift_per_distance = coef_changes @ signs
    scores, scores_per_distance = score_changes @ signs
    constant = (scores**2).sum(0)
    linear = (scores * scores_per_distance).sum(0)
    quadratic = (scores_per_distance**2).sum(0)
    error = jnp.sqrt((coef_changes[0] ** 2).sum())

    def p_value(distance: Array) -> Array:
        variance = constant + 2 * distance * linear + distance**2 * quadratic
        numerator = shift + distance * shift_per_distance
        # A resample whose signs are all alike ties with the sample, and counts as at least as extreme.
        is_as_extreme = numerator**2 * error**2 >= (1 - 1e-6) * distance**2 * variance
        return jnp.mean(is_as_extreme, dtype=float)

    def reach(direction: Array) -> Array:
        """Return how far the interval goes on one side. Bisecting the distance's arctangent covers the half line."""

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            accepted, rejected = ends
            middle = (accepted + rejected) / 2
            inside = p_value(direction * error * jnp.tan(middle)) > _LEVEL
            return jnp.where(inside, middle, accepted), jnp.where(inside, rejected, middle)

        angle, _ = lax.fori_loop(0, 24, halve, (jnp.zeros(()), jnp.full((), np.pi / 2)))
        distance = jnp.tan(angle)
        return jnp.where(distance > 1e4, jnp.inf, error * distance)

    below, above = jax.vmap(reach)(jnp.array([1.0, -1.0]))
    return Wild(p_value(coef), coef - below, coef + above)
