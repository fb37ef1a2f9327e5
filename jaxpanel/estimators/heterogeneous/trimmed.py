"""Pesaran and Yang's trimmed mean group estimator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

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
from jaxpanel.estimators.heterogeneous.mean_group import (
    VARIANCES,
    MeanGroupVariance,
    TrimmingExponent,
    average_slopes,
    check_alpha,
    effects_of_whole,
    focal_data,
)
from jaxpanel.estimators.shared.unit_slopes import (
    Centred,
    centre,
    centre_arrays,
    long_enough,
)
from jaxpanel.estimators.shared.weighting import unit_weights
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
    check_choice("variance", variance, VARIANCES)
    if subset and restrictions is not None:
        raise InputError("restrictions cannot be combined with subset. Choose one of them.")
    whole = long_enough(centre(panel, False), min_rows)
    data, names = (
        focal_data(panel, whole, subset) if restrictions is None else _restricted_data(panel, whole, restrictions)
    )
    effects = time_effects if data is whole else time_effects and effects_of_whole(whole, data, alpha)
    result = average_slopes(data, alpha, effects, names, partial(unit_weights, panel, weights), variance)
    if variance == "published" and time_effects and (panel.k + 1 < panel.T or data is not whole):
        result = replace(result, cautions={**result.cautions, LEFT_OUT: data.rows.max() < 2 * len(names) + 3})
    if restrictions is None:
        return result
    wald = quadratic(result.coef, invert(result.cov).matrix)
    test = Diagnostic("Wald test of the restrictions", wald, p_value=chi2_p_value(wald, len(names)))
    # The test rests on this covariance, so no other may take its place.
    return replace(result, stats={**result.stats, "wald": test}, influence=None)


def _restricted_data(panel: Panel, whole: Centred, restrictions: Any) -> tuple[Centred, tuple[str, ...]]:
    matrix, target, labels = read_restrictions(restrictions, panel.names)
    rotation = np.linalg.pinv(matrix)
    null_space = np.linalg.svd(matrix)[2][len(target) :]
    focal = jnp.tensordot(rotation.T, panel.regressors, 1)
    controls = jnp.tensordot(null_space, panel.regressors, 1)
    data = centre_arrays(panel.outcome - jnp.tensordot(target, focal, 1), focal, whole.observed)
    centred_controls = jnp.tensordot(null_space, whole.x, 1)
    net = partial_out(data.x, centred_controls, raw_floor(controls))
    return data._replace(x=net, floor=raw_floor(focal)), labels
