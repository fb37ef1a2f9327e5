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
    correlated = positions(default_endogenous(panel) if endogenous is None else endogenous, terms)
    varying = [j for j in range(panel.k) if j not in correlated]
    endogenous_invariant = [j - panel.k for j in correlated if j >= panel.k]
    if len(varying) < len(endogenous_invariant):
        raise InputError(
            f"ht has {counted(len(endogenous_invariant), 'endogenous invariant term')} but "
            f"{counted(len(varying), 'exogenous varying term')} "
            "to instrument them. Declare fewer terms endogenous, or use fef-iv with outside instruments."
        )
    exogenous = np.array([0] + [j + 1 for j in range(len(terms)) if j not in correlated])
    columns = first.design[exogenous]
    instruments = UnitInstruments(columns, columns[1 : 1 + len(varying)], endogenous_invariant)
    preliminary = _preliminary_residuals(first, exogenous)
    result = _hausman_taylor(panel, first, preliminary, instruments, vcov, refit_variance=True)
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
    return _hausman_taylor(panel, first, preliminary, instruments, vcov, refit_variance=False)


def _preliminary_residuals(first: FirstStep, exogenous: np.ndarray) -> Array:
    """What 2SLS on the invariant terms leaves of the unit effects u, (n,). `exogenous` are rows of the design."""
    instruments = first.design[exogenous]
    invariant = first.invariant
    # It runs over all rows with x itself, not its mean, among the instruments.
    weighted = instruments * first.rows
    inverse = invert(gram(weighted, instruments) + first.place(first.psi)[np.ix_(exogenous, exogenous)])
    fitted = apply((inverse.matrix @ gram(weighted, invariant)).T, weighted)
    coef = apply(invert(gram(fitted, invariant)).matrix, fitted @ first.u)
    return first.u - combine(coef, invariant)


def _with_time_effects(estimate: Callable[[Panel], Estimate], panel: Panel) -> Estimate:
    result = with_time_effects(estimate, panel, has_constant=True)
    rss = result.fit_stats["rss"]
    degrees = result.fit_stats["df_residual"]
    spare = degrees - (panel.T - 1)
    result = replace(result, fit_stats={**result.fit_stats, **goodness_of_fit(rss, spare)})
    if result.clustered:
        return result
    return replace(result, cov=result.cov * degrees / spare, df=spare)


def _hausman_taylor(
    panel: Panel, first: FirstStep, preliminary: Array, instruments: UnitInstruments, vcov: str, refit_variance: bool
) -> Estimate:
    """2SLS of y - theta_i mean(y) on (1, x, z) treated alike, with instruments (x - mean(x), `instruments`).

    The variance of the unit effects comes from the `preliminary` residuals, (n,). The classical covariance takes the
    errors' variance from this fit if `refit_variance`, and else from the within fit.
    """
    check_choice("vcov", vcov, get_args(HausmanTaylorVcov))
    rows = first.rows
    error_variance = first.error_variance
    unit_variance = jnp.maximum(total(preliminary**2) - error_variance * total(divide(1.0, rows)), 0) / first.n
    T_i = panel.T if panel.observed is None else rows
    # 1 - theta_i: the share of its mean that a unit keeps.
    kept_share = jnp.sqrt(error_variance / (error_variance + T_i * unit_variance))

    # Each side of the normal equations is a part between units plus the within fit's part.
    design = kept_share * first.design
    y = kept_share * first.y
    weighted = instruments.columns * rows
    products = gram(weighted, design)
    first_stage = invert(gram(weighted, instruments.columns)).matrix @ products
    bread = invert(first_stage.T @ products + first.place(first.psi))
    coef = bread.matrix @ (first_stage.T @ (weighted @ y) + first.place(first.psi @ first.within.coef))

    between_errors = y - combine(coef, design)
    gap_to_fe = coef[1 : 1 + first.k] - first.within.coef
    rss = first.rss + quadratic(gap_to_fe, first.psi) + total(rows * between_errors**2)
    degrees = total(rows) - len(coef)
    if vcov == "cluster":
        unit_psi, _ = moments(centre(panel, False))
        within_scores = first.within.scores - apply(unit_psi, gap_to_fe)
        between_scores = apply(first_stage.T, weighted) * between_errors
        scores = between_scores + jnp.pad(within_scores, ((1, len(coef) - 1 - first.k), (0, 0)))
        cov = sandwich(bread.matrix, gram(scores))
        df = first.n - 1
    else:
        cov = bread.matrix * (rss / degrees if refit_variance else error_variance)
        df = degrees

    theta = 1 - total(kept_share * (rows > 0)) / first.n
    result = replace(
        report(panel, first, coef, cov, bread.singular),
        stats={**variance_components(error_variance, unit_variance), "theta": Diagnostic("Mean theta", theta)},
        fit_stats=goodness_of_fit(rss, degrees),
        clustered=vcov == "cluster",
        df=df,
    )
    return with_strength(result, panel, first, instruments, vcov, weights=rows * kept_share)
