"""From scores to a covariance: clustered one or two ways, robust, Driscoll-Kraay; and the small-sample factors."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, cast, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.sums import count, divide, gram, sum_periods, total
from jaxpanel.core.columns import Grouping, GroupSpec, Mask, crossed, groupings_of
from jaxpanel.core.declaration import DRISCOLL_KRAAY
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.errors import InputError, check_choice, check_count

ClusteredVcov = Literal["cluster", "plm", "stata", "fixest"]
RowVcov = Literal["robust", "driscoll-kraay"]
Vcov = Literal[ClusteredVcov, "jackknife", "classical", RowVcov]
VcovWithoutJackknife = Literal[ClusteredVcov, "classical", RowVcov]
# For an estimator that has one score for each unit, and none for a period.
UnitVcov = Literal[ClusteredVcov, "classical", "robust"]

CLUSTERED = get_args(ClusteredVcov)
JACKKNIFE = "jackknife"
# Within units. Only GMM has it.
HAC = "hac"
BY_ROW = get_args(RowVcov)
ONE_CLUSTER = "There is only one cluster, so no variance can be estimated. Cluster by something finer."
FEW_CLUSTERS = (
    "With only {n_clusters} clusters and no small-sample factor, tests tend to reject too often. For least squares "
    "that is clustered one way, vcov=jackknife and the wild bootstrap (wild=9999) are more reliable."
)
FEW_PERIODS = "Driscoll-Kraay standard errors rest on the number of periods, and with under 20 are often far too small."
NEGATIVE_TWO_WAY = (
    "The two-way variance is negative. It is a difference, which can fall below zero if one way has few clusters or "
    "if a dummy marks a cluster. Cluster one way, or absorb such dummies."
)
LOST_WITH_A_CLUSTER = (
    "The jackknife leaves out each cluster in turn, and without one of them a coefficient is not identified. Drop or "
    "absorb the terms that vary in one cluster alone. If they are powers of the year, measure it from a nearby origin."
)
LEAST_CLUSTERS = 30
_FEW_PERIODS = 20
_FACTORS = {"plm": "plm's", "stata": "Stata's", "fixest": "fixest's"}


class Counts(NamedTuple):
    """What the small-sample factors and the degrees of freedom are made from.

    Attributes:
        used: (T, n), true for the rows in the sample.
        rows: How many those are.
        k: The number of coefficients.
        absorbed: The number of effects that were removed.
        unnested: How many of those Stata and fixest count, given the clusters and whether nested trends count.
    """

    used: Mask
    rows: Any
    k: Any
    absorbed: Any
    unnested: Callable[[tuple[Grouping, ...], bool], Any]


class Variance(NamedTuple):
    """How to estimate a covariance. Without `clusters`, the clustered kinds go by unit."""

    kind: str = "cluster"
    clusters: tuple[Grouping, ...] = ()
    bandwidth: int = 0

    @property
    def is_clustered(self) -> bool:
        return self.kind in CLUSTERED or self.kind == JACKKNIFE

    @property
    def by_unit(self) -> bool:
        return self.is_clustered and not self.clusters

    @property
    def as_sandwich(self) -> "Variance":
        """For diagnostics, which are not jackknifed: the usual covariance on the same clusters."""
        return self._replace(kind="stata") if self.kind == JACKKNIFE else self

    @property
    def missing_se(self) -> str:
        """See `Estimate.missing_se`."""
        if self.kind == JACKKNIFE:
            return LOST_WITH_A_CLUSTER
        return NEGATIVE_TWO_WAY if len(self.clusters) == 2 else ""

    def from_row(self, first: int) -> "Variance":
        return self._replace(clusters=tuple(grouping.from_row(first) for grouping in self.clusters))

    def meat(self, by_unit: Array, by_row: Callable[[], Array]) -> Array:
        """Return the covariance of the scores' sum, (k, k).

        Args:
            by_unit: Each unit's score, (k, n).
            by_row: Gives each row's score, (k, T, n). It is called only if the units' scores will not do.
        """
        if self.by_unit:
            return gram(by_unit)
        if self.kind == "robust":
            rows = by_row()
            return gram(rows.reshape(len(rows), -1))
        if self.kind == DRISCOLL_KRAAY:
            return bartlett(total(by_row()), self.bandwidth)

        def clustered(grouping: Grouping) -> Array:
            is_constant_within_units = len(grouping.codes) == 1
            scores = by_unit[:, None] if is_constant_within_units else by_row()
            return gram(grouping.sums(scores))

        if len(self.clusters) == 1:
            return clustered(self.clusters[0])
        return clustered(self.clusters[0]) + clustered(self.clusters[1]) - clustered(crossed(*self.clusters))

    def groups(self, used: Mask) -> Any:
        """Return how many independent pieces the variance rests on: periods, or the clusters of the coarser way."""
        if self.kind == DRISCOLL_KRAAY:
            return count(cast(Array, used.any(1)))
        if not self.clusters:
            return count(used.any(0)) if isinstance(used, Array) else float(used.shape[1])
        return jnp.array([grouping.occupied(used) for grouping in self.clusters]).min()

    def factor(self, counts: Counts) -> Any:
        """Return the small-sample factor: N / (N - K) by row, and G / (G - 1) (N - 1) / (N - K) with G clusters.

        K counts the coefficients and the effects. With clusters, only effects that are not nested count; for plm, none.
        """
        if self.kind in BY_ROW:
            return counts.rows / (counts.rows - counts.k - counts.absorbed)
        groups = self.groups(counts.used)
        k = counts.k
        if self.kind != "plm":
            k += counts.unnested(self.clusters, self.kind == "fixest")
        return groups / (groups - 1) * (counts.rows - 1) / (counts.rows - k)

    def df(self, counts: Counts) -> Any:
        """Return the degrees of freedom of a t statistic, as Stata and fixest have them."""
        if self.kind in ("classical", "robust"):
            return counts.rows - counts.k - counts.absorbed
        return self.groups(counts.used) - 1

    def scaled(self, cov: Array, counts: Counts) -> Array:
        """Return the covariance times its small-sample factor. The kind "cluster" has none."""
        return cov if self.kind == "cluster" else cov * self.factor(counts)

    @property
    def label(self) -> str:
        if self.kind in (DRISCOLL_KRAAY, HAC):
            authors = "Newey-West" if self.kind == HAC else "Driscoll-Kraay"
            return f"{authors}, with Bartlett weights on {self.bandwidth} lags"
        if not self.is_clustered:
            return "classical" if self.kind == "classical" else "robust to heteroskedasticity"
        names = " and ".join(grouping.name for grouping in self.clusters) or "unit"
        if self.kind == JACKKNIFE:
            return f"jackknife (CR3), clustered by {names}"
        if self.kind in _FACTORS:
            return f"clustered by {names}, with {_FACTORS[self.kind]} small-sample factor"
        return f"clustered by {names}"

    def stats(self, used: Mask) -> dict[str, Diagnostic]:
        """Return the counts of clusters that a result reports."""
        if not self.is_clustered:
            return {}
        if len(self.clusters) < 2:
            return {"n_clusters": Diagnostic("Clusters", self.groups(used), count=True)}
        stats = {"n_clusters": Diagnostic("Clusters, the fewer", self.groups(used), count=True)}
        for way in self.clusters:
            stats[f"n_clusters[{way.name}]"] = Diagnostic(f"Clusters by {way.name}", way.occupied(used), count=True)
        return stats

    def faults(self, used: Mask) -> dict[str, Any]:
        return {ONE_CLUSTER: self.groups(used) < 2} if self.clusters else {}

    def cautions(self, used: Mask) -> dict[str, Any]:
        is_cautioned = self.kind == DRISCOLL_KRAAY or (self.clusters and self.kind == "cluster")
        return self.cautions_for(self.groups(used)) if is_cautioned else {}

    def cautions_for(self, groups: Any, few_clusters: str = FEW_CLUSTERS) -> dict[str, Any]:
        """Return the cautions for so many periods or clusters."""
        if self.kind == DRISCOLL_KRAAY:
            return {FEW_PERIODS: groups < _FEW_PERIODS}
        return {few_clusters: groups < LEAST_CLUSTERS} if self.is_clustered else {}

    def effective_clusters(self, leverages: Array) -> Array:
        """Return Carter, Schnepel and Steigerwald's (2017) G* for each coefficient, (k,); of two ways, the lesser.

        With g_c the sum of a coefficient's partial leverages, (k, T, n), in cluster c: G* = (sum g_c)^2 / sum g_c^2,
        which is the number of clusters if all weigh the same.
        """
        by_way = [way.sums(leverages) for way in self.clusters] or [sum_periods(leverages)]
        shares = [divide(sums, total(sums)[:, None]) for sums in by_way]
        return 1 / jnp.stack([total(share**2) for share in shares]).max(0)


def read_variance(
    panel: Any,
    vcov: str,
    cluster: GroupSpec | None = None,
    bandwidth: int | None = None,
    *,
    has_jackknife: bool = False,
) -> Variance:
    """Check an estimator's options on its covariance against each other and the panel, and return them as one."""
    if vcov == JACKKNIFE and not has_jackknife:
        raise InputError("vcov='jackknife' is for fe, pooled and fd. With this estimator, use result.bootstrap().")
    check_choice("vcov", vcov, get_args(Vcov))
    clusters = groupings_of(panel, cluster, "cluster")
    if len(clusters) > 2:
        raise InputError(f"cluster takes one or two columns, not {len(clusters)}. For their combinations write a:b.")
    if len(clusters) == 2 and vcov == JACKKNIFE:
        raise InputError("The jackknife leaves out clusters of one column, not two. Keep the coarser of them.")
    if clusters and not Variance(vcov).is_clustered:
        raise InputError(f"vcov={vcov!r} has no clusters. Leave out cluster, or vcov.")
    if bandwidth is not None:
        check_count("bandwidth", bandwidth, 0)
        if vcov != DRISCOLL_KRAAY or bandwidth >= panel.T:
            raise InputError(f"bandwidth is for vcov={DRISCOLL_KRAAY!r}, and must be less than the {panel.T} periods.")
    return Variance(vcov, clusters, usual_bandwidth(panel.T) if bandwidth is None else bandwidth)


def usual_bandwidth(periods: int) -> int:
    """Return the number of lags by Newey and West's (1994) rule."""
    return int(4 * (periods / 100) ** (2 / 9))


def bartlett(by_period: Array, lags: int) -> Array:
    """Return Newey and West's covariance of the sum of (k, T) scores s_t.

    It is C_0 + sum_l (1 - l / (lags + 1)) (C_l + C_l'), where C_l is the sum over t of s_t s_(t-l)'.
    """
    meat = gram(by_period)
    for lag in range(1, min(lags, by_period.shape[1] - 1) + 1):
        product = gram(by_period[:, lag:], by_period[:, :-lag])
        meat += (1 - lag / (lags + 1)) * (product + product.T)
    return meat
