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


class Computed(NamedTuple):
    """`residuals` and `used` are the result's, with units last as the data are laid out. Either may be None."""

    result: Estimate | Test
    residuals: Any
    used: Any
    companions: dict[str, Test]


class Traced(NamedTuple):
    """calls: the declared estimators that a user's function called. passed_on: the one whose result it returned.

    unchanged: those among the calls that got the fit's own data.
    """

    kernel: Kernel
    calls: list[Call]
    passed_on: list[Call]
    unchanged: list[Call]

    @property
    def wrapped(self) -> list[Call]:
        """The calls that got the fit's own data, and whose result was returned."""
        return [call for call in self.passed_on if any(call is other for other in self.unchanged)]


def trace_fit(chosen: Estimator, data: Any) -> Traced:
    """Call it, and then the kernel, in the 64-bit scope."""
    tests = chosen.needs.companions_with(chosen.options)
    companions = [
        Estimator(
            name, test, {option: chosen.options[option] for option in option_names(test) if option in chosen.options}
        )
        for name, test in tests.items()
    ]
    inner: list[Call] = []
    passed_on: list[Call] = []
    unchanged: list[Call] = []

    def everything(data: Any) -> Computed:
        with sharing():
            with noting_calls() as calls:
                returned = _called(chosen, data)
            results = {test.label: _as_test(test.label, _called(test, data)) for test in companions}
        result = named(chosen.label, returned, data)
        if chosen.call is None:
            inner.extend(calls)
            unchanged.extend(call for call in calls if call.data is data)
            passed_on.extend(call for call in calls if _main_figure(call.result) is _main_figure(returned))
        if isinstance(result, Test):
            return Computed(result, None, None, results)
        _check_extras(chosen.label, result, data)
        residuals, used = (None if rows is None else rows.T for rows in (result.residuals, result.used))
        return Computed(replace(result, residuals=None, used=None, influence=None), residuals, used, results)

    return Traced(kernel_for(chosen.call, everything, data), inner, passed_on, unchanged)


def _called(estimator: Estimator, data: Any) -> Any:
    return estimator(data, jax.random.key(0) if estimator.takes_key else None)


def _main_figure(result: Any) -> Any:
    return result.statistic if isinstance(result, Test) else getattr(result, "coef", None)


def _as_test(name: str, result: Any) -> Test:
    if not isinstance(result, Test):
        raise InputError(
            f"The companion {name!r} returned {type(result).__name__}. Return jp.Test(statistic, p_value)."
        )
    return result


def _check_extras(label: str, result: Estimate, data: Any) -> None:
    (T, n), k = data.outcome.shape, len(result.coef)
    wanted: dict[str, tuple[Any, tuple[int, ...]]] = {
        "residuals": (result.residuals, (n, T)),
        "used": (result.used, (n, T)),
    }
    if (units := result.units) is not None:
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
