"""Pesaran and Yang's Hausman tests of slopes that are correlated with the regressors."""

from collections.abc import Sequence

import numpy as np

from jaxpanel.core.declaration import estimator
from jaxpanel.core.filters import masked
from jaxpanel.core.linalg import diagonal, invert, noise_floor, quadratic
from jaxpanel.core.panel import Panel, positions, require_unit_slopes
from jaxpanel.core.regression import COLLINEAR, regress
from jaxpanel.core.results import Test
from jaxpanel.core.sums import apply, gram, total
from jaxpanel.core.xla import materialise
from jaxpanel.estimators.heterogeneous.mean_group import (
    average_slopes,
    check_alpha,
    focal_data,
    mean_loadings,
    shortest_feedback,
    trimming,
)
from jaxpanel.estimators.static.fixed_effects import within_regression_over
from jaxpanel.estimators.time_effects import period_sweep, residual_effects, residuals_given, slopes_given
from jaxpanel.estimators.unit_slopes import centre, unit_fits
from jaxpanel.inference.p_values import chi2_p_value

IDENTICAL = "FE and TMG weight every unit alike on these data, so there is no difference to test."


@estimator(layout="rows", terms="subset")
def hausman_tmg(
    panel: Panel, *, alpha: float | str = 1 / 3, time_effects: bool = False, subset: str | Sequence[str] = ()
) -> Test:
    """Hausman test of FE against TMG. A rejection says that FE is biased by correlated slopes.

    H = D' inv(sum g_i g_i') D on one degree of freedom per slope, where D is the difference of the two
    estimates and g_i unit i's share of it: (6.5), and with time effects (S.1.13) for T = k and (S.1.19)
    for T > k. Both sides leave out the stayers.
    """
    require_unit_slopes(panel, "hausman-tmg")
    check_alpha(alpha)
    full, (data, names) = centre(panel, False), focal_data(panel, subset, time_effects)
    fits, trim = unit_fits(data), trimming(data, alpha)
    trimmed = average_slopes(data, alpha, time_effects, names)
    share = trim.weight / trim.weight_sum

    if time_effects:
        sweep = period_sweep(data, fits.mover)
        pooled = regress(sweep.remove(data.y), sweep.remove(data.x), floor=total(data.floor))
        phi = sweep.effects(data.y) - pooled.coef @ sweep.effects(data.x)
        coef, influence, slopes = pooled.coef, pooled.influence, slopes_given(data, phi)
        theirs = share * (slopes - coef[:, None])
        if panel.k + 1 == panel.T:
            theirs = apply(shortest_feedback(data, trim)[1], theirs)
        else:
            through_phi = mean_loadings(data, trim) @ residual_effects(data, True).inverse.matrix
            theirs -= apply(through_phi, materialise(masked(residuals_given(data, phi, slopes), fits.mover)))
    else:
        pooled = within_regression_over(full, fits.mover)
        coef, influence = pooled.coef, pooled.influence
        if subset:
            focal = np.array(positions(subset, panel.names))
            coef, influence = coef[focal], influence[focal]
        # The focal columns are net of the controls, so Q_i'r_i needs only the focal slopes.
        theirs = share * (fits.slopes - coef[:, None])

    weight = invert(gram(materialise(influence - theirs)), noise_floor(diagonal(trimmed.cov)))
    statistic = quadratic(coef - trimmed.coef, weight.matrix)
    faults = {**trimmed.faults, COLLINEAR: pooled.bread.singular, IDENTICAL: weight.singular}
    return Test(statistic, chi2_p_value(statistic, len(names)), label="Hausman test of FE against TMG", faults=faults)
