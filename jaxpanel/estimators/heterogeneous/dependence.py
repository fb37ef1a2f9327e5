"""Pesaran's CD test of dependence between units."""

import math
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.linalg import invert, noise_floor
from jaxpanel.core.algebra.regression import cross
from jaxpanel.core.algebra.sums import count, divide, pair_products, sum_periods, total
from jaxpanel.core.algebra.xla import map_rows
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Estimate, Test
from jaxpanel.effects.filters import masked, row_counts
from jaxpanel.errors import check_choice
from jaxpanel.estimators.heterogeneous.mean_group import mg
from jaxpanel.estimators.shared.time_effects import period_sweep
from jaxpanel.estimators.shared.unit_slopes import Centred, centre
from jaxpanel.estimators.shared.within_fit import one_way_fit, two_way_fit
from jaxpanel.inference.covariance import read_variance
from jaxpanel.inference.p_values import normal_p_value

ResidualsOf = Literal["fe", "mg"]

# Units to a block, so that the pairs of two blocks stay in cache.
_BLOCK = 64
# How many pairs of blocks a GPU takes at once.
_MOST_BLOCKS = 256

NO_PAIRS = "No two units share periods in which their residuals vary. The CD test needs longer, overlapping histories."
PERIOD_TERMS = (
    "Some terms move only or mostly with time, as period dummies do. That pulls the CD statistic down, and with a full "
    "set of dummies it rejects independent errors. Leave them out, and use time_effects."
)
FEW_PERIODS = (
    "Pairs of units share so few periods that the CD statistic is more spread out than a standard normal, and rejects "
    "too often. The weighted form, with time_effects, allows for that."
)
LOW_POWER = (
    "The weighted CD test has little power unless T is large: that it does not reject is weak evidence of independence."
)
# Past these, a 5% test rejects more than about 6.5% of the time.
_MOST_SHIFT = 0.35
_MOST_VARIANCE = 1.13


@estimator(layout="periods")
def cd(panel: Panel, *, residuals: ResidualsOf = "fe", time_effects: bool = False, key: Array | None = None) -> Test:
    """Pesaran's CD test for correlation between units, on the residuals of "fe" or "mg".

    The sum over pairs of sqrt(T_ij) times their correlation over the T_ij shared periods, divided by the
    root of the number of pairs; standard normal. O(nT) when balanced, O(n^2 T) otherwise.

    Removing `time_effects` makes those correlations negative on average. The statistic is then Juodis and Reese's
    (2022), which gives each unit a random sign, here with T_ij - 1 for T_ij and without their screening term. The signs
    come from `key`, which is fixed in a fit and new in each replication of a study.
    """
    check_choice("residuals", residuals, get_args(ResidualsOf))
    require_varying(panel, "cd", 2)
    fit = _first_fit(panel, residuals, time_effects)
    used = fit.used.T
    errors = masked(fit.residuals.T, used)
    floor = noise_floor(sum_periods(panel.outcome**2))
    if time_effects:
        errors *= _random_signs(errors, key)

    periods_lost = int(time_effects)
    if panel.observed is None:
        pairs = _balanced_pairs(errors, floor, periods_lost)
    else:
        floor_per_row = floor / jnp.maximum(row_counts(panel.observed, panel.T), 1)
        pairs = _unbalanced_pairs(errors, used, floor_per_row, periods_lost)
    statistic = pairs.correlation_sum / jnp.sqrt(pairs.number)
    p_value = normal_p_value(statistic)

    faults = {**fit.faults, NO_PAIRS: pairs.number < 1}
    if time_effects:
        label = "Juodis and Reese's weighted CD test"
        return Test(statistic, p_value, label=label, faults=faults, cautions={LOW_POWER: p_value > 0.05})
    shift = _periods_absorbed(centre(panel, False)) / (2 * panel.T) ** 0.5
    cautions = {PERIOD_TERMS: shift > _MOST_SHIFT, FEW_PERIODS: pairs.variance > _MOST_VARIANCE}
    return Test(statistic, p_value, label="Pesaran's CD test", faults=faults, cautions=cautions)


def _first_fit(panel: Panel, residuals: ResidualsOf, time_effects: bool) -> Estimate:
    """The fit whose residuals are tested."""
    if residuals == "mg":
        return mg(panel, time_effects=time_effects)
    within_fit = two_way_fit if time_effects else one_way_fit
    result, _ = within_fit(panel, read_variance(panel, "stata"))
    return result


