"""Difference GMM (Arellano and Bond 1991) and system GMM (Blundell and Bond 1998)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.columns import Grouping
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic
from jaxpanel.core.filters import shift
from jaxpanel.core.linalg import Inverse, Solver, invert, quadratic, solver
from jaxpanel.core.panel import Panel
from jaxpanel.core.regression import COLLINEAR, ONE_UNIT, sandwich
from jaxpanel.core.results import Estimate
from jaxpanel.core.sums import add_up, count, gram, sum_periods, total
from jaxpanel.errors import InputError, check_choice
from jaxpanel.estimators.dynamic.stacked_equations import (
    ADVICE,
    Equations,
    Names,
    Specification,
    equations,
    transformation,
)
from jaxpanel.estimators.linear_model import collinear, split_dummies
from jaxpanel.inference.covariance import read_variance
from jaxpanel.inference.influence import over_whole_units
from jaxpanel.inference.overidentification import after_efficient_step, j_test
from jaxpanel.inference.p_values import normal_p_value
from jaxpanel.inference.reliability import weak_gmm

MANY_INSTRUMENTS = (
    "There are {n_instruments} instruments for {n_units} units, which biases the estimates. "
    "Use collapse=true or fewer lags."
)
CROWDED = (
    f"There are more instruments than the units or clusters can support, so the two-step weight is singular. {ADVICE}"
)
SPARSE = f"Some instruments rest on too few units, and are left out of the two-step weight and of J. {ADVICE}"
WEAK = (
    "The instruments are weak or many for this sample, as happens with large unit effects, persistent series and many "
    "missing rows. The first step is then biased, and tests can reject far too often or too seldom. Compare with "
    "steps=2, with collapse=true, and with iv-b."
)
SAME_J = "After two steps, j=first_step changes nothing: J is the two-step minimum, as in plm."
FIRST_STEP_J = "J at the one-step estimate is not chi-squared, and rejects too often. Use j=efficient."


@estimator(instruments=True, terms="predetermined", variables="gmm_instruments", columns="cluster")
def arellano_bond(
    panel: Panel,
    *,
    lags: Any = None,
    endogenous: Names = (),
    predetermined: Names = (),
    collapse: bool = False,
    steps: int = 1,
    time_effects: bool = False,
    vcov: str = "cluster",
    gmm_instruments: Names = (),
    orthogonal: bool = False,
    h: int = 3,
    hansen_subsets: bool = False,
    cluster: Any = None,
    j: str = "efficient",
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
        vcov: "cluster" is robust, with Windmeijer's (2005) correction after two steps; "classical" is not.
        gmm_instruments: Variables that are no regressors, whose lags from the second on are instruments too.
        orthogonal: Forward orthogonal deviations in place of differences.
        h: The first step's weight, as in xtabond2: that of serially uncorrelated errors (3); the same without the
            covariances between the two kinds of equation (2); or that of 2SLS (1).
        hansen_subsets: Add difference-in-Hansen tests of each group of instruments.
        cluster: A column that groups whole units.
        j: After one step, the "efficient" J is the two-step minimum, as in xtabond2. "first_step" is plm's, taken at
            the one-step estimate; it rejects too often. After two steps they are the same.
    """
    given = Specification(lags, endogenous, predetermined, gmm_instruments, collapse, time_effects, orthogonal)
    return _estimate(panel, equations(panel, "arellano-bond", given), steps, vcov, h, hansen_subsets, cluster, j)


@estimator(
    invariant="keeps",
    unit_effects="fixed",
    instruments=True,
    terms=("predetermined", "levels_only", "difference_only"),
    variables="gmm_instruments",
    columns="cluster",
)
def blundell_bond(
    panel: Panel,
    *,
    lags: Any = None,
    endogenous: Names = (),
    predetermined: Names = (),
    collapse: bool = False,
    steps: int = 1,
    time_effects: bool = False,
    intercept: bool = True,
    vcov: str = "cluster",
    gmm_instruments: Names = (),
    orthogonal: bool = False,
    h: int = 3,
    hansen_subsets: bool = False,
    cluster: Any = None,
    iv: str = "separate",
    levels_only: Names = (),
    difference_only: Names = (),
    ar: str = "plm",
    j: str = "efficient",
) -> Estimate:
    """System GMM: difference GMM plus the equations in levels, instrumented by lagged differences.

    The constant and the time effects instrument the levels only. An exogenous term or outside instrument has a column
    for each kind of equation, as in plm, or with iv="stacked" one for both, as in xtabond2. `levels_only` and
    `difference_only` keep any instruments to one kind. The AR tests allow for the estimation error through the
    transformed equations alone, as in plm, or with ar="xtabond2" through all. The rest is as in `arellano_bond`.
    """
    check_choice("ar", ar, ("plm", "xtabond2"))
    shared = lags, endogenous, predetermined, gmm_instruments, collapse, time_effects, orthogonal
    given = Specification(*shared, True, intercept, iv, levels_only, difference_only)
    return _estimate(
        panel, equations(panel, "blundell-bond", given), steps, vcov, h, hansen_subsets, cluster, j, ar == "xtabond2"
    )


