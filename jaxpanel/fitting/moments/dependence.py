"""Which rows of a GMM fit may be dependent: reads its options `weight`, `lags` and `cluster`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.core.columns import Grouping
from jaxpanel.core.declaration import CLUSTER, DRISCOLL_KRAAY
from jaxpanel.data.rows import Rows, column_name
from jaxpanel.errors import InputError
from jaxpanel.inference.covariance import HAC, ONE_CLUSTER, Variance, usual_bandwidth
from jaxpanel.inference.moments import WEIGHTS


class Dependence(NamedTuple):
    """The dependence between rows that a fit's covariance allows for.

    Attributes:
        labels: The `clusters` and `periods` of `gmm.solve`.
        groups: How many of those the variance rests on, if it sums by any.
    """

    variance: Variance
    labels: dict[str, np.ndarray]
    groups: int | None


def read_weight(rows: Rows, weight: str | None, has_lags: bool, lags: int | None, ways: tuple[str, ...]) -> str:
    """Return the kind of covariance, after checking that these rows allow it. `ways` name the clusters."""
    has_clusters = rows.units.name is not None or bool(ways)
    if not weight:
        without_lags = CLUSTER if has_clusters else "robust"
        weight = HAC if has_lags else without_lags
    if weight not in WEIGHTS and column_name(rows.frame, weight) is not None:
        raise InputError(f"weight names the moments' covariance. To weight the rows, write weights={weight!r}.")
    if weight == DRISCOLL_KRAAY:
        rows.require_order("Driscoll-Kraay")
    if weight == HAC and rows.periods.name is not None and lags != 0:
        rows.require_order("The hac weight")
    if weight == CLUSTER and not has_clusters:
        raise InputError("weight='cluster' needs clusters. Name their column with cluster=, or the units' with unit=.")
    if len(ways) > 2 or (ways and weight != CLUSTER):
        raise InputError("cluster takes one or two columns, and goes with weight='cluster' only.")
    return weight


def dependence_of(
    weight: str, lags: int | None, unit: np.ndarray, step: np.ndarray, clusters: Mapping[str, Any]
) -> Dependence:
    """Return the dependence under this weight, from arrays on the used rows. Without `clusters`, units serve."""
    if weight == CLUSTER:
        codes = list(clusters.values()) or [unit]
        sizes = [len(np.unique(labels)) for labels in codes]
        ways = tuple(Grouping(labels[None], int(labels.max()) + 1, name) for name, labels in clusters.items())
        labels = np.stack(codes, axis=1) if len(codes) == 2 else codes[0]
        dependence = Dependence(Variance(weight, ways), {"clusters": labels}, min(sizes))
    elif weight == DRISCOLL_KRAAY:
        periods = len(np.unique(step))
        dependence = Dependence(Variance(weight, (), _bandwidth(lags, periods)), {"periods": step}, periods)
    elif weight == HAC:
        dependence = Dependence(
            Variance(weight, (), _bandwidth(lags, len(unit))), {"clusters": unit, "periods": step}, None
        )
    else:
        dependence = Dependence(Variance(weight), {}, None)
    if dependence.groups == 1:
        raise InputError(ONE_CLUSTER)
    return dependence


def _bandwidth(lags: int | None, length: int) -> int:
    return usual_bandwidth(length) if lags is None else lags
