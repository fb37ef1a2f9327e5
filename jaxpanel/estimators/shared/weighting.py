"""Weights and absorbed effects for the pooled estimators, and weights by unit for the mean-group family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.sums import count, divide, sum_periods, total
from jaxpanel.core.columns import Grouping, as_mask, weights_of
from jaxpanel.core.panel import Panel
from jaxpanel.effects.absorbing import NOT_CONVERGED, FixedEffects, without_singletons
from jaxpanel.effects.counts import parameters_absorbed
from jaxpanel.effects.filters import full_mask, masked
from jaxpanel.estimators.shared.linear_model import centred_squares
from jaxpanel.estimators.shared.linear_sample import LinearSample

BAD_WEIGHTS = "A weight is negative or not finite, or all are zero. Correct them."
NOT_BY_UNIT = "This estimator averages over units, so its weights must be constant within each. Give one per unit."
ALL_SINGLETONS = "Every row is alone in one of its effects, which fits it exactly. Absorb coarser effects."


def _checked(weights: Array, observed: Any) -> tuple[Array, dict[str, Array]]:
    weights = jnp.where(observed, weights, 0)
    sound = (weights >= 0) & jnp.isfinite(weights)
    return jnp.where(sound, weights, 0), {BAD_WEIGHTS: ~sound.all() | ~(weights > 0).any()}


def _mean_one(weights: Array, used: Array) -> Array:
    weights = jnp.where(used, weights, 0)
    return weights * divide(used.sum().astype(weights.dtype), weights.sum())


def weighted(sample: LinearSample, weights: Array | None) -> LinearSample:
    """Analytic weights on rows that are already transformed. A row of weight zero is not in the sample."""
    if weights is None:
        return sample
    weights, faults = _checked(weights, as_mask(sample.used))
    used = weights > 0
    root = jnp.where(used, jnp.sqrt(jnp.where(used, _mean_one(weights, used), 1)), 0)
    outside = None if sample.outside is None else root * sample.outside
    sample = sample.with_columns(root * sample.explicit_x, sample.periods and sample.periods._replace(root=root))
    return sample._replace(y=root * sample.y, outside=outside, used=used, root=root, faults=faults)


def net_of_effects(
    sample: LinearSample, weights: Array | None, per_unit: int, further: tuple[Grouping, ...]
) -> tuple[LinearSample, Array]:
    """Raw rows, net of these effects and weighted; and the further effects in y and each column of x, (1 + k, L)."""
    used, k = as_mask(sample.used), len(sample.x)
    weights, faults = (used.astype(float), {}) if weights is None else _checked(weights, used)
    used = without_singletons(weights > 0, per_unit, further)
    effects = FixedEffects(_mean_one(weights, used), per_unit, further)
    outside = [] if sample.outside is None else [sample.outside]
    net = effects.remove(jnp.concatenate([sample.y[None], sample.x, *outside]))
    # What the effects leave of a column that they absorb is the iteration's error.
    left = total(sum_periods(effects.weight * net.values**2))
    values = jnp.where((left > net.floor)[:, None, None], net.values, 0)
    inside = sample._replace(y=values[0], x=values[1 : 1 + k], outside=values[1 + k :] if outside else None, used=used)
    inside = weighted(inside, effects.weight)
    assert inside.root is not None
    return inside._replace(
        floor=0.0,
        absorbed=parameters_absorbed(used, per_unit, further),
        per_unit=per_unit,
        further=further,
        faults={**faults, ALL_SINGLETONS: ~used.any(), NOT_CONVERGED: ~net.converged},
        total_squares=centred_squares(inside.root * sample.y, inside.root),
    ), net.effects[: 1 + k]


def unit_weights(panel: Panel, weights: Any, kept: Array) -> tuple[Array | None, dict[str, Array]]:
    """(n,) weights with mean 1 over the kept units, and what is wrong with them."""
    if (given := weights_of(panel, weights)) is None:
        return None, {}
    observed = full_mask(panel.observed, panel.outcome.shape)
    given, faults = _checked(given, observed & kept)
    own = given.max(0)
    faults[NOT_BY_UNIT] = (masked(own - given, observed & kept) > 1e-6 * own).any()
    return own * divide(count(kept), total(own)), faults
