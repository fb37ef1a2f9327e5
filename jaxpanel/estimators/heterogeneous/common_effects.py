"""Common correlated effects (Pesaran 2006)."""

from dataclasses import replace
from typing import Literal, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import invert
from jaxpanel.core.algebra.regression import COLLINEAR, mean_group, sandwich
from jaxpanel.core.algebra.sums import apply, combine, count, gram, sum_periods, total, unit_cross
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import masked, partial_out, period_means, raw_floor, unit_means, within
from jaxpanel.errors import check_choice
from jaxpanel.estimators.heterogeneous.mean_group import with_unit_terms
from jaxpanel.estimators.shared.slope_average import average_slopes
from jaxpanel.estimators.shared.time_effects import period_sweep
from jaxpanel.estimators.shared.unit_slopes import (
    NO_MOVERS,
    Centred,
    centre,
    long_enough,
    moments,
    rows_of,
    short_units_caution,
    stayers,
    unit_fits,
)
from jaxpanel.estimators.shared.within_fit import within_regression

Means = Literal["adjusted", "raw"]

_WHY = " (for each unit's intercept, slopes, and loadings on the period means of y and x)"
WHO_IS_PRESENT = (
    "On an unbalanced panel the raw period means move with who is present, which biases the slopes if unit effects "
    "are large. Use means=adjusted."
)


@estimator(link="identity", layout="periods", columns="weights")
def cce_mg(
    panel: Panel,
    *,
    intercept: bool = False,
    weights: ColumnSpec | None = None,
    means: Means = "adjusted",
    min_rows: int | None = None,
) -> Estimate:
    """Mean group with the period means of y and x as further regressors, which stand in for common factors.

    `intercept` also reports the average intercept and the average loadings, named y.bar, x.bar, ...
    `weights`, by unit, apply to the average of the slopes, and `min_rows` leaves out the units that have fewer rows.
    The "adjusted" `means` are the period effects of a two-way fit, which do not depend on who is present. The "raw"
    ones, over the units present, are plm's. On a balanced panel they are the same.
    """
    require_varying(panel, "cce-mg")
    require_varying(panel, "cce-mg", 2 * panel.k + 2, _WHY)
    net, averages = _net_of_averages(panel, means)
    data = long_enough(net, min_rows)
    result = average_slopes(panel, data, weights=weights)
    result = replace(result, cautions={**result.cautions, **_cautions(panel, means)})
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


@estimator(link="identity", layout="periods")
def cce_pooled(panel: Panel, *, means: Means = "adjusted", min_rows: int | None = None) -> Estimate:
    """Pooled least squares on data net of each unit's regression on the period means of y and x.

    The variance is Pesaran's (69), from the spread of the unit slopes: n/(n - 1) times the sandwich with
    scores Psi_i (b_i - b_mg). It holds whether or not the slopes differ. The options are as in `cce_mg`.
    """
    require_varying(panel, "cce-pooled")
    require_varying(panel, "cce-pooled", 2 * panel.k + 2, _WHY)
    data = long_enough(_net_of_averages(panel, means)[0], min_rows)
    fits, fit = unit_fits(data), within_regression(data)
    psi, xy = moments(data)
    average = mean_group(fits.slopes, fits.mover)
    scores = xy - apply(psi, average.coef)
    cov = sandwich(fit.bread.matrix, gram(scores)) * fits.n / (fits.n - 1)
    faults = {COLLINEAR: fit.bread.singular, NO_MOVERS: fits.n < 2}
    used = rows_of(data, jnp.broadcast_to(data.rows > data.removed, (panel.n,)))
    return Estimate(
        fit.coef,
        cov,
        names=panel.names,
        stats={"stayers": stayers(data)},
        faults=faults,
        cautions=short_units_caution(average.influence, data.rows, panel.k + data.removed) | _cautions(panel, means),
        residuals=(data.y - combine(fit.coef, data.x)).T,
        used=used.T,
        df=fits.n - 1,
        influence=apply(fit.bread.matrix, scores).T * jnp.sqrt(fits.n / (fits.n - 1)),
    )


@shared
def _net_of_averages(panel: Panel, means: str) -> tuple[Centred, Array]:
    check_choice("means", means, get_args(Means))
    data = centre(panel, False)
    variables = jnp.concatenate([panel.outcome[None], panel.regressors])
    stacked = jnp.concatenate([data.y[None], data.x])
    if means == "raw" or panel.observed is None:
        by_period = period_means(variables, panel.observed)
    else:
        effects = period_sweep(data).effects(stacked)
        levels = unit_means(variables - effects[..., None], panel.observed)
        by_period = effects + (total(levels) / count(data.rows > 0))[:, None]
    averages = masked(jnp.broadcast_to(by_period[..., None], variables.shape), panel.observed)
    net = partial_out(stacked, within(averages, panel.observed), raw_floor(averages))
    return data._replace(y=net[0], x=net[1:], floor=raw_floor(panel.regressors), removed=panel.k + 2), averages


def _cautions(panel: Panel, means: str) -> dict[str, bool]:
    return {WHO_IS_PRESENT: means == "raw" and panel.observed is not None}
