"""`jp.bootstrap`: an estimator that resamples its own data, as in each replication of a study."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpanel import random
from jaxpanel.core.algebra.xla import map_rows, materialise
from jaxpanel.core.diagnostics import T_DF, Diagnostic
from jaxpanel.core.panel import Panel
from jaxpanel.core.results import Estimate
from jaxpanel.errors import InputError, check_choice, check_count, check_level
from jaxpanel.runtime.calls.host import is_host
from jaxpanel.runtime.calls.results import checked
from jaxpanel.runtime.specs import Estimator, resolve_estimator

MOSTLY_FAILED = "Over half of the bootstrap's resamples failed. Use more units, or a simpler estimator."
FAILED_RESAMPLES = "failed_resamples"
_MOST_AT_ONCE = 16


def drawn(key: Array, count: int) -> Array:
    return (random.uniform(key, (count,)) * count).astype(int)


def units_taken(data: Any, units: Array) -> Any:
    """Of data that have their units last."""
    return jax.tree.map(lambda array: jnp.take(array, units, axis=-1, mode="clip"), data)


def bootstrap(
    estimator: Any, reps: int = 199, *, interval: str = "percentile", level: float = 0.05
) -> Callable[..., Estimate]:
    """An estimator with the same coefficients, whose covariance and interval come from resampling its data.

    A panel's units are drawn with replacement; of other data, the rows of every array. Resamples that fail are left
    out, and counted in the stat `failed_resamples`.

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
    compute = functools.partial(_bootstrapped, inner, reps, interval, level)

    def plain(data: Any, *, key: Array) -> Estimate:
        return compute(data, key, None)

    def with_settings(data: Any, *, key: Array, settings: Any) -> Estimate:
        return compute(data, key, settings)

    function: Any = with_settings if inner.takes_settings else plain
    function.__name__ = f"{inner.label}, {interval} bootstrap"
    return function


def _bootstrapped(
    inner: Estimator, reps: int, interval: str, level: float, data: Any, key: Array, settings: Any
) -> Estimate:
    # Several bootstraps may share their resamples.
    own_key, key = random.split(jax.random.clone(key))
    if not isinstance(result := inner(data, own_key, settings), Estimate):
        raise InputError(f"jp.bootstrap needs one jp.Estimate, and {inner.label!r} returned {type(result).__name__}.")
    if interval == "t" and result.cov is None:
        raise InputError(f"interval='t' needs standard errors, and {inner.label!r} has none. Use 'percentile'.")

    def figures(found: Estimate) -> tuple[Array, Array]:
        coef, cov = checked(inner.label, found)
        return coef, jnp.sqrt(jnp.diagonal(cov)) if cov is not None and interval == "t" else jnp.ones_like(coef)

    coef, error = figures(result)

    def resampled(key: Array) -> tuple[Array, Array]:
        draw_key, own_key = random.split(key)
        found = inner(materialise(_resample(data, draw_key)), own_key, settings)
        value, own_error = figures(found)
        gap, usable = value - coef, found.ok & jnp.isfinite(value / own_error).all()
        return jnp.where(usable, gap, jnp.nan), jnp.where(usable, gap / own_error, jnp.nan)

    gaps, pivots = map_rows(resampled, random.split(key, reps), _MOST_AT_ONCE)
    count = (~jnp.isnan(gaps[:, 0])).sum()
    centred = jnp.nan_to_num(gaps - jnp.nanmean(gaps, 0))
    # The (count + 1) p-th in order, which makes the interval exact for a pivot. NaN sorts last.
    places = jnp.clip((count + 1) * jnp.array([level / 2, 1 - level / 2]) - 1, 0, count - 1)
    below, above = (jnp.sort(pivots, 0)[rounded(places).astype(int)] for rounded in (jnp.floor, jnp.ceil))
    low, high = (below + (places % 1)[:, None] * (above - below)) * error
    # The interval comes from the resamples, and not from the estimator's t distribution.
    stats = {name: value for name, value in result.stats.items() if name != T_DF}
    return Estimate(
        # The very same array, by which a fit knows whose coefficients these are.
        result.coef,
        centred.T @ centred / (count - 1),
        names=result.names,
        interval=(coef + low, coef + high) if interval == "percentile" else (coef - high, coef - low),
        interval_level=level,
        stats={**stats, FAILED_RESAMPLES: Diagnostic("Failed resamples", reps - count, count=True)},
        ok=result.ok,
        faults={**result.faults, MOSTLY_FAILED: 2 * count < reps},
        variance=f"from {reps:,} bootstrap resamples",
    )


def _resample(data: Any, key: Array) -> Any:
    """Anything without a row for each unit, such as a number, stays as it is."""
    is_panel = isinstance(data, Panel)
    lengths = {data.n} if is_panel else {len(leaf) for leaf in jax.tree.leaves(data) if jnp.ndim(leaf)}
    if len(lengths) != 1:
        raise InputError("jp.bootstrap resamples a jp.Panel, or arrays that all have the same number of rows.")
    units = drawn(key, count := lengths.pop())

    def rows(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[units] if jnp.shape(leaf)[:1] == (count,) else leaf, tree)

    return replace(units_taken(replace(data, extras=None), units), extras=rows(data.extras)) if is_panel else rows(data)
