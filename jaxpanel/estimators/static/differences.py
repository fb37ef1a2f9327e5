"""The first-difference estimator."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxpanel.core.algebra.sums import total
from jaxpanel.core.columns import ColumnSpec, GroupSpec, weights_of
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Estimate, after_periods
from jaxpanel.effects.filters import difference, raw_floor
from jaxpanel.effects.period_dummies import indicators
from jaxpanel.estimators.shared import linear_model, linear_sample
from jaxpanel.estimators.shared.linear_sample import LinearSample
from jaxpanel.estimators.shared.weighting import weighted
from jaxpanel.estimators.static.wild_tests import with_wild_bootstrap
from jaxpanel.inference.covariance import Vcov, read_variance


@estimator(link="identity", instruments=True, columns=("weights", "cluster"))
def fd(
    panel: Panel,
    *,
    intercept: bool = True,
    time_effects: bool = False,
    endogenous: str | Sequence[str] = (),
    vcov: Vcov = "stata",
    weights: ColumnSpec | None = None,
    cluster: GroupSpec | None = None,
    bandwidth: int | None = None,
    wild: int = 0,
    wild_seed: int = 0,
) -> Estimate:
    """Least squares on first differences, never taken across a gap.

    The intercept is a common trend in levels. Time effects, relative to the first period, replace it.
    A difference has the weight and the cluster of its later row. The other options are as in `fe`.
    """
    require_varying(panel, "fd", 2)
    sample = _differenced(panel, intercept, time_effects)
    row_weights = weights_of(panel, weights)
    variance = read_variance(panel, vcov, cluster, bandwidth, has_jackknife=True).from_row(1)
    if row_weights is not None:
        # The last T - 1 rows. Counting from the end keeps the single row of weights that are by unit.
        sample = weighted(sample, row_weights[1 - panel.T :])

    result = linear_model.estimate(sample, endogenous, variance)
    result = linear_model.split_dummies(result, sample.dummies, panel.T)
    result = linear_model.with_usable_effect_errors(result, variance)
    result = with_wild_bootstrap(result, sample, endogenous, variance, wild, wild_seed)
    return replace(after_periods(result, 1), in_levels=False)


def _differenced(panel: Panel, intercept: bool, time_effects: bool) -> LinearSample:
    """The first differences of y, of the instruments, and of x with the period dummies or a common trend before it."""
    levels = panel.regressors
    names = panel.names
    if intercept and not time_effects:
        trend = jnp.broadcast_to(jnp.arange(panel.T, dtype=float)[:, None], (1, panel.T, panel.n))
        levels = jnp.concatenate([trend, levels])
        names = ("const", *names)

    y, present = difference(panel.outcome, panel.observed)
    x, _ = difference(levels, panel.observed)
    outside = None
    if panel.outside is not None:
        outside, _ = difference(panel.outside, panel.observed)
    sample = LinearSample(y, x, outside, names, linear_sample.all_rows(y, present), floor=total(raw_floor(levels)))
    if time_effects:
        return sample.with_dummies(np.diff(indicators(panel.T, 1), axis=0))
    return sample
