"""The linear pseudo-panel estimators GMMl0, GMMl1 and GMMl2."""

from typing import Literal, get_args

import jax.numpy as jnp
from jax import Array

from jaxpanel.core.declaration import estimator
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.core.results import Estimate
from jaxpanel.core.sharing import shared
from jaxpanel.errors import InputError, check_choice
from jaxpanel.estimators.pseudo import cells as pseudo
from jaxpanel.estimators.pseudo.cells import Cells, CellVariance, Fit
from jaxpanel.inference.overidentification import j_test

CellEffects = Literal[0, 1, 2]


@estimator(link="identity", layout="cells")
def pseudo_linear(data: PseudoPanel, *, effects: CellEffects = 1, variance: CellVariance = "cell") -> Estimate:
    """GLS on cohort means, with no effects (0), cohort effects (1), or cohort and period effects (2).

    The first step weights cells by their counts, the second by the inverse of V(theta), Juodis's (4.1).
    variance: "cell" gives each cell its own within-cell covariance, "pooled" all of them their average.
    """
    cells = pseudo.checked(data, "pseudo-linear", variance)
    check_choice("effects", effects, get_args(CellEffects))
    K, T, S = cells.x.shape
    if (parameters := K + (0, S, S + T - 1)[effects]) > S * T:
        raise InputError(
            f"{S} cohorts by {T} periods give fewer cells than the {parameters} parameters. Use more of either."
        )
    fit = by_counts(cells, effects)
    weight, no_variance = pseudo.efficient_weight(cells, fit.coef)
    if cells.proportional:
        rescale = weight.sum() / cells.counts.sum()
        cov, j = fit.inverse.matrix / rescale, fit.objective * rescale
    else:
        fit = with_effects(cells, weight, effects)
        cov, j = fit.inverse.matrix, fit.objective
    df = cells.used.sum() - K - fit.period_rank - (cells.used.any(0).sum() if effects else 0)
    faults = {
        pseudo.TOO_FEW_CELLS: df < 0,
        pseudo.NO_VARIANCE: no_variance,
        pseudo.NOT_IDENTIFIED: fit.inverse.singular,
    }
    result = Estimate(fit.coef, cov, names=data.names, stats={"j": j_test(j, df, "J test of the model")}, faults=faults)
    return pseudo.with_cells(result, cells, fit.residuals)


@shared
def by_counts(cells: Cells, effects: int) -> Fit:
    return with_effects(cells, cells.counts, effects)


def with_effects(cells: Cells, weight: Array, effects: int) -> Fit:
    T, S = cells.y.shape
    return pseudo.gls(cells, weight, jnp.ones((1, T)) if effects else None, jnp.ones((1, S)) if effects == 2 else None)
