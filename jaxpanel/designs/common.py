"""What the built-in designs share."""

from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.xla import recur

Function = TypeVar("Function", bound=Callable[..., Any])
# Which of a paper's accounts to follow, where they differ.
Reading = Literal["tables", "text"]


def limits(*rules: tuple[str, Callable[..., bool]]) -> Callable[[Function], Function]:
    """Attach rules on traced settings, which the design cannot check itself; `simulate` applies them.

    A rule is a sentence, and a predicate whose arguments are named after settings.
    """

    def attach(design: Function) -> Function:
        design.limits = rules  # type: ignore[attr-defined]
        return design

    return attach


def also_traced(*names: str) -> Callable[[Function], Function]:
    """Have `simulate` trace these whole-number settings as it does floats, so their cells share a compilation."""

    def attach(design: Function) -> Function:
        design.also_traced = names  # type: ignore[attr-defined]
        return design

    return attach


def autoregress(rho: Any, shocks: Array, start: Array | None = None) -> Array:
    """Return v_t = rho v_(t-1) + shock_t along the first axis, from `start` or zero."""
    start = jnp.zeros(shocks.shape[1:]) if start is None else start
    return recur(lambda previous, shock: rho * previous + shock, start, shocks)
