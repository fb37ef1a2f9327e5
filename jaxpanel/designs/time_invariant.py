"""Pesaran and Zhou's designs (supplement, sections B and C): two varying and two invariant regressors."""

import math
from typing import Any, Literal, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.xla import materialise
from jaxpanel.core.panel import Panel
from jaxpanel.designs.common import Reading, also_traced, autoregress, limits
from jaxpanel.effects.filters import unit_means
from jaxpanel.errors import check_choice, check_count
from jaxpanel.random.distributions import apart

Dgp = Literal["A", "B", "C", "HT"]

_BURN_IN = 50
_MOST_RHO = 0.98


@also_traced("error_case")
@limits(("error_case must be 1, 2 or 3", lambda error_case: error_case in (1, 2, 3)))
def pesaran_zhou(
    key: Array,
    *,
    fixed_key: Array,
    n: int = 500,
    T: int = 3,
    dgp: Dgp = "A",
    error_case: int = 1,
    gamma: float = 1.0,
    reading: Reading = "tables",
) -> tuple[Panel, dict[str, Any]]:
    """y = 1 + alpha_i + x1 + x2 + gamma (z1 + z2) + e, where x is correlated with alpha_i.

    dgp: A has exogenous z; B endogenous z with four instruments; C instruments that are also tied to x;
    HT is section C, where only z2 is endogenous. error_case: 1 homoskedastic, 2 heteroskedastic,
    3 also serially correlated. reading: in HT the instrument takes the seven values that the tables
    imply, or the six of the text. The loadings of x on alpha_i are held fixed over replications.
    """
    check_count("n", n)
    check_count("T", T)
    check_choice("dgp", dgp, get_args(Dgp))
    check_choice("reading", reading, get_args(Reading))
    unit_key, x_key, error_key, instrument_key = random.split(key, 4)
    effect, x_spread, error_spread = random.exponential(unit_key, (n, 3)).T
    effect -= 1
    uniforms = random.uniform(apart(unit_key, 1), (n, 4)).T
    normals = random.normal(apart(unit_key, 2), (n, 6)).T
    mu = math.sqrt(2) * normals[:2]
    start = normals[2:4]
    zeta = normals[4:]

    rho, sigma = materialise((_MOST_RHO * uniforms[:2], jnp.sqrt((1 + x_spread) / 2)))
    shocks = materialise(jnp.sqrt(1 - rho**2) * sigma) * random.normal(x_key, (n, 2, T)).T
    w = (mu + autoregress(rho, shocks, sigma * start)).swapaxes(0, 1)
    loadings = random.uniform(fixed_key, (2, T))[..., None]
    instruments: Any = None
    if dgp == "HT":
        x = 1 + effect * 2 * loadings + w
        values = 7 if reading == "tables" else 6
        count = 12 - jnp.floor(values * uniforms[3])
        z = jnp.stack([1 + zeta[0], count + effect])
        instruments = {"z1": z[0], "c": count}
    else:
        x = effect * (1 + loadings) + w
        w_sum = unit_means(w[0] + w[1], None)
        z = 1 + w_sum + zeta + (0 if dgp == "A" else effect)
        if dgp != "A":
            noise = random.normal(instrument_key, (n, 2, 2)).T
            instruments = (zeta[:, None] + noise + (10 * w_sum if dgp == "C" else 0)).reshape(4, 1, n)
            instruments = jnp.broadcast_to(instruments, (4, T, n)).T

    x, z = materialise((x, z))
    errors = _errors(error_key, T, error_case, error_spread, uniforms[2])
    y = 1 + effect + x[0] + x[1] + gamma * (z[0] + z[1]) + errors
    panel = Panel.from_arrays(y.T, x.T, names=["x1", "x2", "z1", "z2"], invariant=z.T, instruments=instruments)
    return panel, {"const": 1.0, "x1": 1.0, "x2": 1.0, "z1": gamma, "z2": gamma}


def _errors(key: Array, T: int, case: int, spread: Array, persistence: Array) -> Array:
    """Return the (T, n) errors: AR(1) with a unit's own scale from case 2 on, and its own rho in case 3."""
    draws = random.normal(key, (len(spread), T + 1)).T
    sigma = materialise(jnp.where(case == 1, 1, jnp.sqrt((1 + spread) / 2)))
    rho = jnp.where(case == 3, _MOST_RHO * persistence, 0)
    # After the burn-in from zero the error is exactly normal, so one draw stands for all of it.
    start = jnp.sqrt(1 - rho ** (2 * _BURN_IN)) * draws[0]
    return sigma * autoregress(rho, materialise(jnp.sqrt(1 - rho**2)) * draws[1:], start)
