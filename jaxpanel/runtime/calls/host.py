"""`jp.host`: marks a function as plain Python, to be called once per replication and never traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.errors import InputError


class Host:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.__doc__ = function, function.__doc__
        self.__name__ = getattr(getattr(function, "func", function), "__name__", type(function).__name__)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if any(map(is_traced, jax.tree.leaves(arguments))):
            raise InputError(
                f"{self.__name__} is marked by jp.host, so it cannot run inside JAX code or a fit. Pass it to "
                "jp.simulate itself, or call it on NumPy arrays."
            )
        return self.__wrapped__(*arguments, **options)


def host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let an estimator or a design in NumPy, statsmodels or anything else enter a study. It runs in worker processes.

    An estimator gets the same data as the JAX ones, as NumPy arrays in float64, and returns a `jp.Estimate` or a
    `jp.Test`. If it raises an exception, that replication counts as failed, with the exception's text. For random
    numbers of its own, give it the keyword `rng`. A design gets a NumPy `Generator` in place of the key.
    """
    if not callable(function):
        raise InputError(f"jp.host takes a function, not {function!r}.")
    return function if is_host(function) else Host(function)


def is_host(function: Callable[..., Any]) -> bool:
    return isinstance(function.func if isinstance(function, functools.partial) else function, Host)


def innermost(function: Any) -> Any:
    """The function without its options and its mark."""
    while isinstance(function, functools.partial | Host):
        function = function.func if isinstance(function, functools.partial) else function.__wrapped__
    return function