def _random_signs(errors: Array, key: Array | None) -> Array:
    """A sign for each unit, (n,), dealt out by the size of its residuals, so that the units' order does not matter."""
    if key is None:
        key = jax.random.key(0)
    # A clone, since several tests may share their signs.
    uniforms = random.uniform(jax.random.clone(key), (errors.shape[1],))
    signs = jnp.where(uniforms < 0.5, -1, 1)
    ranks = jnp.argsort(jnp.argsort(-sum_periods(errors**2)))
    return signs[ranks]


def _periods_absorbed(data: Centred) -> Array:
    """To how many period dummies the regressors amount: the sum of their squared canonical correlations with all."""
    explained = period_sweep(data).effects(data.x) @ total(data.x).T
    return jnp.sum(invert(cross(data.x, data.x), total(data.floor)).matrix * explained)


class _Pairs(NamedTuple):
    """The pairs of units whose residuals vary over the T_ij periods that they share.

    Attributes:
        correlation_sum: The sum of sqrt(T_ij - periods_lost) rho_ij.
        number: How many pairs there are.
        variance: The mean of T_ij / (T_ij - 1), which is the statistic's variance under independence.
    """

    correlation_sum: Array
    number: Array
    variance: Array


def _balanced_pairs(errors: Array, floor: Array, periods_lost: int) -> _Pairs:
    """With each unit's residuals z_i scaled to length one, the rho_ij sum to (|sum z_i|^2 - n) / 2."""
    T = len(errors)
    squares = sum_periods(errors**2)
    varies = squares > floor
    n = count(varies)
    z = errors * jnp.sqrt(divide(1.0, squares, varies))
    rho_sum = (jnp.sum(total(z) ** 2) - n) / 2
    return _Pairs(rho_sum * (T - periods_lost) ** 0.5, n * (n - 1) / 2, jnp.asarray(T / (T - 1)))


def _unbalanced_pairs(errors: Array, used: Array, floor: Array, periods_lost: int) -> _Pairs:
    """Go through the pairs in blocks: each block of units meets itself, and then each later block."""
    T, n = errors.shape
    block_size = min(n, _BLOCK)
    n_blocks = math.ceil(n / block_size)
    series = jnp.stack([used.astype(errors.dtype), errors, errors**2, jnp.broadcast_to(floor, (T, n))])
    padded = jnp.pad(series, ((0, 0), (0, 0), (0, n_blocks * block_size - n)))
    blocks = padded.reshape(4, T, n_blocks, block_size).transpose(2, 0, 1, 3)

    def sums_between(pair: Array) -> list[Array]:
        # Within one block, each pair of units counts once.
        is_new = (pair[0] < pair[1]) | (jnp.arange(block_size)[:, None] < jnp.arange(block_size))
        return _block_sums(blocks[pair[0]], blocks[pair[1]], is_new, periods_lost)

    block_pairs = jnp.stack(jnp.triu_indices(n_blocks), 1)
    correlations, counts, variances = map_rows(sums_between, block_pairs, _MOST_BLOCKS)
    number = counts.sum()
    return _Pairs(correlations.sum(), number, divide(variances.sum(), number))


def _block_sums(first: Array, second: Array, is_new: Array, periods_lost: int) -> list[Array]:
    """Sum over the units i of one block, for each j of another: sqrt(T_ij - periods_lost) rho_ij, 1, T_ij / (T_ij - 1).

    A block is (4, T, units): which rows are used, the residuals, their squares, and the rounding error of a square.
    """
    periods = pair_products(first[0], second[0])
    sum_i = pair_products(first[1], second[0])
    sum_j = pair_products(first[0], second[1])
    squares_i = pair_products(first[2], second[0])
    squares_j = pair_products(first[0], second[2])
    products = pair_products(first[1], second[1])

    # Each is T_ij^2 times what its name says, which saves dividing.
    variance_i = periods * squares_i - sum_i**2
    variance_j = periods * squares_j - sum_j**2
    covariance = periods * products - sum_i * sum_j

    cancellation = 1e3 * jnp.finfo(first.dtype).eps
    i_varies = variance_i > periods * (first[3, 0, :, None] + cancellation * squares_i)
    j_varies = variance_j > periods * (second[3, 0] + cancellation * squares_j)
    valid = (periods > 1) & i_varies & j_varies & is_new

    scale = jnp.sqrt(jnp.where(valid, periods - periods_lost, 1) / jnp.where(valid, variance_i * variance_j, 1))
    terms = jnp.where(valid, covariance * scale, jnp.nan)
    counted = ~jnp.isnan(terms)
    return [
        sum_periods(masked(terms, counted)),
        sum_periods(counted.astype(terms.dtype)),
        sum_periods(divide(periods, periods - 1, counted)),
    ]
