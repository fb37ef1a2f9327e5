"""The Hausman test of fixed against random effects."""

from collections.abc import Sequence
from typing import Literal, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.algebra.linalg import Inverse, invert, invert_general, quadratic
from jaxpanel.core.algebra.regression import COLLINEAR, cross
from jaxpanel.core.algebra.sums import apply, count, total
from jaxpanel.core.columns import GroupSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.diagnostics import Diagnostic, degrees_of_freedom
from jaxpanel.core.panel import Panel, positions, require_varying
from jaxpanel.core.results import Test, as_names
from jaxpanel.effects.filters import masked, raw_floor, unit_means
from jaxpanel.errors import check_choice
from jaxpanel.estimators.shared import linear_model, linear_sample
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.estimators.static.levels import averaged_by_unit, quasi_demeaned, re
from jaxpanel.inference.covariance import (
    FEW_CLUSTERS,
    LEAST_CLUSTERS,
    ClusteredVcov,
    Variance,
    read_variance,
)
from jaxpanel.inference.influence import Distribution
from jaxpanel.inference.p_values import chi2_p_value, f_p_value

HausmanVcov = Literal["classical", ClusteredVcov]

SAME_VARIANCE = "FE and RE have the same variance in some direction, so they cannot be compared. Leave out vcov."
FEW_FOR_TERMS = "There are too few clusters to test this many terms. Drop terms, or cluster by something finer."
FEW_FOR_SIZE = "With only {n_clusters} clusters, this test tends to reject too often."
UNRELIABLE = (
    "The unit effects are large, or RE is hardly more precise than FE. The classical Hausman test then rejects a true "
    "null too often, some 11 to 17% of the time at the 5% level. Leave out vcov, for the clustered test."
)
NO_CONTRAST = (
    "No regressor's unit means differ between more than a unit or two, except by the periods that are missing. There "
    "is then nothing that can tell FE from RE. Add a regressor whose level differs between units."
)
NOT_TESTED = (
    "A term whose unit means stand out in only a cluster or two is left out of this test, as its clustered variance "
    "would be near zero."
)
_LABEL = "Hausman test of FE against RE"
_LARGE_THETA = 0.8
# A mean is not tested if its effective clusters are under both this number and this share of all clusters.
_FEWEST_EFFECTIVE = 3
_LEAST_EFFECTIVE_SHARE = 1 / 8


@estimator(layout="rows", invariant="separates", columns="cluster")
def hausman(
    panel: Panel,
    *,
    time_effects: bool = False,
    vcov: HausmanVcov = "stata",
    cluster: GroupSpec | None = None,
    distribution: Distribution = "t",
    period_terms: str | Sequence[str] = (),
) -> Test:
    """Hausman test of fixed against random effects. A rejection says that RE is biased.

    By default it adds the regressors' unit means to the random effects regression, and tests q of them by a clustered
    Wald statistic W (Mundlak 1978, Arellano 1993). With G clusters, its p-value is that of Hotelling's
    W (G - q) / (q (G - 1)) ~ F(q, G - q); under distribution="normal", that of W ~ chi-squared(q).
    Left out are the means that differ in only a cluster or two, and those of the `period_terms`, which depend on the
    period alone and differ only by the rows that are missing. `fit` finds those terms itself.

    vcov="classical" is |d' inv(V_fe - V_re) d| ~ chi-squared, over the slopes in which the two can differ. Its stat
    `negative` is 1 when the quadratic form was below zero, as it can be in finite samples. It assumes errors that are
    independent and of equal variance, and even then rejects too often if the unit effects are large.
    """
    require_varying(panel, "hausman", 2)
    check_choice("vcov", vcov, get_args(HausmanVcov))
    check_choice("distribution", distribution, get_args(Distribution))
    variance = read_variance(panel, vcov, cluster)
    if vcov == "classical":
        return _classical(panel, time_effects)
    return _clustered(panel, time_effects, variance, distribution, as_names(period_terms))


