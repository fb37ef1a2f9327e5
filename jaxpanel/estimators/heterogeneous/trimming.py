"""Pesaran and Yang's trimming, which their estimator and their Hausman test share."""

from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse
from jaxpanel.core.algebra.sums import apply, count, total
from jaxpanel.core.algebra.xla import is_traced
from jaxpanel.core.array_types import Scalar
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, positions
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import masked, partial_out, raw_floor
from jaxpanel.errors import InputError
from jaxpanel.estimators.heterogeneous.tail_index import NO_TAIL, tail_index
from jaxpanel.estimators.shared.slope_average import (
    MeanGroupVariance,
    SlopeWeights,
    Trimmed,
    average_slopes,
    feedback,
    solve_jointly,
)
from jaxpanel.estimators.shared.time_effects import ResidualEffects, residual_effects, residuals_given, slopes_given
from jaxpanel.estimators.shared.unit_slopes import Centred, unit_fits

TrimmingExponent = Scalar | Literal["hill"]

# For alpha="hill", the tail index comes from the n^(1/3) units that move least.
_HILL_CUTOFF = 1 / 3


@shared
def trimming_weights(data: Centred, alpha: TrimmingExponent) -> SlopeWeights:
    """The weights of TMG, b = sum w_i b_i / sum w_i, which shrink the units with a small determinant d_i."""
    fits = unit_fits(data)
    d = fits.determinant
    n = fits.n
    exponent = _exponent(data, alpha)

    threshold = total(d) / n * n**-exponent
    # A large alpha must not round it to zero, where a stayer's weight would be 0 / 0.
    threshold = jnp.maximum(threshold, jnp.finfo(d.dtype).tiny)
    # fmin, since d / threshold is NaN if no unit moves.
    weights = jnp.fmin(1, d / threshold)
    return SlopeWeights(weights, total(weights))


def trimmed_mean_group(
    panel: Panel,
    data: Centred,
    names: Sequence[str],
    alpha: TrimmingExponent,
    time_effects: bool | ResidualEffects,
    weights: ColumnSpec | None = None,
    variance: MeanGroupVariance = "joint",
) -> Estimate:
    """Average the slopes under `trimming_weights`, and report the trimming. The rest is as in `average_slopes`."""
    fits = unit_fits(data)
    trimming = trimming_weights(data, alpha)
    n_trimmed = count(fits.mover & (trimming.weight < 1))
    stats = {"share_trimmed": share_trimmed(n_trimmed / fits.n)}
    faults = {}
    if isinstance(alpha, str):
        stats["alpha"] = Diagnostic("Trimming exponent", _exponent(data, alpha))
        faults[NO_TAIL] = ~(tail_index(data, _HILL_CUTOFF).value > 0)
    trimmed = Trimmed(trimming, stats, faults)
    return average_slopes(
        panel, data, names=names, trimming=trimmed, time_effects=time_effects, weights=weights, variance=variance
    )


def _exponent(data: Centred, alpha: TrimmingExponent) -> Any:
    """alpha as a number, which may be traced."""
    if isinstance(alpha, str):
        return 1 / (1 + 2 * tail_index(data, _HILL_CUTOFF).value) + 0.01
    return alpha


def check_alpha(alpha: Any, hill_allowed: bool = True) -> None:
    """Refuse an exponent that is not a positive number, a traced one or, if that is allowed, "hill"."""
    if is_traced(alpha):
        return
    if hill_allowed and isinstance(alpha, str) and alpha == "hill":
        return
    if alpha is None or isinstance(alpha, str) or not alpha > 0:
        alternative = ", or 'hill'" if hill_allowed else ""
        raise InputError(f"alpha must be a positive number such as 1/3{alternative}, not {alpha!r}.")


def share_trimmed(share: Array) -> Diagnostic:
    return Diagnostic("Share of units trimmed", share)


def focal_data(panel: Panel, data: Centred, subset: str | Sequence[str]) -> tuple[Centred, tuple[str, ...]]:
    """Return the centred data with the regressors in `subset` net of the others (section 7), and their names."""
    if not subset:
        return data, panel.names
    focal = np.array(positions(subset, panel.names))
    controls = np.setdiff1d(np.arange(panel.k), focal)
    x = partial_out(data.x[focal], data.x[controls], raw_floor(panel.regressors[controls]))
    names = tuple(panel.names[j] for j in focal)
    return data._replace(x=x, floor=raw_floor(panel.regressors[focal])), names


def effects_of_whole(whole: Centred, focal: Centred, alpha: TrimmingExponent) -> ResidualEffects:
    """Estimate the time effects with all the regressors, in `whole`, and the slopes of `focal` given those effects."""
    k, T, _ = whole.x.shape
    if k + 1 < T:
        effects = residual_effects(whole, False)
        return effects._replace(slopes=slopes_given(focal, effects.phi))

    fits = unit_fits(whole)
    trimming = trimming_weights(whole, alpha)
    joint = solve_jointly(whole, trimming)
    phi = joint.effects.coef
    errors = masked(residuals_given(whole, phi, joint.average.coef), fits.mover)
    x_bar = feedback(whole, trimming).x_bar
    influence = errors / fits.n - apply(x_bar.T, joint.average.influence)
    # These are the units' shares of the error in phi already, so the matrix that maps to them is I.
    pivots = jnp.where(joint.singular | (fits.n < 2), 0, jnp.ones(T))
    return ResidualEffects(phi, Inverse(jnp.eye(T), pivots), slopes_given(focal, phi), influence)
