"""From scores to a covariance: clustered one or two ways, robust, Driscoll-Kraay; and the small-sample factors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.columns import Grouping, as_mask, by_unit, crossed, groupings_of
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.sums import count, gram, total
from jaxpanel.errors import InputError, check_choice, check_count

CLUSTERED = ("cluster", "plm", "stata", "fixest")
BY_ROW = ("robust", DRISCOLL_KRAAY)
ONE_CLUSTER = "There is only one cluster, so no variance can be estimated. Cluster by something finer."
FEW_CLUSTERS = (
    "With only {n_clusters} clusters, tests tend to reject too often, though less so under distribution='t'. For least "
    "squares that is clustered one way, the wild bootstrap (wild=9999) is more reliable."
)
FEW_PERIODS = "Driscoll-Kraay standard errors rest on the number of periods, and with under 20 are often far too small."
INDEFINITE = "The two-way covariance had a negative variance. Its negative eigenvalues were set to zero."
LEAST_CLUSTERS, _FEW_PERIODS = 30, 20
_FACTORS = {"plm": "plm's", "stata": "Stata's", "fixest": "fixest's"}


class Counts(NamedTuple):
    """used (T, n): the rows. k: the coefficients. absorbed: the effects that were removed.

    unnested: of those, how many Stata and fixest count, given the clusters.
    """

    used: Any
    rows: Any
    k: Any
    absorbed: Any
    unnested: Callable[[tuple[Grouping, ...]], Any]


class Variance(NamedTuple):
    """How to estimate a covariance. Without `clusters`, the clustered kinds go by unit."""

    kind: str = "cluster"
    clusters: tuple[Grouping, ...] = ()
    bandwidth: int = 0

    @property
    def by_unit(self) -> bool:
        return self.kind in CLUSTERED and not self.clusters

    def from_row(self, first: int) -> "Variance":
        return self._replace(clusters=tuple(grouping.from_row(first) for grouping in self.clusters))

    def meat(self, by_unit: Array, by_row: Callable[[], Array]) -> Array:
        """The covariance of the scores' sum, (k, k), from each unit's, (k, n), or if need be each row's, (k, T, n)."""
        if self.by_unit:
            return gram(by_unit)
        if self.kind in BY_ROW:
            rows = by_row()
            return gram(rows.reshape(len(rows), -1)) if self.kind == "robust" else bartlett(total(rows), self.bandwidth)

        def clustered(grouping: Grouping) -> Array:
            return gram(grouping.sums(by_unit[:, None] if len(grouping.codes) == 1 else by_row()))

        if len(self.clusters) == 1:
            return clustered(self.clusters[0])
        return clustered(self.clusters[0]) + clustered(self.clusters[1]) - clustered(crossed(*self.clusters))

    def groups(self, used: Any) -> Any:
        """How many independent pieces the variance rests on: periods, or the clusters of the coarser way."""
        if self.kind == DRISCOLL_KRAAY:
            return count(used.any(1))
        if not self.clusters:
            return count(used.any(0)) if isinstance(used, Array) else float(used.shape[1])
        return jnp.stack([grouping.occupied(used) for grouping in self.clusters]).min()

    def factor(self, counts: Counts) -> Any:
        if self.kind in BY_ROW:
            return counts.rows / (counts.rows - counts.k - counts.absorbed)
        groups = self.groups(counts.used)
        k = counts.k if self.kind == "plm" else counts.k + counts.unnested(self.clusters)
        return groups / (groups - 1) * (counts.rows - 1) / (counts.rows - k)

    def df(self, counts: Counts) -> Any:
        """Those of a t statistic, as Stata and fixest have them."""
        if self.kind in ("classical", "robust"):
            return counts.rows - counts.k - counts.absorbed
        return self.groups(counts.used) - 1

    def scaled(self, cov: Array, counts: Counts) -> Array:
        return cov if self.kind == "cluster" else cov * self.factor(counts)

    @property
    def label(self) -> str:
        if self.kind not in CLUSTERED:
            lags = f"Driscoll-Kraay, with Bartlett weights on {self.bandwidth} lags"
            return {"classical": "classical", "robust": "robust to heteroskedasticity"}.get(self.kind, lags)
        names = " and ".join(grouping.name for grouping in self.clusters) or "unit"
        return f"clustered by {names}" + (
            f", with {_FACTORS[self.kind]} small-sample factor" if self.kind in _FACTORS else ""
        )

    def stats(self, used: Any) -> dict[str, Diagnostic]:
        if self.kind not in CLUSTERED:
            return {}
        stats = {
            "n_clusters": Diagnostic(
                "Clusters" if len(self.clusters) < 2 else "Clusters, the fewer", self.groups(used), count=True
            )
        }
        for way in self.clusters if len(self.clusters) == 2 else ():
            stats[f"n_clusters[{way.name}]"] = Diagnostic(f"Clusters by {way.name}", way.occupied(used), count=True)
        return stats

    def faults(self, used: Any) -> dict[str, Any]:
        return {ONE_CLUSTER: self.groups(used) < 2} if self.clusters else {}

    def cautions(self, used: Any) -> dict[str, Any]:
        if self.kind == DRISCOLL_KRAAY:
            return {FEW_PERIODS: self.groups(used) < _FEW_PERIODS}
        return {FEW_CLUSTERS: self.groups(used) < LEAST_CLUSTERS} if self.clusters else {}

    def repaired(self, cov: Array) -> tuple[Array, dict[str, Any]]:
        """Cameron, Gelbach and Miller's (2011) remedy, where two ways of clustering give a negative variance."""
        if len(self.clusters) < 2:
            return cov, {}
        negative, (values, vectors) = (jnp.diagonal(cov) < 0).any(), jnp.linalg.eigh(cov)
        return jnp.where(negative, (vectors * jnp.maximum(values, 0)) @ vectors.T, cov), {INDEFINITE: negative}


