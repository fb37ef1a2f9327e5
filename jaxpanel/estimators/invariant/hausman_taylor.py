"""Hausman and Taylor's (1981) estimator, and Pesaran and Zhou's modification of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.linalg import invert, quadratic
from jaxpanel.core.panel import Panel, positions
from jaxpanel.core.regression import sandwich
from jaxpanel.core.results import Estimate
from jaxpanel.core.sums import apply, combine, divide, gram, total
from jaxpanel.errors import InputError, check_choice, counted
from jaxpanel.estimators.invariant.first_step import (
    FirstStep,
    Names,
    check_terms,
    default_endogenous,
    first_step,
    report,
    second_step,
    unit_instruments,
)
from jaxpanel.estimators.linear_model import goodness_of_fit, variance_components
from jaxpanel.estimators.swept_panel import with_time_effects
from jaxpanel.estimators.unit_slopes import centre, moments


@estimator(layout="rows", invariant="separates", unit_effects="random")
def ht(panel: Panel, *, endogenous: Names = None, vcov: str = "classical", time_effects: bool = False) -> Estimate:
    """Hausman-Taylor: the exogenous varying terms instrument the endogenous invariant ones.

    `endogenous` names the terms, of either kind, that are correlated with the unit effect. By default
    these are the invariant terms, except any that an instrument is named after. Conventions are plm's.
    """
    check_terms(panel, "ht")
    if time_effects:
        return _with_time_effects(partial(ht, endogenous=endogenous, vcov=vcov), panel)
    first = first_step(panel)
    terms = panel.names + panel.invariant_names
    chosen = positions(default_endogenous(panel) if endogenous is None else endogenous, terms)
    varying = [j for j in range(panel.k) if j not in chosen]
    if len(varying) < (needed := sum(j >= panel.k for j in chosen)):
        raise InputError(
            f"ht has {counted(needed, 'endogenous invariant term')} but "
            f"{counted(len(varying), 'exogenous varying term')} "
            "to instrument them. Declare fewer terms endogenous, or use fef-iv with outside instruments."
        )
    exogenous = np.array([0] + [j + 1 for j in range(len(terms)) if j not in chosen])
    instruments, invariant = first.design[exogenous], first.invariant
    # The preliminary 2SLS runs over all rows with x itself, not its mean, among the instruments.
    weighted = instruments * first.rows
    inverse = invert(gram(weighted, instruments) + first.place(first.psi)[np.ix_(exogenous, exogenous)])
    fitted = apply((inverse.matrix @ gram(weighted, invariant)).T, weighted)
    coef = apply(invert(gram(fitted, invariant)).matrix, fitted @ first.u)
    return _hausman_taylor(panel, first, first.u - combine(coef, invariant), instruments, vcov, own_variance=True)


@estimator(layout="rows", invariant="separates", unit_effects="random", instruments=True)
def ht_modified(
    panel: Panel, *, endogenous: Names = None, vcov: str = "classical", time_effects: bool = False
) -> Estimate:
    """Modified Hausman-Taylor: GLS-weighted 2SLS with the instruments of FEF-IV (Pesaran and Zhou, section A)."""
    check_terms(panel, "ht-modified")
    if time_effects:
        return _with_time_effects(partial(ht_modified, endogenous=endogenous, vcov=vcov), panel)
    first = first_step(panel)
    instruments = unit_instruments(panel, first, endogenous)
    maps, _ = second_step(first.invariant, instruments)
    preliminary = first.u - combine(maps @ first.u, first.invariant)
    return _hausman_taylor(panel, first, preliminary, instruments, vcov, own_variance=False)


def _with_time_effects(estimate: Callable[[Panel], Estimate], panel: Panel) -> Estimate:
    result = with_time_effects(estimate, panel, has_constant=True)
    rss, degrees = result.fit_stats["rss"], result.fit_stats["df_residual"]
    spare = degrees - (panel.T - 1)
    cov = result.cov if result.clustered else result.cov * degrees / spare
    return replace(result, cov=cov, fit_stats=goodness_of_fit(rss, spare))


def _hausman_taylor(
    panel: Panel, first: FirstStep, preliminary: Array, instruments: Array, vcov: str, own_variance: bool
) -> Estimate:
    """2SLS of y - theta_i mean(y) on (1, x, z) treated alike, with instruments (x - mean(x), `instruments`)."""
    check_choice("vcov", vcov, ("classical", "cluster"))
    error_variance, rows = first.error_variance, first.rows
    unit_variance = jnp.maximum(total(preliminary**2) - error_variance * total(divide(1.0, rows)), 0) / first.n
    kept = jnp.sqrt(
        error_variance / (error_variance + (rows if panel.observed is not None else panel.T) * unit_variance)
    )
    design, weighted = kept * first.design, instruments * rows
    products = gram(weighted, design)
    slopes = invert(gram(weighted, instruments)).matrix @ products
    bread = invert(slopes.T @ products + first.place(first.psi))
    coef = bread.matrix @ (slopes.T @ (weighted @ (kept * first.y)) + first.place(first.psi @ first.within.coef))

    between_errors, moved = kept * first.y - combine(coef, design), coef[1 : 1 + first.k] - first.within.coef
    rss, degrees = first.rss + quadratic(moved, first.psi) + total(rows * between_errors**2), total(rows) - len(coef)
    if vcov == "cluster":
        within_scores = first.within.scores - apply(moments(centre(panel, False))[0], moved)
        padding = ((1, len(coef) - 1 - first.k), (0, 0))
        cov = sandwich(bread.matrix, gram(apply(slopes.T, weighted) * between_errors + jnp.pad(within_scores, padding)))
    else:
        cov = bread.matrix * (rss / degrees if own_variance else error_variance)
    theta = 1 - total(kept * (rows > 0)) / first.n
    return replace(
        report(panel, first, coef, cov, bread.singular),
        stats={**variance_components(error_variance, unit_variance), "theta": Diagnostic("Mean theta", theta)},
        fit_stats=goodness_of_fit(rss, degrees),
        clustered=vcov == "cluster",
    )
