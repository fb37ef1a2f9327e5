"""Pesaran and Yang's trimmed mean group estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import jax.numpy as jnp
import numpy as np

from jaxpanel.core.algebra.linalg import invert, quadratic
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, require_unit_slopes
from jaxpanel.core.results import Estimate
from jaxpanel.effects.filters import partial_out, raw_floor
from jaxpanel.errors import InputError, check_choice
from jaxpanel.estimators.heterogeneous.hausman import hausman_tmg
from jaxpanel.estimators.heterogeneous.trimming import (
    TrimmingExponent,
    check_alpha,
    effects_of_whole,
    focal_data,
    trimmed_mean_group,
)
from jaxpanel.estimators.shared.slope_average import MeanGroupVariance
from jaxpanel.estimators.shared.time_effects import ResidualEffects
from jaxpanel.estimators.shared.unit_slopes import Centred, centre, centre_arrays, long_enough
from jaxpanel.inference.p_values import chi2_p_value
from jaxpanel.inference.restrictions import RestrictionSpec, read_restrictions

LEFT_OUT = (
    "The published variance leaves out the error in the time effects, and is too small if a regressor trends. "
    "Use variance=influence."
)


@estimator(link="identity", layout="rows", terms="subset", columns="weights", companions={"hausman": hausman_tmg})
def tmg(
    panel: Panel,
    *,
    alpha: TrimmingExponent = 1 / 3,
    time_effects: bool = False,
    subset: str | Sequence[str] = (),
    restrictions: RestrictionSpec | None = None,
    weights: ColumnSpec | None = None,
    variance: MeanGroupVariance = "influence",
    min_rows: int | None = None,
) -> Estimate:
    """Trimmed mean group: an average of unit slopes that shrinks those of units that barely move.

    With d_i = det(X_i'X_i) and a = mean(d) n^-alpha, unit i has weight w_i = min(1, d_i / a), and
    b = sum w_i b_i / sum w_i, as in Pesaran and Yang. alpha="hill" takes the
    exponent from the tail index. `subset` names the regressors of interest and trims on those alone.
    `restrictions`, such as "x1 + x2 = 1" or a pair (R, r), estimates R b - r and adds its Wald test.
    `weights`, by unit, multiply w_i, and `min_rows` leaves out the units that have fewer rows.

    The `variance` from the "influence" is the spread of w_i (b_i - b), with the error in any time effects.
    "joint" is the paper's (4.13), the spread of w_i b_i around b, which grows with the slope itself.
    "published" is that too, but leaves out the error in the time effects below T = 2k + 3.
    """
    require_unit_slopes(panel, "tmg")
    check_alpha(alpha)
    check_choice("variance", variance, get_args(MeanGroupVariance))
    if subset and restrictions is not None:
        raise InputError("restrictions cannot be combined with subset. Choose one of them.")

    whole = long_enough(centre(panel, False), min_rows)
    if restrictions is None:
        data, names = focal_data(panel, whole, subset)
    else:
        data, names = _restricted_data(panel, whole, restrictions)
    has_controls = data is not whole
    effects: bool | ResidualEffects = time_effects
    if time_effects and has_controls:
        effects = effects_of_whole(whole, data, alpha)

    result = trimmed_mean_group(panel, data, names, alpha, effects, weights, variance)

    has_spare_period = panel.k + 1 < panel.T
    if variance == "published" and time_effects and (has_spare_period or has_controls):
        is_short = data.rows.max() < 2 * len(names) + 3
        result = replace(result, cautions={**result.cautions, LEFT_OUT: is_short})
    if restrictions is not None:
        result = _with_wald_test(result)
    return result


def _restricted_data(panel: Panel, whole: Centred, restrictions: RestrictionSpec) -> tuple[Centred, tuple[str, ...]]:
    """Return centred data whose slopes are R b - r, and a label for each restriction.

    The outcome is y - X R+ r and the regressors are X R+, net of the controls X N. R+ is the pseudo-inverse of R, and N
    spans its null space.
    """
    R, r, labels = read_restrictions(restrictions, panel.names)
    pseudo_inverse = np.linalg.pinv(R)
    null_space = np.linalg.svd(R)[2][len(r) :]

    focal = jnp.tensordot(pseudo_inverse.T, panel.regressors, 1)
    outcome = panel.outcome - jnp.tensordot(r, focal, 1)
    data = centre_arrays(outcome, focal, whole.observed)

    raw_controls = jnp.tensordot(null_space, panel.regressors, 1)
    centred_controls = jnp.tensordot(null_space, whole.x, 1)
    x = partial_out(data.x, centred_controls, raw_floor(raw_controls))
    return data._replace(x=x, floor=raw_floor(focal)), labels


def _with_wald_test(result: Estimate) -> Estimate:
    """Add the test that all the coefficients, which are those of R b - r, are zero."""
    wald = quadratic(result.coef, invert(result.cov).matrix)
    test = Diagnostic("Wald test of the restrictions", wald, p_value=chi2_p_value(wald, len(result.coef)))
    # The test rests on this covariance, so no other may take its place.
    return replace(result, stats={**result.stats, "wald": test}, influence=None)
