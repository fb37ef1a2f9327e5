"""Estimators and tests as pure functions of a panel. `jaxpanel list` describes them; `-` in a name is `_` here."""

from collections.abc import Callable
from typing import Any

from jaxpanel.estimators.registry import REGISTRY as _REGISTRY

_FUNCTIONS = {name.replace("-", "_"): entry.function for name, entry in _REGISTRY.items()}
__all__ = list(_FUNCTIONS)


def __getattr__(name: str) -> Callable[..., Any]:
    if name not in _FUNCTIONS:
        raise AttributeError(f"There is no estimator {name!r}. Choose from: {', '.join(_FUNCTIONS)}.")
    return _FUNCTIONS[name]


def __dir__() -> list[str]:
    return __all__
