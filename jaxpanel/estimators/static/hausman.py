"""The Hausman test of fixed against random effects."""

import jax.numpy as jnp

from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic, degrees_of_freedom
from jaxpanel.core.linalg import invert_general, quadratic
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Test
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.estimators.static.levels import re
from jaxpanel.inference.p_values import chi2_p_value

SAME_VARIANCE = (
    "FE and RE have the same variance in some direction, as with period dummies or a common trend among the "
    "terms. Use time_effects in their place."
)


@estimator(layout="rows", invariant="separates")
def hausman(panel: Panel, *, time_effects: bool = False) -> Test:
    """Hausman test of fixed against random effects. A rejection says that RE is biased.

    |d' inv(V_fe - V_re) d| over the slopes that both estimate, each with its classical variance. The
    stat `negative` is 1 when the quadratic form was below zero, as it can be in finite samples.
    """
    require_varying(panel, "hausman", 2)
    fixed, random = (f(panel, time_effects=time_effects, vcov="classical") for f in (fe, re))
    common = slice(1, 1 + panel.k)
    weight = invert_general((fixed.cov - random.cov[common, common]) / jnp.outer(fixed.se, fixed.se))
    form = quadratic((fixed.coef - random.coef[common]) / fixed.se, weight.matrix)
    faults = {message: fixed.faults.get(message, False) | flag for message, flag in random.faults.items()}
    faults[SAME_VARIANCE] = weight.singular
    stats = {"df": degrees_of_freedom(panel.k), "negative": Diagnostic("Negative before taking its size", form < 0)}
    return Test(
        jnp.abs(form),
        chi2_p_value(jnp.abs(form), panel.k),
        label="Hausman test of FE against RE",
        stats=stats,
        faults=faults,
    )
