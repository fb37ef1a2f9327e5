"""The cluster jackknife, CR3, for least squares and 2SLS (MacKinnon, Nielsen and Webb 2023).

V = (G - 1) / G sum_g (b_(g) - b)(b_(g) - b)', where b_(g) is the whole fit, effects included, without cluster g.
b_(g) - b is the fit of the residuals on the other clusters' rows, which needs only those rows' cross-products.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpanel.core.algebra.linalg import diagonal, invert, rank_tolerance
from jaxpanel.core.algebra.regression import Regression, cross
from jaxpanel.core.algebra.sums import divide, gram, sum_periods
from jaxpanel.core.columns import Grouping, by_unit
from jaxpanel.effects.absorbing import NOT_CONVERGED, FixedEffects
from jaxpanel.effects.period_dummies import indicators
from jaxpanel.errors import InputError
from jaxpanel.estimators.shared.linear_sample import LinearSample
from jaxpanel.inference.covariance import Variance

# Of the columns squared, times the clusters.
_MOST_PRODUCTS = 5 * 10**7
# Of the rows, times the clusters.
_MOST_REFITTED_ROWS = 2 * 10**8
TOO_MANY_REFITS = (
    "Effects cut across the clusters, so the jackknife must remove them again for each cluster. That is limited to "
    f"{_MOST_REFITTED_ROWS:,} rows times clusters. Cluster by something that holds the effects, or use vcov=stata."
)
# A coefficient is not identified if this share of a left-out column's would pass into it.
_MOST_ALIASED = 1e-3


class _Roles(NamedTuple):
    """Positions among the columns, whose last is the residual. Least squares has no `instruments`.

    uncentre: the matrix that turns the regressors' coefficients into those that are reported, if they differ.
    """

    regressors: np.ndarray
    instruments: np.ndarray | None
    uncentre: Array | None


def jackknife_covariance(
    sample: LinearSample, instrumented: list[int], fit: Regression, errors: Array, variance: Variance
) -> tuple[Array, dict[str, Any]]:
    """The (k, k) covariance, NaN for a coefficient that is lost with some cluster; and any faults.

    It is that of the uncentred regressors' intercept, which may be identified where the centred ones' is not.
    """
    units = by_unit(errors.shape[1])
    clusters = variance.clusters[0] if variance.clusters else units
    outside = [sample.outside] if instrumented and sample.outside is not None else []
    columns = jnp.concatenate([sample.explicit_x, *outside, errors[None]])

    # Period effects alone can be carried as columns. Other effects must go with their cluster, or be removed afresh.
    effects = list(sample.further) if _period_pattern(sample) is None else []
    if sample.per_unit:
        effects.append(units)
    nested = [grouping.nested_in(clusters, sample.used) for grouping in effects]

    def by_subtraction() -> tuple[Array, Array]:
        return _by_subtraction(sample, columns, instrumented, clusters), jnp.asarray(True)

    faults = {}
    if all(flag is True for flag in nested):
        squares, _ = by_subtraction()
    else:
        all_nested = jnp.array(nested).all()
        refits = clusters.codes.max() + 1
        too_many = ~all_nested & (refits > _MOST_REFITTED_ROWS // errors.size)
        refits = jnp.where(too_many | all_nested, 0, refits)
        squares, converged = lax.cond(
            all_nested, by_subtraction, lambda: _by_refitting(sample, columns, instrumented, clusters, refits)
        )
        faults[TOO_MANY_REFITS] = too_many
        faults[NOT_CONVERGED] = ~converged | sample.faults.get(NOT_CONVERGED, False)

    count = clusters.occupied(sample.used)
    estimated = fit.bread.pivots > 0
    return jnp.where(estimated[:, None] & estimated, squares * (count - 1) / count, 0), faults


def _by_subtraction(sample: LinearSample, columns: Array, instrumented: list[int], clusters: Grouping) -> Array:
    """The sum of (b_(g) - b)(b_(g) - b)', from all rows' cross-products less each cluster's own."""
    pattern = _period_pattern(sample)
    dummies = 0 if pattern is None else pattern.shape[1]
    if (dummies + len(columns)) ** 2 * clusters.size > _MOST_PRODUCTS:
        raise InputError(
            f"The jackknife is limited to {_MOST_PRODUCTS:,} clusters times the square of the terms and period "
            f"effects, and here are {clusters.size:,} clusters and {dummies + len(columns)} columns. Use vcov=stata, "
            "which is close to it where many clusters weigh alike."
        )
    products = _products_by_cluster(columns, clusters)
    if pattern is not None:
        products = _with_period_dummies(products, sample, columns, pattern, clusters)
    whole = products.sum(-1)

    roles = _roles(sample, len(columns), instrumented, dummies)
    changes = _changes(whole[..., None] - products, diagonal(whole), roles)
    reported = changes[dummies - sample.dummies :]
    return gram(jnp.where(clusters.has_rows(sample.used), reported, 0))


