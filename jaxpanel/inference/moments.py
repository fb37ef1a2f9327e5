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

    Attributes:
        groups: For each way of clustering, the rows' codes. The third of three is the crossing of the others, and is
            subtracted.
        kernel: The weights of the pairs that are 1, 2, ... apart.
        center: Whether the moments' mean is taken out.
        counts: In a bootstrap, how often each row was drawn. Its moments come multiplied by that.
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
        terms = []
        for sign, codes in zip((1, 1, -1), self.groups, strict=False):
            group_sums = jax.ops.segment_sum(values.T, codes, len(codes)).T
            terms.append(sign * self._of_sums(group_sums))
        return add_up(terms)

    @property
    def is_two_way(self) -> bool:
        return len(self.groups) > 1

    def groups_used(self) -> Array | None:
        """Return how many clusters or periods the covariance sums over, of two ways the fewer; None if over rows."""
        if not self.groups:
            return None
        return jnp.stack([codes.max() + 1 for codes in self.groups[:2]]).min()

    def smoothed(self, series: Array) -> Array:
        """Return the (n,) weights by which any moment's rows sum to its covariance with this series."""
        if not (self.groups or self.kernel or self.center or self.counts is not None):
            return series
        return jax.grad(lambda rows: self(rows[None])[0, 0] / 2)(series)

    def _of_sums(self, values: Array) -> Array:
        """Return the sum over t of v_t v_t', and over lags l of kernel_lt (v_t v_(t-l)' + v_(t-l) v_t')."""
        if not self.kernel:
            return gram(values)
        earlier = (
            jnp.pad(values[:, :-lag] * weights, ((0, 0), (lag, 0))) for lag, weights in enumerate(self.kernel, 1)
        )
        half = gram(values, values / 2 + add_up(earlier))
        return half + half.T


def moment_covariance(
    n: int, weight: str | None, clusters: Any, lags: int | None, periods: Any, center: bool
) -> MomentCovariance:
    """Check the options of `gmm.solve` that have these names, and return the covariance of n rows that they ask for."""
    weight = weight or _implied_weight(clusters, lags)
    _check_options(n, weight, clusters, lags, periods)
    ways: list[Grouping] = []
    kernel: list[Array] = []
    if weight == "cluster":
        if clusters is None:
            raise InputError("weight='cluster' needs clusters, one number per row.")
        ways = [relabelled(labels[:, None], "") for labels in jnp.asarray(clusters).reshape(n, -1).T]
        if len(ways) == 2:
            ways.append(crossed(ways[0], ways[1]))
    elif weight == "hac":
        kernel = _bartlett(n, lags, clusters, periods)
    elif weight == DRISCOLL_KRAAY:
        if periods is None or lags is None:
            raise InputError(f"weight={weight!r} needs periods, one number per row, and lags.")
        by_period = relabelled(jnp.asarray(periods)[:, None], "")
        ways = [by_period]
        dates_of_sums = jnp.zeros(n).at[by_period.codes[:, 0]].set(jnp.asarray(periods, float))
        kernel = _bartlett(n, lags, clusters, dates_of_sums)
    return MomentCovariance(tuple(way.codes[:, 0] for way in ways), tuple(kernel), bool(center))


def _implied_weight(clusters: Any, lags: int | None) -> MomentWeight:
    if lags is not None:
        return "hac"
    return "robust" if clusters is None else "cluster"


def _check_options(n: int, weight: str, clusters: Any, lags: int | None, periods: Any) -> None:
    """Refuse an option that the weight has no use for, and labels of the wrong shape."""
    check_choice("weight", weight, WEIGHTS)
    for name, value, users in (
        ("lags", lags, ["hac", DRISCOLL_KRAAY]),
        ("periods", periods, ["hac", DRISCOLL_KRAAY]),
        ("clusters", clusters, ["cluster", "hac"]),
    ):
        if value is not None and weight not in users:
            raise InputError(f"{name} has no use with weight={weight!r}. Leave it out, or use weight={users[0]!r}.")
    is_two_way = weight == "cluster" and clusters is not None and jnp.shape(clusters) == (n, 2)
    if not is_two_way:
        _check_labels("clusters", clusters, n)
    _check_labels("periods", periods, n)


def _check_labels(name: str, labels: Any, n: int) -> None:
    if labels is not None and jnp.shape(labels) != (n,):
        raise InputError(f"{name} needs one number per row of the moments, shape ({n},), not {jnp.shape(labels)}.")


def _bartlett(n: int, lags: int | None, clusters: Any, periods: Any) -> list[Array]:
    """Return the weight of each pair of rows 1, 2, ... apart: 1 - |t - s| / (lags + 1) within a cluster, at least 0."""
    lags = usual_bandwidth(n) if lags is None else lags
    check_count("lags", lags, 0)
    periods = jnp.arange(n) if periods is None else jnp.asarray(periods)
    clusters = jnp.zeros(n) if clusters is None else jnp.asarray(clusters)
    kernel = []
    for lag in range(1, min(lags, n - 1) + 1):
        distance = jnp.abs(periods[lag:] - periods[:-lag]).astype(float)
        is_same_cluster = clusters[lag:] == clusters[:-lag]
        kernel.append(jnp.maximum(1 - distance / (lags + 1), 0) * is_same_cluster)
    return kernel
