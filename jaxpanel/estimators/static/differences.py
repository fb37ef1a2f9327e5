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
    levels, names = panel.regressors, panel.names
    if intercept and not time_effects:
        trend = jnp.broadcast_to(jnp.arange(panel.T, dtype=float)[:, None], (1, panel.T, panel.n))
        levels, names = jnp.concatenate([trend, levels]), ("const", *names)
    y, present = difference(panel.outcome, panel.observed)
    outside = None if panel.outside is None else difference(panel.outside, panel.observed)[0]
    used = linear_sample.all_rows(y, present)
    floor = total(raw_floor(levels))
    sample = LinearSample(y, difference(levels, panel.observed)[0], outside, names, used, floor)
    if time_effects:
        sample = sample.with_dummies(np.diff(indicators(panel.T, 1), axis=0))
    by_row = weights_of(panel, weights)
    variance = read_variance(panel, vcov, cluster, bandwidth, has_jackknife=True).from_row(1)
    sample = weighted(sample, None if by_row is None else by_row[1 - panel.T :])
    result = linear_model.split_dummies(linear_model.estimate(sample, endogenous, variance), sample.dummies, panel.T)
    result = linear_model.with_usable_effect_errors(result, variance)
    result = with_wild_bootstrap(result, sample, endogenous, variance, wild, wild_seed)
    return replace(after_periods(result, 1), in_levels=False)
