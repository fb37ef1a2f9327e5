"""The Wald test of linear or nonlinear restrictions on any estimate."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpanel.core.linalg import invert, quadratic
from jaxpanel.core.restrictions import read_restrictions
from jaxpanel.core.results import Estimate, Test, chi2_p_value, no_fault
from jaxpanel.errors import InputError
from jaxpanel.gmm.parameters import Parameters

NO_VARIANCE = "The restrictions have a singular covariance: one follows from the others, or there are too few units."


def wald(estimate: Estimate, restrictions: Any) -> Test:
    """Test restrictions: text such as "a + b = 1, c = 0", a pair (R, r), or a function of the coefficients.

    A function gets them by name or position and returns values that are zero under the null.
    """
    if estimate.cov is None:
        raise InputError("A Wald test needs a covariance, and this estimate has none. Bootstrap it first.")
    coef = jnp.asarray(estimate.coef, float)
    names = tuple(estimate.names or (f"b{j + 1}" for j in range(len(coef))))
    if callable(restrictions):
        named = Parameters(coef, names, True, None)

        def departures(theta: jax.Array) -> jax.Array:
            return jnp.ravel(jnp.asarray(restrictions(named.present(theta))))

        gap, slopes = departures(coef), jax.jacfwd(departures)(coef)
    else:
        matrix, target, _ = read_restrictions(restrictions, names)
        slopes = jnp.asarray(matrix, coef.dtype)
        gap = slopes @ coef - jnp.asarray(target, coef.dtype)
    weight = invert(slopes @ jnp.asarray(estimate.cov) @ slopes.T)
    statistic, faults = quadratic(gap, weight.matrix), {NO_VARIANCE: weight.singular}
    ok = no_fault(faults) & estimate.ok
    return Test(statistic, chi2_p_value(statistic, len(gap)), stats={"df": len(gap)}, ok=ok, faults=faults)
