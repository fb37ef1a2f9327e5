"""The bootstrap of units or clusters, as a design that the Monte Carlo engine runs."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd
from jax import Array

from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, warn
from jaxpanel.fitting.origin import Origin
from jaxpanel.fitting.panels.running import trace_fit
from jaxpanel.inference.covariance import LEAST_CLUSTERS
from jaxpanel.inference.resampling import MASK_IGNORED, Resample, Resampler, differ
from jaxpanel.montecarlo.bootstrapping import resampling
from jaxpanel.montecarlo.simulate import simulate
from jaxpanel.montecarlo.study import Study
from jaxpanel.runtime.backends.kernel import Kernel
from jaxpanel.runtime.calls.results import with_names
from jaxpanel.runtime.specs import Estimator


def bootstrap_draws(
    origin: Origin, params: pd.Series, reps: int, seed: int, options: Mapping[str, Any]
) -> tuple[pd.DataFrame, str]:
    """Return one row per resample that did not fail, with one column per term; and what was resampled."""
    _refuse_if_changed(origin)
    with jax.enable_x64(True):
        resampler, estimator = resampling(origin.estimator, origin.layout.data)
    if resampler.what != "units" and resampler.count < LEAST_CLUSTERS:
        few = f"Resampling only {resampler.count} clusters understates the variance."
        warn(f"{few} With pooled, fe or fd, use wild=9999.")
    if resampler.adds_masked_units:
        _refuse_if_the_mask_is_ignored(resampler, estimator, params)
    truth = {str(term): float(value) for term, value in params.items()}

    def design(key: Array) -> tuple[Resample, dict[str, float]]:
        return resampler.draw(key), truth

    def coefficients(resample: Resample, key: Array) -> Estimate:
        """A resample needs no covariance, and must not fail for the lack of one."""
        result = estimator(resample.data, key)
        result = with_names(estimator.label, result, resample.data, truth)
        return Estimate(result.coef, names=result.names, ok=result.ok & resample.is_whole, faults=result.faults)

    study = simulate(design, {estimator.label: coefficients}, None, reps, seed, **options)
    return estimates_of(study, params), resampler.what


def estimates_of(study: Study, params: pd.Series) -> pd.DataFrame:
    """Return the estimates of the resamples that did not fail, with the columns in the order of `params`."""
    draws = study.draws().query("not failed").pivot(index="rep", columns="parameter", values="estimate")
    if len(draws) < 2:
        raise InputError("Fewer than two resamples gave an estimate. Use more replications, or a simpler model.")
    return draws[list(params.index)].rename_axis(columns=None)


def _refuse_if_the_mask_is_ignored(resampler: Resampler, estimator: Estimator, params: pd.Series) -> None:
    def is_changed() -> Array:
        padded = estimator(resampler.draw(None).data, jax.random.key(0))
        return differ(jnp.asarray(params.to_numpy()), jnp.ravel(padded.coef))

    # Every built-in takes a mask.
    if estimator.call is None:
        with jax.enable_x64(True):
            if Kernel(is_changed, checked=False)():
                raise InputError(MASK_IGNORED)


def _refuse_if_changed(origin: Origin) -> None:
    def identity() -> Any:
        with jax.enable_x64(True):
            return trace_fit(origin.estimator, origin.layout.data).kernel.identity

    if origin.estimator.call is not None:
        return  # a built-in cannot change
    now = identity()
    # One that differs on every call draws from NumPy, of which `simulate` warns.
    if origin.identity != now and now == identity():
        raise InputError(
            f"The estimator {origin.estimator.label!r}, or a value that it reads, has changed since this fit, so the "
            "standard errors would be those of another estimator. Fit it again first."
        )
