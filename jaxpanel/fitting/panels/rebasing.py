"""Runs a fit's kernel in a well-conditioned basis, and reports it in the terms of the formula."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpanel.core.declaration import declare_like
from jaxpanel.core.results import Estimate, Test
from jaxpanel.estimators.mixing import Mixing
from jaxpanel.estimators.shared.basis import Basis
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.panels.conditioning import basis_keeping
from jaxpanel.fitting.panels.running import KernelOutput
from jaxpanel.runtime.backends.kernel import Kernel
from jaxpanel.runtime.calls.results import failure
from jaxpanel.runtime.specs import Estimator, name_of

# Beyond this many terms or cells, effective clusters are not worth a run for each term, and those are left out.
_MOST_RUNS_FOR_CLUSTERS = 6
_MOST_CELLS_FOR_CLUSTERS = 200_000


def run_in_basis(kernel: Kernel, origin: Origin, basis: Basis, mixing: Mixing) -> KernelOutput:
    """Run the kernel on the data in this basis, and return its output for the formula's own terms."""
    data = origin.layout.data
    output: KernelOutput = kernel(basis.applied_to(data))
    result = output.result
    if not basis.replaced or not isinstance(result, Estimate) or failure(result):
        return output

    # No matrix maps back a wild bootstrap, a unit's standard error or a count of effective clusters.
    # So each term whose coefficient differs in this basis gets a run in one that keeps it.
    partners = [term for term in result.names or () if term in basis.partners]
    result = _without_effective_clusters(result, basis)
    is_cheap = len(partners) <= _MOST_RUNS_FOR_CLUSTERS and data.outcome.size <= _MOST_CELLS_FOR_CLUSTERS
    if mixing.by_term or (is_cheap and result.effective_clusters is not None):
        for term in partners:
            term_basis = basis_keeping(term, origin.model, data, mixing)
            result = _with_figures_of(term, result, kernel(term_basis.applied_to(data)).result)
    return output._replace(result=basis.restored(result))


def _without_effective_clusters(result: Estimate, basis: Basis) -> Estimate:
    """Return the result with NaN for the effective clusters of each coefficient that differs in this basis."""
    if result.effective_clusters is None:
        return result
    differs = basis.changes_coefficients(result.names or ())
    return replace(result, effective_clusters=np.where(differs, np.nan, result.effective_clusters))


def _with_figures_of(term: str, result: Estimate, source: Estimate) -> Estimate:
    """Return the result with the source's figures for this term. Its stats are those that have it in brackets."""
    mark = f"[{term}]"
    stats = {name: source.stats[name] if mark in name else value for name, value in result.stats.items()}
    fit_stats = {name: source.fit_stats[name] if mark in name else value for name, value in result.fit_stats.items()}
    is_term = np.array(result.names) == term
    effective = result.effective_clusters
    if effective is not None:
        effective = np.where(is_term, source.effective_clusters, effective)
    units = result.units
    if units is not None and source.units is not None and units.se is not None:
        units = units._replace(se=np.where(is_term, source.units.se, units.se))
    return replace(result, stats=stats, fit_stats=fit_stats, units=units, effective_clusters=effective)


def with_basis(origin: Origin, basis: Basis) -> Origin:
    """Return an origin whose estimator changes the basis itself, so that a bootstrap keeps its digits too."""
    if not basis.replaced:
        return origin
    estimator = origin.estimator
    rebased = _RebasedEstimator(estimator.label, _InBasis(estimator.function, basis), estimator.options, estimator.only)
    return origin._replace(estimator=rebased)


class _InBasis:
    """A built-in estimator that works in a fixed basis, under its own name, options and declaration."""

    def __init__(self, function: Callable[..., Any], basis: Basis) -> None:
        functools.update_wrapper(self, function)
        declare_like(self, function)
        self.__name__ = name_of(function)
        self.function = function
        self.basis = basis

    def __call__(self, data: Any, **options: Any) -> Estimate | Test:
        return self.basis.restored(self.function(self.basis.applied_to(data), **options))

    def __reduce__(self) -> tuple[Any, ...]:
        return _InBasis, (self.function, self.basis)


@dataclass(frozen=True)
class _RebasedEstimator(Estimator):
    function: _InBasis

    @property
    def call(self) -> str | None:
        """The text that names its trace: the built-in's, and the basis."""
        call = Estimator(self.label, self.function.function, self.options, self.only).call
        return call and f"{call} in {self.function.basis!r}"
