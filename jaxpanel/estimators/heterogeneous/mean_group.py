"""The mean group estimator (Pesaran and Smith 1995)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.regression import mean_group
from jaxpanel.core.algebra.sums import combine
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_unit_slopes
from jaxpanel.core.results import Estimate
from jaxpanel.effects.filters import unit_means
from jaxpanel.errors import check_choice
from jaxpanel.estimators.shared.slope_average import MeanGroupVariance, average_slopes
from jaxpanel.estimators.shared.unit_slopes import (
    centre,
    long_enough,
    unit_fits,
)


@estimator(link="identity", layout="rows", columns="weights")
def mg(
    panel: Panel,
    *,
    time_effects: bool = False,
    intercept: bool = False,
    weights: ColumnSpec | None = None,
    min_rows: int | None = None,
    variance: MeanGroupVariance = "influence",
) -> Estimate:
    """Mean group: the plain average of the units' own least-squares slopes.

    Pesaran and Yang's (2.5) and (2.6). The covariance comes from the spread of the unit slopes. Units
    whose regressors do not vary are left out and counted as `stayers`. `intercept` also reports the
    average unit intercept, as `const`, in a model without time effects. `weights` are by unit.
    `min_rows` leaves out the units that have fewer rows. `variance` is as in `tmg`, and matters only with time effects.
    """
    require_unit_slopes(panel, "mg")
    check_choice("variance", variance, get_args(MeanGroupVariance))
    data = long_enough(centre(panel, False), min_rows)
    result = average_slopes(panel, data, time_effects=time_effects, weights=weights, variance=variance)
    if time_effects or not intercept:
        return result
    slopes = unit_fits(data).slopes
    intercepts = unit_means(panel.outcome - combine(slopes, panel.regressors), panel.observed)
    return with_unit_terms(result, jnp.concatenate([intercepts[None], slopes]), ("const", *panel.names))


def with_unit_terms(result: Estimate, unit_coef: Array, names: Sequence[str]) -> Estimate:
    """Return the same mean-group fit, but averaging `unit_coef`, (terms, n), which has more than the slopes."""
    assert result.units is not None
    average = mean_group(unit_coef, result.units.used, weights=result.units.weight)
    units = result.units._replace(coef=unit_coef.T)
    return replace(result, coef=average.coef, cov=average.cov, names=names, units=units, influence=average.influence.T)
