"""Designs and estimators as a user would write them, from public names alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxpanel as jp


def plain_design(key: Array, *, n: int, T: int, regressors: int, psi: float = 0.5) -> tuple[jp.Panel, dict[str, float]]:
    """Pesaran and Yang's baseline design as a user would write it, with (n, T, k) arrays and no tricks."""
    k, keys = regressors, jp.random.split(key, 7)
    variance = (1 + jp.random.normal(keys[0], (n, 1, k)) ** 2) / 2
    x = 1 + jp.random.normal(keys[1], (n, 1, k)) + jnp.sqrt(variance) * jp.random.normal(keys[2], (n, T, k))
    tie = 2**0.5 * (variance[:, :, 0] - 1)
    slopes = 1 + 0.5 * jp.random.normal(keys[3], (n, 1, k)) + psi * tie[:, :, None] * (jnp.arange(k) == 0)
    sigma = jnp.sqrt((1 + jp.random.normal(keys[4], (n, 1)) ** 2) / 2)
    errors = 4.339 * sigma * (jp.random.exponential(keys[5], (n, T)) - 1)
    y = 1 + tie / 2 + jp.random.normal(keys[6], (n, 1)) / 2 + (x * slopes).sum(axis=2) + errors
    names = [f"x{j + 1}" for j in range(k)]
    return jp.Panel.from_arrays(y, x, names=names), dict.fromkeys(names, 1.0)


def draws_alone(key: Array, *, normal: int = 0, exponential: int = 0, uniform: int = 0) -> tuple[list[Array], None]:
    counts = {jp.random.normal: normal, jp.random.exponential: exponential, jp.random.uniform: uniform}
    return [draw(key, (count,), jnp.float32) for draw, count in counts.items() if count], None


def touch(data: Any) -> jp.Estimate:
    """The least that makes the engine compute every array of the data."""
    return jp.Estimate(sum(leaf.ravel()[0] for leaf in jax.tree.leaves(data) if leaf.size), names=["first"])


def median_slope(panel: jp.Panel) -> jp.Estimate:
    x = panel.x - panel.x.mean(axis=1, keepdims=True)
    return jp.Estimate(jnp.median((x * panel.y[:, :, None]).sum(axis=1) / (x * x).sum(axis=1), axis=0))


def moments(theta: Any, data: Any) -> Array:
    error = jnp.tanh(data["y"] / 4 - theta["a"] - theta["b"] * data["x1"])
    return jnp.stack([error, error * data["x1"], error * data["x2"]], axis=1)


def random_slopes(key: Array, *, n: int, T: int, regressors: int) -> tuple[jp.Panel, Array]:
    level_key, x_key, slope_key, error_key = jp.random.split(key, 4)
    x = jp.random.normal(x_key, (n, T, regressors)) + jp.random.normal(level_key, (n, 1, 1))
    slopes = 1 + 0.5 * jp.random.normal(slope_key, (n, regressors))
    y = jnp.einsum("ntk,nk->nt", x, slopes) + jp.random.normal(error_key, (n, T))
    return jp.Panel.from_arrays(y, x), jnp.ones(regressors)


def textbook_tmg(panel: jp.Panel, mapper: Any = None) -> jp.Estimate:
    """The trimmed mean group estimator, as its paper prints it."""

    def one_unit(y: Array, x: Array) -> tuple[Array, Array]:
        x = x - x.mean(0)
        return jnp.linalg.solve(x.T @ x, x.T @ y), jnp.linalg.det(x.T @ x)

    (slopes, size), n = (mapper or jp.over_units)(one_unit)(panel.y, panel.x), panel.n
    weight = jnp.minimum(size / (size.mean() * n ** (-1 / 3)), 1)
    terms = weight[:, None] * slopes
    coef = terms.sum(0) / weight.sum()
    return jp.Estimate(coef, (terms - coef).T @ (terms - coef) / (n * (n - 1) * weight.mean() ** 2))


def autoregression(key: Array, *, n: int, T: int) -> tuple[jp.Panel, dict[str, float]]:
    """A stationary AR(1) with unit effects, over T periods in all."""
    effect_key, start_key, shock_key = jp.random.split(key, 3)
    effect = jp.random.normal(effect_key, (n,))
    first = 2 * effect + jp.random.normal(start_key, (n,)) / 0.75**0.5
    shocks = jp.random.normal(shock_key, (n, T - 1)).T
    later = jax.lax.scan(lambda y, shock: (0.5 * y + effect + shock,) * 2, first, shocks)[1]
    return jp.Panel.from_arrays(jnp.vstack([first, later]).T, y_lags=1), {"lag(y)": 0.5}


def two_step_arellano_bond(panel: jp.Panel) -> jp.Estimate:
    """Without J and the tests of serial correlation, which the baselines do not compute."""
    result = jp.estimators.arellano_bond(panel, steps=2)
    return jp.Estimate(result.coef, result.cov, names=result.names)


def any_panel(
    key: Array, *, n: int, T: int, k: int, gaps: bool = False, lagged: bool = False, invariant: bool = False
) -> tuple[jp.Panel, None]:
    """T rows of k regressors, and if asked a lagged outcome, or a constant term with its instrument."""
    x_key, error_key, unit_key, mask_key = jp.random.split(key, 4)
    x, unit = jp.random.normal(x_key, (n, T + lagged, k)), jp.random.normal(unit_key, (n, 3))
    y = x.sum(axis=2) + unit[:, :1] + jp.random.normal(error_key, (n, T + lagged))
    mask = jp.random.uniform(mask_key, (n, T + lagged)) > 0.1 if gaps else None
    constant = {"invariant": unit[:, 1:2] + unit[:, 2:], "instruments": unit[:, 2:]} if invariant else {}
    return jp.Panel.from_arrays(y, x if k else None, mask=mask, y_lags=int(lagged), **constant), None


def exponential_mean(key: Array, *, n: int, regressors: int) -> tuple[tuple[Array, Array, Array], Array]:
    """y with the mean exp(x'b), and two instruments for each regressor."""
    k, (z_key, x_key, y_key) = regressors, jp.random.split(key, 3)
    z = jp.random.normal(z_key, (n, 2 * k))
    x = (z[:, :k] + z[:, k:] + jp.random.normal(x_key, (n, k))) / (3 * k) ** 0.5
    return (jnp.exp(x @ jnp.full(k, 0.3)) * jp.random.exponential(y_key, (n,)), x, z), jnp.full(k, 0.3)


def relative_errors(theta: Array, data: Any) -> Array:
    y, x, _ = data
    return y * jnp.exp(-x @ theta) - 1


def gmm_on_residuals(data: Any) -> jp.Estimate:
    return jp.gmm.solve(relative_errors, data, jnp.zeros(data[1].shape[1]), instruments=data[2], windmeijer=False)


def gmm_on_moments(data: Any) -> jp.Estimate:
    def moments(theta: Array, data: Any) -> Array:
        return data[2] * relative_errors(theta, data)[:, None]

    return jp.gmm.solve(moments, data, jnp.zeros(data[1].shape[1]), windmeijer=False)
