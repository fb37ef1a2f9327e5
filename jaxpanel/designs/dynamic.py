"""The dynamic designs: Hayakawa, Qi and Breitung's with common slopes, and the IV mean group paper's."""

import math
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel import random
from jaxpanel.core.algebra.xla import in_full_precision, materialise
from jaxpanel.core.panel import Panel
from jaxpanel.designs.common import autoregress, limits
from jaxpanel.errors import check_choice, check_count
from jaxpanel.random.distributions import apart

DynamicModel = Literal["ar1", "fixed_effects", "trend"]

_BURN_IN = 50
_X_PERSISTENCE = 0.5
_X_VARIANCE = 0.2
PRESAMPLE = 4


@limits(
    ("alpha must lie strictly between -1 and 1", lambda alpha: abs(alpha) < 1),
    ("sigma2_eta cannot be negative", lambda sigma2_eta: sigma2_eta >= 0),
)
@in_full_precision
def hayakawa_qi_breitung(
    key: Array,
    *,
    n: int = 100,
    T: int = 10,
    model: DynamicModel = "ar1",
    alpha: float = 0.4,
    beta: float = 1.0,
    sigma2_eta: float = 5.0,
) -> tuple[Panel, dict[str, Any]]:
    """y_it = alpha y_i,t-1 + beta x_it + eta_i + lambda_i t + v_it over T periods after an initial one.

    model: ar1 has no x and starts from its stationary law; fixed_effects adds an autoregressive x that
    loads on eta_i; trend adds unit trends to both. The paper does not print the process of x: this one
    was inferred from its tables, and the origin of the trends is our choice.
    """
    check_count("n", n)
    check_count("T", T)
    check_choice("model", model, get_args(DynamicModel))
    unit_key, shock_key = random.split(key)
    eta, trend, *start = random.normal(unit_key, (n, 4)).T
    eta = jnp.sqrt(sigma2_eta) * eta
    if model == "ar1":
        shocks = random.normal(shock_key, (n, T)).T
        first = start[0] * materialise(lax.rsqrt(1 - alpha**2))
        y = eta * (1 / (1 - alpha)) + jnp.concatenate([first[None], autoregress(alpha, shocks, first)])
        return Panel.from_arrays(materialise(y).T, y_lags=1), {"lag(y)": alpha}

    e, v = random.normal(shock_key, (n, T, 2)).T
    burn_in = _after_burn_in(alpha, beta, T)
    x0 = burn_in.x_scale * start[0]
    y0 = burn_in.y_on_x * start[0] + burn_in.y_scale * start[1]
    # First about the units' means, which are then added.
    x = jnp.concatenate([x0[None], autoregress(_X_PERSISTENCE, math.sqrt(_X_VARIANCE) * e, x0)])
    y = jnp.concatenate([y0[None], autoregress(alpha, beta * x[1:] + v, y0)])
    x = x + eta
    y = y + eta * ((1 + beta) / (1 - alpha))
    if model == "trend":
        x = x + burn_in.x_trend[:, None] * trend
        y = y + burn_in.y_trend[:, None] * trend
    y, x = materialise((y, x))
    return Panel.from_arrays(y.T, x.T, names=["x"], y_lags=1), {"lag(y)": alpha, "x": beta}


class _BurnIn(NamedTuple):
    """What the periods before the sample leave behind.

    [[x_scale, 0], [y_on_x, y_scale]] is the Cholesky factor of (x_0, y_0) about the unit's means. `x_trend` and
    `y_trend`, each (T + 1,), are the paths that a unit trend of 1 adds over periods 0..T.
    """

    x_scale: float
    y_on_x: Array
    y_scale: Array
    x_trend: Array
    y_trend: Array


def _after_burn_in(alpha: Any, beta: Any, T: int) -> _BurnIn:
    """Return the law of the process 50 periods after a start at its unit means.

    It is linear and Gaussian, so those periods need not be simulated.
    """
    ages = np.arange(_BURN_IN + T)
    gap = np.subtract.outer(ages, ages)
    x_response = np.tril(_X_PERSISTENCE ** np.abs(gap))
    decay = jnp.cumprod(jnp.where(ages == 0, 1, alpha))
    x_on_e = math.sqrt(_X_VARIANCE) * x_response[:_BURN_IN, 0]
    y_on_e = beta * math.sqrt(_X_VARIANCE) * (jnp.asarray(x_response[:_BURN_IN, :_BURN_IN]) @ decay[:_BURN_IN])
    x_scale = float(np.linalg.norm(x_on_e))
    y_on_x = y_on_e @ jnp.asarray(x_on_e) / x_scale
    y_scale = jnp.sqrt(y_on_e @ y_on_e + decay[:_BURN_IN] @ decay[:_BURN_IN] - y_on_x**2)
    dates = ages - _BURN_IN + 1.0
    x_trend = jnp.asarray(x_response @ (0.5 * dates))
    y_trend = autoregress(alpha, beta * x_trend + jnp.asarray(dates))
    x_scale, y_on_x, y_scale = materialise((x_scale, y_on_x, y_scale))
    return _BurnIn(x_scale, y_on_x, y_scale, x_trend[_BURN_IN - 1 :], y_trend[_BURN_IN - 1 :])


@limits(("spread must lie in [0, 0.5), or some units are not stationary", lambda spread: 0 <= spread < 0.5))
def iv_mean_group(
    key: Array, *, n: int = 100, T: int = 25, theta_u: float = -0.2, spread: float = 0.2
) -> tuple[Panel, dict[str, Any]]:
    """y_it = phi_i y_i,t-1 + beta_i x_it + alpha_i + u_it, (33) to (35), over T periods after four that supply lags.

    theta_u: the feedback from last period's error to x; only at 0 is x strictly exogenous.
    spread: phi_i is uniform on 0.5 plus or minus this, and beta_i moves with it around 3.
    """
    check_count("n", n)
    check_count("T", T)
    unit_key, shock_key = random.split(key)
    effect = random.normal(unit_key, (n,))
    deviation = spread * random.uniform(apart(unit_key, 1), (n,), None, -1, 1)
    phi = 0.5 + deviation
    beta = 3 + math.sqrt(0.84) * deviation
    u, v = random.normal(shock_key, (n, _BURN_IN + 1 + PRESAMPLE + T, 2)).T
    lagged_u = jnp.pad(u[:-1], ((1, 0), (0, 0)))
    x = autoregress(_X_PERSISTENCE, 0.5 * effect + theta_u * lagged_u + v)
    y = autoregress(phi, beta * x + effect + u)
    kept = slice(-T - PRESAMPLE, None)
    return Panel.from_arrays(y[kept].T, x[kept].T, names=["x"], y_lags=1), {"lag(y)": 0.5, "x": 3.0}
