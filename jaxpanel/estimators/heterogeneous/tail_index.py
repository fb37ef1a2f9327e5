"""Hill's index of the tail of 1/d_i, which says whether a mean-group estimate needs trimming."""

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.algebra.order import smallest
from jaxpanel.core.algebra.sums import divide, total
from jaxpanel.core.declaration import estimator
from jaxpanel.core.panel import Panel, require_unit_slopes
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.errors import InputError
from jaxpanel.estimators.shared.time_effects import period_sweep
from jaxpanel.estimators.shared.unit_slopes import Centred, centre, rows_of, stayers, unit_fits

NO_TAIL = (
    "The tail index is undefined: too few units move, or the ones that move least all move equally. "
    "Give alpha as a number."
)
MOVE_TOGETHER = (
    "A regressor moves mostly with time, so few units come near to not moving, and the index tends to be too high. "
    "Do not take it as a sign that mg needs no trimming."
)
_MOST_TOGETHER = 3 / 4


@estimator(layout="rows")
def hill(panel: Panel, *, cutoff: float = 1 / 2) -> Estimate:
    """Hill's tail index of 1/d_i, from the n^cutoff units that move least. At 2 or less, trim.

    With z = 1/d in falling order, the index is (m + 1) / sum over j <= m of log(z_j / z_(m+1)), and its
    standard error is index / sqrt(m + 1): Pesaran and Yang, section 5. Its tests use the normal: under t
    they reject too seldom, 2% of the time at n = 100.
    """
    require_unit_slopes(panel, "hill")
    if isinstance(cutoff, str) or not 0 < cutoff < 1:
        raise InputError(f"cutoff is an exponent between 0 and 1, such as 1/2 or 1/3, not {cutoff!r}.")
    data = centre(panel, False)
    index, m = tail_index(data, cutoff)
    together = divide((period_sweep(data).effects(data.x) * total(data.x)).sum(-1), total(data.x**2).sum(-1))
    faults = {NO_TAIL: ~(index > 0)}
    return Estimate(
        index[None],
        (index**2 / (m + 1))[None, None],
        names=["tail_index"],
        stats={"stayers": stayers(data)},
        faults=faults,
        cautions={MOVE_TOGETHER: (together > _MOST_TOGETHER).any()},
        used=rows_of(data, unit_fits(data).mover).T,
    )


@shared
def tail_index(data: Centred, cutoff: float) -> tuple[Array, Array]:
    """The index, zero where it is undefined, and the number m of order statistics behind it."""
    fits = unit_fits(data)
    n = fits.size.shape[0]
    sizes = smallest(jnp.where(fits.mover, fits.size / fits.size.max(), jnp.inf), min(round(n**cutoff) + 1, n))
    m = jnp.round(fits.n**cutoff)
    rank = jnp.arange(sizes.shape[0])
    logs = jnp.log(jnp.where(jnp.isfinite(sizes), sizes, 1))
    edge = jnp.where(rank == m, logs, 0).sum()
    spread = jnp.where(rank < m, edge - logs, 0).sum()
    return divide(m + 1, spread, (spread > 1e3 * jnp.finfo(spread.dtype).eps) & (m < fits.n)), m
