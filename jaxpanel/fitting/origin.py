"""What a fit was computed from."""

from typing import Any, NamedTuple

from jaxpanel.core.declaration import has_time_effects
from jaxpanel.core.details import UnitEstimates
from jaxpanel.data.model import Model
from jaxpanel.data.redundancy import RemovedEffects
from jaxpanel.fitting.layout import Layout
from jaxpanel.fitting.panels.linear_form import LinearForm
from jaxpanel.runtime.identity import Identity
from jaxpanel.runtime.specs import Estimator


class Origin(NamedTuple):
    """What a result of `fit` keeps for the bootstrap, predictions and `calibrate`.

    Attributes:
        model: The formula's columns on the user's rows.
        layout: The same as the kernel's arrays.
        estimator: With its options in the model's terms.
        identity: That of the estimator's trace, which shows whether it has changed since.
        units: The estimates by unit in the estimator's result.
        in_levels: As the estimator's result says.
        frequency: As it was given to `fit`.
        form: The linear model behind the coefficients.
    """

    model: Model
    layout: Layout
    estimator: Estimator
    identity: Identity | None = None
    units: UnitEstimates | None = None
    in_levels: bool = True
    frequency: Any = None
    form: LinearForm = LinearForm()


def effects_of(estimator: Estimator) -> RemovedEffects:
    """Return which effects the estimator is known to remove."""
    needs = estimator.needs
    removes_unit_effects = needs.invariant == "refuses" and needs.layout != "cells"
    return RemovedEffects(unit=removes_unit_effects, time=has_time_effects(estimator.options))
