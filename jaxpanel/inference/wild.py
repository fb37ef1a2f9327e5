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

MOST_CLUSTERS, MOST_TERMS = 500, 30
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
    """coef (m,) is the sum over rows of `maps` (m, T, n) times the outcome. `errors` (T, n) are the residuals.

    `residualise` gives what all regressors and effects leave of (j, T, n) outcomes. `has_rows` (G,) is false for a
    cluster that the sample has left empty.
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

    def answer_to(cluster: Array) -> Array:
        left = residualise(jnp.where(clusters.codes == cluster, parts, 0))
        return jnp.stack([clusters.sums(maps * left[0]), clusters.sums(maps * left[1:])], axis=1)

    answers = lax.map(answer_to, jnp.arange(G)).transpose(1, 2, 3, 0)
    moves = jnp.stack([clusters.sums(maps * errors), clusters.sums(maps * partialled)], axis=1)
    return lax.map(lambda own: _one_term(own[0], own[1], own[2], signs), (coef, moves, answers))


def _signs(seed: int, has_rows: Array, reps: int) -> Array:
    """(G, reps). Where few clusters have rows, they get the very signs that they would without the empty ones."""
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


def _one_term(coef: Array, moves: Array, answers: Array, signs: Array) -> Wild:
    """moves (2, G): what a cluster's sign adds to the estimate; answers (2, G, G): to each cluster's score.

    Along the first axis: at the estimate, and per unit of the null's distance from it.
    """
    (shift, extra_shift), (scores, extra) = moves @ signs, answers @ signs
    squares, mixed, extra_squares = (scores**2).sum(0), (scores * extra).sum(0), (extra**2).sum(0)
    error = jnp.sqrt((moves[0] ** 2).sum())

    def p_value(distance: Array) -> Array:
        variance = squares + 2 * distance * mixed + distance**2 * extra_squares
        # A resample whose signs are all alike ties with the sample, and counts as at least as extreme.
        return jnp.mean(
            (shift + distance * extra_shift) ** 2 * error**2 >= (1 - 1e-6) * distance**2 * variance, dtype=float
        )

    def reach(direction: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            inside = p_value(direction * error * jnp.tan(middle)) > _LEVEL
            return jnp.where(inside, middle, ends[0]), jnp.where(inside, ends[1], middle)

        distance = jnp.tan(lax.fori_loop(0, 24, halve, (jnp.zeros(()), jnp.full((), np.pi / 2)))[0])
        return jnp.where(distance > 1e4, jnp.inf, error * distance)

    below, above = jax.vmap(reach)(jnp.array([1.0, -1.0]))
    return Wild(p_value(coef), coef - below, coef + above)
