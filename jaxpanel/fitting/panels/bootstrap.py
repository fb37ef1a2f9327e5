"""The bootstrap of units or clusters, as a design that the Monte Carlo engine runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.columns import Column
from jaxpanel.core.declaration import CLUSTER, WEIGHTS, for_coefficients, named_columns
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate
from jaxpanel.effects.filters import full_mask
from jaxpanel.errors import InputError, warn
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.panels.running import trace_fit
from jaxpanel.inference.covariance import LEAST_CLUSTERS
from jaxpanel.montecarlo.resampling import drawn, units_taken
from jaxpanel.montecarlo.simulate import simulate
from jaxpanel.montecarlo.study import Study

_DRAWN = "times drawn"


@dataclass(frozen=True)
class Resample:
    """Draws whole units with replacement. The truth is the estimate on the original data."""

    data: Any
    truth: Mapping[str, float]

    def __call__(self, key: Array) -> tuple[Any, Mapping[str, float]]:
        return units_taken(self.data, drawn(key, self.data.outcome.shape[-1])), self.truth


@dataclass(frozen=True)
class ResampleUnitsByCluster:
    """Draws clusters of whole units. Their number varies, so the panel has spare units, which are masked."""

    data: Panel
    truth: Mapping[str, float]
    cluster: np.ndarray

    def __call__(self, key: Array) -> tuple[Any, Mapping[str, float]]:
        order, sizes = np.argsort(self.cluster, kind="stable"), np.bincount(self.cluster)
        # By Bernstein's inequality, under one resample in a billion is longer. Such a one loses its last units.
        room = min(
            len(sizes) * sizes.max(), int(sizes.sum() + 7 * sizes.std() * len(sizes) ** 0.5 + 14 * np.ptp(sizes))
        )
        chosen, place = drawn(key, len(sizes)), jnp.arange(room)
        ends = jnp.cumsum(jnp.asarray(sizes)[chosen])
        slot = jnp.minimum(jnp.searchsorted(ends, place, side="right"), len(sizes) - 1)
        position = jnp.asarray(np.cumsum(sizes))[chosen[slot]] - (ends[slot] - place)
        panel, real = units_taken(self.data, jnp.take(order, position, mode="clip")), place < ends[-1]
        if np.ptp(sizes):
            panel = replace(panel, observed=full_mask(panel.observed, panel.outcome.shape))
            panel = jax.tree.map(lambda array: jnp.where(real, array, jnp.zeros_like(array)), panel)
        return panel, self.truth


@dataclass(frozen=True)
class ResampleRowsByCluster:
    """Draws clusters that cut across units. A row's weight is multiplied by the times that its cluster is drawn."""

    data: Panel
    truth: Mapping[str, float]
    cluster: Column
    weights: Any

    def __call__(self, key: Array) -> tuple[Any, Mapping[str, float]]:
        count = self.cluster.levels or 0
        times = jnp.bincount(drawn(key, count), length=count)[self.cluster.values]
        return replace(
            self.data, columns={**(self.data.columns or {}), _DRAWN: Column(times * self.weights)}
        ), self.truth


def bootstrap_draws(
    origin: Origin, params: pd.Series, reps: int, seed: int, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, str]:
    """One row per resample that did not fail, one column per term; and what was resampled."""
    _refuse_if_changed(origin)
    estimator = origin.estimator
    design, more, what = _design(origin, {str(term): float(value) for term, value in params.items()})
    resampled = replace(estimator, options=for_coefficients(estimator.function, estimator.options) | more)

    def coefficients(data: Any, key: Array) -> Estimate:
        """A resample needs no covariance, and must not fail for the lack of one."""
        result = resampled(data, key)
        return Estimate(result.coef, names=result.names, ok=result.ok, faults=result.faults)

    study = simulate(design, {estimator.label: coefficients}, None, reps, seed, **options)
    return estimates_of(study, params), what


def estimates_of(study: Study, params: pd.Series) -> pd.DataFrame:
    draws = study.draws().query("not failed").pivot(index="rep", columns="parameter", values="estimate")
    if len(draws) < 2:
        raise InputError("Fewer than two resamples gave an estimate. Use more replications, or a simpler model.")
    return draws[list(params.index)].rename_axis(columns=None)


def _design(origin: Origin, truth: Mapping[str, float]) -> tuple[Any, dict[str, Any], str]:
    """The design, any option that the estimator needs with it, and what it resamples."""
    chosen, data = origin.estimator, origin.layout.data
    named = named_columns(chosen.function, chosen.options)
    if not (ways := named.get(CLUSTER, ())):
        return Resample(data, truth), {}, "units"
    if len(ways) > 1:
        raise InputError("The bootstrap resamples clusters one way, not two. Fit with the coarser of them alone.")
    cluster, what = data.columns[ways[0]], f"clusters by {ways[0]}"
    if cluster.levels < LEAST_CLUSTERS:
        warn(
            f"Resampling only {cluster.levels} clusters understates the variance. With pooled, fe or fd, use wild=9999."
        )
    if len(cluster.values) == 1:
        return ResampleUnitsByCluster(data, truth, cluster.values[0]), {}, what
    if WEIGHTS not in chosen.needs.columns:
        raise InputError(
            f"A unit lies in several clusters by {ways[0]}, which can be resampled only for an estimator that takes "
            "weights by row, such as pooled, fe or fd."
        )
    weights = data.columns[named[WEIGHTS]].values if WEIGHTS in named else 1.0
    return ResampleRowsByCluster(data, truth, cluster, weights), {WEIGHTS: _DRAWN}, what


def _refuse_if_changed(origin: Origin) -> None:
    def identity() -> Any:
        with jax.enable_x64(True):
            return trace_fit(origin.estimator, origin.layout.data).kernel.identity

    # One that differs on every call draws from NumPy, of which `simulate` warns.
    if origin.estimator.call is None and origin.identity != (now := identity()) and now == identity():
        raise InputError(
            f"The estimator {origin.estimator.label!r}, or a value that it reads, has changed since this fit, so the "
            "standard errors would be those of another estimator. Fit it again first."
        )
