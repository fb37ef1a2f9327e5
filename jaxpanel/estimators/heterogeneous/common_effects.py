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

_WHY_SO_MANY_PERIODS = " (for each unit's intercept, slopes, and loadings on the period means of y and x)"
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
    require_varying(panel, "cce-mg", 2 * panel.k + 2, _WHY_SO_MANY_PERIODS)
    net, averages = _net_of_averages(panel, means)
    data = long_enough(net, min_rows)
    result = average_slopes(panel, data, weights=weights)
    result = replace(result, cautions={**result.cautions, **_cautions(panel, means)})
    if not intercept:
        return result
    slopes = unit_fits(data).slopes
    intercepts, loadings = _intercepts_and_loadings(panel, slopes, averages)
    names = ("const", *panel.names, "y.bar", *(f"{name}.bar" for name in panel.names))
    return with_unit_terms(result, jnp.concatenate([intercepts[None], slopes, loadings]), names)


@estimator(link="identity", layout="periods")
def cce_pooled(panel: Panel, *, means: Means = "adjusted", min_rows: int | None = None) -> Estimate:
    """Pooled least squares on data net of each unit's regression on the period means of y and x.

    The variance is Pesaran's (69), from the spread of the unit slopes: n/(n - 1) times the sandwich with
    scores Psi_i (b_i - b_mg). It holds whether or not the slopes differ. The options are as in `cce_mg`.
    """
    require_varying(panel, "cce-pooled")
    require_varying(panel, "cce-pooled", 2 * panel.k + 2, _WHY_SO_MANY_PERIODS)
    net, _ = _net_of_averages(panel, means)
    data = long_enough(net, min_rows)
    pooled = within_regression(data)

    fits = unit_fits(data)
    n = fits.n
    average = mean_group(fits.slopes, fits.mover)
    psi, xy = moments(data)
    # Psi_i (b_i - b_mg), in a form that a unit without slopes has too.
    scores = xy - apply(psi, average.coef)
    cov = sandwich(pooled.bread.matrix, gram(scores)) * n / (n - 1)
    influence = apply(pooled.bread.matrix, scores).T * jnp.sqrt(n / (n - 1))

    has_spare_row = jnp.broadcast_to(data.rows > data.removed, (panel.n,))
    return Estimate(
        pooled.coef,
        cov,
        names=panel.names,
        stats={"stayers": stayers(data)},
        faults={COLLINEAR: pooled.bread.singular, NO_MOVERS: n < 2},
        cautions=short_units_caution(average.influence, data.rows, panel.k + data.removed) | _cautions(panel, means),
        residuals=(data.y - combine(pooled.coef, data.x)).T,
        used=rows_of(data, has_spare_row).T,
        df=n - 1,
        influence=influence,
    )


@shared
def _net_of_averages(panel: Panel, means: Means) -> tuple[Centred, Array]:
    """Return y and x net of each unit's regression on a constant and their period means; and those, (1 + k, T, n)."""
    check_choice("means", means, get_args(Means))
    data = centre(panel, False)
    raw = jnp.concatenate([panel.outcome[None], panel.regressors])
    centred = jnp.concatenate([data.y[None], data.x])
    if means == "raw" or panel.observed is None:
        by_period = period_means(raw, panel.observed)
    else:
        period_effects = period_sweep(data).effects(centred)
        unit_effects = unit_means(raw - period_effects[..., None], panel.observed)
        mean_level = total(unit_effects) / count(data.rows > 0)
        by_period = period_effects + mean_level[:, None]
    averages = masked(jnp.broadcast_to(by_period[..., None], raw.shape), panel.observed)
    net = partial_out(centred, within(averages, panel.observed), raw_floor(averages))
    return data._replace(y=net[0], x=net[1:], floor=raw_floor(panel.regressors), removed=panel.k + 2), averages


def _intercepts_and_loadings(panel: Panel, slopes: Array, averages: Array) -> tuple[Array, Array]:
    """Regress each unit's y - X b_i on the period means. Return the intercepts, (n,), and loadings, (1 + k, n)."""
    unexplained = panel.outcome - combine(slopes, panel.regressors)
    centred = within(averages, panel.observed)
    inverse = invert(unit_cross(centred, centred), raw_floor(averages)).matrix
    loadings = apply(inverse, sum_periods(centred * within(unexplained, panel.observed)))
    intercepts = unit_means(unexplained - combine(loadings, averages), panel.observed)
    return intercepts, loadings


def _cautions(panel: Panel, means: Means) -> dict[str, bool]:
    return {WHO_IS_PRESENT: means == "raw" and panel.observed is not None}
