"""The covariance of the summed moments: robust, clustered one or two ways, HAC, or Driscoll-Kraay."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.sums import add_up, divide, gram
from jaxpanel.core.columns import Grouping, crossed, relabelled
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.errors import InputError, check_choice, check_count
from jaxpanel.inference.covariance import usual_bandwidth

MomentWeight = Literal["robust", "cluster", "hac", "driscoll-kraay"]
WEIGHTS = get_args(MomentWeight)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MomentCovariance:
    """A function from the moments (q, n) to the (q, q) covariance of their sum.

    groups: for each way of clustering, the rows' codes. The third of three is the crossing of the others, and is
    subtracted. kernel: the weights of pairs 1, 2, ... apart. counts: in a bootstrap, how often each row was drawn; its
    moments come multiplied by that.
    """

    groups: tuple[Array, ...]
    kernel: tuple[Array, ...]
    center: bool = field(metadata={"static": True})
    counts: Array | None = None

    def __call__(self, values: Array) -> Array:
        if self.center:
            shares = 1 / values.shape[1] if self.counts is None else self.counts / self.counts.sum()
            values -= values.sum(1, keepdims=True) * shares
        if self.counts is not None:
            values *= divide(1.0, jnp.sqrt(self.counts))
        if not self.groups:
            return self._of_sums(values)
        sums = (jax.ops.segment_sum(values.T, codes, len(codes)).T for codes in self.groups)
        return add_up(sign * self._of_sums(own) for sign, own in zip((1, 1, -1), sums, strict=False))

    @property
    def is_two_way(self) -> bool:
        return len(self.groups) > 1

    def groups_used(self) -> Array | None:
        """How many clusters or periods the covariance sums over, of two ways the fewer. None if it sums over rows."""
        if not self.groups:
            return None
        return jnp.stack([codes.max() + 1 for codes in self.groups[:2]]).min()

    def smoothed(self, series: Array) -> Array:
        """The (n,) weights by which any moment's rows sum to its covariance with this series."""
        if not (self.groups or self.kernel or self.center or self.counts is not None):
            return series
        return jax.grad(lambda own: self(own[None])[0, 0] / 2)(series)

    def _of_sums(self, values: Array) -> Array:
        if not self.kernel:
            return gram(values)
        earlier = (jnp.pad(values[:, :-lag] * own, ((0, 0), (lag, 0))) for lag, own in enumerate(self.kernel, 1))
        half = gram(values, values / 2 + add_up(earlier))
        return half + half.T


def moment_covariance(
    n: int, weight: str | None, clusters: Any, lags: int | None, periods: Any, center: bool
) -> MomentCovariance:
    weight = weight or ("hac" if lags is not None else "robust" if clusters is None else "cluster")
    check_choice("weight", weight, WEIGHTS)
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
    ways: list[Grouping] = []
    if weight == "cluster":
        if clusters is None:
            raise InputError("weight='cluster' needs clusters, one number per row.")
        ways = [relabelled(labels[:, None], "") for labels in jnp.asarray(clusters).reshape(n, -1).T]
        ways += [crossed(ways[0], ways[1])] if two_ways else []
    elif weight == DRISCOLL_KRAAY:
        if periods is None or lags is None:
            raise InputError(f"weight={weight!r} needs periods, one number per row, and lags.")
        ways = [relabelled(jnp.asarray(periods)[:, None], "")]
        periods = jnp.zeros(n).at[ways[0].codes[:, 0]].set(jnp.asarray(periods, float))
    kernel = _bartlett(n, lags, clusters, periods) if weight in ("hac", DRISCOLL_KRAAY) else []
    return MomentCovariance(tuple(way.codes[:, 0] for way in ways), tuple(kernel), bool(center))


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