class Clusters(NamedTuple):
    """Groups of whole units; by default each unit is its own."""

    way: Grouping | None = None

    def sums(self, by_unit: Array) -> Array:
        return by_unit if self.way is None else self.way.sums(by_unit[..., None, :])

    def spread(self, by_cluster: Array) -> Array:
        return by_cluster if self.way is None else self.way.spread(by_cluster)


class Step(NamedTuple):
    """coef; bread, inv(X'Z W Z'X); gain, which maps Z'y to coef; by part, residuals (R, n) and scores Z'e, (L, G)."""

    coef: Array
    bread: Inverse
    gain: Array
    residuals: list[Array]
    by_part: list[Array]

    @property
    def scores(self) -> Array:
        return add_up(self.by_part)


def _step(system: Equations, moments: Array, weight: Solver, clusters: Clusters) -> Step:
    """moments: Z'y, then Z'X."""
    weighted = weight.solve(moments[:, 1:])
    bread = invert(weighted.T @ moments[:, 1:])
    gain = bread.matrix @ weighted.T
    coef = gain @ moments[:, 0]
    residuals = [part.residuals(coef) for part in system.parts]
    return Step(coef, bread, gain, residuals, [clusters.sums(own) for own in system.z.scores(residuals)])


def _error_covariance(system: Equations, h: int) -> list[list[np.ndarray]]:
    """With M the transformation, H = [[MM', M], [M', I]]; h=2 drops the Ms, and h=1 makes it I."""
    check_choice("h", h, (1, 2, 3))
    T = system.T
    matrix = transformation(T, system.orthogonal)
    changed, mixed = np.eye(T - 1) if system.orthogonal else matrix @ matrix.T, matrix * (h == 3)
    return [[np.eye(T - 1) if h == 1 else changed, mixed], [mixed.T, np.eye(T)]]


def _estimate(
    panel: Panel,
    system: Equations,
    steps: int,
    vcov: str,
    h: int,
    subsets: bool,
    cluster: Any,
    j: str,
    all_scores: bool = False,
) -> Estimate:
    check_choice("steps", steps, (1, 2))
    check_choice("j", j, ("efficient", "first_step"))
    check_choice("vcov", vcov, ("cluster", "classical"))
    used = _rows(system, [part.present for part in system.parts])
    variance, faults = over_whole_units(read_variance(panel, vcov, cluster), used)
    if len(variance.clusters) > 1:
        raise InputError(
            "Difference and system GMM cluster one way, as their weight must be definite. Name one column."
        )
    clusters, T = Clusters(*variance.clusters), system.T
    first_weight = solver(system.z.products(_error_covariance(system, h)))
    moments = system.moments()
    first, zx = _step(system, moments, first_weight, clusters), moments[:, 1:]
    meat = gram(first.scores)
    weight, robust = solver(meat), sandwich(first.gain, meat)
    units, groups = count(used.any(0)), variance.groups(used)
    deficient = weight.rank < first_weight.rank
    crowded = deficient & (first_weight.rank >= groups)

    second = _step(system, moments, weight, clusters)
    final = first if steps == 1 else second
    moment = moments[:, 0] - zx @ (first if steps == 1 and j == "first_step" else second).coef
    direction = weight.solve(moment)
    if vcov == "cluster":
        cov = robust if steps == 1 else _windmeijer(system, first, final, direction, robust, clusters)
    else:
        spare = count(system.parts[0].present).sum() - first.bread.rank
        scale = 1 if system.orthogonal or h == 1 else 2
        cov = final.bread.matrix * (1 if steps == 2 else jnp.sum(first.residuals[0] ** 2) / (scale * spare))

    df = jnp.where(crowded, first_weight.rank, weight.rank) - final.bread.rank
    stats = {
        "n_instruments": Diagnostic("Instruments", first_weight.rank, count=True),
        "j": j_test(jnp.where(crowded | (df < 1), jnp.nan, moment @ direction), df),
    }
    for order in (1, 2):
        statistic = _serial_correlation(
            system, final if all_scores else final._replace(by_part=final.by_part[:1]), cov, order, clusters
        )
        stats[f"ar{order}"] = Diagnostic(f"AR({order}) test", statistic, p_value=normal_p_value(statistic))
    if subsets:
        stats |= _subset_tests(system, zx, total(first.scores), meat, crowded)
    faults = {
        ONE_UNIT: units < 2,
        COLLINEAR: collinear(first.bread, system.dummies),
        **faults,
        **variance.faults(used),
    }
    if steps == 2:
        faults[CROWDED] = crowded
    cautions = {MANY_INSTRUMENTS: first_weight.rank > units, SPARSE: deficient & ~crowded, **system.cautions}
    cautions[WEAK] = _weak(system, first, first_weight, robust, clusters, panel.k)
    cautions[FIRST_STEP_J] = steps == 1 and j == "first_step"
    result = Estimate(
        final.coef,
        cov,
        names=system.names,
        stats=stats,
        faults=faults,
        cautions=cautions | variance.cautions(used),
        notes=(*system.notes, *([SAME_J] if steps == 2 and j == "first_step" else [])),
        collinear=invert(add_up(part.squares() for part in system.parts)).pivots <= 0,
        fit_stats={
            "n_equations": Diagnostic(
                "Equations", add_up(count(part.present).sum() for part in system.parts), count=True
            ),
            **variance.stats(used),
        },
        residuals=_rows(system, final.residuals).T,
        used=used.T,
        clustered=variance.by_unit,
        variance=variance.label + ", and Windmeijer's correction" * (steps == 2 and vcov == "cluster"),
        df=groups - 1,
        in_levels=len(system.parts) > 1,
    )
    return split_dummies(result, system.dummies, T)


