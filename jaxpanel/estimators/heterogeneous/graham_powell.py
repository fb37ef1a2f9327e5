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
    shortest = panel.k + 1 == panel.T
    eligible = None if panel.observed is None else data.rows > panel.k
    n = panel.n if eligible is None else count(eligible)
    if shortest:
        size, spread = _signed_determinants(panel)
        kept = jnp.abs(size) > 0.5 * spread * n**-alpha
    else:
        kept = fits.size > total(fits.size) / n * n ** (-2 * alpha)
    kept = kept & fits.mover
    m = count(kept)

    by_unit, wrong = unit_weights(panel, weights, kept)
    faults, share = {NO_MOVERS: m < 2, **wrong}, kept.astype(m.dtype) if by_unit is None else by_unit

    def weighted(values: Array) -> Array:
        return masked(values if by_unit is None else by_unit * values, kept)

    cautions = {}
    slopes, errors, effects = fits.slopes, data.y - combine(fits.slopes, data.x), None
    if time_effects:
        dropped = ~kept if eligible is None else eligible & ~kept
        effects = _effects_of_dropped(panel, data, dropped) if shortest else residual_effects(data, False)
        slopes, errors = effects.slopes, residuals_given(data, effects.phi, effects.slopes)
        faults[UNIDENTIFIED] = effects.inverse.singular
        cautions[FEW_DROPPED] = shortest and count(dropped) < _FEW_DROPPED
    coef = total(weighted(slopes)) / m
    influence = weighted(slopes - coef[:, None]) / m
    if effects is not None:
        influence -= effects.shifts(loadings(data) @ (share / m))
    return Estimate(
        coef,
        gram(influence),
        names=panel.names,
        stats={"stayers": stayers(data), "share_trimmed": share_trimmed(1 - m / n)},
        faults=faults,
        cautions=short_units_caution(influence, data.rows, panel.k + 1, trimmed=True) | cautions,
        time_effects=None if effects is None else effects.estimate(),
        residuals=errors.T,
        used=rows_of(data, jnp.ones_like(kept) if eligible is None else eligible).T,
        units=UnitEstimates(slopes.T, used=fits.mover, weight=share),
        influence=influence.T,
        df=count(kept & (share > 0)) - 1,
    )


@shared
def _signed_determinants(panel: Panel) -> tuple[Array, Array]:
    """D_i = det(1, X_i) for T = k, and min(sd, IQR / 1.34) of it over the complete units."""
    size = determinant(panel.regressors[:, 1:] - panel.regressors[:, :1])
    complete = jnp.ones(panel.n, bool) if panel.observed is None else panel.observed.all(0)
    n = count(complete)
    variance = total(masked(size - total(masked(size, complete)) / n, complete) ** 2) / (n - 1)
    low, high = quantiles(size, complete, (0.25, 0.75))
    return size, jnp.minimum(jnp.sqrt(variance), (high - low) / 1.34)


def _effects_of_dropped(panel: Panel, data: Centred, dropped: Array) -> ResidualEffects:
    """T = k: least squares of adj(W_i) y_i on adj(W_i) over the dropped units, with W_i = (1, raw X_i)."""
    design = jnp.concatenate([jnp.ones_like(panel.outcome)[None], panel.regressors]).swapaxes(0, 1)
    maps = masked(adjugate(design), dropped)
    contrasts = maps - sum_periods(maps)[:, None] / panel.T
    inverse = zero_sum_inverse(add_up(gram(row) for row in contrasts))

    def weighted(outcome: Array) -> Array:
        return each_unit(lambda contrast, adjoint, y: contrast.T @ (adjoint @ y))(contrasts, maps, outcome)

    phi = inverse.matrix @ total(weighted(panel.outcome))
    return ResidualEffects(phi, inverse, slopes_given(data, phi), weighted(panel.outcome - phi[:, None]))
