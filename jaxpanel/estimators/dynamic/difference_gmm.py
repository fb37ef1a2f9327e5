"""Difference GMM (Arellano and Bond 1991) and system GMM (Blundell and Bond 1998)."""

from typing import Literal, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import invert, solver
from jaxpanel.core.algebra.regression import COLLINEAR, ONE_UNIT, sandwich
from jaxpanel.core.algebra.sums import add_up, count, gram, total
from jaxpanel.core.columns import GroupSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate, as_names
from jaxpanel.errors import InputError, check_choice
from jaxpanel.estimators.dynamic import gmm_diagnostics
from jaxpanel.estimators.dynamic.gmm_steps import (
    Clusters,
    FirstWeight,
    count_equations,
    error_covariance,
    error_variance,
    take_step,
    windmeijer_covariance,
)
from jaxpanel.estimators.dynamic.lag_instruments import LagSpec
from jaxpanel.estimators.dynamic.stacked_equations import (
    ADVICE,
    Equations,
    InstrumentColumns,
    Names,
    Specification,
    equations,
)
from jaxpanel.estimators.shared.linear_model import collinear, split_dummies
from jaxpanel.inference.covariance import read_variance
from jaxpanel.inference.exact_moments import (
    ISOLATED,
    find_exact_moments,
    isolated_parameters,
    without_variances,
)
from jaxpanel.inference.influence import over_whole_units
from jaxpanel.inference.overidentification import j_test
from jaxpanel.inference.p_values import normal_p_value

Steps = Literal[1, 2]
GmmVcov = Literal["cluster", "classical"]
JTest = Literal["efficient", "first_step"]
ArTest = Literal["plm", "xtabond2"]

MANY_INSTRUMENTS = (
    "There are {n_instruments} instruments for {n_units} units, which biases the estimates. "
    "Use collapse=true or fewer lags."
)
CROWDED = (
    "There are more instruments than the units or clusters can support, so the two-step weight is singular. "
    f"{ADVICE} Or take one step, by steps=1."
)
SPARSE = f"Some instruments rest on too few units, and are left out of the two-step weight and of J. {ADVICE}"
WEAK = (
    "The instruments are weak or many for this sample, as happens with large unit effects, persistent series and many "
    "missing rows. The first step is then biased, and tests can reject far too often or too seldom. Compare one "
    "step with two, and try collapse=true and iv-b."
)
SAME_J = "After two steps, j=first_step changes nothing: J is the two-step minimum, as in plm."
FIRST_STEP_J = "J at the one-step estimate is not chi-squared, and rejects too often. Use j=efficient."


@estimator(link="identity", instruments=True, terms="predetermined", variables="gmm_instruments", columns="cluster")
def arellano_bond(
    panel: Panel,
    *,
    lags: LagSpec | None = None,
    endogenous: Names = (),
    predetermined: Names = (),
    collapse: bool = False,
    steps: Steps = 1,
    time_effects: bool = False,
    vcov: GmmVcov = "cluster",
    gmm_instruments: Names = (),
    orthogonal: bool = False,
    h: FirstWeight = 3,
    hansen_subsets: bool = False,
    cluster: GroupSpec | None = None,
    j: JTest = "efficient",
) -> Estimate:
    """Difference GMM: first differences, instrumented by lagged levels.

    Its stats are Hansen's J and Arellano and Bond's AR(1) and AR(2) tests, each NaN where the panel cannot give it.

    Args:
        panel: The data.
        lags: How many lags instrument each variable; a range such as (2, 4); or ranges by variable. All by default.
        endogenous: Variables that are instrumented from their second lag on, as lags of the outcome always are.
        predetermined: Those instrumented from their first lag on. Whatever a formula makes from a variable of either
            kind is of that kind too, and every other term instruments itself.
        collapse: One column per lag, not per lag and period.
        steps: 1 or 2.
        time_effects: Add period dummies.
        vcov: "cluster" is robust, with Windmeijer's (2005) correction after two steps. "classical" is not: it adds
            Sargan's test to a fit, and after one step its AR tests take the errors for homoskedastic too.
        gmm_instruments: Variables that are no regressors, whose lags from the second on are instruments too.
        orthogonal: Forward orthogonal deviations in place of differences.
        h: The first step's weight, as in xtabond2: that of serially uncorrelated errors (3); the same without the
            covariances between the two kinds of equation (2); or that of 2SLS (1).
        hansen_subsets: Add difference-in-Hansen tests of each group of instruments.
        cluster: A column that groups whole units.
        j: After one step, the "efficient" J is the two-step minimum, as in xtabond2. "first_step" is plm's, taken at
            the one-step estimate; it rejects too often. After two steps they are the same.
    """
    specification = Specification(lags, endogenous, predetermined, gmm_instruments, collapse, time_effects, orthogonal)
    return _estimate(
        panel, equations(panel, "arellano-bond", specification), steps, vcov, h, hansen_subsets, cluster, j
    )


