"""Weights and absorbed effects for the pooled estimators, and weights by unit for the mean-group family."""

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.sums import count, divide, sum_periods, total
from jaxpanel.core.columns import ColumnSpec, Grouping, as_mask, weights_of
from jaxpanel.core.panel import Panel
from jaxpanel.effects.absorbing import NOT_CONVERGED, FixedEffects, without_singletons
from jaxpanel.effects.counts import parameters_absorbed
from jaxpanel.effects.filters import full_mask, masked
from jaxpanel.estimators.shared.linear_model import centred_squares
from jaxpanel.estimators.shared.linear_sample import LinearSample

BAD_WEIGHTS = "A weight is negative or not finite, or all are zero. Correct them."
NOT_BY_UNIT = "This estimator averages over units, so its weights must be constant within each. Give one per unit."
ALL_SINGLETONS = "Every row is alone in one of its effects, which fits it exactly. Absorb coarser effects."


def _checked(weights: Array, observed: Array) -> tuple[Array, dict[str, Array]]:
    """Return the weights, with zeros for the unusable ones and the absent rows, and the fault that says so."""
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
    periods = None if sample.periods is None else sample.periods._replace(root=root)
    sample = sample.with_columns(root * sample.explicit_x, periods)
    return sample._replace(y=root * sample.y, outside=outside, used=used, root=root, faults=faults)


def net_of_effects(
    sample: LinearSample, weights: Array | None, per_unit: int, further: tuple[Grouping, ...]
) -> tuple[LinearSample, Array]:
    """Remove effects from a sample of raw rows, under the weights, and then weight it.

    `per_unit` and `further` are as in `FixedEffects`. Returns the new sample, and the L further effects in y and in
    each column of x, (1 + k, L).
    """
    k = len(sample.x)
    observed = as_mask(sample.used)
    faults: dict[str, Array] = {}
    if weights is None:
        weights = observed.astype(float)
    else:
        weights, faults = _checked(weights, observed)
    used = without_singletons(weights > 0, per_unit, further)
    effects = FixedEffects(_mean_one(weights, used), per_unit, further)

    columns = [sample.y[None], sample.x]
    if sample.outside is not None:
        columns.append(sample.outside)
    absorbed = effects.remove(jnp.concatenate(columns))
    # What the effects leave of a column that they absorb is the iteration's error.
    squares_left = total(sum_periods(effects.weight * absorbed.values**2))
    values = jnp.where((squares_left > absorbed.floor)[:, None, None], absorbed.values, 0)

    outside = None if sample.outside is None else values[1 + k :]
    net = weighted(sample._replace(y=values[0], x=values[1 : 1 + k], outside=outside, used=used), effects.weight)
    assert net.root is not None
    net = net._replace(
        floor=0.0,
        absorbed=parameters_absorbed(used, per_unit, further),
        per_unit=per_unit,
        further=further,
        faults={**faults, ALL_SINGLETONS: ~used.any(), NOT_CONVERGED: ~absorbed.converged},
        total_squares=centred_squares(net.root * sample.y, net.root),
    )
    return net, absorbed.effects[: 1 + k]


def unit_weights(panel: Panel, weights: ColumnSpec | None, kept: Array) -> tuple[Array | None, dict[str, Array]]:
    """Read the option `weights` as (n,) weights with mean 1 over the kept units. Return them, and their faults."""
    by_row = weights_of(panel, weights)
    if by_row is None:
        return None, {}
    kept_rows = full_mask(panel.observed, panel.outcome.shape) & kept
    by_row, faults = _checked(by_row, kept_rows)
    by_unit = by_row.max(0)
    faults[NOT_BY_UNIT] = (masked(by_unit - by_row, kept_rows) > 1e-6 * by_unit).any()
    return by_unit * divide(count(kept), total(by_unit)), faults
