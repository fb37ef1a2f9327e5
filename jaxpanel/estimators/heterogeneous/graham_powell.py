"""Graham and Powell's (2012) estimator, which drops the units that barely move."""

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.linalg import adjugate, determinant
from jaxpanel.core.algebra.order import quantiles
from jaxpanel.core.algebra.sums import add_up, combine, count, gram, sum_periods, total
from jaxpanel.core.algebra.units.mapping import each_unit
from jaxpanel.core.columns import ColumnSpec
from jaxpanel.core.declaration import estimator
from jaxpanel.core.details import UnitEstimates
from jaxpanel.core.panel import Panel, require_unit_slopes
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.effects.filters import masked, zero_sum_inverse
from jaxpanel.estimators.heterogeneous.trimming import check_alpha, share_trimmed
from jaxpanel.estimators.shared.time_effects import (
    UNIDENTIFIED,
    ResidualEffects,
    residual_effects,
    residuals_given,
    slopes_given,
)
from jaxpanel.estimators.shared.unit_slopes import (
    NO_MOVERS,
    Centred,
    centre,
    loadings,
    long_enough,
    rows_of,
    short_units_caution,
    stayers,
    unit_fits,
)
from jaxpanel.estimators.shared.weighting import unit_weights

_FEW_DROPPED = 40
FEW_DROPPED = (
    f"The time effects rest on fewer than {_FEW_DROPPED} units that barely move, so tests reject too often. Use tmg, "
    "or more periods."
)


@estimator(link="identity", layout="rows", columns="weights")
def gp(
    panel: Panel,
    *,
    alpha: float | Array = 1 / 3,
    time_effects: bool = False,
    weights: ColumnSpec | None = None,
    min_rows: int | None = None,
) -> Estimate:
    """Graham-Powell: the mean of the unit slopes over the units that move enough.

    For T = k a unit is kept if |det(1, X_i)| exceeds min(sd, IQR / 1.34) n^-alpha / 2, and for T > k if
    d_i exceeds mean(d) n^(-2 alpha). Time effects come from the dropped units when T = k, and from all
    units' residuals otherwise (Pesaran and Yang, sections 4 and S.1). `weights` and `min_rows` are as in `mg`.
    """
    require_unit_slopes(panel, "gp")
    check_alpha(alpha, hill_allowed=False)
    data = long_enough(centre(panel, False), min_rows)
    fits = unit_fits(data)
    no_spare_period = panel.k + 1 == panel.T

    # The sample is the units with rows enough for slopes of their own, whether or not they move.
    eligible = jnp.ones_like(fits.mover)
    n: int | Array = panel.n
    if panel.observed is not None:
        eligible = data.rows > panel.k
        n = count(eligible)

    if no_spare_period:
        determinants, spread = _signed_determinants(panel)
        bandwidth = 0.5 * spread * n**-alpha
        moves_enough = jnp.abs(determinants) > bandwidth
    else:
        threshold = total(fits.determinant) / n * n ** (-2 * alpha)
        moves_enough = fits.determinant > threshold
    kept = moves_enough & fits.mover
    n_kept = count(kept)

    user_weights, weight_faults = unit_weights(panel, weights, kept)
    unit_weight = kept.astype(n_kept.dtype) if user_weights is None else user_weights
    faults = {NO_MOVERS: n_kept < 2, **weight_faults}

    cautions = {}
    if time_effects:
        dropped = ~kept if panel.observed is None else eligible & ~kept
        effects = _effects_of_dropped(panel, data, dropped) if no_spare_period else residual_effects(data, False)
        slopes = effects.slopes
        residuals = residuals_given(data, effects.phi, slopes)
        faults[UNIDENTIFIED] = effects.inverse.singular
        cautions[FEW_DROPPED] = no_spare_period and count(dropped) < _FEW_DROPPED
    else:
        slopes = fits.slopes
        residuals = data.y - combine(slopes, data.x)

    coef = total(_weighted(slopes, kept, user_weights)) / n_kept
    influence = _weighted(slopes - coef[:, None], kept, user_weights) / n_kept
    if time_effects:
        mean_loadings = loadings(data) @ (unit_weight / n_kept)
        influence -= effects.shifts(mean_loadings)
    return Estimate(
        coef,
        gram(influence),
        names=panel.names,
        stats={"stayers": stayers(data), "share_trimmed": share_trimmed(1 - n_kept / n)},
        faults=faults,
        cautions=short_units_caution(influence, data.rows, panel.k + 1, trimmed=True) | cautions,
        time_effects=effects.estimate() if time_effects else None,
        residuals=residuals.T,
        used=rows_of(data, eligible).T,
        units=UnitEstimates(slopes.T, used=fits.mover, weight=unit_weight),
        influence=influence.T,
        df=count(kept & (unit_weight > 0)) - 1,
    )


def _weighted(by_unit: Array, kept: Array, user_weights: Array | None) -> Array:
    """The (k, n) values times any weights, and zero for the units that are not kept."""
    if user_weights is not None:
        by_unit = user_weights * by_unit
    return masked(by_unit, kept)


@shared
def _signed_determinants(panel: Panel) -> tuple[Array, Array]:
    """Return D_i = det(1, X_i), (n,), for T = k; and its min(sd, IQR / 1.34) over the units with every row."""
    # Taking the first row from the others leaves the determinant as it is, and clears the column of ones.
    determinants = determinant(panel.regressors[:, 1:] - panel.regressors[:, :1])
    complete = jnp.ones(panel.n, bool) if panel.observed is None else panel.observed.all(0)
    n = count(complete)
    mean = total(masked(determinants, complete)) / n
    sd = jnp.sqrt(total(masked(determinants - mean, complete) ** 2) / (n - 1))
    lower_quartile, upper_quartile = quantiles(determinants, complete, (0.25, 0.75))
    return determinants, jnp.minimum(sd, (upper_quartile - lower_quartile) / 1.34)


def _effects_of_dropped(panel: Panel, data: Centred, dropped: Array) -> ResidualEffects:
    """T = k: least squares of adj(W_i) y_i on adj(W_i) over the dropped units, with W_i = (1, raw X_i)."""
    W = jnp.concatenate([jnp.ones_like(panel.outcome)[None], panel.regressors]).swapaxes(0, 1)
    adjugates = masked(adjugate(W), dropped)
    # The effects sum to zero, so only the contrasts between periods are regressors.
    contrasts = adjugates - sum_periods(adjugates)[:, None] / panel.T
    inverse = zero_sum_inverse(add_up(gram(row) for row in contrasts))

    def scores(outcome: Array) -> Array:
        return each_unit(lambda contrast, adj, y: contrast.T @ (adj @ y))(contrasts, adjugates, outcome)

    phi = inverse.matrix @ total(scores(panel.outcome))
    return ResidualEffects(phi, inverse, slopes_given(data, phi), scores(panel.outcome - phi[:, None]))
