"""Pesaran and Yang's Hausman tests of slopes that are correlated with the regressors."""

from collections.abc import Sequence
from typing import get_args

import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import diagonal, invert, noise_floor, quadratic
from jaxpanel.core.algebra.regression import COLLINEAR, Regression, regress
from jaxpanel.core.algebra.sums import apply, gram, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, positions, require_unit_slopes
from jaxpanel.core.results import Test
from jaxpanel.effects.filters import masked
from jaxpanel.errors import check_choice
from jaxpanel.estimators.heterogeneous.trimming import (
    TrimmingExponent,
    check_alpha,
    effects_of_whole,
    focal_data,
    trimmed_mean_group,
    trimming_weights,
)
from jaxpanel.estimators.shared.slope_average import MeanGroupVariance, SlopeWeights, feedback, mean_loadings
from jaxpanel.estimators.shared.time_effects import (
    ResidualEffects,
    period_sweep,
    residual_effects,
    residuals_given,
    slopes_given,
)
from jaxpanel.estimators.shared.unit_slopes import Centred, centre, long_enough, unit_fits
from jaxpanel.estimators.shared.within_fit import within_regression_over
from jaxpanel.inference.p_values import chi2_p_value
from jaxpanel.inference.reliability import overstated

IDENTICAL = "FE and TMG weight every unit alike on these data, so there is no difference to test."
TOO_SELDOM = (
    "With time effects, no spare period and a trending regressor, the paper's Hausman test rejects too seldom. "
    "Use variance=influence."
)


@estimator(layout="rows", terms="subset")
def hausman_tmg(
    panel: Panel,
    *,
    alpha: TrimmingExponent = 1 / 3,
    time_effects: bool = False,
    subset: str | Sequence[str] = (),
    min_rows: int | None = None,
    variance: MeanGroupVariance = "influence",
) -> Test:
    """Hausman test of FE against TMG. A rejection says that FE is biased by correlated slopes.

    H = D' inv(sum g_i g_i') D on one degree of freedom per slope, where D is the difference of the two
    estimates and g_i unit i's share of it: (6.5), and with time effects (S.1.13) for T = k and (S.1.19)
    for T > k. Both sides leave out the stayers.

    (S.1.13) leaves out the error in the period means, and is too large if the regressors move with time. So at T = k
    the default `variance` takes g_i from TMG's "influence". "joint" and "published" are the paper's.
    """
    require_unit_slopes(panel, "hausman-tmg")
    check_alpha(alpha)
    check_choice("variance", variance, get_args(MeanGroupVariance))
    whole = long_enough(centre(panel, False), min_rows)
    data, names = focal_data(panel, whole, subset)
    movers = unit_fits(data).mover
    no_spare_period = panel.k + 1 == panel.T

    effects: bool | ResidualEffects = time_effects
    if time_effects and subset:
        effects = effects_of_whole(whole, data, alpha)
    trimmed = trimmed_mean_group(panel, data, names, alpha, effects)
    trimming = trimming_weights(data, alpha)

    fixed = _fixed_effects(whole, movers, time_effects)
    fe_coef = fixed.coef
    fe_influence = fixed.influence
    if subset:
        focal = np.array(positions(subset, panel.names))
        fe_coef = fe_coef[focal]
        fe_influence = fe_influence[focal]

    if not time_effects:
        # The focal columns are net of the controls, so Q_i'r_i needs only the focal slopes.
        tmg_influence = _weighted_gaps(unit_fits(data).slopes, fe_coef, trimming)
    elif subset or (no_spare_period and variance == "influence"):
        tmg_influence = trimmed.influence.T
    else:
        tmg_influence = _influence_with_effects(data, fe_coef, trimming, no_spare_period)

    difference = fe_coef - trimmed.coef
    cov = gram(fe_influence - tmg_influence)
    precision = invert(cov, noise_floor(diagonal(trimmed.cov)))
    statistic = quadratic(difference, precision.matrix)

    too_seldom: bool | Array = False
    if time_effects and no_spare_period:
        too_seldom = overstated(cov, fe_influence - trimmed.influence.T)
    return Test(
        statistic,
        chi2_p_value(statistic, len(names)),
        label="Hausman test of FE against TMG",
        faults={**trimmed.faults, COLLINEAR: fixed.bread.singular, IDENTICAL: precision.singular},
        cautions={TOO_SELDOM: too_seldom},
    )


def _fixed_effects(data: Centred, movers: Array, time_effects: bool) -> Regression:
    """FE, or two-way FE, on the movers."""
    if not time_effects:
        return within_regression_over(data, movers)
    sweep = period_sweep(data, movers)
    return regress(sweep.remove(data.y), sweep.remove(data.x), floor=total(data.floor))


def _weighted_gaps(slopes: Array, fe_coef: Array, trimming: SlopeWeights) -> Array:
    """w_i (b_i - b_fe) / sum w_i, (k, n). In the paper it is Q_i'r_i / sum w_i, for FE's residuals r_i."""
    return trimming.weight / trimming.weight_sum * (slopes - fe_coef[:, None])


def _influence_with_effects(data: Centred, fe_coef: Array, trimming: SlopeWeights, no_spare_period: bool) -> Array:
    """TMG's part of g_i, (k, n), at the estimates of two-way FE: (S.1.13) with no spare period, and else (S.1.19)."""
    movers = unit_fits(data).mover
    sweep = period_sweep(data, movers)
    phi = sweep.effects(data.y) - fe_coef @ sweep.effects(data.x)
    slopes = slopes_given(data, phi)
    gaps = _weighted_gaps(slopes, fe_coef, trimming)
    if no_spare_period:
        return apply(feedback(data, trimming).gain, gaps)
    through_phi = mean_loadings(data, trimming) @ residual_effects(data, True).inverse.matrix
    return gaps - apply(through_phi, masked(residuals_given(data, phi, slopes), movers))
