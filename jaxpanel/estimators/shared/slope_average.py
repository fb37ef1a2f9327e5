"""The weighted average of the units' own slopes, b = sum w_i b_i / sum w_i, behind every mean-group estimator.

Equation numbers are Pesaran and Yang's. A mover is a unit whose regressors vary enough to give it slopes.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import invert_general
from jaxpanel.core.algebra.regression import Average, mean_group, sandwich
from jaxpanel.core.algebra.sums import apply, combine, count, gram, sum_periods, total
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.details import UnitEstimates
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate, TimeEffects
from jaxpanel.effects.filters import masked
from jaxpanel.errors import InputError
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
    loadings,
    rows_of,
    short_units_caution,
    stayers,
    unit_fits,
)
from jaxpanel.estimators.shared.weighting import unit_weights
from jaxpanel.inference.reliability import TOO_LARGE, overstated, weak_exact

MeanGroupVariance = Literal["influence", "joint", "published"]

BARELY_IDENTIFIED = (
    "With no spare period and a regressor that moves mostly with time, the slopes are hard to tell from the time "
    "effects. Estimates and tests are unreliable, under any variance. Use more periods, or fe."
)


class SlopeWeights(NamedTuple):
    """The weight w_i that an estimator gives each unit's slopes, (n,), which is zero for a stayer; and their sum."""

    weight: Array
    weight_sum: Array

    def mean(self, by_unit: Array) -> Array:
        """sum w_i v_i / sum w_i, for values (..., n)."""
        return by_unit @ self.weight / self.weight_sum


def equal_weights(data: Centred) -> SlopeWeights:
    """Mean group's weights: 1 for every mover."""
    fits = unit_fits(data)
    return SlopeWeights(fits.mover.astype(fits.determinant.dtype), fits.n)


class Trimmed(NamedTuple):
    """TMG's weights, with the stats and faults that a result is to report of them."""

    weights: SlopeWeights
    stats: dict[str, Diagnostic]
    faults: dict[str, Array]


class _AveragedSlopes(NamedTuple):
    """An average with the unit slopes behind it, (k, n), and their residuals, (T, n)."""

    average: Average
    slopes: Array
    residuals: Array
    time_effects: TimeEffects | None
    faults: dict[str, Array]


def average_slopes(
    panel: Panel,
    data: Centred,
    *,
    names: Sequence[str] | None = None,
    trimming: Trimmed | None = None,
    time_effects: bool | ResidualEffects = False,
    weights: ColumnSpec | None = None,
    variance: MeanGroupVariance = "joint",
) -> Estimate:
    """Average the movers' slopes, and report the result with its faults and cautions.

    Args:
        panel: The source of the column `weights`, and by default of the names.
        data: The centred data on which each unit's slopes are fitted.
        names: Those of the columns of `data.x`, if they are not the panel's regressors.
        trimming: TMG's weights. Without them every mover counts alike, as in MG.
        time_effects: Whether to estimate time effects from `data`, or effects that are estimated already.
        weights: The user's weights by unit, which multiply those of the trimming.
        variance: As in `tmg`. It matters only with trimming or time effects.
    """
    fits = unit_fits(data)
    k, T, _ = data.x.shape
    is_trimmed = trimming is not None
    if trimming is None:
        trimming = Trimmed(equal_weights(data), stats={}, faults={})
    slope_weights = trimming.weights
    user_weights, weight_faults = unit_weights(panel, weights, fits.mover)

    cautions = {}
    if isinstance(time_effects, ResidualEffects):
        averaged = _given_effects(data, time_effects, slope_weights, user_weights, variance)
    elif not time_effects:
        averaged = _without_effects(data, slope_weights, user_weights)
    elif k + 1 < T:
        averaged = _given_effects(data, residual_effects(data, True), slope_weights, user_weights, variance)
    elif user_weights is None:
        averaged = _jointly_with_effects(data, slope_weights)
        cautions[BARELY_IDENTIFIED] = _barely_identified(data, slope_weights)
    else:
        raise InputError("With time effects, weights need more periods than coefficients. Leave one of the two out.")
    average = averaged.average

    cov = average.cov
    variance_cautions = short_units_caution(average.influence, data.rows, k + data.removed, is_trimmed)
    if is_trimmed or time_effects:
        if variance == "influence":
            cov = gram(average.influence)
        else:
            variance_cautions[TOO_LARGE] = overstated(cov, average.influence)

    final_weight = slope_weights.weight
    n_averaged = fits.n
    if user_weights is not None:
        final_weight = user_weights * slope_weights.weight
        n_averaged = count(fits.mover & (user_weights > 0))
    return Estimate(
        average.coef,
        cov,
        names=panel.names if names is None else names,
        stats={"stayers": stayers(data), **trimming.stats},
        faults={NO_MOVERS: fits.n < 2, **weight_faults, **averaged.faults, **trimming.faults},
        cautions=variance_cautions | cautions,
        residuals=averaged.residuals.T,
        used=rows_of(data, fits.mover).T,
        units=UnitEstimates(averaged.slopes.T, used=fits.mover, weight=final_weight),
        influence=average.influence.T,
        time_effects=averaged.time_effects,
        df=n_averaged - 1,
    )


def _without_effects(data: Centred, slope_weights: SlopeWeights, user_weights: Array | None) -> _AveragedSlopes:
    """b = sum w_i b_i / sum w_i, with the variance (4.13)."""
    fits = unit_fits(data)
    average = mean_group(fits.slopes, fits.mover, slope_weights, user_weights)
    residuals = data.y - combine(fits.slopes, data.x)
    return _AveragedSlopes(average, fits.slopes, residuals, time_effects=None, faults={})


