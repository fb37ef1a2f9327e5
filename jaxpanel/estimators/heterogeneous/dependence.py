"""Pesaran's CD test of dependence between units."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.declaration import estimator
from jaxpanel.core.filters import masked, row_counts
from jaxpanel.core.linalg import noise_floor
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.results import Test
from jaxpanel.core.sums import count, divide, sum_periods, total
from jaxpanel.errors import check_choice
from jaxpanel.estimators.heterogeneous.mean_group import mg
from jaxpanel.estimators.static.fixed_effects import fe
from jaxpanel.inference.p_values import normal_p_value

_PAIRS_AT_ONCE = 2**20


NO_PAIRS = "No two units share periods in which their residuals vary. The CD test needs longer, overlapping histories."


@estimator(layout="periods")
def cd(panel: Panel, *, residuals: str = "fe") -> Test:
    """Pesaran's CD test for correlation between units, on the residuals of "fe" or "mg".

    The sum over pairs of sqrt(T_ij) times their correlation over the T_ij shared periods, divided by the
    root of the number of pairs; standard normal. O(nT) when balanced, O(n^2 T) otherwise.
    """
    check_choice("residuals", residuals, ("fe", "mg"))
    require_varying(panel, "cd", 2)
    fit = fe(panel) if residuals == "fe" else mg(panel)
    used = fit.used.T
    errors = masked(fit.residuals.T, used)
    floor = noise_floor(sum_periods(panel.outcome**2))
    if panel.observed is None:
        squares = sum_periods(errors**2)
        n = count(squares > floor)
        standardised = errors * jnp.sqrt(divide(1.0, squares, squares > floor))
        correlations, pairs = (jnp.sum(total(standardised) ** 2) - n) / 2 * panel.T**0.5, n * (n - 1) / 2
    else:
        correlations, pairs = _pairwise(errors, used, floor / jnp.maximum(row_counts(panel.observed, panel.T), 1))
    statistic = correlations / jnp.sqrt(pairs)
    faults = {**fit.faults, NO_PAIRS: pairs < 1}
    return Test(statistic, normal_p_value(statistic), label="Pesaran's CD test", faults=faults)


def _pairwise(errors: Array, used: Array, floor: Array) -> tuple[Array, Array]:
    """The sum over pairs of sqrt(T_ij) rho_ij, and their number, a block of units at a time."""
    present, n = used.astype(errors.dtype), errors.shape[1]

    def with_all_others(i: Array) -> Array:
        own, here = errors[:, i], present[:, i]
        periods = here @ present
        own_sum, other_sum, share = own @ present, here @ errors, divide(1.0, periods)
        own_squares, other_squares = own**2 @ present, here @ errors**2
        own_spread, other_spread = own_squares - own_sum**2 * share, other_squares - other_sum**2 * share
        cancelled = 1e3 * jnp.finfo(errors.dtype).eps
        valid = (jnp.arange(n) > i) & (periods > 1)
        valid &= (own_spread > floor[i] + cancelled * own_squares) & (other_spread > floor + cancelled * other_squares)
        weight = jnp.sqrt(jnp.where(valid, periods, 1) / jnp.where(valid, own_spread * other_spread, 1))
        return jnp.stack(
            [total(jnp.where(valid, (own @ errors - own_sum * other_sum * share) * weight, 0)), count(valid)]
        )

    sums = lax.map(with_all_others, jnp.arange(n), batch_size=min(n, max(1, _PAIRS_AT_ONCE // n))).sum(0)
    return sums[0], sums[1]
