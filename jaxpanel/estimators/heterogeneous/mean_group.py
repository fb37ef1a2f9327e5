"""Mean group (Pesaran and Smith 1995), and the trimmed average with time effects that Pesaran and Yang build on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse, invert_general
from jaxpanel.core.algebra.regression import Average, mean_group, sandwich
from jaxpanel.core.algebra.sums import apply, combine, count, gram, sum_periods, total
from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.array_types import Scalar
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.details import UnitEstimates
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, positions, require_unit_slopes
from jaxpanel.core.results import Estimate, TimeEffects
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import masked, raw_floor, unit_means
from jaxpanel.errors import InputError, check_choice
from jaxpanel.estimators.heterogeneous.tail_index import NO_TAIL, tail_index
from jaxpanel.estimators.shared.time_effects import (
    UNIDENTIFIED,
    ResidualEffects,
    residual_effects,
    residuals_given,
    slopes_given,
)
from jaxpanel.estimators.shared.unit_slopes import (
    NO_MOVERS,
    Centred,
    centre,
    loadings,
    long_enough,
    net_of_controls,
    rows_of,
    short_units_caution,
    stayers,
    unit_fits,
)
from jaxpanel.estimators.shared.weighting import unit_weights
from jaxpanel.inference.reliability import TOO_LARGE, overstated, weak_exact

BARELY_IDENTIFIED = (
    "With no spare period and a regressor that moves mostly with time, the slopes are hard to tell from the time "
    "effects. Estimates and tests are unreliable, under any variance. Use more periods, or fe."
)
MeanGroupVariance = Literal["influence", "joint", "published"]
VARIANCES = get_args(MeanGroupVariance)
TrimmingExponent = Scalar | Literal["hill"]
# From the units that have slopes, to their weights and any faults in them.
Weigher = Callable[[Array], tuple[Array | None, dict[str, Array]]]


@estimator(link="identity", layout="rows", columns="weights")
def mg(
    panel: Panel,
    *,
    time_effects: bool = False,
    intercept: bool = False,
    weights: ColumnSpec | None = None,
    min_rows: int | None = None,
    variance: MeanGroupVariance = "influence",
) -> Estimate:
    """Mean group: the plain average of the units' own least-squares slopes.

    Pesaran and Yang's (2.5) and (2.6). The covariance comes from the spread of the unit slopes. Units
    whose regressors do not vary are left out and counted as `stayers`. `intercept` also reports the
    average unit intercept, as `const`, in a model without time effects. `weights` are by unit.
    `min_rows` leaves out the units that have fewer rows. `variance` is as in `tmg`, and matters only with time effects.
    """
    require_unit_slopes(panel, "mg")
    check_choice("variance", variance, VARIANCES)
    data = long_enough(centre(panel, False), min_rows)
    result = average_slopes(data, None, time_effects, panel.names, partial(unit_weights, panel, weights), variance)
    if time_effects or not intercept:
        return result
    fits = unit_fits(data)
    level = unit_means(panel.outcome - combine(fits.slopes, panel.regressors), panel.observed)
    return with_unit_terms(result, jnp.concatenate([level[None], fits.slopes]), ("const", *panel.names))


def check_alpha(alpha: Any, hill_allowed: bool = True) -> None:
    if is_traced(alpha) or (hill_allowed and isinstance(alpha, str) and alpha == "hill"):
        return
    if alpha is None or isinstance(alpha, str) or not alpha > 0:
        other = ", or 'hill'" if hill_allowed else ""
        raise InputError(f"alpha must be a positive number such as 1/3{other}, not {alpha!r}.")


def focal_data(panel: Panel, data: Centred, subset: str | Sequence[str]) -> tuple[Centred, tuple[str, ...]]:
    """The panel's centred data with the regressors in `subset` net of the others (section 7), and their names."""
    if not subset:
        return data, panel.names
    focal = np.array(positions(subset, panel.names))
    others = np.setdiff1d(np.arange(panel.k), focal)
    chosen = data._replace(x=data.x[focal], floor=raw_floor(panel.regressors[focal]))
    net = net_of_controls(chosen, data.x[others], raw_floor(panel.regressors[others]))
    return net, tuple(panel.names[j] for j in focal)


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
    scaled = fits.size * (fits.n ** (1 + alpha) / total(fits.size))
    weight = jnp.where(scaled < 1, scaled, 1)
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
    return x_bar, inverse.matrix * scale / scale[:, None], inverse.singular | inverse.exploded


