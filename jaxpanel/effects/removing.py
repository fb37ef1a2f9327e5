"""`jp.within`: a panel net of its effects, by the quickest route that is exact for them."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.sums import total
from jaxpanel.core.algebra.xla import full_precision
from jaxpanel.core.columns import Grouping, by_period, groupings_of, weights_of
from jaxpanel.core.panel import Panel
from jaxpanel.core.precision import call_on_data
from jaxpanel.effects import filters
from jaxpanel.effects.absorbing import FixedEffects
from jaxpanel.errors import InputError


def within(
    panel: Panel, *, time_effects: bool = False, trend: bool = False, absorb: Any = None, weights: Any = None
) -> Panel:
    """Return the panel with y, x and the instruments replaced by their residuals from a regression on the effects.

    Unit effects are always removed, and with them the `invariant` terms. A column that the effects absorb comes back as
    zeros. If the effects cannot be found, as with a negative weight, all values are NaN. An estimator that is given the
    result does not know that effects were removed, and so does not count them in its degrees of freedom.

    Args:
        panel: Balanced or not.
        time_effects: Also remove period effects.
        trend: Also remove a linear trend for each unit.
        absorb: Further effects, as in `fe`: names of the panel's columns, or arrays of labels.
        weights: Those of the regression. The rows are not multiplied by them, and a row of weight zero is masked.
    """
    if not isinstance(panel, Panel):
        raise InputError(f"within takes a Panel, not {type(panel).__name__}. Build one with Panel.from_arrays(y, x).")

    def net_of_effects(panel: Panel) -> Panel:
        further = groupings_of(panel, absorb, "absorb")
        if time_effects:
            further += (by_period(panel.T),)
        weight = weights_of(panel, weights)
        observed = panel.observed
        if weight is not None:
            observed = filters.full_mask(observed, panel.outcome.shape) & (weight != 0)
        instruments = [] if panel.outside is None else [panel.outside]
        values = jnp.concatenate([panel.outcome[None], panel.regressors, *instruments])
        net = _removed(values, observed, trend, further, weight)
        return replace(
            panel,
            outcome=net[0],
            regressors=net[1 : 1 + panel.k],
            outside=net[1 + panel.k :] if instruments else None,
            observed=observed,
            unit_regressors=None,
            invariant_names=(),
            history=None,
        )

    with full_precision():
        return call_on_data(net_of_effects, panel)


def _removed(
    values: Array, observed: Array | None, trend: bool, further: tuple[Grouping, ...], weight: Array | None
) -> Array:
    """Return the residuals of (k, T, n) values."""
    is_orthogonal = observed is None and all(grouping.is_by_period for grouping in further)
    if weight is None and (is_orthogonal or not further):
        net = filters.within(values, observed, trend)
        if further:
            net -= filters.period_means(net, None)[..., None]
        return _zero_if_absorbed(net, total(filters.raw_floor(values)))

    row_weight = jnp.where(filters.full_mask(observed, values.shape[1:]), 1.0 if weight is None else weight, 0)
    absorbed = FixedEffects(row_weight, 1 + trend, further).remove(values)
    is_sound = absorbed.converged & (row_weight >= 0).all()
    return jnp.where(is_sound, _zero_if_absorbed(absorbed.values, absorbed.floor, row_weight), jnp.nan)


def _zero_if_absorbed(net: Array, floor: Array, weight: Array | float = 1.0) -> Array:
    """What rounding leaves of such a column would pass for variation. A NaN stays."""
    is_absorbed = (weight * net**2).sum((1, 2)) <= floor
    return jnp.where(is_absorbed[:, None, None], 0, net)