def _by_refitting(
    sample: LinearSample, columns: Array, instrumented: list[int], clusters: Grouping, refits: Array
) -> tuple[Array, Array]:
    """The same sum, with the effects removed again without each cluster; and whether that always converged."""
    scale = sample.row_scale
    unweighted = divide(columns, scale)
    sizes = diagonal(cross(columns, columns))
    roles = _roles(sample, len(columns), instrumented, 0)

    def add_cluster(cluster: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        squares, converged = state
        kept_scale = jnp.where(clusters.codes == cluster, 0, scale)
        net = FixedEffects(kept_scale**2, sample.per_unit, sample.further).remove(unweighted)
        weighted = kept_scale * net.values
        change = _changes(cross(weighted, weighted)[..., None], sizes, roles)
        return squares + change * change.T, converged & net.converged

    k = len(sample.x)
    return lax.fori_loop(0, refits, add_cluster, (jnp.zeros((k, k)), jnp.asarray(True)))


def _period_pattern(sample: LinearSample) -> np.ndarray | None:
    """(T, d): the period dummies that the sample reports, or else those that were its only further effects."""
    if sample.periods is not None:
        return sample.periods.pattern
    if sample.further and all(grouping.is_by_period for grouping in sample.further):
        return indicators(len(sample.y), 0)
    return None


def _roles(sample: LinearSample, columns: int, instrumented: list[int], dummies: int) -> _Roles:
    """For so many `dummies`, followed by the `columns`."""
    regressors = np.arange(dummies + len(sample.explicit_x))
    uncentre = None
    if sample.centre is not None:
        uncentre = jnp.eye(len(regressors)).at[dummies, dummies + 1 :].set(-sample.centre)
    if not instrumented:
        return _Roles(regressors, None, uncentre)
    endogenous = np.array(instrumented) - sample.dummies + dummies
    return _Roles(regressors, np.delete(np.arange(dummies + columns - 1), endogenous), uncentre)


def _products_by_cluster(columns: Array, clusters: Grouping) -> Array:
    """(p, T, n) -> (p, p, G). One column at a time, so that all p^2 products of the rows are never held."""
    return lax.map(lambda column: clusters.sums(column * columns), columns)


def _with_period_dummies(
    products: Array, sample: LinearSample, columns: Array, pattern: np.ndarray, clusters: Grouping
) -> Array:
    """Each cluster's cross-products of (dummies, columns), without ever forming the dummies' rows."""
    scale = sample.row_scale
    weight = scale**2
    periods = jnp.arange(len(scale))[:, None]

    def by_period_and_cluster(values: Array) -> Array:
        return jnp.zeros((*values.shape[:-1], clusters.size), values.dtype).at[..., periods, clusters.codes].add(values)

    # Net of its own effects, a unit's dummies have the products diag(w) - sum u u', over its level and its trend.
    among_dummies = jnp.eye(len(scale))[..., None] * by_period_and_cluster(weight)
    time = FixedEffects(weight, 1, ()).within(periods.astype(weight.dtype))
    for shape in [jnp.ones_like(weight), time][: sample.per_unit]:
        u = divide(weight * shape, jnp.sqrt(sum_periods(weight * shape**2)))
        among_dummies -= _products_by_cluster(u[:, None], clusters.of_units(sample.used))
    among_dummies = jnp.einsum("td,tsg,se->deg", pattern, among_dummies, pattern)
    mixed = jnp.einsum("td,ptg->dpg", pattern, by_period_and_cluster(scale * columns))

    top = jnp.concatenate([among_dummies, mixed], axis=1)
    bottom = jnp.concatenate([mixed.swapaxes(0, 1), products], axis=1)
    return jnp.concatenate([top, bottom])


def _changes(products: Array, sizes: Array, roles: _Roles) -> Array:
    """The coefficients, (k, G), of the last column, from (p, p, G) cross-products. NaN where one is not identified.

    sizes, (p,): the columns' sums of squares over all rows, beside which what a cluster leaves may be rounding error.
    """
    floor = 100 * rank_tolerance(products) * sizes[:, None]
    wanted = np.append(roles.regressors, len(products) - 1)
    if roles.instruments is None:
        moments = products[roles.regressors][:, wanted]
    else:
        with_instruments = products[roles.instruments]
        inverse = invert(with_instruments[:, roles.instruments], floor[roles.instruments])
        first_stage = _times(inverse.matrix, with_instruments[:, wanted])
        moments = _times(with_instruments[:, roles.regressors].swapaxes(0, 1), first_stage)

    bread = invert(moments[:, :-1], floor[roles.regressors])
    solved = _times(bread.matrix, moments)
    changes = solved[:, -1]
    # How much of each true coefficient passes into the others' estimates, or is missing from its own.
    leaks = solved[:, :-1] - jnp.eye(len(solved))[..., None]
    if roles.uncentre is not None:
        changes = roles.uncentre @ changes
        leaks = jnp.tensordot(roles.uncentre, leaks, 1)

    lengths = jnp.sqrt(sizes[roles.regressors])
    aliased = jnp.abs(leaks) * lengths[:, None, None] > _MOST_ALIASED * lengths[:, None]
    lost = (aliased & (bread.pivots <= 0)).any(1)
    return jnp.where(lost, jnp.nan, changes)


def _times(left: Array, right: Array) -> Array:
    return jnp.einsum("ijg,jkg->ikg", left, right)