@estimator(
    link="identity",
    invariant="keeps",
    unit_effects="fixed",
    instruments=True,
    terms=("predetermined", "levels_only", "difference_only", "period_dummies"),
    variables="gmm_instruments",
    columns="cluster",
)
def blundell_bond(
    panel: Panel,
    *,
    lags: LagSpec | None = None,
    endogenous: Names = (),
    predetermined: Names = (),
    collapse: bool = False,
    steps: Steps = 2,
    time_effects: bool = False,
    intercept: bool = True,
    vcov: GmmVcov = "cluster",
    gmm_instruments: Names = (),
    orthogonal: bool = False,
    h: FirstWeight = 3,
    hansen_subsets: bool = False,
    cluster: GroupSpec | None = None,
    iv: InstrumentColumns = "separate",
    levels_only: Names = (),
    difference_only: Names = (),
    ar: ArTest = "plm",
    j: JTest = "efficient",
    period_dummies: Names | None = (),
) -> Estimate:
    """System GMM: difference GMM plus the equations in levels, instrumented by lagged differences.

    It takes two steps by default, since the first one's weight ignores the unit effects in the levels.
    The constant and the time effects instrument the levels only. An exogenous term or outside instrument has a column
    for each kind of equation, as in plm, or with iv="stacked" one for both, as in xtabond2. `levels_only` and
    `difference_only` keep any instruments to one kind. The AR tests allow for the estimation error through the
    transformed equations alone, as in plm, or with ar="xtabond2" through all. The rest is as in `arellano_bond`.

    `period_dummies` are terms that stand for time effects, and like them instrument the levels only. `fit` finds
    those of C(year). With None they are exogenous terms like any other, as under xtabond2's iv(i.year).
    """
    check_choice("ar", ar, get_args(ArTest))
    # Their moments in differences follow from those in levels only if the panel is balanced.
    dummies = [name for name in as_names(period_dummies or ()) if name not in as_names(difference_only)]
    levels_only = (*as_names(levels_only), *dummies)
    specification = Specification(
        lags,
        endogenous,
        predetermined,
        gmm_instruments,
        collapse,
        time_effects,
        orthogonal,
        system=True,
        intercept=intercept,
        iv=iv,
        levels_only=levels_only,
        difference_only=difference_only,
    )
    return _estimate(
        panel,
        equations(panel, "blundell-bond", specification),
        steps,
        vcov,
        h,
        hansen_subsets,
        cluster,
        j,
        ar == "xtabond2",
    )


