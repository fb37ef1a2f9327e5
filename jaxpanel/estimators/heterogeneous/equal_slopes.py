"""Pesaran and Yamagata's (2008) test that all units have the same slopes."""

import jax.numpy as jnp

from jaxpanel.core.algebra.regression import COLLINEAR, regress_moments
from jaxpanel.core.algebra.sums import apply, combine, count, divide, sum_axis, sum_periods, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Test
from jaxpanel.effects.filters import masked
from jaxpanel.estimators.shared.time_effects import UNIDENTIFIED, residual_effects, residuals_given
from jaxpanel.estimators.shared.unit_slopes import NO_MOVERS, centre, moments, unit_fits
from jaxpanel.estimators.shared.within_fit import within_regression_over
from jaxpanel.inference.p_values import normal_p_value


@estimator(layout="rows")
def pesaran_yamagata(panel: Panel, *, time_effects: bool = False) -> Test:
    """Pesaran and Yamagata's test of equal slopes. A rejection favours mg or tmg over fe.

    The adjusted delta: the sum over units of (d_i - k) / v_i over the root of their number, where
    d_i = (b_i - b)' X_i'X_i (b_i - b) / s_i^2 and v_i^2 = 2k (T_i - k - 1) / (T_i + 1). s_i^2 comes from FE's
    residuals, and b is FE weighted by 1 / s_i^2. It is standard normal for errors without serial correlation, whose
    variance may differ between units but not within one. The test is two-sided. Units need k + 2 rows.
    """
    require_varying(panel, "pesaran-yamagata")
    require_varying(panel, "pesaran-yamagata", panel.k + 2, " (so that each unit's own regression leaves a residual)")
    k = panel.k
    data = centre(panel, False)
    effect_faults = {}
    if time_effects:
        effects = residual_effects(data, True)
        data = data._replace(y=residuals_given(data, effects.phi, jnp.zeros(k)))
        effect_faults[UNIDENTIFIED] = effects.inverse.singular
    fits = unit_fits(data)
    psi, xy = moments(data)
    tested = fits.mover & (data.rows > k + 1)
    n = count(tested)

    # 1 / s_i^2, and the pooled slopes under those weights.
    fixed = within_regression_over(data, tested)
    residual_squares = sum_periods((data.y - combine(fixed.coef, data.x)) ** 2)
    precision = masked(divide(data.rows - 1, residual_squares), tested)
    weighted_coef = regress_moments(precision * psi, precision * xy).coef

    gaps = fits.slopes - weighted_coef[:, None]
    d = precision * sum_axis(gaps * apply(psi, gaps), 0)
    v = jnp.sqrt(jnp.where(tested, 2 * k * (data.rows - k - 1) / (data.rows + 1), 1))
    adjusted_delta = total(masked((d - k) / v, tested)) / jnp.sqrt(n)
    delta = total(masked(d - k, tested)) / jnp.sqrt(2 * k * n)
    return Test(
        adjusted_delta,
        normal_p_value(adjusted_delta),
        label="Pesaran and Yamagata's test of equal slopes",
        stats={
            "delta": Diagnostic("Delta, not adjusted", delta),
            "units_tested": Diagnostic("Units with slopes and a residual", n, count=True),
        },
        faults={NO_MOVERS: n < 2, COLLINEAR: fixed.bread.singular, **effect_faults},
    )
