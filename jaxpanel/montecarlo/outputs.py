"""Checks what a design and its estimators return, and packs one replication's results into one vector."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.results import Estimate, Test
from jaxpanel.errors import InputError, listing
from jaxpanel.montecarlo.specs import Estimator


class Output(NamedTuple):
    """What one estimator records. A test has one unnamed parameter, and its p-value is its first stat."""

    label: str
    is_test: bool
    parameters: tuple[str, ...]
    has_se: bool
    stats: tuple[str, ...]

    @property
    def width(self) -> int:
        return 1 + 3 * len(self.parameters) + len(self.stats)


class Draws(NamedTuple):
    """One estimator in one cell: failed (R,); estimate, se and truth (p, R); stats (s, R)."""

    output: Output
    failed: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    truth: np.ndarray
    stats: np.ndarray


def unpack(outputs: Sequence[Output], values: np.ndarray) -> list[Draws]:
    """Split a cell's (width, R) results by estimator."""
    draws, start = [], 0
    for output in outputs:
        p = len(output.parameters)
        failed, *rest = np.split(values[start : start + output.width], [1, 1 + p, 1 + 2 * p, 1 + 3 * p])
        draws.append(Draws(output, failed[0] != 0, *rest))
        start += output.width
    return draws


def split_design_result(returned: Any) -> tuple[Any, Any]:
    if type(returned) not in (tuple, list) or len(returned) != 2:
        raise InputError(
            f"A design must return two things, the data and the truth, not {type(returned).__name__}. "
            "End it with: return jp.Panel.from_arrays(y, x, names=['x']), {'x': true_slope}"
        )
    data, truth = returned
    if not isinstance(truth, Mapping):
        return data, jnp.zeros(0) if truth is None else jnp.ravel(jnp.asarray(truth, float))
    for name, value in truth.items():
        if jnp.size(value) != 1:
            raise InputError(f"The truth of {name!r} has shape {jnp.shape(value)}. Give one number per name.")
    return data, {str(name): jnp.asarray(value, float).reshape(()) for name, value in truth.items()}


def pack(data: Any, truth: Any, results: Sequence[tuple[Estimator, Any]]) -> tuple[tuple[Output, ...], Array]:
    terms = (*getattr(data, "names", ()), *getattr(data, "invariant_names", ()))
    if not isinstance(truth, dict) and len(truth) and len(truth) in (len(terms), len(getattr(data, "names", ()))):
        truth = dict(zip(terms, truth, strict=False))
    outputs, vectors = [], []
    for estimator, result in results:
        if not isinstance(result, Estimate | Test):
            raise InputError(
                f"The estimator {estimator.label!r} returned {type(result).__name__}. "
                "Return jp.Estimate(coef, cov), or jp.Test(statistic, p_value) from a test."
            )
        output, vector = _pack_one(estimator, result, data, truth)
        outputs.append(output)
        vectors.append(vector)
    reported = {name for output in outputs if not output.is_test for name in output.parameters}
    if isinstance(truth, dict) and truth and reported and not truth.keys() & {*reported, *terms}:
        raise InputError(
            f"The design gives the truth of {listing(truth)}, but the estimators report "
            f"{listing(sorted(reported))}. Use the same names in the truth as in the panel's names."
        )
    return tuple(outputs), jnp.concatenate(vectors)


def checked(label: str, result: Estimate) -> tuple[Array, Array | None]:
    """An estimate's coefficients (k,) and covariance (k, k), or an error that says what is misshapen."""
    coef = jnp.atleast_1d(jnp.asarray(result.coef, float))
    k = coef.shape[0]
    if coef.ndim != 1:
        raise InputError(f"The estimator {label!r} returned coef of shape {coef.shape}. It must be (k,): flatten it.")
    if result.names is not None and len(result.names) != k:
        raise InputError(f"The estimator {label!r} returned {k} coefficients but {len(result.names)} names.")
    if result.cov is None:
        return coef, None
    cov = jnp.asarray(result.cov, float)
    if cov.shape != (k, k) and not cov.size == k == 1:
        raise InputError(
            f"The estimator {label!r} returned cov of shape {cov.shape} for {k} coefficients. It must be "
            f"({k}, {k}); from standard errors, use jnp.diag(se**2)."
        )
    return coef, cov.reshape(k, k)


def coefficient_names(label: str, result: Estimate, k: int, data: Any, truth: Any = ()) -> tuple[str, ...]:
    if result.names is not None:
        return tuple(result.names)
    varying = tuple(getattr(data, "names", ()))
    by_truth = tuple(truth) if isinstance(truth, dict) else tuple(f"b{j + 1}" for j in range(len(truth)))
    for names in (varying, varying + getattr(data, "invariant_names", ()), by_truth):
        if len(names) == k:
            return names
    raise InputError(
        f"The estimator {label!r} returned {k} coefficients, but the terms are {listing(varying or by_truth)}. "
        "Return one per term, or name them with jp.Estimate(coef, cov, names=[...])."
    )


def _scalar(label: str, what: str, value: Any) -> Array:
    if isinstance(value, str) or jnp.size(value) != 1:
        raise InputError(f"{what} of {label!r} has shape {np.shape(value)}, but must be one number. Reduce it to one.")
    return jnp.asarray(value, float).reshape(1)


def _pack_one(estimator: Estimator, result: Estimate | Test, data: Any, truth: Any) -> tuple[Output, Array]:
    label, unknown = estimator.label, jnp.full(1, jnp.nan)
    stats = {name: _scalar(label, f"The stat {name!r}", value) for name, value in result.stats.items()}
    sound = _scalar(label, "The flag ok", result.ok) != 0
    if isinstance(result, Test):
        statistic, p_value = (
            _scalar(label, "The statistic", result.statistic),
            _scalar(label, "The p-value", result.p_value),
        )
        stats = {"p_value": p_value, **{name: value for name, value in stats.items() if name != "p_value"}}
        failed = ~(sound & jnp.isfinite(statistic) & jnp.isfinite(p_value))
        vector = jnp.concatenate([failed, statistic, unknown, unknown, *stats.values()])
        return Output(label, True, ("",), False, tuple(stats)), vector

    coef, cov = checked(label, result)
    names = coefficient_names(label, result, len(coef), data, truth)
    se = jnp.full_like(coef, jnp.nan) if cov is None else jnp.sqrt(jnp.diagonal(cov))
    if not isinstance(truth, dict):
        if len(truth) not in (0, len(names)):
            raise InputError(
                f"The design gives {len(truth)} true values, but {label!r} estimates {listing(names)}. "
                "Give one per coefficient, or a dict by name."
            )
        truth = dict(zip(names, truth, strict=False))
    wanted = names if estimator.only is None else estimator.only
    effects = result.time_effects
    if effects is not None and (extra := [n for n in effects.names or () if n in (estimator.only or truth)]):
        names, wanted = (*names, *(effects.names or ())), (*wanted, *extra)
        coef, se, sound = (jnp.concatenate([coef, effects.coef]), jnp.concatenate([se, effects.se]), sound & effects.ok)
    kept = [j for j, name in enumerate(names) if name in wanted]
    if len(kept) < len(names):
        coef, se = (jnp.concatenate([array[:0], *(array[j : j + 1] for j in kept)]) for array in (coef, se))
    failed = ~(sound & jnp.isfinite(coef if cov is None else coef + se).all())
    values = [truth[names[j]][None] if names[j] in truth else unknown for j in kept]
    vector = jnp.concatenate([failed, coef, se, *values, *stats.values()])
    return Output(label, False, tuple(names[j] for j in kept), cov is not None, tuple(stats)), vector