def _estimate(
    panel: Panel,
    system: Equations,
    steps: int,
    vcov: str,
    h: int,
    subsets: bool,
    cluster: GroupSpec | None,
    j: str,
    all_scores: bool = False,
) -> Estimate:
    check_choice("steps", steps, get_args(Steps))
    check_choice("j", j, get_args(JTest))
    check_choice("vcov", vcov, get_args(GmmVcov))
    used = _rows(system, [part.present for part in system.parts])
    variance, faults = over_whole_units(read_variance(panel, vcov, cluster), used)
    if len(variance.clusters) > 1:
        raise InputError(
            "Difference and system GMM cluster one way, as their weight must be definite. Name one column."
        )
    clusters = Clusters(*variance.clusters)
    units = count(used.any(0))
    groups = variance.groups(used)

    moments = system.moments()
    zx = moments[:, 1:]
    first_weight = solver(system.z.products(error_covariance(system, h)))
    first = take_step(system, moments, first_weight, clusters)
    meat = gram(first.scores)
    robust = sandwich(first.gain, meat)
    sigma2 = error_variance(system, first, h)

    # J needs the second step, even where the estimate is the first's.
    exact = find_exact_moments(zx, first.weighted, meat, groups)
    padded = meat + exact.padding
    weight = solver(padded)
    second = take_step(system, moments, weight, clusters)
    naive = second.bread.matrix - exact.excess
    deficient = weight.rank < first_weight.rank
    crowded = deficient & (first_weight.rank >= groups)
    final = first if steps == 1 else second
    first_step_j = steps == 1 and j == "first_step"
    moment = moments[:, 0] - zx @ (first if first_step_j else second).coef
    direction = weight.solve(moment)

    # After two steps, even the classical covariance rests on the clusters' scores.
    homoskedastic = vcov == "classical" and steps == 1
    label = variance.label
    df = groups - 1
    if homoskedastic:
        cov = sigma2 * first.bread.matrix
        df = count_equations(system.parts[-1]) - first.bread.rank
    elif vcov == "classical":
        cov = naive
    elif steps == 1:
        cov = robust
    else:
        cov = windmeijer_covariance(system, first, second, direction, naive, robust, clusters)
        label += ", with Windmeijer's correction"

    j_df = jnp.where(crowded, first_weight.rank, weight.rank) - final.bread.rank
    stats = {
        "n_instruments": Diagnostic("Instruments", first_weight.rank, count=True),
        "j": j_test(jnp.where(crowded | (j_df < 1), jnp.nan, moment @ direction), j_df),
    }
    tested = final if all_scores else final._replace(by_part=final.by_part[:1])
    for order in (1, 2):
        if homoskedastic:
            statistic = gmm_diagnostics.classical_ar_test(system, first, cov, order, sigma2, h)
        else:
            statistic = gmm_diagnostics.robust_ar_test(system, tested, cov, order, clusters)
        stats[f"ar{order}"] = Diagnostic(f"AR({order}) test", statistic, p_value=normal_p_value(statistic))
    if subsets:
        stats |= gmm_diagnostics.subset_tests(system, zx, total(first.scores), padded, crowded)
    # A classical variance borrows the other units' errors. Time effects are shown only if they all have a variance.
    unknown = isolated_parameters(exact.excess, cov) & (jnp.arange(len(cov)) >= system.dummies) & (not homoskedastic)
    fit_stats = {}
    if vcov == "classical":
        fit_stats["sargan"] = gmm_diagnostics.sargan_test(first, first_weight, sigma2)
    fit_stats["n_equations"] = Diagnostic("Equations", add_up(map(count_equations, system.parts)), count=True)

    faults = {
        ONE_UNIT: units < 2,
        COLLINEAR: collinear(first.bread, system.dummies),
        **faults,
        **variance.faults(used),
    }
    if steps == 2:
        faults[CROWDED] = crowded
    cautions = {
        MANY_INSTRUMENTS: first_weight.rank > units,
        SPARSE: deficient & ~crowded,
        **system.cautions,
        WEAK: gmm_diagnostics.has_weak_instruments(system, first, first_weight, robust, clusters, panel.k),
        FIRST_STEP_J: first_step_j,
    }
    notes = list(system.notes)
    if steps == 2 and j == "first_step":
        notes.append(SAME_J)
    result = Estimate(
        final.coef,
        without_variances(cov, unknown),
        names=system.names,
        stats=stats,
        faults=faults,
        cautions=cautions | variance.cautions(used),
        notes=notes,
        collinear=invert(add_up(part.squares() for part in system.parts)).pivots <= 0,
        fit_stats=fit_stats | variance.stats(used),
        residuals=_rows(system, final.residuals).T,
        used=used.T,
        clustered=variance.by_unit,
        variance=label,
        missing_se=ISOLATED,
        df=df,
        in_levels=len(system.parts) > 1,
    )
    return split_dummies(result, system.dummies, system.T)


def _rows(system: Equations, by_part: list[Array]) -> Array:
    """(T, n): the rows of the equations in levels, if there are any; else those of the transformed ones."""
    if len(by_part) > 1:
        return by_part[1]
    return jnp.pad(by_part[0], ((0, 1) if system.orthogonal else (1, 0), (0, 0)))
