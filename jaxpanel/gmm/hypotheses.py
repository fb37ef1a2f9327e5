"""The Wald test of linear or nonlinear restrictions on any estimate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpanel.core.algebra.linalg import invert, quadratic
from jaxpanel.core.algebra.xla import in_full_precision
from jaxpanel.core.array_types import Numbers
from jaxpanel.core.diagnostics import degrees_of_freedom
from jaxpanel.core.precision import in_float64
from jaxpanel.core.results import Estimate, Test
from jaxpanel.errors import InputError
from jaxpanel.gmm.parameters import by_name
from jaxpanel.inference.p_values import chi2_p_value
from jaxpanel.inference.restrictions import RestrictionSpec, read_restrictions

NO_VARIANCE = (
    "The restrictions have a singular covariance: one follows from the others, or there are too few clusters. If the "
    "terms are powers of a variable far from zero, measure it from a nearby origin, as in I(year - 2000)."
)
NO_STANDARD_ERROR = "The restrictions involve a coefficient that has no standard error. Leave it out of them."


@in_float64
@in_full_precision
def wald(estimate: Estimate, restrictions: RestrictionSpec | Callable[[Any], Numbers]) -> Test:
    """Test restrictions: text such as "a + b = 1, c = d = 0" or "C(year)", a pair (R, r), or a function.

    A function gets the coefficients by name or position and returns values that are zero under the null.
    """
    if estimate.cov is None:
        raise InputError("A Wald test needs a covariance, and this estimate has none. Bootstrap it first.")
    coef = jnp.asarray(estimate.coef, float)
    names = tuple(estimate.names or (f"b{j + 1}" for j in range(len(coef))))
    gap, slopes = restriction_slopes(restrictions, coef, names)
    # W = gap' inv(R cov R') gap, for the slopes R.
    # A coefficient without a standard error spoils only the restrictions that involve it.
    cov = jnp.asarray(estimate.cov)
    unknown = ~(jnp.diagonal(cov) >= 0)
    weight = invert(slopes @ jnp.where(unknown[:, None] | unknown, 0, cov) @ slopes.T)
    statistic = quadratic(gap, weight.matrix)
    faults = {NO_STANDARD_ERROR: (unknown & (slopes != 0)).any(), NO_VARIANCE: weight.singular}
    return Test(
        statistic,
        chi2_p_value(statistic, len(gap)),
        label="Wald test",
        stats={"df": degrees_of_freedom(len(gap))},
        ok=estimate.ok,
        faults=faults,
    )


def restriction_slopes(restrictions: Any, coef: Any, names: tuple[str, ...]) -> tuple[jax.Array, jax.Array]:
    """Return how far the coefficients are from m restrictions, (m,), and the derivatives of that, (m, k)."""
    if callable(restrictions):
        return linearised(restrictions, coef, names)
    matrix, target, _ = read_restrictions(restrictions, names)
    slopes = jnp.asarray(matrix, coef.dtype)
    return slopes @ coef - jnp.asarray(target, coef.dtype), slopes


def linearised(function: Callable[[Any], Any], coef: Any, names: tuple[str, ...]) -> tuple[jax.Array, jax.Array]:
    """Return the values, (m,), and derivatives, (m, k), of a function that reads coefficients by name or position."""

    def flat(theta: jax.Array) -> jax.Array:
        return jnp.ravel(jnp.asarray(function(by_name(theta, names)), float))

    return flat(jnp.asarray(coef)), jax.jacfwd(flat)(jnp.asarray(coef))
