"""Pesaran's CD test of dependence between units."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpanel import random
from jaxpanel.core.declaration import estimator
from jaxpanel.core.filters import masked, row_counts
from jaxpanel.core.linalg import invert, noise_floor
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.regression import cross
from jaxpanel.core.results import Test
from jaxpanel.core.sums import count, divide, sum_periods, total
from jaxpanel.errors import check_choice
from jaxpanel.estimators.heterogeneous.mean_group import mg
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.estimators.time_effects import period_sweep
from jaxpanel.estimators.unit_slopes import Centred, centre
from jaxpanel.inference.p_values import normal_p_value

_PAIRS_AT_ONCE = 2**20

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
def cd(panel: Panel, *, residuals: str = "fe", time_effects: bool = False, key: Array | None = None) -> Test:
    """Pesaran's CD test for correlation between units, on the residuals of "fe" or "mg".

    The sum over pairs of sqrt(T_ij) times their correlation over the T_ij shared periods, divided by the
    root of the number of pairs; standard normal. O(nT) when balanced, O(n^2 T) otherwise.

    Removing `time_effects` makes those correlations negative on average. The statistic is then Juodis and Reese's
    (2022), which gives each unit a random sign, here with T_ij - 1 for T_ij and without their screening term. The signs
    come from `key`, which is fixed in a fit and new in each replication of a study.
    """
    check_choice("residuals", residuals, ("fe", "mg"))
    require_varying(panel, "cd", 2)
    fit = fe(panel, time_effects=time_effects) if residuals == "fe" else mg(panel, time_effects=time_effects)
    used = fit.used.T
    errors = masked(fit.residuals.T, used)
    floor = noise_floor(sum_periods(panel.outcome**2))
    if time_effects:
        signs = jnp.where(random.uniform(jax.random.key(0) if key is None else key, (panel.n,)) < 0.5, -1, 1)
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


def _periods_absorbed(data: Centred) -> Array:
    """To how many period dummies the regressors amount: the sum of their squared canonical correlations with all."""
    explained = period_sweep(data).effects(data.x) @ total(data.x).T
    return jnp.sum(invert(cross(data.x, data.x), total(data.floor)).matrix * explained)


def _pairwise(errors: Array, used: Array, floor: Array, lost: int) -> tuple[Array, Array, Array]:
    """Sums over pairs, a block of units at a time: of sqrt(T_ij - lost) rho_ij, of 1, and of T_ij / (T_ij - 1)."""
    present, n = used.astype(errors.dtype), errors.shape[1]

    def with_all_others(i: Array) -> tuple[Array, Array, Array]:
        own, here = errors[:, i], present[:, i]
        periods = here @ present
        own_sum, other_sum, share = own @ present, here @ errors, divide(1.0, periods)
        own_squares, other_squares = own**2 @ present, here @ errors**2
        own_spread, other_spread = own_squares - own_sum**2 * share, other_squares - other_sum**2 * share
        cancelled = 1e3 * jnp.finfo(errors.dtype).eps
        valid = (jnp.arange(n) > i) & (periods > 1)
        valid &= (own_spread > floor[i] + cancelled * own_squares) & (other_spread > floor + cancelled * other_squares)
        weight = jnp.sqrt(jnp.where(valid, periods - lost, 1) / jnp.where(valid, own_spread * other_spread, 1))
        correlations = total(jnp.where(valid, (own @ errors - own_sum * other_sum * share) * weight, 0))
        return correlations, count(valid), total(divide(periods, periods - 1, valid))

    sums = lax.map(with_all_others, jnp.arange(n), batch_size=min(n, max(1, _PAIRS_AT_ONCE // n)))
    return sums[0].sum(), sums[1].sum(), sums[2].sum()
