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
    """A function that wraps a declared estimator is held to that one's needs, though it declares none itself."""
    model, chosen, data = origin.model, origin.estimator, origin.layout.data
    for call in traced.calls:
        name, passed_on = name_of(call.function), any(call is other for other in traced.passed_on)
        require_periods(model.rows, name, call.needs, call.options)
        if strictest(needed := call.needs.layout_with(call.options), given := origin.layout.kind) != given:
            raise InputError(
                f"{chosen.label} declares layout={given!r}, but it calls {name}, which here needs {needed!r}. "
                f"Declare it with @jp.estimator(layout={needed!r})."
            )
        told = call.needs.options_for({}, model.intercept, model.endogenous)
        lost = [term for term in endogenous_in(told) if term not in endogenous_in(call.options)]
        # An uninstrumented fit may well be a step of the user's own instrumented one.
        if lost and (passed_on or _reads_instruments(call, data)):
            raise InputError(
                f"The formula makes {listing(lost)} endogenous, but {chosen.label} calls {name} without saying so. "
                f"Give your function the keyword endogenous, and pass it on; or fit {name} itself."
            )
        if passed_on and not model.intercept and has_intercept(call.options) and not has_intercept(chosen.options):
            raise InputError(
                f"The formula has no intercept, but {chosen.label} calls {name} with one. Give your function the "
                f"keyword intercept, and pass it on; or fit {name} itself."
            )
    # An instrument that is also a term says only that this term is exogenous.
    outside = [name for name in model.instruments if name not in model.regressors]
    if outside and not traced.kernel.reads(data.outside, data):
        if chosen.needs.takes_endogenous and not endogenous_in(chosen.options):
            raise InputError(
                "There are instruments but no endogenous term. Name it with endogenous=, or write [x ~ z] in the "
                "formula."
            )
        raise InputError(
            f"{chosen.label} never reads the instruments ({listing(outside)}), so its estimate would not be "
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
