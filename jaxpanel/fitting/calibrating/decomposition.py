"""The kernel of `calibrate`: each unit's sums of squares and its own regression. Arrays have units last."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import diagonal, invert
from jaxpanel.core.algebra.sums import apply, combine, sum_periods
from jaxpanel.core.panel import Panel
from jaxpanel.effects.filters import full_mask, net_of_periods
from jaxpanel.estimators.shared.time_effects import residual_effects
from jaxpanel.estimators.shared.unit_slopes import centre, loadings, moments, unit_fits
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.fitting.calibrating.design import is_outcome_lag
from jaxpanel.fitting.calibrating.variation import OwnFits
from jaxpanel.runtime.backends.kernel import kernel_for


class Decomposition(NamedTuple):
    """What each unit's data say of its slopes and errors. JAX arrays inside the kernel, and NumPy's after it.

    Attributes:
        regressor_squares: (k, n), each regressor's sum of squares about the unit's mean.
        rows: (n,), the number of periods in which the unit is observed.
        explained: (n,), the part of the fixed-effects residuals' sum of squares that the unit's own slopes explain.
        unexplained: (n,), the rest of that sum.
        movers: (n,), whether the regressors vary enough to give the unit slopes of its own.
        own_fits: Each unit's regression on the terms whose slopes vary.
    """

    regressor_squares: Any
    rows: Any
    explained: Any
    unexplained: Any
    movers: Any
    own_fits: OwnFits


def decompose(panel: Panel, slopes: np.ndarray, time_effects: bool) -> Decomposition:
    """Run the kernel in float64 on a panel and its mean slopes, (k,), and return NumPy arrays."""
    function = partial(_decompose, time_effects=time_effects)
    with jax.enable_x64(True):
        kernel = kernel_for(("decompose", time_effects), function, panel, slopes)
        decomposition = kernel(panel, slopes)
    return jax.tree.map(np.asarray, decomposition)


def _decompose(panel: Panel, slopes: Array, time_effects: bool) -> Decomposition:
    data = centre(panel, False)
    common_fit = fe(panel, time_effects=time_effects)
    period_effects = jnp.zeros(panel.T) if common_fit.time_effects is None else common_fit.time_effects.coef
    residuals = net_of_periods(data.y, period_effects, panel.observed) - combine(common_fit.coef, data.x)
    fits = unit_fits(data)
    scores = sum_periods(data.x * residuals)
    explained = (scores * apply(fits.inverse, scores)).sum(0)
    return Decomposition(
        regressor_squares=diagonal(moments(data)[0]),
        rows=jnp.broadcast_to(data.rows, (panel.n,)),
        explained=explained,
        unexplained=sum_periods(residuals**2) - explained,
        movers=fits.mover,
        own_fits=_own_fits(panel, slopes, time_effects),
    )


def _own_fits(panel: Panel, slopes: Array, time_effects: bool) -> OwnFits:
    """Regress, unit by unit, what the mean slopes leave. Lags of the outcome keep their common coefficient."""
    varies = ~is_outcome_lag(panel)
    data = centre(panel, False)
    data = data._replace(y=data.y - combine(slopes, data.x), x=jnp.where(varies[:, None, None], data.x, 0))
    is_identified = invert(moments(data)[0], data.floor).pivots > 0
    if time_effects:
        effects = residual_effects(data, False)
        gaps = effects.slopes
        residuals = effects.residuals
        effect_count = effects.inverse.rank
    else:
        gaps = unit_fits(data).slopes
        residuals = data.y - combine(gaps, data.x)
        effect_count = jnp.zeros((), int)
    fields: dict[str, Any] = {
        "present": full_mask(data.observed, data.y.shape),
        "x": data.x[varies],
        "maps": loadings(data)[varies],
        "residuals": residuals,
        "spare": jnp.maximum(data.rows - 1 - is_identified.sum(0), 0),
        "gaps": gaps[varies],
        "movers": is_identified[varies].all(0) & (data.rows > varies.sum()),
        "periods": effect_count,
    }
    # Its fields are typed as the NumPy arrays that they become after the kernel.
    return OwnFits(**fields)
