"""Pesaran and Yang's Hausman tests of slopes that are correlated with the regressors."""

from collections.abc import Sequence

import numpy as np

from jaxpanel.core.algebra.linalg import diagonal, invert, noise_floor, quadratic
from jaxpanel.core.algebra.regression import COLLINEAR, regress
from jaxpanel.core.algebra.sums import apply, gram, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, positions, require_unit_slopes
from jaxpanel.core.results import Test
from jaxpanel.effects.filters import masked
from jaxpanel.errors import check_choice
from jaxpanel.estimators.heterogeneous.mean_group import (
    VARIANCES,
    MeanGroupVariance,
    TrimmingExponent,
    average_slopes,
    check_alpha,
    effects_of_whole,
    focal_data,
    mean_loadings,
    shortest_feedback,
    trimming,
)
from jaxpanel.estimators.shared.time_effects import period_sweep, residual_effects, residuals_given, slopes_given
from jaxpanel.estimators.shared.unit_slopes import centre, long_enough, unit_fits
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
    check_choice("variance", variance, VARIANCES)
    full = long_enough(centre(panel, False), min_rows)
    (data, names), focal = focal_data(panel, full, subset), np.array(positions(subset or panel.names, panel.names))
    fits, trim = unit_fits(data), trimming(data, alpha)
    effects = time_effects and effects_of_whole(full, data, alpha) if subset else time_effects
    trimmed = average_slopes(data, alpha, effects, names)
    share = trim.weight / trim.weight_sum

    if time_effects:
        sweep = period_sweep(full, fits.mover)
        pooled = regress(sweep.remove(full.y), sweep.remove(full.x), floor=total(full.floor))
    else:
        pooled = within_regression_over(full, fits.mover)
    coef, influence = (pooled.coef[focal], pooled.influence[focal]) if subset else (pooled.coef, pooled.influence)

    shortest = panel.k + 1 == panel.T
    if time_effects and (subset or (shortest and variance == "influence")):
        theirs = trimmed.influence.T
    elif time_effects:
        phi = sweep.effects(data.y) - coef @ sweep.effects(data.x)
        slopes = slopes_given(data, phi)
        theirs = share * (slopes - coef[:, None])
        if shortest:
            theirs = apply(shortest_feedback(data, trim)[1], theirs)
        else:
            through_phi = mean_loadings(data, trim) @ residual_effects(data, True).inverse.matrix
            theirs -= apply(through_phi, masked(residuals_given(data, phi, slopes), fits.mover))
    else:
        # The focal columns are net of the controls, so Q_i'r_i needs only the focal slopes.
        theirs = share * (fits.slopes - coef[:, None])

    cov = gram(influence - theirs)
    weight = invert(cov, noise_floor(diagonal(trimmed.cov)))
    timid = bool(time_effects) and shortest and overstated(cov, influence - trimmed.influence.T)
    statistic = quadratic(coef - trimmed.coef, weight.matrix)
    faults = {**trimmed.faults, COLLINEAR: pooled.bread.singular, IDENTICAL: weight.singular}
    return Test(
        statistic,
        chi2_p_value(statistic, len(names)),
        label="Hausman test of FE against TMG",
        faults=faults,
        cautions={TOO_SELDOM: timid},
    )
