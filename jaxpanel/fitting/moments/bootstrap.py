"""The bootstrap of a GMM fit. A resample counts how often each row is drawn, so no row leaves its neighbours."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.declaration import CLUSTER, DRISCOLL_KRAAY
from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, check_count, warn
from jaxpanel.fitting.moments.model import MomentModel
from jaxpanel.fitting.panels.bootstrap import estimates_of
from jaxpanel.gmm import solver
from jaxpanel.inference.covariance import LEAST_CLUSTERS, usual_bandwidth
from jaxpanel.montecarlo.resampling import drawn
from jaxpanel.montecarlo.simulate import simulate

Counts = Callable[[Array], Array]


def bootstrap_draws(
    model: MomentModel, params: pd.Series, reps: int, seed: int, block: int | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, str]:
    """One row per resample that did not fail, one column per parameter; and what was resampled."""
    counts, what = resampler(model, block)

    def estimate(counts: Array) -> Estimate:
        problem = model.problem(jnp.asarray(params.to_numpy()), model.sample, counts)
        given = model.options
        found = solver.estimate(problem, list(params.index), given.method, False, max_iterations=given.max_iterations)
        return Estimate(found.coef, names=found.names, faults=found.faults)

    study = simulate(lambda key: (counts(key), None), {"GMM": estimate}, None, reps, seed, **options)
    return estimates_of(study, params), what


def resampler(model: MomentModel, block: int | None) -> tuple[Counts, str]:
    """By default it keeps together a unit's rows, and whatever the fit's covariance allows to be dependent."""
    (unit, step, ways), given = model.structure, model.options
    several, dates = unit.min() < unit.max(), np.unique(step, return_inverse=True)[1]
    if block is None and (given.weight == DRISCOLL_KRAAY or (given.weight == "hac" and not several)):
        T = dates.max() + 1
        block = max(math.ceil(T ** (1 / 3)), 1 + (usual_bandwidth(T) if given.lags is None else given.lags))
    if block is not None:
        return _by_block(dates, block), f"circular blocks of {block} periods"
    if len(ways) > 1:
        raise InputError("The bootstrap resamples clusters one way, not two. Fit with the coarser of them alone.")
    if given.weight == CLUSTER and ways:
        labels, what = model.sample.labels["clusters"], f"clusters by {ways[0]}"
    else:
        labels, what = (unit, "units") if several else (np.arange(len(unit)), "rows")
    codes = np.unique(labels, return_inverse=True)[1]
    if (count := int(codes.max()) + 1) < LEAST_CLUSTERS:
        warn(f"Resampling only {count} {what} understates the variance.")
    return lambda key: jnp.bincount(drawn(key, count), length=count)[codes].astype(float), what


def _by_block(dates: np.ndarray, block: int) -> Counts:
    """Politis and Romano's (1992) circular blocks. All the rows of a period go together."""
    check_count("block", block)
    T = int(dates.max()) + 1
    if 2 * block > T:
        raise InputError(f"Blocks of {block} are too long for {T} periods. Use about {math.ceil(T ** (1 / 3))}.")
    which, offset = np.divmod(np.arange(T), block)
    return lambda key: jnp.bincount((drawn(key, T)[which] + offset) % T, length=T)[dates].astype(float)
