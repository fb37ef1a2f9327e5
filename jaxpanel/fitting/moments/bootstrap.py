"""The bootstrap of a GMM fit.

A resample counts how often each row is drawn, so that no row leaves its neighbours, and a function may lag or reshape
them. But a function that takes a mean over the rows must see the resample itself, and so gets the rows gathered.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.declaration import CLUSTER, DRISCOLL_KRAAY
from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, warn
from jaxpanel.fitting.moments.model import MomentModel, MomentSample
from jaxpanel.fitting.moments.row_links import links_between, rows_by_group
from jaxpanel.fitting.panels.bootstrap import estimates_of
from jaxpanel.gmm import solver
from jaxpanel.inference.covariance import LEAST_CLUSTERS, usual_bandwidth
from jaxpanel.inference.resampling import ONE_WAY_ONLY, Groups, blocks_of, usual_block
from jaxpanel.montecarlo.simulate import simulate


def bootstrap_draws(
    model: MomentModel, params: pd.Series, reps: int, seed: int, block: int | None, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, str]:
    """Return one row per resample that did not fail, with one column per parameter; and what was resampled."""
    codes, groups, what = groups_to_draw(model, block)
    theta = params.to_numpy()
    with jax.enable_x64(True):
        links = links_between(codes, model, theta)
    by_group = rows_by_group(codes)
    if links == "far" or (links == "symmetric" and by_group is None):
        raise InputError(
            f"The moment function's rows depend on all the other rows, as they do through a mean, so its {what} "
            "cannot be resampled. Make each such mean a parameter, with a moment of its own."
        )

    def design(key: Array) -> tuple[Array, None]:
        """Return the rows to gather; or how often each is drawn."""
        if links != "symmetric":
            return groups.times_drawn(key)[codes].astype(float), None
        drawn_rows = jnp.asarray(by_group)[groups.drawn(key)]
        return jnp.zeros(len(codes), int).at[by_group].set(drawn_rows), None

    def estimate(resample: Array) -> Estimate:
        if links == "symmetric":
            problem = model.problem(jnp.asarray(theta), _gathered(model.sample, resample))
        else:
            problem = model.problem(jnp.asarray(theta), model.sample, counts=resample)
        names = list(params.index)
        method = model.options.method
        result = solver.estimate(problem, names, method, False, max_iterations=model.options.max_iterations)
        return Estimate(result.coef, names=result.names, faults=result.faults)

    study = simulate(design, {"GMM": estimate}, None, reps, seed, **options)
    return estimates_of(study, params), what


def _gathered(sample: MomentSample, rows: Array) -> MomentSample:
    """Return these rows of the sample. The labels stay in place, so a cluster that is drawn twice counts as two."""
    by_row = (sample.values, sample.instruments, sample.weights)
    values, instruments, weights = jax.tree.map(lambda column: jnp.asarray(column)[rows], by_row)
    return sample._replace(values=values, instruments=instruments, weights=weights)


def groups_to_draw(model: MomentModel, block: int | None) -> tuple[np.ndarray, Groups, str]:
    """Return each row's group, how the groups are drawn, and what they are called.

    By default that keeps together a unit's rows, and whatever the fit's covariance allows to be dependent.
    """
    unit, step, ways = model.structure
    options = model.options
    has_units = unit.min() < unit.max()
    periods, dates = np.unique(step, return_inverse=True)
    if block is None and (options.weight == DRISCOLL_KRAAY or (options.weight == "hac" and not has_units)):
        lags = usual_bandwidth(len(periods)) if options.lags is None else options.lags
        block = max(usual_block(len(periods)), 1 + lags)
    if block is not None:
        return dates, blocks_of(len(periods), block), f"circular blocks of {block} periods"

    if len(ways) > 1:
        raise InputError(ONE_WAY_ONLY)
    if options.weight == CLUSTER and ways:
        labels = model.sample.labels["clusters"]
        what = f"clusters by {ways[0]}"
    elif has_units:
        labels = unit
        what = "units"
    else:
        labels = np.arange(len(unit))
        what = "rows"
    distinct, codes = np.unique(labels, return_inverse=True)
    if len(distinct) < LEAST_CLUSTERS:
        warn(f"Resampling only {len(distinct)} {what} understates the variance.")
    return codes, Groups(len(distinct), len(distinct)), what
