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
