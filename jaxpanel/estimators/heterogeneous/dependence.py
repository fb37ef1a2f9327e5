"""Pesaran's CD test of dependence between units."""

from typing import Literal, get_args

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

# Units to a block, of which two blocks' pairs stay in cache; and how many such meetings a GPU takes at once.
_BLOCK, _MOST_BLOCKS = 64, 256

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
_MOST_SHIFT, _MOST_VARIANCE = 0.35, 1.13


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
        # Several tests may share their signs.
        own_key = jax.random.clone(jax.random.key(0) if key is None else key)
        signs = jnp.where(random.uniform(own_key, (panel.n,)) < 0.5, -1, 1)
        # Dealt out by the size of the residuals, so that the order of the units does not matter.
        errors *= signs[jnp.argsort(jnp.argsort(-sum_periods(errors**2)))]
    lost = int(time_effects)
    if panel.observed is None:
        squares = sum_periods(errors**2)
        n = count(squares > floor)
        standardised = errors * jnp.sqrt(divide(1.0, squares, squares > floor))
        correlations = (jnp.sum(total(standardised) ** 2) - n) / 2 * (panel.T - lost) ** 0.5
        pairs, variance = n * (n - 1) / 2, jnp.asarray(panel.T / (panel.T - 1))
    else:
        floor /= jnp.maximum(row_counts(panel.observed, panel.T), 1)
        correlations, pairs, variances = _pairwise(errors, used, floor, lost)
        variance = divide(variances, pairs)
    statistic = correlations / jnp.sqrt(pairs)
    faults, p_value = {**fit.faults, NO_PAIRS: pairs < 1}, normal_p_value(statistic)
    if time_effects:
        label = "Juodis and Reese's weighted CD test"
        return Test(statistic, p_value, label=label, faults=faults, cautions={LOW_POWER: p_value > 0.05})
    shift = _periods_absorbed(centre(panel, False)) / (2 * panel.T) ** 0.5
    cautions = {PERIOD_TERMS: shift > _MOST_SHIFT, FEW_PERIODS: variance > _MOST_VARIANCE}
    return Test(statistic, p_value, label="Pesaran's CD test", faults=faults, cautions=cautions)


def _first_fit(panel: Panel, residuals: ResidualsOf, time_effects: bool) -> Estimate:
    """The fit whose residuals are tested."""
    if residuals == "mg":
        return mg(panel, time_effects=time_effects)
    within_fit = two_way_fit if time_effects else one_way_fit
    result, _ = within_fit(panel, read_variance(panel, "stata"))
    return result


def _periods_absorbed(data: Centred) -> Array:
    """To how many period dummies the regressors amount: the sum of their squared canonical correlations with all."""
    explained = period_sweep(data).effects(data.x) @ total(data.x).T
    return jnp.sum(invert(cross(data.x, data.x), total(data.floor)).matrix * explained)


def _pairwise(errors: Array, used: Array, floor: Array, lost: int) -> tuple[Array, Array, Array]:
    """Sums over pairs: of sqrt(T_ij - lost) rho_ij, of 1, and of T_ij / (T_ij - 1).

    Each block of units meets itself, and then each later block.
    """
    T, n = errors.shape
    size = min(n, _BLOCK)
    blocks, cancelled = -(-n // size), 1e3 * jnp.finfo(errors.dtype).eps
    stacked = jnp.stack([used.astype(errors.dtype), errors, errors**2, jnp.broadcast_to(floor, (T, n))])
    stacked = jnp.pad(stacked, ((0, 0), (0, 0), (0, blocks * size - n))).reshape(4, T, blocks, size)
    stacked = stacked.transpose(2, 0, 1, 3)

    def between(pair: Array) -> list[Array]:
        own, other = stacked[pair[0]], stacked[pair[1]]
        periods, own_sum, own_squares, other_sum, other_squares, products = (
            pair_products(own[a], other[b]) for a, b in ((0, 0), (1, 0), (2, 0), (0, 1), (0, 2), (1, 1))
        )
        # Each is T_ij times what its name says, which saves dividing.
        own_spread, other_spread = periods * own_squares - own_sum**2, periods * other_squares - other_sum**2
        valid = (periods > 1) & (own_spread > periods * (own[3, 0, :, None] + cancelled * own_squares))
        valid &= other_spread > periods * (other[3, 0] + cancelled * other_squares)
        valid &= (pair[0] < pair[1]) | (jnp.arange(size)[:, None] < jnp.arange(size))
        weight = jnp.sqrt(jnp.where(valid, periods - lost, 1) / jnp.where(valid, own_spread * other_spread, 1))
        terms = jnp.where(valid, (periods * products - own_sum * other_sum) * weight, jnp.nan)
        valid = ~jnp.isnan(terms)
        counted = masked(terms, valid), valid.astype(terms.dtype), divide(periods, periods - 1, valid)
        return [sum_periods(each) for each in counted]

    sums = map_rows(between, jnp.stack(jnp.triu_indices(blocks), 1), _MOST_BLOCKS)
    return sums[0].sum(), sums[1].sum(), sums[2].sum()
