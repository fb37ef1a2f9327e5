"""The covariance of the summed moments: robust, clustered one or two ways, HAC, or Driscoll-Kraay."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.columns import Grouping, crossed, relabelled
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.core.sums import add_up
from jaxpanel.errors import InputError, check_choice, check_count
from jaxpanel.inference.covariance import usual_bandwidth


def moment_covariance(
    n: int, weight: str | None, clusters: Any, lags: int | None, periods: Any, center: bool
) -> Callable[[Array], Array]:
    """A function from the moments (n, q) to the (q, q) covariance of their sum."""
    weight = weight or ("hac" if lags is not None else "robust" if clusters is None else "cluster")
    check_choice("weight", weight, ("robust", "cluster", "hac", DRISCOLL_KRAAY))
    for name, value, users in (
        ("lags", lags, ["hac", DRISCOLL_KRAAY]),
        ("periods", periods, ["hac", DRISCOLL_KRAAY]),
        ("clusters", clusters, ["cluster", "hac"]),
    ):
        if value is not None and weight not in users:
            raise InputError(f"{name} has no use with weight={weight!r}. Leave it out, or use weight={users[0]!r}.")
    two_ways = weight == "cluster" and clusters is not None and jnp.shape(clusters) == (n, 2)
    for name, labels in (("clusters", None if two_ways else clusters), ("periods", periods)):
        if labels is not None and jnp.shape(labels) != (n,):
            raise InputError(f"{name} needs one number per row of the moments, shape ({n},), not {jnp.shape(labels)}.")
    ways: list[tuple[int, Grouping]] = []
    if weight == "cluster":
        if clusters is None:
            raise InputError("weight='cluster' needs clusters, one number per row.")
        ways = [(1, relabelled(labels[:, None], "")) for labels in jnp.asarray(clusters).reshape(n, -1).T]
        ways += [(-1, crossed(ways[0][1], ways[1][1]))] if two_ways else []
    elif weight == DRISCOLL_KRAAY:
        if periods is None or lags is None:
            raise InputError(f"weight={weight!r} needs periods, one number per row, and lags.")
        ways = [(1, relabelled(jnp.asarray(periods)[:, None], ""))]
        periods = jnp.zeros(n).at[ways[0][1].codes[:, 0]].set(jnp.asarray(periods, float))
    kernel = _bartlett(n, lags, clusters, periods) if weight in ("hac", DRISCOLL_KRAAY) else []

    def of_sums(values: Array) -> Array:
        meat = values.T @ values
        for lag, weights in enumerate(kernel, 1):
            product = (values[lag:] * weights[:, None]).T @ values[:-lag]
            meat += product + product.T
        return meat

    def covariance(values: Array) -> Array:
        values = values - values.mean(0) if center else values
        if not ways:
            return of_sums(values)
        return add_up(sign * of_sums(jax.ops.segment_sum(values, way.codes[:, 0], n)) for sign, way in ways)

    return covariance


def _bartlett(n: int, lags: int | None, clusters: Any, periods: Any) -> list[Array]:
    """Newey and West's weight for each pair of rows 1, 2, ... apart, by their distance in time within a cluster."""
    lags = usual_bandwidth(n) if lags is None else lags
    check_count("lags", lags, 0)
    periods = jnp.arange(n) if periods is None else jnp.asarray(periods)
    clusters = jnp.zeros(n) if clusters is None else jnp.asarray(clusters)
    return [
        jnp.maximum(1 - jnp.abs(periods[lag:] - periods[:-lag]).astype(float) / (lags + 1), 0)
        * (clusters[lag:] == clusters[:-lag])
        for lag in range(1, min(lags, n - 1) + 1)
    ]
