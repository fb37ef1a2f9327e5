"""Common correlated effects (Pesaran 2006)."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.declaration import estimator
from jaxpanel.core.filters import masked, partial_out, period_means, raw_floor, unit_means, within
from jaxpanel.core.linalg import invert
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.regression import COLLINEAR, mean_group, sandwich
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import apply, combine, gram, sum_periods, unit_cross
from jaxpanel.estimators.heterogeneous.mean_group import average_slopes, with_unit_terms
from jaxpanel.estimators.static.fixed_effects import within_regression
from jaxpanel.estimators.unit_slopes import NO_MOVERS, Centred, centre, moments, rows_of, stayers, unit_fits
from jaxpanel.estimators.weighting import unit_weights

_WHY = " (for each unit's intercept, slopes, and loadings on the period means of y and x)"


@estimator(layout="periods", columns="weights")
def cce_mg(panel: Panel, *, intercept: bool = False, weights: Any = None) -> Estimate:
    """Mean group with the period means of y and x as further regressors, which stand in for common factors.

    `intercept` also reports the average intercept and the average loadings, named y.bar, x.bar, ...
    `weights`, by unit, apply to the average of the slopes.
    """
    require_varying(panel, "cce-mg")
    require_varying(panel, "cce-mg", 2 * panel.k + 2, _WHY)
    data, averages = _net_of_averages(panel)
    result = average_slopes(data, None, False, panel.names, partial(unit_weights, panel, weights))
    if not intercept:
        return result
    slopes = unit_fits(data).slopes
    rest = panel.outcome - combine(slopes, panel.regressors)
    centred = within(averages, panel.observed)
    inverse = invert(unit_cross(centred, centred), raw_floor(averages)).matrix
    loadings = apply(inverse, sum_periods(centred * within(rest, panel.observed)))
    level = unit_means(rest - combine(loadings, averages), panel.observed)
    names = ("const", *panel.names, "y.bar", *(f"{name}.bar" for name in panel.names))
    return with_unit_terms(result, jnp.concatenate([level[None], slopes, loadings]), names)


@estimator(layout="periods")
def cce_pooled(panel: Panel) -> Estimate:
    """Pooled least squares on data net of each unit's regression on the period means of y and x.

    The variance is Pesaran's (69), from the spread of the unit slopes: n/(n - 1) times the sandwich with
    scores Psi_i (b_i - b_mg). It holds whether or not the slopes differ.
    """
    require_varying(panel, "cce-pooled")
    require_varying(panel, "cce-pooled", 2 * panel.k + 2, _WHY)
    data, _ = _net_of_averages(panel)
    fits, fit = unit_fits(data), within_regression(data)
    psi, xy = moments(data)
    scores = xy - apply(psi, mean_group(fits.slopes, fits.mover)[0])
    cov = sandwich(fit.bread.matrix, gram(scores)) * fits.n / (fits.n - 1)
    faults = {COLLINEAR: fit.bread.singular, NO_MOVERS: fits.n < 2}
    used = rows_of(data, jnp.broadcast_to(data.rows > data.removed, (panel.n,)))
    return Estimate(
        fit.coef,
        cov,
        names=panel.names,
        stats={"stayers": stayers(data)},
        faults=faults,
        residuals=(data.y - combine(fit.coef, data.x)).T,
        used=used.T,
        influence=apply(fit.bread.matrix, scores).T * jnp.sqrt(fits.n / (fits.n - 1)),
    )


@shared
def _net_of_averages(panel: Panel) -> tuple[Centred, Array]:
    variables = jnp.concatenate([panel.outcome[None], panel.regressors])
    averages = masked(
        jnp.broadcast_to(period_means(variables, panel.observed)[..., None], variables.shape), panel.observed
    )
    data = centre(panel, False)
    stacked = jnp.concatenate([data.y[None], data.x])
    net = partial_out(stacked, within(averages, panel.observed), raw_floor(averages))
    return data._replace(y=net[0], x=net[1:], floor=raw_floor(panel.regressors), removed=panel.k + 2), averages