def _clustered(
    panel: Panel, time_effects: bool, variance: Variance, distribution: str, period_terms: Sequence[str]
) -> Test:
    """Mundlak's form: the Wald test of the unit means of x, as further regressors in random effects."""
    gls = quasi_demeaned(panel, True, time_effects, ())
    sample = gls.sample
    k = panel.k
    # The columns are the period dummies, const, x and the invariant terms.
    x_columns = slice(sample.dummies + 1, sample.dummies + 1 + k)
    varying = sample.x[x_columns]
    by_unit = unit_means(varying, panel.observed)

    is_candidate = ~np.isin(np.arange(k), positions(period_terms, panel.names))
    clusters = variance.groups(sample.used)
    effective = _effective_clusters(panel, time_effects, variance, is_candidate)
    is_thin = (effective < _FEWEST_EFFECTIVE) & (effective < _LEAST_EFFECTIVE_SHARE * clusters)
    by_unit = jnp.where((is_candidate & ~is_thin)[:, None], by_unit, 0)

    means = masked(jnp.broadcast_to(by_unit[:, None], varying.shape), panel.observed)
    floor = jnp.concatenate([sample.floor, total(raw_floor(varying)) + sample.floor[x_columns]])
    names = (*sample.names, *panel.names)
    augmented = sample._replace(x=jnp.concatenate([sample.x, means]), names=names, floor=floor)
    result = linear_model.estimate(augmented, (), variance)

    # A mean that the other columns reproduce, as that of a common trend, was left out and is not tested.
    df = count(~result.collinear[-k:])
    weight = invert(result.cov[-k:, -k:])
    statistic = quadratic(result.coef[-k:], weight.matrix)
    # A regressor that does not vary within units, given the others, is its own mean, and FE has no slope for it.
    collinear = result.collinear[sample.dummies : -k].any() | fe(panel, time_effects=time_effects).faults[COLLINEAR]
    faults = {
        **gls.faults,
        **result.faults,
        COLLINEAR: collinear,
        NO_CONTRAST: df < 1,
        FEW_FOR_TERMS: (weight.rank < df) | (clusters <= df),
    }
    if distribution == "normal":
        p_value = chi2_p_value(statistic, df)
    else:
        p_value = f_p_value(statistic * (clusters - df) / (df * (clusters - 1)), df, clusters - df)
    return Test(
        statistic,
        p_value,
        label=f"{_LABEL}, {variance.label}",
        stats={"df": degrees_of_freedom(df), **variance.stats(sample.used)},
        faults=faults,
        cautions={
            **result.cautions,
            FEW_CLUSTERS: False,
            FEW_FOR_SIZE: clusters < LEAST_CLUSTERS,
            NOT_TESTED: is_thin.any(),
        },
    )


def _classical(panel: Panel, time_effects: bool) -> Test:
    """Hausman's form, d' inv(V_fe - V_re) d, with each slope in units of FE's standard error."""
    fixed = fe(panel, time_effects=time_effects, vcov="classical")
    random = re(panel, time_effects=time_effects, vcov="classical")
    common = slice(1, 1 + panel.k)
    tested = _can_differ(panel, time_effects)
    df = count(tested)

    gap = jnp.where(tested, (fixed.coef - random.coef[common]) / fixed.se, 0)
    gap_cov = (fixed.cov - random.cov[common, common]) / jnp.outer(fixed.se, fixed.se)
    weight = invert_general(jnp.where(tested[:, None] & tested, gap_cov, jnp.eye(panel.k)))
    form = quadratic(gap, weight.matrix)

    faults = {message: fixed.faults.get(message, False) | flag for message, flag in random.faults.items()}
    faults[SAME_VARIANCE] = weight.singular
    faults[NO_CONTRAST] = df < 1
    # The two fits' error variances differ by about k / rows by chance, which must be small beside RE's gain.
    gain_is_slight = (tested & (jnp.diagonal(gap_cov) < 5 * df / fixed.fit_stats["df_residual"])).any()
    return Test(
        jnp.abs(form),
        chi2_p_value(jnp.abs(form), df, panel.k),
        label=_LABEL,
        stats={"df": degrees_of_freedom(df), "negative": Diagnostic("Negative before taking its size", form < 0)},
        faults=faults,
        cautions={UNRELIABLE: (random.stats["theta_max"] > _LARGE_THETA) | gain_is_slight | (form < 0)},
    )


def _can_differ(panel: Panel, time_effects: bool) -> Array:
    """(k,): whether a term's unit means vary, given the constant terms' and the earlier terms'.

    Only that variation sets RE apart from FE. A year dummy has none in a balanced panel.
    """
    _, inverse = _between_units(panel, time_effects, np.ones(panel.k, bool))
    return inverse.pivots[-panel.k :] > 0


def _effective_clusters(panel: Panel, time_effects: bool, variance: Variance, included: np.ndarray) -> Array:
    """(k,): those of each included term in a regression between units. NaN for a term that has no place in it."""
    columns, inverse = _between_units(panel, time_effects, included)
    leverages = apply(inverse.matrix[-panel.k :], columns[:, 0]) ** 2
    used = linear_sample.all_rows(panel.outcome, panel.observed)
    by_unit = variance._replace(clusters=tuple(way.of_units(used) for way in variance.clusters))
    return jnp.where(inverse.pivots[-panel.k :] > 0, by_unit.effective_clusters(leverages[:, None]), jnp.nan)


def _between_units(panel: Panel, time_effects: bool, included: np.ndarray) -> tuple[Array, Inverse]:
    """The unit means of all columns, (., 1, n), and the inverse of their products. The k varying terms come last."""
    means = averaged_by_unit(panel, time_effects)
    varying = means.dummies + 1 + np.arange(panel.k)
    others = np.setdiff1d(np.arange(len(means.x)), varying)
    columns = jnp.concatenate([means.x[others], jnp.where(included[:, None, None], means.x[varying], 0)])
    return columns, invert(cross(columns, columns), means.floor[np.concatenate([others, varying])])
