"""IV and GMM on forward-filtered data, with instruments in levels (L) or filtered backward (B).

Hayakawa, Qi and Breitung (2019). The regressors may depend on past errors, as a lagged outcome does.
`trend` removes a linear trend per unit as well as its effect, and `time_effects` each variable's period effects.
Variances are clustered by unit.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import invert
from jaxpanel.core.algebra.regression import COLLINEAR, ONE_UNIT, Regression, regress
from jaxpanel.core.algebra.sums import combine, count, divide, period_cross, sum_axis, sum_periods, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import Filtered, forward_backward, masked, shift
from jaxpanel.errors import InputError, check_count
from jaxpanel.estimators.shared.swept_panel import with_time_effects
from jaxpanel.estimators.shared.unit_slopes import Centred, centre, rows_of
from jaxpanel.estimators.shared.within_fit import within_regression
from jaxpanel.inference.reliability import LEAST_F, weak_exact

WEAK = "The instruments are weak, or many for what they explain, so estimates and tests may be unreliable."
NOT_IDENTIFIED = f"{COLLINEAR} In place of period dummies, use time_effects."


@estimator(link="identity")
def iv_l(panel: Panel, *, trend: bool = False, time_effects: bool = False) -> Estimate:
    """IV on forward orthogonal deviations, each regressor instrumented by its own level."""
    return _double_filter(panel, "iv-l", trend, time_effects, backward=False, lags=None)


@estimator(link="identity")
def iv_b(panel: Panel, *, trend: bool = False, time_effects: bool = False) -> Estimate:
    """Double-filter IV: forward deviations, instrumented by backward ones. It ignores the size of unit effects."""
    return _double_filter(panel, "iv-b", trend, time_effects, backward=True, lags=None)


@estimator(link="identity")
def gmm_l(panel: Panel, *, lags: int = 1, trend: bool = False, time_effects: bool = False) -> Estimate:
    """One-step GMM on forward deviations, with the last `lags` levels as each period's instruments."""
    return _double_filter(panel, "gmm-l", trend, time_effects, backward=False, lags=lags)


@estimator(link="identity")
def gmm_b(panel: Panel, *, lags: int = 1, trend: bool = False, time_effects: bool = False) -> Estimate:
    """Double-filter GMM: as gmm-l, with the last `lags` backward deviations as instruments, (S.1) and (S.2)."""
    return _double_filter(panel, "gmm-b", trend, time_effects, backward=True, lags=lags)


@shared
def _deviations(data: Centred) -> tuple[Filtered, Filtered]:
    """Forward and backward deviations of (y, x), stacked as (1 + k, T, n)."""
    return forward_backward(jnp.concatenate([data.y[None], data.x]), data.observed, data.trend)


def _double_filter(
    panel: Panel, name: str, trend: bool, time_effects: bool, backward: bool, lags: int | None
) -> Estimate:
    require_varying(panel, name, (1 + backward) * (1 + trend) + 1)
    if time_effects:
        return with_time_effects(lambda net: _double_filter(net, name, trend, False, backward, lags), panel, trend)
    data = centre(panel, trend)
    forward, past = _deviations(data)
    y = forward.values[0]
    x = forward.values[1:]
    if backward:
        z = past.values[1:]
        equations = forward.present & past.present
    else:
        z = panel.regressors
        equations = forward.present
    units = jnp.broadcast_to(equations.any(0), (panel.n,))
    faults = {ONE_UNIT: count(units) < 2}
    if lags is not None:
        check_count("lags", lags)
        lags = min(lags, panel.T - (1 + backward) * (1 + trend))
        crowded = (
            f"{name} has {lags * panel.k} instruments per period, and needs more units than that, or its first "
            "stage fits perfectly. Use fewer lags."
        )
        if panel.n <= lags * panel.k:
            raise InputError(crowded)
        faults[crowded] = count(units) <= lags * panel.k
        z = _first_stages(x, z, equations, lags)
    fit = regress(y, x, z, symmetric=lags is not None)
    absorbed = (total(x**2).sum(-1) <= total(data.floor)).any()
    result = dynamic_estimate(panel, data, fit, units, faults | {NOT_IDENTIFIED: fit.bread.singular | absorbed})
    weak = _weak(fit, x, z, equations, units, lags)
    if backward and lags is None:
        advice = "Longer histories help."
    else:
        advice = "Compare with iv-b, which has few, and is not weakened by large unit effects."
    return replace(result, cautions={f"{WEAK} {advice}": weak})


def _weak(fit: Regression, x: Array, z: Array, equations: Array, units: Array, lags: int | None) -> Array:
    """Whether a first-stage F, given the other regressors, is low."""
    bread = fit.bread.matrix
    if lags is None:
        return weak_exact(sum_periods(jnp.tensordot(bread, z, 1) * x), units)
    # By chance alone, each of a period's instruments explains as much as one of its rows holds.
    rows = count(jnp.broadcast_to(equations, x.shape[1:]))
    by_chance = lags * len(x) * divide(total(masked(jnp.tensordot(bread, x, 1), equations) ** 2), rows).sum(-1)
    return (by_chance * LEAST_F > jnp.diagonal(bread)).any()


def _first_stages(x: Array, z: Array, equations: Array, lags: int) -> Array:
    """Period by period, the fit of x across units on z and its lags; a lag that is missing counts as zero."""
    instruments = masked(jnp.concatenate([shift(z, lag) for lag in range(lags)]), equations)
    inverse = invert(period_cross(instruments, instruments)).matrix
    slopes = sum_axis(inverse[:, :, None] * period_cross(instruments, x)[None], 1)
    return sum_axis(slopes[..., None] * instruments[:, None], 0)


def dynamic_estimate(
    panel: Panel, data: Centred, fit: Regression, units: Array, faults: dict[str, Array], cov: Array | None = None
) -> Estimate:
    """Report a fit with common slopes. Its residuals are net of the unit effects."""
    return Estimate(
        fit.coef,
        fit.cov if cov is None else cov,
        names=panel.names,
        faults=faults,
        collinear=within_regression(data).bread.pivots <= 0,
        residuals=(data.y - combine(fit.coef, data.x)).T,
        used=rows_of(data, units).T,
        influence=fit.influence[: panel.k].T,
        df=count(units) - 1,
    )
