"""Whether the instruments identify the endogenous time-invariant terms, and how strongly."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate
from jaxpanel.estimators.invariant.first_step import FirstStep, UnitInstruments
from jaxpanel.estimators.shared.instrument_tests import instrument_strength
from jaxpanel.estimators.shared.linear_sample import LinearSample
from jaxpanel.inference.covariance import Variance


def with_strength(
    result: Estimate,
    panel: Panel,
    first: FirstStep,
    instruments: UnitInstruments,
    vcov: str = "cluster",
    weights: Array | None = None,
) -> Estimate:
    """Add the tests of the first stage to `fit_stats`, with their cautions.

    Variation within units identifies the varying terms, so all that needs instruments is the regression between units
    on the invariant ones. `weights`, (n,), are the units' weights in its moments.
    """
    if not instruments.endogenous:
        return result
    root = 1.0 if weights is None else jnp.sqrt(weights)
    between_units = LinearSample(
        y=(root * first.u)[None],
        x=(root * first.invariant)[:, None],
        outside=(root * instruments.outside)[:, None],
        names=("const", *panel.invariant_names),
        used=(first.rows > 0)[None],
    )
    after_constant = [1 + j for j in instruments.endogenous]
    tests = instrument_strength(between_units, after_constant, Variance(vcov))
    return replace(
        result,
        fit_stats={**tests.fit_stats, **result.fit_stats},
        cautions={**result.cautions, **tests.cautions},
    )
