"""Mean group and trimmed mean group (Pesaran and Smith 1995; Pesaran and Yang), with time effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.filters import masked, partial_out, raw_floor, unit_means
from jaxpanel.core.linalg import invert, invert_general, quadratic
from jaxpanel.core.panel import Panel, positions, require_unit_slopes
from jaxpanel.core.regression import mean_group, sandwich
from jaxpanel.core.restrictions import read_restrictions
from jaxpanel.core.results import Estimate, chi2_p_value, no_fault
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import apply, combine, count, gram, total
from jaxpanel.core.xla import is_traced, materialise
from jaxpanel.errors import InputError
from jaxpanel.estimators.tail_index import NO_TAIL, tail_index
from jaxpanel.estimators.time_effects import (
    UNIDENTIFIED,
    effects_estimate,
    residual_effects,
    residuals_given,
    slopes_given,
)
from jaxpanel.estimators.unit_slopes import (
    NO_MOVERS,
    Centred,
    centre,
    centre_arrays,
    loadings,
    net_of_controls,
    rows_of,
    stayers,
    unit_fits,
)


def mg(panel: Panel, *, time_effects: bool = False, intercept: bool = False) -> Estimate:
    """Mean group: the plain average of the units' own least-squares slopes.

    Pesaran and Yang's (2.5) and (2.6). The covariance comes from the spread of the unit slopes. Units
    whose regressors do not vary are left out and counted as `stayers`. `intercept` also reports the
    average unit intercept, as `const`, in a model without time effects.
    """
    require_unit_slopes(panel, "mg")
    data = centre(panel, False)
    result = average_slopes(data, None, time_effects, panel.names)
    if time_effects or not intercept:
        return result
    fits = unit_fits(data)
    level = unit_means(panel.outcome - combine(fits.slopes, panel.regressors), panel.observed)
    return with_unit_terms(result, jnp.concatenate([level[None], fits.slopes]), ("const", *panel.names))


def tmg(
    panel: Panel,
    *,
    alpha: float | str = 1 / 3,
    time_effects: bool = False,
    subset: str | Sequence[str] = (),
    restrictions: Any = None,
) -> Estimate:
    """Trimmed mean group: an average of unit slopes that shrinks those of units that barely move.

    With d_i = det(X_i'X_i) and a = mean(d) n^-alpha, unit i has weight w_i = min(1, d_i / a), and
    b = sum w_i b_i / sum w_i, with the variance (4.13) of Pesaran and Yang. alpha="hill" takes the
    exponent from the tail index. `subset` names the regressors of interest and trims on those alone.
    `restrictions`, such as "x1 + x2 = 1" or a pair (R, r), estimates R b - r and adds its Wald test.
    """
    require_unit_slopes(panel, "tmg")
    check_alpha(alpha)
    if restrictions is None:
        data, names = focal_data(panel, subset, time_effects)
        return average_slopes(data, alpha, time_effects, names)
    if subset or time_effects:
        raise InputError("restrictions cannot be combined with subset or time_effects. Choose one of them.")
    data, names = _restricted_data(panel, restrictions)
    result = average_slopes(data, alpha, False, names)
    wald = quadratic(result.coef, invert(result.cov).matrix)
    return replace(result, stats={**result.stats, "wald": wald, "wald_p_value": chi2_p_value(wald, len(names))})


def check_alpha(alpha: Any, hill_allowed: bool = True) -> None:
    if is_traced(alpha) or (hill_allowed and isinstance(alpha, str) and alpha == "hill"):
        return
    if alpha is None or isinstance(alpha, str) or not alpha > 0:
        other = ", or 'hill'" if hill_allowed else ""
        raise InputError(f"alpha must be a positive number such as 1/3{other}, not {alpha!r}.")


def focal_data(panel: Panel, subset: str | Sequence[str], time_effects: bool) -> tuple[Centred, tuple[str, ...]]:
    """The centred data with the regressors in `subset` net of the others (section 7), and their names."""
    data = centre(panel, False)
    if not subset:
        return data, panel.names
    if time_effects:
        raise InputError("subset is defined only without time effects. Leave one of the two out.")
    focal = np.array(positions(subset, panel.names))
    others = np.setdiff1d(np.arange(panel.k), focal)
    chosen = data._replace(x=data.x[focal], floor=raw_floor(panel.regressors[focal]))
    net = net_of_controls(chosen, data.x[others], raw_floor(panel.regressors[others]))
    return net, tuple(panel.names[j] for j in focal)


def _restricted_data(panel: Panel, restrictions: Any) -> tuple[Centred, tuple[str, ...]]:
    matrix, target, labels = read_restrictions(restrictions, panel.names)
    rotation = np.linalg.pinv(matrix)
    null_space = np.linalg.svd(matrix)[2][len(target) :]
    focal = jnp.tensordot(rotation.T, panel.regressors, 1)
    controls = jnp.tensordot(null_space, panel.regressors, 1)
    data = centre_arrays(panel.outcome - jnp.tensordot(target, focal, 1), focal, panel.observed)
    centred_controls = jnp.tensordot(null_space, centre(panel, False).x, 1)
    net = partial_out(data.x, centred_controls, raw_floor(controls))
    return data._replace(x=net, floor=raw_floor(focal)), labels


class Trimming(NamedTuple):
    """The weights w_i, (n,), zero for stayers; their sum; the exponent used."""

    weight: Array
    weight_sum: Array
    alpha: Any


@shared
def trimming(data: Centred, alpha: Any) -> Trimming:
    """The weights for an exponent, for "hill", or for no trimming at all if alpha is None."""
    fits = unit_fits(data)
    if alpha is None:
        return Trimming(fits.mover.astype(fits.size.dtype), fits.n, None)
    if isinstance(alpha, str):
        alpha = 1 / (1 + 2 * tail_index(data, 1 / 3)[0]) + 0.01
    scaled = fits.size * materialise(fits.n ** (1 + alpha) / total(fits.size))
    weight = materialise(jnp.where(scaled < 1, scaled, 1))
    return Trimming(weight, total(weight), alpha)


def mean_loadings(data: Centred, trim: Trimming) -> Array:
    """Qbar', of shape (k, T): how the average slope answers to a common shift in each period."""
    return loadings(data) @ trim.weight / trim.weight_sum


def shortest_feedback(data: Centred, trim: Trimming) -> tuple[Array, Array, Array]:
    """For T = k: the movers' period means of x, (k, T), G = inv(I - Qbar'Xbar), and whether G is singular."""
    fits = unit_fits(data)
    x_bar = total(masked(data.x, fits.mover)) / fits.n
    # In each regressor's own scale, so that a unit pivot is the yardstick for singularity.
    scale = jnp.sqrt(total(data.x**2).sum(-1))
    feedback = (jnp.eye(len(x_bar)) - mean_loadings(data, trim) @ x_bar.T) * scale[:, None] / scale
    inverse = invert_general(feedback)
    exploded = jnp.abs(inverse.matrix).max() > jnp.finfo(scale.dtype).eps ** -0.6
    return x_bar, inverse.matrix * scale / scale[:, None], inverse.singular | exploded


def average_slopes(data: Centred, alpha: Any, time_effects: bool, names: Sequence[str]) -> Estimate:
    """MG (alpha None) or TMG on centred data, with or without time effects."""
    fits, trim = unit_fits(data), trimming(data, alpha)
    k, T, _ = data.x.shape
    faults = {NO_MOVERS: fits.n < 2}
    effects = None
    if not time_effects:
        slopes, errors = fits.slopes, data.y - combine(fits.slopes, data.x)
        coef, cov, _ = mean_group(trim.weight * slopes, fits.mover, trim.weight_sum)
    else:
        with_effects = _shortest_with_effects if k + 1 == T else _longer_with_effects
        coef, cov, slopes, effects, faults[UNIDENTIFIED] = with_effects(data, trim)
        errors = residuals_given(data, effects.coef, slopes)

    stats = {"stayers": stayers(data)}
    if alpha is not None:
        stats["share_trimmed"] = count(fits.mover & (trim.weight < 1)) / fits.n
    if isinstance(alpha, str):
        stats["alpha"], faults[NO_TAIL] = trim.alpha, ~(tail_index(data, 1 / 3)[0] > 0)
    details = {
        "residuals": errors,
        "used": rows_of(data, fits.mover),
        "unit_coef": slopes,
        "unit_used": fits.mover,
        "unit_weight": trim.weight,
    }
    return Estimate(
        coef, cov, names=names, stats=stats, ok=no_fault(faults), faults=faults, time_effects=effects, details=details
    )


def with_unit_terms(result: Estimate, unit_coef: Array, names: Sequence[str]) -> Estimate:
    """The same mean-group fit, averaging a longer list of unit coefficients."""
    coef, cov, _ = mean_group(unit_coef, result.details["unit_used"])
    return replace(result, coef=coef, cov=cov, names=names, details={**result.details, "unit_coef": unit_coef})


def _longer_with_effects(data: Centred, trim: Trimming) -> tuple[Array, Array, Array, Estimate, Array]:
    """T > k: the variance adds the uncertainty of phi, (S.1.23), for MG, and for TMG once T >= 2k + 1."""
    fits, effects = unit_fits(data), residual_effects(data, True)
    coef, cov, deviations = mean_group(trim.weight * effects.slopes, fits.mover, trim.weight_sum)
    k, T, _ = data.x.shape
    longest = T if data.observed is None else jnp.where(fits.mover, data.rows, 0).max()
    adds = trim.alpha is None or longest >= 2 * (k + 1) + 1
    if adds is not False:
        shifts = materialise(apply(mean_loadings(data, trim) @ effects.inverse.matrix, effects.residuals))
        mixed = gram(shifts, deviations) / trim.weight_sum
        cov = cov + jnp.where(adds, gram(shifts) - mixed - mixed.T, 0)
    return coef, cov, effects.slopes, effects.estimate(), effects.inverse.singular


def _shortest_with_effects(data: Centred, trim: Trimming) -> tuple[Array, Array, Array, Estimate, Array]:
    """T = k: no unit has a residual, so slopes and effects solve one system together."""
    fits = unit_fits(data)
    x_bar, gain, singular = shortest_feedback(data, trim)
    y_bar = total(masked(data.y, fits.mover)) / fits.n
    coef = gain @ (fits.slopes @ trim.weight / trim.weight_sum - mean_loadings(data, trim) @ y_bar)
    phi = y_bar - coef @ x_bar
    slopes = slopes_given(data, phi)
    cov = sandwich(gain, mean_group(trim.weight * slopes, fits.mover, trim.weight_sum)[1])
    errors = masked(residuals_given(data, phi, coef), fits.mover)
    phi_cov = sandwich(x_bar.T, cov) + gram(errors) / (fits.n * (fits.n - 1))
    return coef, cov, slopes, effects_estimate(phi, phi_cov), singular
