"""Panel-data estimators and the Monte Carlo studies that test them, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxpanel import designs, estimators, gmm, random
    from jaxpanel.core.panel import Panel
    from jaxpanel.core.pseudo_panel import PseudoPanel
    from jaxpanel.core.results import Estimate, Test
    from jaxpanel.errors import InputError, JaxpanelWarning
    from jaxpanel.fitting.calibration import calibrate
    from jaxpanel.fitting.comparison import compare
    from jaxpanel.fitting.examples import example
    from jaxpanel.fitting.files import read
    from jaxpanel.fitting.fit import fit
    from jaxpanel.fitting.fit_gmm import fit_gmm
    from jaxpanel.fitting.result import FitResult
    from jaxpanel.montecarlo.simulate import load, simulate
    from jaxpanel.montecarlo.study import Study
    from jaxpanel.papers.replicate import replicate

# Names load on first use, so that `jaxpanel --help` imports neither JAX nor pandas.
_SUBMODULES = ("designs", "estimators", "gmm", "random")
_HOMES = {
    "Estimate": "core.results",
    "FitResult": "fitting.result",
    "InputError": "errors",
    "JaxpanelWarning": "errors",
    "Panel": "core.panel",
    "PseudoPanel": "core.pseudo_panel",
    "Study": "montecarlo.study",
    "Test": "core.results",
    "calibrate": "fitting.calibration",
    "compare": "fitting.comparison",
    "example": "fitting.examples",
    "fit": "fitting.fit",
    "fit_gmm": "fitting.fit_gmm",
    "load": "montecarlo.simulate",
    "read": "fitting.files",
    "replicate": "papers.replicate",
    "simulate": "montecarlo.simulate",
}
__all__ = [
    "Estimate", "FitResult", "InputError", "JaxpanelWarning", "Panel", "PseudoPanel", "Study", "Test",
    "calibrate", "compare", "designs", "estimators", "example", "fit", "fit_gmm", "gmm", "load", "random",
    "read", "replicate", "simulate",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"jaxpanel.{name}")
    if name in _HOMES:
        return getattr(import_module(f"jaxpanel.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpanel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
