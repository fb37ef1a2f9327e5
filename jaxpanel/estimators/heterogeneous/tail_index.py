"""Hill's index of the tail of 1/d_i, which says whether a mean-group estimate needs trimming."""

from typing import NamedTuple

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
# Of a regressor's variation within units, the share that may be common to them.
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
    explained_by_periods = (period_sweep(data).effects(data.x) * total(data.x)).sum(-1)
    common_share = divide(explained_by_periods, total(data.x**2).sum(-1))
    return Estimate(
        index[None],
        (index**2 / (m + 1))[None, None],
        names=["tail_index"],
        stats={"stayers": stayers(data)},
        faults={NO_TAIL: ~(index > 0)},
        cautions={MOVE_TOGETHER: (common_share > _MOST_TOGETHER).any()},
        used=rows_of(data, unit_fits(data).mover).T,
    )


class TailIndex(NamedTuple):
    """Hill's index, which is zero where it is undefined, and the number m of order statistics behind it."""

    value: Array
    m: Array


@shared
def tail_index(data: Centred, cutoff: float) -> TailIndex:
    """(m + 1) / sum over j <= m of log(d_(m+1) / d_j), with the movers' d in rising order and m = round(n^cutoff)."""
    fits = unit_fits(data)
    m = jnp.round(fits.n**cutoff)
    # The number of movers is traced, so take as many of the smallest as all the units would call for.
    n_units = len(fits.determinant)
    n_smallest = min(round(n_units**cutoff) + 1, n_units)
    d = smallest(jnp.where(fits.mover, fits.determinant / fits.determinant.max(), jnp.inf), n_smallest)

    rank = jnp.arange(len(d))
    log_d = jnp.log(jnp.where(jnp.isfinite(d), d, 1))
    log_edge = jnp.where(rank == m, log_d, 0).sum()
    log_ratios = jnp.where(rank < m, log_edge - log_d, 0).sum()
    is_defined = (log_ratios > 1e3 * jnp.finfo(log_ratios.dtype).eps) & (m < fits.n)
    return TailIndex(divide(m + 1, log_ratios, is_defined), m)
