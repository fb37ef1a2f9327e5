"""Refuses a fit in which the traced estimator would pass over something that the formula says."""

from typing import Any

from jaxpanel.core.declaration import Call, endogenous_in, has_intercept, strictest
from jaxpanel.errors import InputError, listing
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.panels.preparation import require_periods
from jaxpanel.fitting.panels.running import Traced, trace_fit
from jaxpanel.runtime.identity import by_value
from jaxpanel.runtime.specs import Estimator, name_of


def check_trace(origin: Origin, traced: Traced) -> None:
    """Hold a function that calls declared estimators to their needs, and refuse instruments that nothing reads."""
    for call in traced.calls:
        is_passed_on = any(call is other for other in traced.passed_on)
        require_periods(origin.model.rows, name_of(call.function), call.needs, call.options)
        _require_its_layout(call, origin)
        _require_endogenous_terms(call, origin, is_passed_on)
        if is_passed_on:
            _refuse_an_added_intercept(call, origin)
    _refuse_unread_instruments(origin, traced)


def _require_its_layout(call: Call, origin: Origin) -> None:
    needed = call.needs.layout_with(call.options)
    declared = origin.layout.kind
    if strictest(needed, declared) != declared:
        raise InputError(
            f"{origin.estimator.label} declares layout={declared!r}, but it calls {name_of(call.function)}, which here "
            f"needs {needed!r}. Declare it with @jp.estimator(layout={needed!r})."
        )


def _require_endogenous_terms(call: Call, origin: Origin, is_passed_on: bool) -> None:
    model = origin.model
    name = name_of(call.function)
    options_from_formula = call.needs.options_for({}, model.intercept, model.endogenous)
    lost = [term for term in endogenous_in(options_from_formula) if term not in endogenous_in(call.options)]
    # An uninstrumented fit may well be a step of the user's own instrumented one.
    if lost and (is_passed_on or _reads_instruments(call, origin.layout.data)):
        raise InputError(
            f"The formula makes {listing(lost)} endogenous, but {origin.estimator.label} calls {name} without saying "
            f"so. Give your function the keyword endogenous, and pass it on; or fit {name} itself."
        )


def _refuse_an_added_intercept(call: Call, origin: Origin) -> None:
    estimator = origin.estimator
    name = name_of(call.function)
    if not origin.model.intercept and has_intercept(call.options) and not has_intercept(estimator.options):
        raise InputError(
            f"The formula has no intercept, but {estimator.label} calls {name} with one. Give your function the "
            f"keyword intercept, and pass it on; or fit {name} itself."
        )


def _refuse_unread_instruments(origin: Origin, traced: Traced) -> None:
    model = origin.model
    estimator = origin.estimator
    data = origin.layout.data
    # An instrument that is also a term says only that this term is exogenous.
    outside = [name for name in model.instruments if name not in model.regressors]
    if outside and not traced.kernel.reads(data.outside, data):
        if estimator.needs.takes_endogenous and not endogenous_in(estimator.options):
            raise InputError(
                "There are instruments but no endogenous term. Name it with endogenous=, or write [x ~ z] in the "
                "formula."
            )
        raise InputError(
            f"{estimator.label} never reads the instruments ({listing(outside)}), so its estimate would not be "
            "instrumented. Remove them, or use panel.instruments. To instrument a built-in estimator that your "
            "function calls, give your function the keyword endogenous, and pass it on."
        )


def _reads_instruments(call: Call, data: Any) -> bool:
    if not call.needs.instruments or by_value(dict(call.options)) is None:
        return False
    try:
        return trace_fit(Estimator("", call.function, call.options), data).kernel.reads(data.outside, data)
    except InputError:  # it was called on other data
        return False
