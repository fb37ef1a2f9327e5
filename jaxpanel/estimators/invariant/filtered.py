"""Fixed effects filtered, with and without instruments, and the vector decomposition that it corrects."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import invert
from jaxpanel.core.algebra.regression import sandwich
from jaxpanel.core.algebra.sums import apply, combine, gram, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate
from jaxpanel.estimators.invariant.first_step import (
    FirstStep,
    Names,
    check_terms,
    first_step,
    report,
    second_step,
    unit_instruments,
)
from jaxpanel.estimators.invariant.strength import with_strength
from jaxpanel.estimators.shared.swept_panel import with_time_effects

INVALID_ERRORS = "FEVD's standard errors are invalid: they are far too small. Use fef, which gives valid ones."


@estimator(link="identity", layout="rows", invariant="separates", unit_effects="fixed")
def fef(panel: Panel, *, time_effects: bool = False) -> Estimate:
    """Fixed effects filtered: regress the unit means of the within residuals on the invariant terms.

    The variance of (const, g) is the robust one of that regression plus C V_b C', the part that the
    within slopes contribute through C, the regression of the mean of x on the same terms.
    """
    check_terms(panel, "fef")
    if time_effects:
        return with_time_effects(fef, panel, has_constant=True)
    first = first_step(panel)
    return _filtered(panel, first, first.invariant)


@estimator(link="identity", layout="rows", invariant="separates", unit_effects="fixed", instruments=True)
def fef_iv(panel: Panel, *, endogenous: Names = None, time_effects: bool = False) -> Estimate:
    """FEF with two-stage least squares in the second step.

    The instruments are the exogenous invariant terms and the unit means of the panel's instruments. By
    default every invariant term is endogenous, unless an instrument has its name.
    """
    check_terms(panel, "fef-iv")
    if time_effects:
        return with_time_effects(partial(fef_iv, endogenous=endogenous), panel, has_constant=True)
    first = first_step(panel)
    instruments = unit_instruments(panel, first, endogenous)
    return with_strength(_filtered(panel, first, instruments.columns), panel, first, instruments)


@estimator(link="identity", layout="rows", invariant="separates", unit_effects="fixed")
def fevd(panel: Panel, *, intercept: bool = True, time_effects: bool = False) -> Estimate:
    """Fixed effects vector decomposition, for comparison only: its standard errors are invalid.

    With `intercept` in its second step the estimates equal FEF's; without, they are biased. The third
    step, pooled least squares with the second step's residual as a regressor, returns those same
    estimates and the within residuals, so only its classical covariance needs computing.
    """
    check_terms(panel, "fevd")
    if time_effects:
        result = with_time_effects(partial(fevd, intercept=intercept), panel, has_constant=True)
        return replace(result, df=result.df - (panel.T - 1))
    first = first_step(panel)
    k = first.k
    ones = first.design[:1]

    # The second step: the unit effects on the invariant terms.
    level = total(first.u) / first.n
    centred = first.u - level * ones[0]
    z = first.design[1 + k :] + (0 if intercept else first.means[k:, None] * ones)
    second = invert(gram(z))
    g = apply(second.matrix, gram(z, centred[None])[:, 0])
    unexplained = centred - combine(g, z)

    # The third: y on all the terms and that residual.
    columns = jnp.concatenate([first.design, unexplained[None]])
    third = invert(gram(columns * first.rows, columns) + first.place(first.psi, len(columns)))
    degrees = total(first.rows) - len(columns)
    cov = third.matrix[:-1, :-1] * first.rss / degrees
    const = level if intercept else level + g @ first.means[k:]
    result = report(panel, first, jnp.concatenate([const[None], first.within.coef, g]), cov, third.singular)
    return replace(result, cautions={INVALID_ERRORS: True}, clustered=False, df=degrees)


def _filtered(panel: Panel, first: FirstStep, instruments: Array) -> Estimate:
    """g = (const, invariant terms), from 2SLS of the unit effects u on those terms, beside the within slopes b."""
    k = first.k
    design = first.invariant
    maps, singular = second_step(design, instruments)
    g = maps @ first.u
    second_step_cov = gram(maps * (first.u - combine(g, design)))

    # How the reported (const, b, invariant terms) answer to an error in b, and to one of the second step.
    C = gram(maps, first.design[1 : 1 + k])
    from_b = jnp.concatenate([-C[:1], jnp.eye(k), -C[1:]])
    from_g = jnp.eye(len(first.design))[:, np.r_[0, 1 + k : len(first.design)]]
    cov = sandwich(from_b, first.within.cov) + sandwich(from_g, second_step_cov)
    return report(panel, first, jnp.concatenate([g[:1], first.within.coef, g[1:]]), cov, singular)
