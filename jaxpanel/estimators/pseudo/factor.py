"""The pseudo-panel estimator with L common factors, their selection by BIC, and the tests that go with it."""

import math
from dataclasses import replace
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import invert_general, quadratic
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic, degrees_of_freedom
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.core.results import Estimate, Test
from jaxpanel.core.sharing import shared
from jaxpanel.errors import InputError, check_choice, check_count, counted
from jaxpanel.estimators.pseudo import cells as pseudo
from jaxpanel.estimators.pseudo.cells import Cells, CellVariance
from jaxpanel.estimators.pseudo.linear import CellEffects, pseudo_linear, with_effects
from jaxpanel.estimators.pseudo.profile import FactorFit, fit_profile
from jaxpanel.estimators.pseudo.quasi_difference import fit_two_step
from jaxpanel.inference.overidentification import j_test
from jaxpanel.inference.p_values import chi2_p_value

FactorMethod = Literal["profile", "two_step"]
BicSize = Literal["mean", "total"]
IfNegative = Literal["undefined", "reject"]

_BIC_RATE = 0.75 / math.log(5)
_MANY_STARTS = {"starts": 20}
OTHER_MINIMUM = "Another minimum fits nearly as well with different slopes: the model may not be globally identified."
TWO_STEP = "With method=two_step, tests reject too often if loadings are large or cells are empty. Use method=profile."
NEGATIVE = "The Hausman statistic is negative, so it has no p-value. Use pseudo-wald."
THIN = (
    "Every cohort needs as many cells as there are factors, and every period as many cohorts. "
    "Drop or merge the thin cohorts, or use fewer factors."
)
NOT_CONVERGED = "The search did not end at a minimum. Use more starts, fewer factors, or method=profile."


@estimator(link="identity", layout="cells", fit_defaults=_MANY_STARTS)
def pseudo_factor(
    data: PseudoPanel,
    *,
    factors: int | Literal["bic"] = 1,
    method: FactorMethod = "profile",
    variance: CellVariance = "cell",
    starts: int | None = None,
    bic_size: BicSize = "mean",
) -> Estimate:
    """Cohort means with interactive effects lambda_s'f_t: Juodis's GMMn1, GMMn2 and, with "bic", GMMo.

    method: "profile" concentrates the loadings out, and its J test holds its size; "two_step" is the
    paper's. factors="bic" picks 1 or 2 by J - 0.75 log(N) df / log(5), N being the "mean" or the "total"
    cell size. starts: by default 4 per factor. `starts_at_best` counts those that reached the minimum, and
    `minima_disagree` flags another with a J less than 1 above it and slopes over two errors away.
    """
    cells = pseudo.checked(data, "pseudo-factor", variance)
    check_choice("bic_size", bic_size, get_args(BicSize))
    if factors == "bic":
        return _cautioned(_best_by_bic(data, cells, method, starts, bic_size), method)
    check_count("factors, unless it is 'bic',", factors)
    fit = _fit(cells, int(factors), method, starts)
    result = _report(data, cells, int(factors), fit)
    objectives = Diagnostic("Objective by start", fit.minima.value)
    return _cautioned(replace(result, fit_stats={**result.fit_stats, "objectives": objectives}), method)


def _best_by_bic(data: PseudoPanel, cells: Cells, method: str, starts: int | None, bic_size: BicSize) -> Estimate:
    """The fit with one factor or with two, whichever has the lower J - 0.75 log(N) df / log(5)."""
    one = _report(data, cells, 1, _fit(cells, 1, method, starts))
    two = _report(data, cells, 2, _fit(cells, 2, method, starts))
    N = cells.counts.sum() / (cells.used.sum() if bic_size == "mean" else 1)
    penalty = _BIC_RATE * jnp.log(N)
    bic_1 = one.stats["j"] - penalty * one.stats["j_df"]
    bic_2 = two.stats["j"] - penalty * two.stats["j_df"]
    best = jax.tree.map(lambda of_one, of_two: jnp.where(bic_1 <= bic_2, of_one, of_two), one, two)

    # There was no choice unless the cells allow for two factors.
    faults = {**best.faults, THIN: two.faults[THIN], pseudo.TOO_FEW_CELLS: two.faults[pseudo.TOO_FEW_CELLS]}
    criteria = {"bic_1": Diagnostic("BIC with one factor", bic_1), "bic_2": Diagnostic("BIC with two factors", bic_2)}
    return replace(best, stats={**best.stats, **criteria}, faults=faults)


def _cautioned(result: Estimate, method: str) -> Estimate:
    return replace(result, cautions={**result.cautions, TWO_STEP: method == "two_step"})


