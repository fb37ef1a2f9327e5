"""Traces an estimator for one panel, with the tests that go with it, and checks the shapes of what it returns."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpanel.core.declaration import Call, noting_calls, option_names
from jaxpanel.core.results import Estimate, Test
from jaxpanel.core.sharing import sharing
from jaxpanel.errors import InputError
from jaxpanel.runtime.backends.kernel import Kernel, kernel_for
from jaxpanel.runtime.calls.results import named
from jaxpanel.runtime.specs import Estimator


class KernelOutput(NamedTuple):
    """What a fit's kernel returns.

    Attributes:
        result: The estimator's, without its arrays by row.
        residuals: (T, n), as the data are laid out; or None.
        used: Flags of the same shape; or None.
        companions: The tests that go with the estimator, by name.
    """

    result: Estimate | Test
    residuals: Any
    used: Any
    companions: dict[str, Test]


class Traced(NamedTuple):
    """A fit's kernel, and the calls of declared estimators that a user's function made while it was traced.

    Attributes:
        kernel: Takes the data, and returns a `KernelOutput`.
        calls: All such calls. A built-in estimator has none.
        passed_on: Those whose result the function returned.
        unchanged: Those that got the fit's own data.
    """

    kernel: Kernel
    calls: list[Call]
    passed_on: list[Call]
    unchanged: list[Call]

    @property
    def wrapped(self) -> list[Call]:
        """The calls that got the fit's own data, and whose result was returned."""
        return [call for call in self.passed_on if any(call is other for other in self.unchanged)]


def trace_fit(estimator: Estimator, data: Any) -> Traced:
    """Trace the estimator and its companion tests. Call this, and then the kernel, in the 64-bit scope."""
    companions = _companions_of(estimator)
    inner_calls: list[Call] = []
    passed_on: list[Call] = []
    unchanged: list[Call] = []

    def estimate_and_test(data: Any) -> KernelOutput:
        with sharing():
            with noting_calls() as calls:
                returned = _called(estimator, data)
            results = {test.label: _as_test(test.label, _called(test, data)) for test in companions}
        result = named(estimator.label, returned, data)
        if estimator.call is None:
            inner_calls.extend(calls)
            unchanged.extend(call for call in calls if call.data is data)
            passed_on.extend(call for call in calls if _main_figure(call.result) is _main_figure(returned))
        if isinstance(result, Test):
            return KernelOutput(result, None, None, results)
        _check_shapes(estimator.label, result, data)
        residuals = None if result.residuals is None else result.residuals.T
        used = None if result.used is None else result.used.T
        return KernelOutput(replace(result, residuals=None, used=None, influence=None), residuals, used, results)

    return Traced(kernel_for(estimator.call, estimate_and_test, data), inner_calls, passed_on, unchanged)


def _companions_of(estimator: Estimator) -> list[Estimator]:
    """Return the tests that go with the estimator, each with those of its options that the test takes."""
    companions = []
    for name, test in estimator.needs.companions_with(estimator.options).items():
        options = {option: estimator.options[option] for option in option_names(test) if option in estimator.options}
        companions.append(Estimator(name, test, options))
    return companions


def _called(estimator: Estimator, data: Any) -> Any:
    return estimator(data, jax.random.key(0) if estimator.takes_key else None)


def _main_figure(result: Any) -> Any:
    """Return the array by which a result is recognised when a function passes it on."""
    return result.statistic if isinstance(result, Test) else getattr(result, "coef", None)


def _as_test(name: str, result: Any) -> Test:
    if not isinstance(result, Test):
        raise InputError(
            f"The companion {name!r} returned {type(result).__name__}. Return jp.Test(statistic, p_value)."
        )
    return result


def _check_shapes(label: str, result: Estimate, data: Any) -> None:
    T, n = data.outcome.shape
    k = len(result.coef)
    wanted: dict[str, tuple[Any, tuple[int, ...]]] = {
        "residuals": (result.residuals, (n, T)),
        "used": (result.used, (n, T)),
    }
    units = result.units
    if units is not None:
        wanted |= {"units.coef": (units.coef, (n, k)), "units.se": (units.se, (n, k))}
        wanted |= {"units.used": (units.used, (n,)), "units.weight": (units.weight, (n,))}
    for name, (array, shape) in wanted.items():
        if array is not None and jnp.shape(array) != shape:
            raise InputError(
                f"The estimator {label!r} returned {name} of shape {jnp.shape(array)}. It must be {shape}, units first."
            )
    if result.time_effects is not None:
        effects = result.time_effects
        if len(effects.periods) != len(effects.coef) or not set(effects.periods) <= set(range(T)):
            raise InputError(
                f"The estimator {label!r} returned {len(effects.coef)} time effects for the periods "
                f"{list(effects.periods)}. Give each its position among the panel's {T} periods, from 0."
            )
