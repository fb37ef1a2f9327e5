"""The built-in estimators and tests, by the names that `fit`, `simulate` and the command line take."""

from collections.abc import Callable
from typing import Any

from jaxpanel import estimators

REGISTRY: dict[str, Callable[..., Any]] = {
    name.replace("_", "-"): getattr(estimators, name) for name in estimators.__all__
}