@estimator(layout="cells", fit_defaults=_MANY_STARTS)
def pseudo_wald(
    data: PseudoPanel, *, method: FactorMethod = "profile", variance: CellVariance = "cell", starts: int | None = None
) -> Test:
    """Test that a single factor is constant over time, so that cohort effects are enough.

    For "two_step" it is the Wald test of Phi = -1. For "profile" it is GMMl1's J under the weight of the
    one-factor fit, less that fit's J. Both have T - 1 degrees of freedom.
    """
    cells = pseudo.checked(data, "pseudo-wald", variance)
    fit = _fit(cells, 1, method, starts)
    faults = _report(data, cells, 1, fit).faults
    statistic = with_effects(cells, fit.weight, 1).objective - fit.j if fit.wald is None else fit.wald
    df = cells.used.any(1).sum() - 1
    return Test(
        statistic,
        chi2_p_value(statistic, df),
        label="Test of a constant factor",
        stats={"df": degrees_of_freedom(df)},
        faults=faults,
    )


@estimator(layout="cells", fit_defaults=_MANY_STARTS)
def pseudo_hausman(
    data: PseudoPanel,
    *,
    effects: CellEffects = 1,
    method: FactorMethod = "profile",
    variance: CellVariance = "cell",
    starts: int | None = None,
    negative: IfNegative = "undefined",
) -> Test:
    """Hausman test of the one-factor estimator against the linear one with these `effects`.

    The statistic is often negative, and then has no p-value: use pseudo-wald. negative="reject" counts
    those cases as rejections, as the paper's tables do; the test then rejects too often.
    """
    check_choice("negative", negative, get_args(IfNegative))
    factor = pseudo_factor(data, method=method, variance=variance, starts=starts)
    linear = pseudo_linear(data, effects=effects, variance=variance)
    statistic = quadratic(factor.coef - linear.coef, invert_general(factor.cov - linear.cov).matrix)
    p_value = jnp.where(
        statistic < 0, 0.0 if negative == "reject" else jnp.nan, chi2_p_value(statistic, len(factor.coef))
    )
    faults = {cause: flag | linear.faults.get(cause, False) for cause, flag in factor.faults.items()}
    return Test(
        statistic,
        p_value,
        label="Hausman test of one factor against none",
        stats={"negative": Diagnostic("Negative", statistic < 0)},
        faults=faults,
        cautions={NEGATIVE: (statistic < 0) & jnp.isnan(p_value)},
    )


@shared
def _fit(cells: Cells, L: int, method: str, starts: int | None) -> FactorFit:
    check_choice("method", method, get_args(FactorMethod))
    starts = 4 * L if starts is None else starts
    check_count("starts", starts)
    K, T, S = cells.x.shape
    if min(S, T) <= L or (S - L) * (T - L) < K:
        raise InputError(
            f"{counted(S, 'cohort')} by {counted(T, 'period')} are too few for {counted(L, 'factor')} and "
            f"{counted(K, 'regressor')}: (cohorts - factors) times (periods - factors) must be at least the "
            "number of regressors. Use more cohorts or periods, or fewer factors."
        )
    return (fit_profile if method == "profile" else fit_two_step)(cells, L, starts)


def _report(data: PseudoPanel, cells: Cells, L: int, fit: FactorFit) -> Estimate:
    K = len(cells.x)
    per_cohort = cells.used.sum(0)
    per_period = cells.used.sum(1)
    df = cells.used.sum() - L * ((per_cohort > 0).sum() + (per_period > 0).sum() - L) - K
    faults = {
        THIN: _thin(per_cohort, L) | _thin(per_period, L),
        pseudo.TOO_FEW_CELLS: df < 0,
        **fit.faults,
        NOT_CONVERGED: ~fit.converged,
    }
    excess = fit.minima.value - fit.j
    apart = ((fit.minima.point[:, :K] - fit.coef) ** 2 > 4 * jnp.diagonal(fit.cov)).any(1)
    disagree = (apart & (excess < 1)).any()
    stats = {
        "factors": Diagnostic("Factors", jnp.asarray(L)),
        "j": j_test(fit.j, df, "J test of the model"),
        "starts_at_best": Diagnostic("Starts that reached the minimum", (excess <= 1e-6 * (1 + fit.j)).sum()),
        "minima_disagree": Diagnostic("Near minima disagree", disagree),
    }
    result = Estimate(
        fit.coef, fit.cov, names=data.names, stats=stats, faults=faults, cautions={OTHER_MINIMUM: disagree}
    )
    return pseudo.with_cells(result, cells, fit.residuals)


def _thin(cells: Array, L: int) -> Array:
    return ((cells > 0) & (cells < L)).any()