def _given_effects(
    data: Centred,
    effects: ResidualEffects,
    slope_weights: SlopeWeights,
    user_weights: Array | None,
    variance: MeanGroupVariance,
) -> _AveragedSlopes:
    """The same average of the slopes for the outcome y_i - phi, with the error in phi added to its variance."""
    average = mean_group(effects.slopes, unit_fits(data).mover, slope_weights, user_weights)
    if user_weights is not None:
        product = user_weights * slope_weights.weight
        slope_weights = SlopeWeights(product, total(product))

    adds_error = _adds_error_in_effects(data, variance)
    # A plain False saves the work; a traced one masks it.
    if adds_error is not False:
        # (S.1.23), in which f_i is what unit i's share of the error in phi does to the average.
        f = jnp.where(adds_error, effects.shifts(mean_loadings(data, slope_weights)), 0)
        cross_term = gram(f, average.deviations) / slope_weights.weight_sum
        cov = average.cov + gram(f) - cross_term - cross_term.T
        average = average._replace(cov=cov, influence=average.influence - f)

    residuals = residuals_given(data, effects.phi, effects.slopes)
    faults = {UNIDENTIFIED: effects.inverse.singular}
    return _AveragedSlopes(average, effects.slopes, residuals, effects.estimate(), faults)


def _adds_error_in_effects(data: Centred, variance: MeanGroupVariance) -> bool | Array:
    """As published, the variance allows for the error in phi only once T >= 2k + 1, where k counts the intercept."""
    if variance != "published":
        return True
    n_slopes, T, _ = data.x.shape
    needed = 2 * (n_slopes + 1) + 1
    if data.observed is None:
        return needed <= T
    return jnp.where(unit_fits(data).mover, data.rows, 0).max() >= needed


def _jointly_with_effects(data: Centred, slope_weights: SlopeWeights) -> _AveragedSlopes:
    joint = solve_jointly(data, slope_weights)
    residuals = residuals_given(data, joint.effects.coef, joint.slopes)
    return _AveragedSlopes(joint.average, joint.slopes, residuals, joint.effects, {UNIDENTIFIED: joint.singular})


def mean_loadings(data: Centred, slope_weights: SlopeWeights) -> Array:
    """Qbar', of shape (k, T): how the average slope answers to a common shift of the outcome in each period."""
    return slope_weights.mean(loadings(data))


class Feedback(NamedTuple):
    """How slopes and time effects feed into each other when there is no spare period.

    Attributes:
        x_bar: The movers' period means of x, (k, T).
        gain: G = inv(I - Qbar'Xbar), (k, k).
        singular: Whether G does not exist.
    """

    x_bar: Array
    gain: Array
    singular: Array


def feedback(data: Centred, slope_weights: SlopeWeights) -> Feedback:
    fits = unit_fits(data)
    x_bar = total(masked(data.x, fits.mover)) / fits.n
    system = jnp.eye(len(x_bar)) - mean_loadings(data, slope_weights) @ x_bar.T
    # In each regressor's own scale, so that a unit pivot is the yardstick for singularity.
    scale = jnp.sqrt(total(data.x**2).sum(-1))
    inverse = invert_general(system * scale[:, None] / scale)
    gain = inverse.matrix * scale / scale[:, None]
    return Feedback(x_bar, gain, inverse.singular | inverse.exploded)


class JointSolution(NamedTuple):
    """The average slope and the time effects; the unit slopes given those, (k, n); whether they are unidentified."""

    average: Average
    effects: TimeEffects
    slopes: Array
    singular: Array


def solve_jointly(data: Centred, slope_weights: SlopeWeights) -> JointSolution:
    """With no spare period no unit has a residual, so the average slope and the time effects solve one system."""
    fits = unit_fits(data)
    n = fits.n
    x_bar, gain, singular = feedback(data, slope_weights)
    y_bar = total(masked(data.y, fits.mover)) / n
    q_bar = mean_loadings(data, slope_weights)

    coef = gain @ (slope_weights.mean(fits.slopes) - q_bar @ y_bar)
    phi = y_bar - coef @ x_bar

    slopes = slopes_given(data, phi)
    given_phi = mean_group(slopes, fits.mover, slope_weights)
    cov = sandwich(gain, given_phi.cov)
    errors = masked(residuals_given(data, phi, coef), fits.mover)
    phi_cov = sandwich(x_bar.T, cov) + gram(errors) / (n * (n - 1))
    # The paper's variance leaves out the second part, the error in y_bar - coef x_bar, which matters if x_bar moves.
    influence = apply(gain, given_phi.influence - apply(q_bar, errors) / n)
    average = Average(coef, cov, given_phi.deviations, influence)
    return JointSolution(average, TimeEffects(phi, phi_cov), slopes, singular)


def _barely_identified(data: Centred, slope_weights: SlopeWeights) -> Array:
    """Whether I - Qbar'Xbar is small beside its own sampling error."""
    x_bar, gain, _ = feedback(data, slope_weights)
    responses = sum_periods(jnp.tensordot(gain, loadings(data), 1) * x_bar[..., None])
    shares = slope_weights.weight / slope_weights.weight_sum
    contributions = shares * (jnp.diagonal(gain)[:, None] - responses)
    return weak_exact(contributions, unit_fits(data).mover)
