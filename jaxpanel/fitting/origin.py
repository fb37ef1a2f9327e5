"""What a fit was computed from."""

from typing import Any, NamedTuple

from jaxpanel.core.declaration import has_time_effects
from jaxpanel.core.details import UnitEstimates
from jaxpanel.data.model import Model
from jaxpanel.data.redundancy import Effects
from jaxpanel.fitting.layout import Layout
from jaxpanel.fitting.panels.linear_form import LinearForm
from jaxpanel.runtime.identity import Identity
from jaxpanel.runtime.specs import Estimator


class Origin(NamedTuple):
    """For the bootstrap, predictions and `calibrate`. `units` and `in_levels` are those of the estimator's result."""

    model: Model
    layout: Layout
    estimator: Estimator
    identity: Identity | None = None
    units: UnitEstimates | None = None
    in_levels: bool = True
    frequency: Any = None
    form: LinearForm = LinearForm()


def effects_of(chosen: Estimator) -> Effects:
    """Those that an estimator is known to remove."""
    needs = chosen.needs
    return Effects(needs.invariant == "refuses" and needs.layout != "cells", has_time_effects(chosen.options))
