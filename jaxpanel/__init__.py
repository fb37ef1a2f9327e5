"""Panel-data estimators and the Monte Carlo studies that test them, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxpanel.forks import watch_for_forks

__version__ = "0.2.0"

watch_for_forks()

if TYPE_CHECKING:
    from jaxpanel import designs, estimators, gmm, random
    from jaxpanel.core.algebra.units.mapping import over_units
    from jaxpanel.core.declaration import estimator
    from jaxpanel.core.details import UnitEstimates
    from jaxpanel.core.diagnostics import Diagnostic
    from jaxpanel.core.panel import Panel
    from jaxpanel.core.pseudo_panel import PseudoPanel
    from jaxpanel.core.results import Estimate, Test, TimeEffects
    from jaxpanel.data.examples import example
    from jaxpanel.data.reading.files import read
    from jaxpanel.data.wide import to_long
    from jaxpanel.effects.removing import within
    from jaxpanel.errors import InputError, JaxpanelWarning
    from jaxpanel.fitting.calibrating.calibration import calibrate
    from jaxpanel.fitting.comparison import compare
    from jaxpanel.fitting.fit import fit
    from jaxpanel.fitting.fit_gmm import fit_gmm
    from jaxpanel.fitting.result import FitResult
    from jaxpanel.montecarlo.bootstrapping import bootstrap
    from jaxpanel.montecarlo.combining import combine
    from jaxpanel.montecarlo.searching import search
    from jaxpanel.montecarlo.simulate import load, simulate
    from jaxpanel.montecarlo.study import Study
    from jaxpanel.montecarlo.timing import benchmark
    from jaxpanel.papers.replicate import replicate
    from jaxpanel.runtime.calls.host import host

# Names load on first use, so that `jaxpanel --help` imports neither JAX nor pandas.
_SUBMODULES = ("designs", "estimators", "gmm", "random")
_HOMES = {
    "Diagnostic": "core.diagnostics",
    "Estimate": "core.results",
    "FitResult": "fitting.result",
    "InputError": "errors",
    "JaxpanelWarning": "errors",
    "Panel": "core.panel",
    "PseudoPanel": "core.pseudo_panel",
    "Study": "montecarlo.study",
    "Test": "core.results",
    "TimeEffects": "core.results",
    "UnitEstimates": "core.details",
    "benchmark": "montecarlo.timing",
    "bootstrap": "montecarlo.bootstrapping",
    "calibrate": "fitting.calibrating.calibration",
    "combine": "montecarlo.combining",
    "compare": "fitting.comparison",
    "estimator": "core.declaration",
    "example": "data.examples",
    "fit": "fitting.fit",
    "fit_gmm": "fitting.fit_gmm",
    "host": "runtime.calls.host",
    "load": "montecarlo.simulate",
    "over_units": "core.algebra.units.mapping",
    "read": "data.reading.files",
    "replicate": "papers.replicate",
    "search": "montecarlo.searching",
    "simulate": "montecarlo.simulate",
    "to_long": "data.wide",
    "within": "effects.removing",
}
__all__ = [
    "Diagnostic", "Estimate", "FitResult", "InputError", "JaxpanelWarning", "Panel", "PseudoPanel", "Study", "Test",
    "TimeEffects", "UnitEstimates", "benchmark", "bootstrap", "calibrate", "combine", "compare", "designs", "estimator",
    "estimators", "example", "fit", "fit_gmm", "gmm", "host", "load", "over_units", "random", "read", "replicate",
    "search", "simulate", "to_long", "within",
]  # fmt: skip

# Hidden from type checkers, which would else accept any name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f"jaxpanel.{name}")
        if name in _HOMES:
            return getattr(import_module(f"jaxpanel.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'jaxpanel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
