"""Hausman and Taylor's (1981) estimator, and Pesaran and Zhou's modification of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import invert, quadratic
from jaxpanel.core.algebra.regression import sandwich
from jaxpanel.core.algebra.sums import apply, combine, divide, gram, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel, positions
from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, check_choice, counted
from jaxpanel.estimators.invariant.first_step import (
    FirstStep,
    Names,
    UnitInstruments,
    check_terms,
    default_endogenous,
    first_step,
    report,
    second_step,
    unit_instruments,
)
from jaxpanel.estimators.invariant.strength import with_strength
from jaxpanel.estimators.shared.linear_model import goodness_of_fit, variance_components
from jaxpanel.estimators.shared.swept_panel import with_time_effects
from jaxpanel.estimators.shared.unit_slopes import centre, moments

HausmanTaylorVcov = Literal["classical", "cluster"]

# The user named no instrument, so a caution about them has to.
OWN_INSTRUMENTS = "Those of ht are the unit means of the exogenous varying terms; fef-iv takes outside ones."


@estimator(link="identity", layout="rows", invariant="separates", unit_effects="random")
def ht(
    panel: Panel, *, endogenous: Names = None, vcov: HausmanTaylorVcov = "cluster", time_effects: bool = False
) -> Estimate:
    """Hausman-Taylor: the exogenous varying terms instrument the endogenous invariant ones.

    `endogenous` names the terms, of either kind, that are correlated with the unit effect. By default
    these are the invariant terms, except any that an instrument is named after. The covariance is clustered by
    unit; `vcov="classical"` gives that of the paper and of plm, which needs independent errors of equal variance.
    """
    check_terms(panel, "ht")
    if time_effects:
        return _with_time_effects(partial(ht, endogenous=endogenous, vcov=vcov), panel)
    first = first_step(panel)
    terms = panel.names + panel.invariant_names
    chosen = positions(default_endogenous(panel) if endogenous is None else endogenous, terms)
    varying = [j for j in range(panel.k) if j not in chosen]
    endogenous_invariant = [j - panel.k for j in chosen if j >= panel.k]
    if len(varying) < len(endogenous_invariant):
        raise InputError(
            f"ht has {counted(len(endogenous_invariant), 'endogenous invariant term')} but "
            f"{counted(len(varying), 'exogenous varying term')} "
            "to instrument them. Declare fewer terms endogenous, or use fef-iv with outside instruments."
        )
    exogenous = np.array([0] + [j + 1 for j in range(len(terms)) if j not in chosen])
    columns = first.design[exogenous]
    instruments = UnitInstruments(columns, columns[1 : 1 + len(varying)], endogenous_invariant)
    invariant = first.invariant
    # The preliminary 2SLS runs over all rows with x itself, not its mean, among the instruments.
    weighted = columns * first.rows
    inverse = invert(gram(weighted, columns) + first.place(first.psi)[np.ix_(exogenous, exogenous)])
    fitted = apply((inverse.matrix @ gram(weighted, invariant)).T, weighted)
    coef = apply(invert(gram(fitted, invariant)).matrix, fitted @ first.u)
    result = _hausman_taylor(panel, first, first.u - combine(coef, invariant), instruments, vcov, own_variance=True)
    cautions = {f"{sentence} {OWN_INSTRUMENTS}": flag for sentence, flag in result.cautions.items()}
    return replace(result, cautions=cautions)


@estimator(link="identity", layout="rows", invariant="separates", unit_effects="random", instruments=True)
def ht_modified(
    panel: Panel, *, endogenous: Names = None, vcov: HausmanTaylorVcov = "cluster", time_effects: bool = False
) -> Estimate:
    """Modified Hausman-Taylor: GLS-weighted 2SLS with the instruments of FEF-IV (Pesaran and Zhou, section A).

    The covariance is clustered by unit; `vcov="classical"` gives that of the paper.
    """
    check_terms(panel, "ht-modified")
    if time_effects:
        return _with_time_effects(partial(ht_modified, endogenous=endogenous, vcov=vcov), panel)
    first = first_step(panel)
    instruments = unit_instruments(panel, first, endogenous)
    maps, _ = second_step(first.invariant, instruments.columns)
    preliminary = first.u - combine(maps @ first.u, first.invariant)
    return _hausman_taylor(panel, first, preliminary, instruments, vcov, own_variance=False)


def _with_time_effects(estimate: Callable[[Panel], Estimate], panel: Panel) -> Estimate:
    result = with_time_effects(estimate, panel, has_constant=True)
    rss, degrees = result.fit_stats["rss"], result.fit_stats["df_residual"]
    spare = degrees - (panel.T - 1)
    result = replace(result, fit_stats={**result.fit_stats, **goodness_of_fit(rss, spare)})
    if result.clustered:
        return result
    return replace(result, cov=result.cov * degrees / spare, df=spare)


def _hausman_taylor(
    panel: Panel, first: FirstStep, preliminary: Array, instruments: UnitInstruments, vcov: str, own_variance: bool
) -> Estimate:
    """2SLS of y - theta_i mean(y) on (1, x, z) treated alike, with instruments (x - mean(x), `instruments`)."""
    check_choice("vcov", vcov, get_args(HausmanTaylorVcov))
    error_variance, rows = first.error_variance, first.rows
    unit_variance = jnp.maximum(total(preliminary**2) - error_variance * total(divide(1.0, rows)), 0) / first.n
    kept = jnp.sqrt(
        error_variance / (error_variance + (rows if panel.observed is not None else panel.T) * unit_variance)
    )
    design, weighted = kept * first.design, instruments.columns * rows
    products = gram(weighted, design)
    slopes = invert(gram(weighted, instruments.columns)).matrix @ products
    bread = invert(slopes.T @ products + first.place(first.psi))
    coef = bread.matrix @ (slopes.T @ (weighted @ (kept * first.y)) + first.place(first.psi @ first.within.coef))

    between_errors, moved = kept * first.y - combine(coef, design), coef[1 : 1 + first.k] - first.within.coef
    rss, degrees = first.rss + quadratic(moved, first.psi) + total(rows * between_errors**2), total(rows) - len(coef)
    if vcov == "cluster":
        within_scores = first.within.scores - apply(moments(centre(panel, False))[0], moved)
        padding = ((1, len(coef) - 1 - first.k), (0, 0))
        cov = sandwich(bread.matrix, gram(apply(slopes.T, weighted) * between_errors + jnp.pad(within_scores, padding)))
        df = first.n - 1
    else:
        cov = bread.matrix * (rss / degrees if own_variance else error_variance)
        df = degrees
    theta = 1 - total(kept * (rows > 0)) / first.n
    result = replace(
        report(panel, first, coef, cov, bread.singular),
        stats={**variance_components(error_variance, unit_variance), "theta": Diagnostic("Mean theta", theta)},
        fit_stats=goodness_of_fit(rss, degrees),
        clustered=vcov == "cluster",
        df=df,
    )
    return with_strength(result, panel, first, instruments, vcov, weights=rows * kept)
