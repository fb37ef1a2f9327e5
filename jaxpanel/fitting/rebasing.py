"""Runs a fit's kernel in a well-conditioned basis, and reports it in the terms of the formula."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpanel.core.basis import Basis
from jaxpanel.core.declaration import declare_like
from jaxpanel.core.results import Estimate, Test
from jaxpanel.estimators.mixing import Mixing
from jaxpanel.fitting.conditioning import basis_keeping
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.running import Computed
from jaxpanel.runtime.kernels import Kernel
from jaxpanel.runtime.results import failure
from jaxpanel.runtime.specs import Estimator, name_of


def run_in_basis(kernel: Kernel, origin: Origin, basis: Basis, mixing: Mixing) -> Computed:
    data = origin.layout.data
    computed: Computed = kernel(basis.applied_to(data))
    result = computed.result
    if not basis.replaced or not isinstance(result, Estimate) or failure(result):
        return computed
    if mixing.by_term:
        # No matrix maps a wild bootstrap or a unit's standard error back, so each term gets a run that keeps it.
        for term in basis.partners & origin.model.regressors.keys():
            own_basis = basis_keeping(term, origin.model, data, mixing)
            result = _with_figures_of(term, result, kernel(own_basis.applied_to(data)).result)
    return computed._replace(result=basis.restored(result))


def _with_figures_of(term: str, result: Estimate, source: Estimate) -> Estimate:
    """The result with the source's stats for this term, which have it in brackets, and its standard errors by unit."""
    mark = f"[{term}]"
    stats = {name: source.stats[name] if mark in name else value for name, value in result.stats.items()}
    fit_stats = {name: source.fit_stats[name] if mark in name else value for name, value in result.fit_stats.items()}
    units = result.units
    if units is not None and source.units is not None and units.se is not None:
        is_term = np.array(result.names) == term
        units = units._replace(se=np.where(is_term, source.units.se, units.se))
    return replace(result, stats=stats, fit_stats=fit_stats, units=units)


def with_basis(origin: Origin, basis: Basis) -> Origin:
    """The origin whose estimator changes the basis itself, so that a bootstrap of the data keeps its digits too."""
    if not basis.replaced:
        return origin
    chosen = origin.estimator
    rebased = _RebasedEstimator(chosen.label, _InBasis(chosen.function, basis), chosen.options, chosen.only)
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
        """Like the built-in, it reads nothing that this text does not show."""
        call = Estimator(self.label, self.function.function, self.options, self.only).call
        return call and f"{call} in {self.function.basis!r}"