def average_slopes(
    data: Centred,
    alpha: Any,
    time_effects: bool | ResidualEffects,
    names: Sequence[str],
    weigh: Weigher | None = None,
    variance: str = "joint",
) -> Estimate:
    """MG (alpha None) or TMG on centred data, with time effects that are to be estimated here, are given, or none."""
    fits, trim = unit_fits(data), trimming(data, alpha)
    k, T, _ = data.x.shape
    weights, wrong = (None, {}) if weigh is None else weigh(fits.mover)
    faults = {NO_MOVERS: fits.n < 2, **wrong}
    effects: TimeEffects | None = None
    if time_effects and not isinstance(time_effects, ResidualEffects) and k + 1 < T:
        time_effects = residual_effects(data, True)
    if not time_effects:
        slopes, errors = fits.slopes, data.y - combine(fits.slopes, data.x)
        average = mean_group(slopes, fits.mover, trim, weights)
    else:
        if isinstance(time_effects, ResidualEffects):
            average = _average_given(data, time_effects, trim, weights, variance)
            slopes, effects = time_effects.slopes, time_effects.estimate()
            faults[UNIDENTIFIED] = time_effects.inverse.singular
        elif weights is None:
            average, slopes, effects, faults[UNIDENTIFIED] = _shortest_with_effects(data, trim)
        else:
            raise InputError(
                "With time effects, weights need more periods than coefficients. Leave one of the two out."
            )
        errors = residuals_given(data, effects.coef, slopes)

    cautions = short_units_caution(average.influence, data.rows, k + data.removed, alpha is not None)
    if alpha is not None or time_effects:
        if variance == "influence":
            average = average._replace(cov=gram(average.influence))
        else:
            cautions[TOO_LARGE] = overstated(average.cov, average.influence)
    if time_effects and not isinstance(time_effects, ResidualEffects):
        cautions[BARELY_IDENTIFIED] = _barely_identified(data, trim)
    stats = {"stayers": stayers(data)}
    if alpha is not None:
        stats["share_trimmed"] = share_trimmed(count(fits.mover & (trim.weight < 1)) / fits.n)
    if isinstance(alpha, str):
        stats["alpha"] = Diagnostic("Trimming exponent", trim.alpha)
        faults[NO_TAIL] = ~(tail_index(data, 1 / 3)[0] > 0)
    averaged_units = fits.n if weights is None else count(fits.mover & (weights > 0))
    return Estimate(
        average.coef,
        average.cov,
        names=names,
        stats=stats,
        faults=faults,
        cautions=cautions,
        residuals=errors.T,
        used=rows_of(data, fits.mover).T,
        units=UnitEstimates(
            slopes.T, used=fits.mover, weight=trim.weight if weights is None else weights * trim.weight
        ),
        influence=average.influence.T,
        time_effects=effects,
        df=averaged_units - 1,
    )


def share_trimmed(share: Array) -> Diagnostic:
    return Diagnostic("Share of units trimmed", share)


def with_unit_terms(result: Estimate, unit_coef: Array, names: Sequence[str]) -> Estimate:
    """The same mean-group fit, averaging a longer list of unit coefficients."""
    assert result.units is not None
    coef, cov, _, influence = mean_group(unit_coef, result.units.used, weights=result.units.weight)
    units = result.units._replace(coef=unit_coef.T)
    return replace(result, coef=coef, cov=cov, names=names, units=units, influence=influence.T)


def effects_of_whole(whole: Centred, focal: Centred, alpha: Any) -> ResidualEffects:
    """Time effects from the model with all its regressors, and the focal slopes given them."""
    k, T, _ = whole.x.shape
    if k + 1 < T:
        effects = residual_effects(whole, False)
        return effects._replace(slopes=slopes_given(focal, effects.phi))
    fits, trim = unit_fits(whole), trimming(whole, alpha)
    average, _, estimate, singular = _shortest_with_effects(whole, trim)
    errors = masked(residuals_given(whole, estimate.coef, average.coef), fits.mover)
    influence = errors / fits.n - apply(shortest_feedback(whole, trim)[0].T, average.influence)
    identity = Inverse(jnp.eye(T), jnp.where(singular | (fits.n < 2), 0, jnp.ones(T)))
    return ResidualEffects(estimate.coef, identity, slopes_given(focal, estimate.coef), influence)


def _average_given(
    data: Centred, effects: ResidualEffects, trim: Trimming, weights: Array | None, variance: str
) -> Average:
    """The variance adds the uncertainty of phi, (S.1.23). As published, it does so only once T >= 2k + 1."""
    fits = unit_fits(data)
    average = mean_group(effects.slopes, fits.mover, trim, weights)
    if weights is not None:
        trim = Trimming(weights * trim.weight, total(weights * trim.weight), trim.alpha)
    k, T, _ = data.x.shape
    longest = T if data.observed is None else jnp.where(fits.mover, data.rows, 0).max()
    adds = variance != "published" or longest >= 2 * (k + 1) + 1
    if adds is False:
        return average
    shifts = jnp.where(adds, effects.shifts(mean_loadings(data, trim)), 0)
    mixed = gram(shifts, average.deviations) / trim.weight_sum
    return average._replace(cov=average.cov + gram(shifts) - mixed - mixed.T, influence=average.influence - shifts)


def _barely_identified(data: Centred, trim: Trimming) -> Array:
    """Whether I - Qbar'Xbar is small beside its own sampling error."""
    x_bar, gain, _ = shortest_feedback(data, trim)
    answers = sum_periods(jnp.tensordot(gain, loadings(data), 1) * x_bar[..., None])
    own = trim.weight / trim.weight_sum * (jnp.diagonal(gain)[:, None] - answers)
    return weak_exact(own, unit_fits(data).mover)


def _shortest_with_effects(data: Centred, trim: Trimming) -> tuple[Average, Array, TimeEffects, Array]:
    """T = k: no unit has a residual, so slopes and effects solve one system together."""
    fits = unit_fits(data)
    x_bar, gain, singular = shortest_feedback(data, trim)
    y_bar = total(masked(data.y, fits.mover)) / fits.n
    coef = gain @ (fits.slopes @ trim.weight / trim.weight_sum - mean_loadings(data, trim) @ y_bar)
    phi = y_bar - coef @ x_bar
    slopes = slopes_given(data, phi)
    own = mean_group(slopes, fits.mover, trim)
    cov = sandwich(gain, own.cov)
    errors = masked(residuals_given(data, phi, coef), fits.mover)
    phi_cov = sandwich(x_bar.T, cov) + gram(errors) / (fits.n * (fits.n - 1))
    # The paper's variance leaves out this part, the error in y_bar - coef x_bar, which matters if x_bar moves.
    influence = apply(gain, own.influence - apply(mean_loadings(data, trim), errors) / fits.n)
    return Average(coef, cov, own.deviations, influence), slopes, TimeEffects(phi, phi_cov), singular
