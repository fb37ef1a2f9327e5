"""The within estimator, with unit effects or trends, and any further effects."""

from collections.abc import Sequence
from dataclasses import replace

from jax import Array

from jaxpanel.core.columns import ColumnSpec, Grouping, GroupSpec, by_period, groupings_of, weights_of
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Estimate, TimeEffects
from jaxpanel.effects.filters import demeaning_sum, zero_sum_inverse
from jaxpanel.estimators.shared import linear_model, linear_sample
from jaxpanel.estimators.shared.linear_sample import LinearSample
from jaxpanel.estimators.shared.weighting import net_of_effects
from jaxpanel.estimators.shared.within_fit import one_way_fit, two_way_fit
from jaxpanel.estimators.static.wild_tests import with_wild_bootstrap
from jaxpanel.inference.covariance import Variance, Vcov, read_variance


@estimator(
    link="identity", layout="rows", calendar_if="trend", instruments=True, columns=("weights", "cluster", "absorb")
)
def fe(
    panel: Panel,
    *,
    time_effects: bool = False,
    trend: bool = False,
    endogenous: str | Sequence[str] = (),
    vcov: Vcov = "stata",
    weights: ColumnSpec | None = None,
    cluster: GroupSpec | None = None,
    absorb: GroupSpec | None = None,
    bandwidth: int | None = None,
    wild: int = 0,
    wild_seed: int = 0,
) -> Estimate:
    """Fixed effects: least squares on data net of unit means.

    b = inv(sum X_i'X_i) sum X_i'y_i, Pesaran and Yang's (2.3). `time_effects` also removes period
    effects, exactly on unbalanced panels too; `trend` removes a linear trend per unit. `endogenous`
    names regressors to instrument by the panel's instruments. Units with too few rows are left out.
    `weights`, `cluster` and `absorb` name columns of the panel; `wild` is a number of wild bootstrap resamples.
    """
    require_varying(panel, "fe", 2 + trend)
    variance = read_variance(panel, vcov, cluster, bandwidth, has_jackknife=True)
    further = groupings_of(panel, absorb, "absorb")
    if weights is not None or further or (time_effects and trend):
        row_weights = weights_of(panel, weights)
        result, sample = _absorbing_fit(panel, variance, endogenous, row_weights, further, time_effects, trend)
    elif time_effects:
        result, sample = two_way_fit(panel, variance, endogenous)
    else:
        result, sample = one_way_fit(panel, variance, endogenous, trend)
    return with_wild_bootstrap(result, sample, endogenous, variance, wild, wild_seed)


def _absorbing_fit(
    panel: Panel,
    variance: Variance,
    endogenous: str | Sequence[str],
    weights: Array | None,
    further: tuple[Grouping, ...],
    time_effects: bool,
    trend: bool,
) -> tuple[Estimate, LinearSample]:
    """The general route, under any weights and effects. It finds all but the units' own by iteration."""
    outside = panel.outside if endogenous else None
    used = linear_sample.all_rows(panel.outcome, panel.observed)
    raw = LinearSample(panel.outcome, panel.regressors, outside, panel.names, used)
    groupings = further
    if time_effects:
        groupings += (by_period(panel.T),)
    sample, effects = net_of_effects(raw, weights, 1 + trend, groupings)
    result = linear_model.estimate(sample, endogenous, variance)

    # Beside further effects or unit trends, the period effects have no values of their own to report.
    if not time_effects or further or trend:
        return result, sample
    phi = effects[0] - result.coef @ effects[1:]
    identified = ~zero_sum_inverse(demeaning_sum(sample.used)).singular
    return replace(result, time_effects=TimeEffects(phi - phi.mean(), ok=identified)), sample