def _weak(system: Equations, first: Step, weight: Solver, cov: Array, clusters: Clusters, k: int) -> Array:
    """For the last k coefficients, the slopes."""
    bread = first.bread.matrix
    columns = [jax.vmap(part.fitted)(bread[-k:]) for part in system.parts]
    jacobians = clusters.sums(add_up(jax.vmap(system.z.scores)(columns)))
    return weak_gmm(jacobians, first.scores, weight.solve, jnp.diagonal(bread)[-k:], cov[-k:, -k:])


def _rows(system: Equations, by_part: list[Array]) -> Array:
    """(T, n): the rows of the equations in levels, if there are any; else those of the transformed ones."""
    if len(by_part) > 1:
        return by_part[1]
    return jnp.pad(by_part[0], ((0, 1) if system.orthogonal else (1, 0), (0, 0)))


def _windmeijer(
    system: Equations, first: Step, second: Step, direction: Array, robust: Array, clusters: Clusters
) -> Array:
    """V2 + D V2 + V2 D' + D V1 D', where D is the derivative of the second step in the first's estimate.

    direction: the weight times the second step's moments.
    """
    fitted = zip(system.parts, system.z.combine(direction), strict=True)
    pull = clusters.spread(direction @ first.scores)
    x_scores = clusters.sums(add_up(part.scores(own) for part, own in fitted))
    derivative = system.moments(pull)[:, 1:] + gram(first.scores, x_scores)
    d, naive = second.gain @ derivative, second.bread.matrix
    return naive + d @ naive + naive @ d.T + sandwich(d, robust)


def _serial_correlation(system: Equations, fit: Step, cov: Array, order: int, clusters: Clusters) -> Array:
    """Arellano and Bond's (8) and (9), on the differenced residuals."""
    paired = system.differences.present
    errors = system.differences.residuals(fit.coef) if system.orthogonal else fit.residuals[0]
    earlier = shift(errors, order)
    products = clusters.sums(sum_periods(errors * earlier))
    through_coef = total(system.differences.scores(earlier))
    through_scores = fit.scores @ products
    variance = total(products**2) - 2 * through_coef @ fit.gain @ through_scores + quadratic(through_coef, cov)
    available = (paired & shift(paired, order)).any() & (variance > 0)
    return jnp.where(available, total(products) / jnp.sqrt(jnp.where(available, variance, 1)), jnp.nan)


def _subset_tests(system: Equations, zx: Array, moment: Array, meat: Array, crowded: Array) -> dict[str, Diagnostic]:
    """The efficient J less that without a subset of the instruments, both under the first step's covariance."""

    def efficient_j(kept: np.ndarray) -> tuple[Array, Array, Array]:
        weight = invert(meat[np.ix_(kept, kept)])
        bread = invert(sandwich(zx[kept].T, weight.matrix))
        return after_efficient_step(moment[kept], zx[kept], weight.matrix, bread.matrix), weight.rank, bread.rank

    (whole, instruments, parameters), tests = efficient_j(np.arange(len(meat))), {}
    for name, (label, subset) in system.subsets.items():
        rest, kept, identified = efficient_j(np.flatnonzero(~subset)) if not subset.all() else (0.0, 0, -1)
        statistic = jnp.where(~crowded & (identified == parameters) & (kept < instruments), whole - rest, jnp.nan)
        tests[f"difference_j[{name}]"] = j_test(statistic, instruments - kept, f"Difference-in-Hansen, {label}")
    return tests
