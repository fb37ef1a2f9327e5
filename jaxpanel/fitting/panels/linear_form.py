"""The linear model behind a fit's coefficients, as far as its estimator declares it."""

from typing import NamedTuple

from jaxpanel.core.declaration import Link, Needs, Options, endogenous_in, has_time_effects, has_unit_trends
from jaxpanel.estimators.mixing import Mixing
from jaxpanel.fitting.panels.running import Traced
from jaxpanel.runtime.specs import Estimator


class LinearForm(NamedTuple):
    """What predictions and the checks of standard errors need to know of the model that was fitted.

    Attributes:
        declared: Whether the rest comes from a declaration, and not from the defaults for a function that has none.
        unit_effects: Whether the estimator removes them. Likewise `time_effects` and `unit_trends`.
        endogenous: The terms that 2SLS instruments.
        averages: Whether the estimator's rows are the units' means.
        separates: Whether it takes the varying terms' slopes from within units, and the others' from between them.
        link: As the estimator declares it.
    """

    declared: bool = False
    unit_effects: bool = False
    time_effects: bool = False
    unit_trends: bool = False
    endogenous: tuple[str, ...] = ()
    averages: bool = False
    separates: bool = False
    link: Link | None = None


def linear_form(estimator: Estimator, traced: Traced, mixing: Mixing) -> LinearForm:
    """Return the form that the estimator declares; or if it passes on a declared estimator's result, that one's."""
    if traced.wrapped:
        innermost = traced.wrapped[0]
        return _declared_form(innermost.needs, innermost.options, mixing)
    return _declared_form(estimator.needs, estimator.options, mixing)


def _declared_form(needs: Needs, options: Options, mixing: Mixing) -> LinearForm:
    separates = needs.invariant == "separates"
    # The dynamic and the time-invariant families make further instruments of their own.
    is_2sls = not needs.variables and not separates
    return LinearForm(
        declared=needs.declared,
        unit_effects=needs.invariant == "refuses",
        time_effects=has_time_effects(options),
        unit_trends=has_unit_trends(options),
        endogenous=endogenous_in(options) if is_2sls else (),
        averages=not separates and any(block.removed.within for block in mixing.terms),
        separates=separates,
        link=needs.link,
    )
