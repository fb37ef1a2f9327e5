"""Wooldridge's test of serial correlation in a panel's errors."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxpanel.core.algebra.regression import regress
from jaxpanel.core.algebra.sums import count
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Test
from jaxpanel.effects.filters import masked
from jaxpanel.estimators.static.differences import fd
from jaxpanel.inference.p_values import f_p_value

NO_RUNS = "Fewer than two units are seen in three consecutive periods. The test needs longer histories."


@estimator(instruments=True)
def wooldridge(panel: Panel, *, time_effects: bool = False, endogenous: str | Sequence[str] = ()) -> Test:
    """Wooldridge's test of serial correlation. A rejection calls for clustered standard errors, and may favour fd.

    Without it, first-differenced residuals have a slope of -1/2 on their own lag. The statistic is F on 1 and
    units - 1 degrees of freedom, clustered by unit, as in Drukker (2003) and Stata's xtserial.
    """
    require_varying(panel, "wooldridge", 3)
    first = fd(panel, intercept=False, time_effects=time_effects, endogenous=endogenous)
    errors, used = first.residuals.T, first.used.T
    pairs = used[1:] & used[:-1]
    fit, units = regress(masked(errors[1:], pairs), masked(errors[:-1], pairs)[None]), count(pairs.any(0))
    statistic = (fit.coef[0] + 0.5) ** 2 / (fit.cov[0, 0] * units / jnp.maximum(units - 1, 1))
    stats = {
        "slope": Diagnostic("Slope of a differenced residual on its lag", fit.coef[0]),
        "df_denominator": Diagnostic("Denominator degrees of freedom", units - 1, count=True),
    }
    faults = {**first.faults, NO_RUNS: units < 2}
    p_value = f_p_value(statistic, 1, units - 1)
    return Test(statistic, p_value, label="Wooldridge's test of serial correlation", stats=stats, faults=faults)
