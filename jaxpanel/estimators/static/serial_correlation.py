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
    differenced = fd(panel, intercept=False, time_effects=time_effects, endogenous=endogenous)
    residuals = differenced.residuals.T
    used = differenced.used.T
    has_lag = used[1:] & used[:-1]
    n_units = count(has_lag.any(0))

    on_lag = regress(masked(residuals[1:], has_lag), masked(residuals[:-1], has_lag)[None])
    slope = on_lag.coef[0]
    variance = on_lag.cov[0, 0] * n_units / jnp.maximum(n_units - 1, 1)
    statistic = (slope + 0.5) ** 2 / variance
    return Test(
        statistic,
        f_p_value(statistic, 1, n_units - 1),
        label="Wooldridge's test of serial correlation",
        stats={
            "slope": Diagnostic("Slope of a differenced residual on its lag", slope),
            "df_denominator": Diagnostic("Denominator degrees of freedom", n_units - 1, count=True),
        },
        faults={**differenced.faults, NO_RUNS: n_units < 2},
    )
