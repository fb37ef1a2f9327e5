"""Common correlated effects (Pesaran 2006), and the CD test for the dependence that they remove."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.filters import masked, partial_out, period_means, raw_floor, row_counts, unit_means, within
from jaxpanel.core.linalg import invert, noise_floor
from jaxpanel.core.panel import Panel, require_varying
from jaxpanel.core.regression import COLLINEAR, mean_group, sandwich
from jaxpanel.core.results import Estimate, Test, no_fault, normal_p_value
from jaxpanel.core.sharing import shared
from jaxpanel.core.sums import apply, combine, count, divide, gram, sum_periods, total, unit_cross
from jaxpanel.errors import check_choice
from jaxpanel.estimators.fixed_effects import fe, within_regression
from jaxpanel.estimators.mean_group import average_slopes, mg, with_unit_terms
from jaxpanel.estimators.unit_slopes import NO_MOVERS, Centred, centre, moments, rows_of, stayers, unit_fits

_WHY = " (for each unit's intercept, slopes, and loadings on the period means of y and x)"
_PAIRS_AT_ONCE = 2**20
NO_PAIRS = "No two units share periods in which their residuals vary. The CD test needs longer, overlapping histories."


def cce_mg(panel: Panel, *, intercept: bool = False) -> Estimate:
    """Mean group with the period means of y and x as further regressors, which stand in for common factors.

    `intercept` also reports the average intercept and the average loadings, named y.bar, x.bar, ...
    """
    require_varying(panel, "cce-mg")
    require_varying(panel, "cce-mg", 2 * panel.k + 2, _WHY)
    data, averages = _net_of_averages(panel)
    result = average_slopes(data, None, False, panel.names)
    if not intercept:
        return result
    slopes = unit_fits(data).slopes
    rest = panel.outcome - combine(slopes, panel.regressors)
    centred = within(averages, panel.observed)
    inverse = invert(unit_cross(centred, centred), raw_floor(averages)).matrix
    loadings = apply(inverse, sum_periods(centred * within(rest, panel.observed)))
    level = unit_means(rest - combine(loadings, averages), panel.observed)
    names = ("const", *panel.names, "y.bar", *(f"{name}.bar" for name in panel.names))
    return with_unit_terms(result, jnp.concatenate([level[None], slopes, loadings]), names)


def cce_pooled(panel: Panel) -> Estimate:
    """Pooled least squares on data net of each unit's regression on the period means of y and x.

    The variance is Pesaran's (69), from the spread of the unit slopes: n/(n - 1) times the sandwich with
    scores Psi_i (b_i - b_mg). It holds whether or not the slopes differ.
    """
    require_varying(panel, "cce-pooled")
    require_varying(panel, "cce-pooled", 2 * panel.k + 2, _WHY)
    data, _ = _net_of_averages(panel)
    fits, fit = unit_fits(data), within_regression(data)
    psi, xy = moments(data)
    scores = xy - apply(psi, mean_group(fits.slopes, fits.mover)[0])
    cov = sandwich(fit.bread.matrix, gram(scores)) * fits.n / (fits.n - 1)
    faults = {COLLINEAR: fit.bread.singular, NO_MOVERS: fits.n < 2}
    used = rows_of(data, jnp.broadcast_to(data.rows > data.removed, (panel.n,)))
    details = {"residuals": data.y - combine(fit.coef, data.x), "used": used}
    return Estimate(
        fit.coef,
        cov,
        names=panel.names,
        stats={"stayers": stayers(data)},
        ok=no_fault(faults),
        faults=faults,
        details=details,
    )


@shared
def _net_of_averages(panel: Panel) -> tuple[Centred, Array]:
    variables = jnp.concatenate([panel.outcome[None], panel.regressors])
    averages = masked(
        jnp.broadcast_to(period_means(variables, panel.observed)[..., None], variables.shape), panel.observed
    )
    data = centre(panel, False)
    stacked = jnp.concatenate([data.y[None], data.x])
    net = partial_out(stacked, within(averages, panel.observed), raw_floor(averages))
    return data._replace(y=net[0], x=net[1:], floor=raw_floor(panel.regressors), removed=panel.k + 2), averages


def cd(panel: Panel, *, residuals: str = "fe") -> Test:
    """Pesaran's CD test for correlation between units, on the residuals of "fe" or "mg".

    The sum over pairs of sqrt(T_ij) times their correlation over the T_ij shared periods, divided by the
    root of the number of pairs; standard normal. O(nT) when balanced, O(n^2 T) otherwise.
    """
    check_choice("residuals", residuals, ("fe", "mg"))
    require_varying(panel, "cd", 2)
    fit = fe(panel) if residuals == "fe" else mg(panel)
    errors = masked(fit.details["residuals"], fit.details["used"])
    floor = noise_floor(sum_periods(panel.outcome**2))
    if panel.observed is None:
        squares = sum_periods(errors**2)
        n = count(squares > floor)
        standardised = errors * jnp.sqrt(divide(1.0, squares, squares > floor))
        correlations, pairs = (jnp.sum(total(standardised) ** 2) - n) / 2 * panel.T**0.5, n * (n - 1) / 2
    else:
        correlations, pairs = _pairwise(
            errors, fit.details["used"], floor / jnp.maximum(row_counts(panel.observed, panel.T), 1)
        )
    statistic = correlations / jnp.sqrt(pairs)
    faults = {**fit.faults, NO_PAIRS: pairs < 1}
    return Test(statistic, normal_p_value(statistic), ok=no_fault(faults), faults=faults)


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
