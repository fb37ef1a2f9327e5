"""The covariance of the summed moments: robust, clustered, or HAC."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.errors import InputError, check_choice, check_count


def moment_covariance(
    n: int, weight: str | None, clusters: Any, lags: int | None, periods: Any, center: bool
) -> Callable[[Array], Array]:
    """A function from the moments (n, q) to the (q, q) covariance of their sum."""
    weight = weight or ("hac" if lags is not None else "robust" if clusters is None else "cluster")
    check_choice("weight", weight, ("robust", "cluster", "hac"))
    for name, value, users in (
        ("lags", lags, ["hac"]),
        ("periods", periods, ["hac"]),
        ("clusters", clusters, ["cluster", "hac"]),
    ):
        if value is not None and weight not in users:
            raise InputError(f"{name} has no use with weight={weight!r}. Leave it out, or use weight={users[0]!r}.")
    for name, labels in (("clusters", clusters), ("periods", periods)):
        if labels is not None and jnp.shape(labels) != (n,):
            raise InputError(f"{name} needs one number per row of the moments, shape ({n},), not {jnp.shape(labels)}.")
    if weight == "cluster":
        if clusters is None:
            raise InputError("weight='cluster' needs clusters, one number per row.")
        codes = jnp.unique(jnp.asarray(clusters), size=n, return_inverse=True)[1]
    kernel = _bartlett(n, lags, clusters, periods) if weight == "hac" else []

    def covariance(values: Array) -> Array:
        values = values - values.mean(0) if center else values
        if weight == "cluster":
            values = jax.ops.segment_sum(values, codes, num_segments=n)
        meat = values.T @ values
        for lag, weights in enumerate(kernel, 1):
            product = (values[lag:] * weights[:, None]).T @ values[:-lag]
            meat += product + product.T
        return meat

    return covariance


def _bartlett(n: int, lags: int | None, clusters: Any, periods: Any) -> list[Array]:
    """Newey and West's weight for each pair of rows 1, 2, ... apart, by their distance in time within a cluster."""
    lags = int(4 * (n / 100) ** (2 / 9)) if lags is None else lags
    check_count("lags", lags, 0)
    periods = jnp.arange(n) if periods is None else jnp.asarray(periods)
    clusters = jnp.zeros(n) if clusters is None else jnp.asarray(clusters)
    return [
        jnp.maximum(1 - jnp.abs(periods[lag:] - periods[:-lag]).astype(float) / (lags + 1), 0)
        * (clusters[lag:] == clusters[:-lag])
        for lag in range(1, min(lags, n - 1) + 1)
    ]
