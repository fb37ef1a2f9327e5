"""`jp.bootstrap`: an estimator that resamples its own data, as in each replication of a study."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.xla import map_rows, materialise
from jaxpanel.core.declaration import declare_around, for_coefficients, named_columns
from jaxpanel.core.diagnostics import T_DF, Diagnostic
from jaxpanel.core.results import Estimate
from jaxpanel.core.trees import map_in_order
from jaxpanel.errors import InputError, check_choice, check_count, check_level
from jaxpanel.inference.resampling import MASK_IGNORED, Resampler, differ, resampler_for
from jaxpanel.runtime.calls.host import is_host
from jaxpanel.runtime.calls.results import checked
from jaxpanel.runtime.specs import Estimator, resolve_estimator

MOSTLY_FAILED = "Over half of the bootstrap's resamples failed. Use more units, or a simpler estimator."
FAILED_RESAMPLES = "failed_resamples"
_MOST_AT_ONCE = 16


def bootstrap(
    estimator: Any, reps: int = 199, *, interval: str = "percentile", level: float = 0.05
) -> Callable[..., Estimate]:
    """An estimator with the same coefficients, whose covariance and interval come from resampling its data.

    It draws with replacement the clusters that the estimator's option `cluster` names; or else a panel's units; or of
    other data, the rows of every array. Resamples that fail are left out, and counted in the stat `failed_resamples`.

    Args:
        estimator: A name or a JAX function, as for `simulate`.
        reps: The number of resamples.
        interval: "percentile"; "basic", which reflects that about the estimate; or "t", which needs standard errors.
        level: 0.05 gives 95% intervals.
    """
    inner = resolve_estimator(estimator)
    check_choice("interval", interval, ("percentile", "basic", "t"))
    check_level(level)
    check_count(f"For an interval at the level {level:g}, reps", reps, round(2 / level) - 1)
    if is_host(inner.function):
        raise InputError(
            "jp.bootstrap takes a JAX estimator. Under jp.host, resample inside your function, by its rng."
        )

    def bootstrapped(data: Any, *, key: Array, **options: Any) -> Estimate:
        settings = options.pop("settings") if inner.takes_settings else None
        chosen = replace(inner, options={**inner.options, **options})
        return _bootstrapped(chosen, _Intervals(reps, interval, level), data, key, settings)

    bootstrapped.__name__ = f"{inner.label}, {interval} bootstrap"
    declare_around(bootstrapped, inner.function, inner.options)
    return bootstrapped


class _Intervals(NamedTuple):
    reps: int
    kind: str
    level: float


class _Resampled(NamedTuple):
    """The estimates in each resample, (reps, k), and their standard errors, or ones. usable: (reps,)."""

    coef: Array
    errors: Array
    usable: Array


def resampling(estimator: Estimator, data: Any, with_errors: bool = False) -> tuple[Resampler, Estimator]:
    """Return how the data are resampled for this estimator, and the estimator with its options for a resample."""
    resampler = resampler_for(data, estimator.needs, named_columns(estimator.function, estimator.options))
    if not with_errors:
        options = for_coefficients(estimator.function, estimator.options)
    elif resampler.clusters is not None:
        options = {**estimator.options, **resampler.clusters}
    else:
        raise InputError(
            f"interval='t' needs standard errors in each resample of the {resampler.what}, and so clusters of whole "
            "units. Give those as (n,), or use 'percentile'."
        )
    return resampler, replace(estimator, options={**options, **resampler.options})


def _bootstrapped(inner: Estimator, intervals: _Intervals, data: Any, key: Array, settings: Any) -> Estimate:
    with_errors = intervals.kind == "t"
    resampler, for_resamples = resampling(inner, data, with_errors)
    if not with_errors:
        inner = replace(inner, options=for_coefficients(inner.function, inner.options))

    # Several bootstraps may share their resamples.
    estimator_key, resampling_key = random.split(jax.random.clone(key))
    result = inner(data, estimator_key, settings)
    if not isinstance(result, Estimate):
        raise InputError(f"jp.bootstrap needs one jp.Estimate, and {inner.label!r} returned {type(result).__name__}.")
    if with_errors and result.cov is None:
        raise InputError(f"interval='t' needs standard errors, and {inner.label!r} has none. Use 'percentile'.")

    def figures(estimate: Estimate) -> tuple[Array, Array]:
        coef, cov = checked(inner.label, estimate)
        return coef, jnp.sqrt(jnp.diagonal(cov)) if cov is not None and with_errors else jnp.ones_like(coef)

    def one_resample(key: Array) -> _Resampled:
        draw_key, estimator_key = random.split(key)
        resample = resampler.draw(draw_key)
        estimate = for_resamples(map_in_order(materialise, resample.data), estimator_key, settings)
        coef, errors = figures(estimate)
        return _Resampled(coef, errors, resample.is_whole & estimate.ok & jnp.isfinite(coef / errors).all())

    coef, errors = figures(result)
    resampled = map_rows(one_resample, random.split(resampling_key, intervals.reps), _MOST_AT_ONCE)
    count = resampled.usable.sum()
    faults = {**result.faults, MOSTLY_FAILED: 2 * count < intervals.reps}
    if resampler.adds_masked_units:
        padded = for_resamples(resampler.draw(None).data, jax.random.clone(estimator_key), settings)
        faults[MASK_IGNORED] = differ(coef, figures(padded)[0])

    gaps = jnp.where(resampled.usable[:, None], resampled.coef - coef, jnp.nan)
    centred = jnp.nan_to_num(gaps - jnp.nanmean(gaps, 0))
    low, high = _tail_quantiles(gaps / resampled.errors, count, intervals.level) * errors
    # The interval comes from the resamples, and not from the estimator's t distribution.
    stats = {name: value for name, value in result.stats.items() if name != T_DF}
    return Estimate(
        # The very same array, by which a fit knows whose coefficients these are.
        result.coef,
        centred.T @ centred / (count - 1),
        names=result.names,
        interval=(coef + low, coef + high) if intervals.kind == "percentile" else (coef - high, coef - low),
        interval_level=intervals.level,
        stats={**stats, FAILED_RESAMPLES: Diagnostic("Failed resamples", intervals.reps - count, count=True)},
        ok=result.ok,
        faults=faults,
        collinear=result.collinear,
        variance=f"from {intervals.reps:,} bootstrap resamples of {resampler.what}",
    )


def _tail_quantiles(pivots: Array, count: Array, level: float) -> Array:
    """Return the (count + 1) p-th in order, (2, k), which makes the interval exact for a pivot. NaN sorts last."""
    places = jnp.clip((count + 1) * jnp.array([level / 2, 1 - level / 2]) - 1, 0, count - 1)
    in_order = jnp.sort(pivots, 0)
    below = in_order[jnp.floor(places).astype(int)]
    above = in_order[jnp.ceil(places).astype(int)]
    return below + (places % 1)[:, None] * (above - below)
