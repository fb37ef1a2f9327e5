"""Runs a kernel once on real data, and turns what it returns into plain values or an error."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpanel.core.results import Estimate, Test
from jaxpanel.core.xla import compiler_options
from jaxpanel.errors import InputError
from jaxpanel.montecarlo.fingerprint import fingerprint
from jaxpanel.montecarlo.outputs import checked, coefficient_names
from jaxpanel.montecarlo.recent import Recent

_jitted: Recent[Callable[..., Any]] = Recent(32)


def run(identity: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` compiled, in the caller's 64-bit scope. An equal `identity` reuses the compilation."""
    jitted = _jitted.get(fingerprint(identity), lambda: jax.jit(function, compiler_options=compiler_options()))
    return jax.tree.map(np.asarray, jitted(*arguments))


def named(label: str, result: Any, data: Any) -> Estimate | Test:
    """The result with its shapes checked and its coefficients named."""
    if isinstance(result, Test):
        return result
    if not isinstance(result, Estimate):
        raise InputError(f"The estimator {label!r} returned {type(result).__name__}. Return jp.Estimate(coef, cov).")
    coef, cov = checked(label, result)
    return replace(result, coef=coef, cov=cov, names=coefficient_names(label, result, len(coef), data))


def failure(result: Estimate | Test) -> str:
    """Why this result cannot be used; empty if it can."""
    for cause, flag in result.faults.items():
        if flag:
            return cause
    if not result.ok:
        return "The estimator reported ok=False on these data. Check what it needs of them."
    figures = [result.statistic] if isinstance(result, Test) else [result.coef]
    if isinstance(result, Estimate) and result.cov is not None:
        figures += [result.cov, np.where(np.diag(result.cov) < 0, np.nan, 0)]
    if not all(np.isfinite(figure).all() for figure in figures):
        return (
            "The estimate or its variance is not a finite, valid number. Look for extreme values, or use more "
            "units or fewer terms."
        )
    return ""


def plain_stats(stats: Mapping[str, Any]) -> dict[str, Any]:
    """Python numbers: whole ones as int, and None for one that these data cannot give."""

    def plain(name: str, value: Any) -> Any:
        value = np.asarray(value).tolist()
        if not isinstance(value, float):
            return value
        is_count = name.startswith(("n_", "df")) or name.endswith(("_df", "stayers", "_dropped"))
        return None if np.isnan(value) else int(value) if is_count and value.is_integer() else value

    return {name: plain(name, value) for name, value in stats.items()}
