"""Time effects for any estimator with common slopes: it runs on a panel from which they have been taken out."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.regression import regress
from jaxpanel.core.algebra.sums import apply, combine, gram
from jaxpanel.core.panel import Panel, positions
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import common_level, masked, within
from jaxpanel.estimators.shared.time_effects import PeriodSweep, period_sweep
from jaxpanel.estimators.shared.unit_slopes import Centred, centre


def with_time_effects(
    estimate: Callable[[Panel], Estimate], panel: Panel, trend: bool = False, has_constant: bool = False
) -> Estimate:
    """Run `estimate` on every variable less its period effects in a two-way fit, with unit trends if `trend`.

    The units keep their own levels. The common level goes too, unless the estimator `has_constant` to report it.
    """
    data = centre(panel, trend)
    net, sweep, two_way = _swept(panel, trend, has_constant)

    def shifted(phi: Array) -> tuple[Array, Estimate]:
        result = estimate(replace(net, outcome=masked(net.outcome + phi[:, None], net.observed)))
        return result.coef, result

    if panel.observed is None:
        # Every period's mean is zero, so an error in the effects moves no coefficient.
        response = None
        result = estimate(net)
    else:
        response, result = jax.jacrev(shifted, has_aux=True)(jnp.zeros(panel.T))

    # The estimator may report more than the slopes of x.
    slope_positions = np.array(positions(panel.names, result.names or panel.names))
    slopes = result.coef[slope_positions]
    errors = two_way.y - combine(slopes, two_way.x)
    if response is not None:
        result = _with_error_in_effects(result, apply(response @ sweep.inverse.matrix, errors))
    if trend:
        return result

    if result.influence is None:
        influence = regress(two_way.y, two_way.x).influence
    else:
        influence = result.influence.T[slope_positions]
    return replace(result, time_effects=sweep.estimate(data, slopes, influence, errors))


def _with_error_in_effects(result: Estimate, shifts: Array) -> Estimate:
    """Widen the covariance by `shifts`, (k, n): each unit's share of what the error in the effects does to `result`."""
    if result.influence is None:
        return replace(result, cov=result.cov + gram(shifts))
    influence = result.influence.T - shifts
    return replace(result, cov=gram(influence), influence=influence.T)


@shared
def _swept(panel: Panel, trend: bool, has_constant: bool) -> tuple[Panel, PeriodSweep, Centred]:
    """The panel less its period effects; the sweep that found them; and the data net of unit effects too."""
    observed = panel.observed
    data = centre(panel, trend)
    sweep = period_sweep(data)
    two_way = sweep.two_way(data)

    def net(values: Array, centred: Array) -> Array:
        values = values - sweep.effects(centred)[..., None]
        if not has_constant:
            values = values - common_level(values, observed, trend)[..., None]
        return masked(values, observed)

    moves = (two_way.x != 0).any((1, 2))
    swept = replace(
        panel,
        outcome=net(panel.outcome, data.y),
        regressors=jnp.where(moves[:, None, None], net(panel.regressors, data.x), 0),
        outside=None if panel.outside is None else net(panel.outside, within(panel.outside, observed, trend)),
    )
    return swept, sweep, two_way
