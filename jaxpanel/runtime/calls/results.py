"""Checks what an estimator returned: its shapes and names while it is traced, and whether it failed once it has run."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.foreign_arrays import text_labels
from jaxpanel.core.results import Estimate, Test
from jaxpanel.errors import InputError, counted, listing

NOT_A_PROBABILITY = "The p-value is not between 0 and 1."


def check_result(label: str, result: Any) -> None:
    if not isinstance(result, Estimate | Test):
        raise InputError(
            f"The estimator {label!r} returned {'an array' if isinstance(result, Array) else type(result).__name__}. "
            "Return jp.Estimate(coef, cov), or jp.Test(statistic, p_value) from a test; in a study, also a dict."
        )
    for kind, flags in (("fault", result.faults), ("caution", result.cautions)):
        for sentence, flag in flags.items():
            if isinstance(flag, str) or np.size(flag) != 1:
                raise InputError(
                    f"The {kind} {sentence!r} of {label!r} needs one flag, not {type(flag).__name__} of shape "
                    f"{np.shape(flag)}. The sentence is the key and the flag its value; reduce an array with .any()."
                )


def checked(label: str, result: Estimate, arrays: ModuleType = jnp) -> tuple[Array, Array | None]:
    """An estimate's coefficients (k,) and covariance (k, k), or an error that says what is misshapen."""
    coef = arrays.atleast_1d(arrays.asarray(result.coef, float))
    k = coef.shape[0]
    if coef.ndim != 1:
        raise InputError(f"The estimator {label!r} returned coef of shape {coef.shape}. It must be (k,): flatten it.")
    if result.names is not None and len(result.names) != k:
        raise InputError(f"The estimator {label!r} returned {k} coefficients but {len(result.names)} names.")
    if result.cov is None:
        return coef, None
    cov = arrays.asarray(result.cov, float)
    if cov.shape != (k, k) and not cov.size == k == 1:
        raise InputError(
            f"The estimator {label!r} returned cov of shape {cov.shape} for {k} coefficients. It must be "
            f"({k}, {k}); from standard errors, use jnp.diag(se**2)."
        )
    return coef, cov.reshape(k, k)


def checked_interval(label: str, result: Estimate, k: int, arrays: ModuleType = jnp) -> Any:
    """(2, k): the low ends and the high ones. None without an interval."""
    given = result.interval
    if given is None:
        return None
    # A (2, 2) array, as statsmodels gives, could be read either way. So could a list of two pairs.
    is_pair = isinstance(given, tuple if k == 2 else tuple | list) and len(given) == 2
    if not is_pair or any(np.size(end) != k for end in given):
        raise InputError(
            f"The interval of {label!r} must be a tuple (low, high), each with {counted(k, 'number')}. From a (k, 2) "
            "array, pass tuple(array.T)."
        )
    return arrays.stack([arrays.asarray(end, float).reshape(k) for end in given])


def is_probability(value: Any) -> Any:
    """But for rounding."""
    return (value >= -1e-6) & (value <= 1 + 1e-6)


def with_names(label: str, result: Estimate, data: Any, truth: Any = (), arrays: ModuleType = jnp) -> Estimate:
    """The estimate with its coefficients named, which also puts its labelled parts in their order."""
    if result.names is not None:
        return result
    coef, _ = checked(label, result, arrays)
    return replace(result, names=_default_names(label, result, len(coef), data, truth))


def _default_names(label: str, result: Estimate, k: int, data: Any, truth: Any) -> tuple[str, ...]:
    # A pandas Series, as statsmodels gives, has names of its own.
    labels = text_labels(result.coef)
    if labels is not None:
        return labels
    varying = tuple(getattr(data, "names", ()))
    by_truth = tuple(truth) if isinstance(truth, dict) else tuple(f"b{j + 1}" for j in range(len(truth)))
    for names in (varying, varying + getattr(data, "invariant_names", ()), by_truth):
        if len(names) == k:
            return names
    terms = f"the terms are {listing(varying or by_truth)}" if varying or by_truth else "the design names no terms"
    raise InputError(
        f"The estimator {label!r} returned {k} coefficients, but {terms}. "
        "Return one per term, or name them with jp.Estimate(coef, cov, names=[...])."
    )


def one_number(label: str, what: str, value: Any, arrays: ModuleType = jnp) -> Array:
    if isinstance(value, str) or np.size(value) != 1:
        raise InputError(f"{what} of {label!r} has shape {np.shape(value)}, but must be one number. Reduce it to one.")
    return arrays.asarray(value, float).reshape(1)


def named(label: str, result: Any, data: Any) -> Estimate | Test:
    """The result with its shapes checked and its coefficients named."""
    check_result(label, result)
    if isinstance(result, Test):
        return result
    result = with_names(label, result, data)
    coef, cov = checked(label, result)
    ends = checked_interval(label, result, len(coef))
    return replace(result, coef=coef, cov=cov, interval=None if ends is None else tuple(ends))


def failure(result: Estimate | Test) -> str:
    """Why this result cannot be used; empty if it can."""
    for cause, flag in result.faults.items():
        if flag:
            return cause
    if not result.ok:
        return "The estimator reported ok=False on these data. Check what it needs of them."
    if isinstance(result, Test) and np.isfinite(result.p_value) and not is_probability(result.p_value):
        return NOT_A_PROBABILITY
    figures = [result.statistic] if isinstance(result, Test) else [result.coef]
    if isinstance(result, Estimate) and result.cov is not None and not result.missing_se:
        figures += [result.cov, np.where(np.diag(result.cov) < 0, np.nan, 0)]
    if not all(np.isfinite(figure).all() for figure in figures):
        return (
            "The estimate or its variance is not a finite, valid number. Look for extreme values, or use more "
            "units or fewer terms."
        )
    return ""