def read_variance(panel: Any, vcov: str, cluster: Any = None, bandwidth: int | None = None) -> Variance:
    check_choice("vcov", vcov, (*CLUSTERED, "classical", *BY_ROW))
    clusters = groupings_of(panel, cluster, "cluster")
    if len(clusters) > 2:
        raise InputError(f"cluster takes one or two columns, not {len(clusters)}. For their combinations write a:b.")
    if clusters and vcov not in CLUSTERED:
        raise InputError(f"vcov={vcov!r} has no clusters. Leave out cluster, or vcov.")
    if bandwidth is not None:
        check_count("bandwidth", bandwidth, 0)
        if vcov != DRISCOLL_KRAAY or bandwidth >= panel.T:
            raise InputError(f"bandwidth is for vcov={DRISCOLL_KRAAY!r}, and must be less than the {panel.T} periods.")
    return Variance(vcov, clusters, usual_bandwidth(panel.T) if bandwidth is None else bandwidth)


def usual_bandwidth(periods: int) -> int:
    """Newey and West's (1994) rule."""
    return int(4 * (periods / 100) ** (2 / 9))


def bartlett(by_period: Array, lags: int) -> Array:
    """Newey and West's covariance of the sum of (k, T) scores."""
    meat = gram(by_period)
    for lag in range(1, min(lags, by_period.shape[1] - 1) + 1):
        product = gram(by_period[:, lag:], by_period[:, :-lag])
        meat += (1 - lag / (lags + 1)) * (product + product.T)
    return meat


def unnested_parameters(used: Any, per_unit: int, further: tuple[Grouping, ...], clusters: tuple[Grouping, ...]) -> Any:
    """A constant, and the other levels of each effect that is not nested in a way of clustering."""
    if not further and not clusters:
        return float(bool(per_unit))
    used, unit = as_mask(used), by_unit(used.shape[1])
    counted: Any = float(bool(per_unit or further))
    for grouping in (*[unit] * bool(per_unit), *further):
        nested = jnp.stack([grouping.nested_in(way, used) for way in clusters or (unit,)]).any()
        counted += jnp.where(nested, 0, grouping.occupied(used) - 1)
    return counted
