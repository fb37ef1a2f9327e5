"""Checks what an estimator returned in one replication, and packs it into the vector that an `Output` describes.

`arrays` is jax.numpy in a trace, and NumPy for functions under `jp.host`.
"""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.diagnostics import T_DF
from jaxpanel.core.results import Estimate, Test
from jaxpanel.errors import InputError, listing
from jaxpanel.montecarlo.plan.outputs import Output, df_stat, interval_stats
from jaxpanel.montecarlo.plan.truth import Truth, named_truth, stem
from jaxpanel.runtime.calls.results import (
    NOT_A_PROBABILITY,
    check_result,
    checked,
    checked_interval,
    is_probability,
    one_number,
    with_names,
)
from jaxpanel.runtime.specs import Estimator

NOT_OK = "The estimator reported ok=False."
NOT_FINITE = "An estimate, a standard error, a statistic or a p-value is not finite."
NO_INTERVAL = "An end of the interval is NaN, or the low end is above the high one. An empty set is (inf, -inf)."
NO_DF = "The degrees of freedom are NaN, or not positive."
NO_EFFECTS = "The time effects are not all identified."


class _Recorded(NamedTuple):
    """What is kept of one result.

    figures: the estimates, then their standard errors, then their truths. stats: each as (1,).
    causes: by its sentence, a flag for each way in which the result can fail. The first that holds is reported.
    """

    parameters: tuple[str, ...]
    figures: list[Array]
    stats: dict[str, Array]
    causes: dict[str, Any]


def pack(
    data: object, truth: Truth, estimator: Estimator, returned: object, arrays: ModuleType = jnp
) -> tuple[tuple[Output, ...], list[Any]]:
    """Return an output and its vector for what the estimator returned; or for each entry, if that is a dict."""
    truth = named_truth(data, truth)
    if isinstance(returned, Mapping) and returned:
        results = [(f"{estimator.label}: {name}", result) for name, result in returned.items()]
    else:
        results = [(estimator.label, returned)]

    outputs = []
    vectors = []
    for label, result in results:
        check_result(label, result)
        own_causes = {**result.faults, NOT_OK: one_number(label, "The flag ok", result.ok, arrays) == 0}
        if isinstance(result, Test):
            recorded = _of_test(label, result, arrays)
        else:
            result = with_names(label, result, data, truth, arrays)
            recorded = _of_estimate(label, result, estimator.only, truth, arrays)
        causes = own_causes | recorded.causes
        outputs.append(_output_of(label, result, recorded._replace(causes=causes)))
        vectors.append(arrays.concatenate([_failure_code(causes, arrays), *recorded.figures, *recorded.stats.values()]))
    return tuple(outputs), vectors


def _output_of(label: str, result: Estimate | Test, recorded: _Recorded) -> Output:
    output = Output(
        label,
        is_test=isinstance(result, Test),
        parameters=recorded.parameters,
        has_se=isinstance(result, Estimate) and result.cov is not None,
        stats=tuple(recorded.stats),
        reasons=tuple(recorded.causes),
    )
    if isinstance(result, Estimate) and result.interval is not None:
        return output._replace(interval_level=result.interval_level)
    return output


def _of_test(label: str, result: Test, arrays: ModuleType) -> _Recorded:
    stats = _as_numbers(label, result.stats, arrays)
    statistic = one_number(label, "The statistic", result.statistic, arrays)
    p_value = one_number(label, "The p-value", result.p_value, arrays)
    stats.pop("p_value", None)
    causes = {
        NOT_FINITE: ~(arrays.isfinite(statistic) & arrays.isfinite(p_value)),
        NOT_A_PROBABILITY: ~is_probability(p_value),
    }
    # A statistic has no standard error, and no truth.
    unknown = arrays.full(1, np.nan)
    return _Recorded(("",), [statistic, unknown, unknown], {"p_value": p_value, **stats}, causes)


def _of_estimate(
    label: str, result: Estimate, only: tuple[str, ...] | None, truth: Truth, arrays: ModuleType
) -> _Recorded:
    """`only` names the parameters to keep. None keeps the coefficients, and the time effects that have a truth."""
    stats = _as_numbers(label, _with_df_by_coefficient(label, result, only, arrays), arrays)
    coef, cov = checked(label, result, arrays)
    with np.errstate(invalid="ignore"):
        se = arrays.full_like(coef, np.nan) if cov is None else arrays.sqrt(arrays.diagonal(cov))
    names = tuple(result.names or ())
    truth_by_name = _truth_by_name(label, truth, names)
    wanted = set(names if only is None else only)
    causes = {}

    ends = checked_interval(label, result, len(coef), arrays)
    if ends is not None:
        for j, name in enumerate(names):
            if name in wanted:
                stats.update(zip(interval_stats(name), ends[:, j : j + 1], strict=True))

    effects = result.time_effects
    effect_names = () if effects is None else tuple(effects.names or ())
    wanted_effects = [name for name in effect_names if name in (only or truth_by_name)]
    if effects is not None and wanted_effects:
        if T_DF not in stats and any(df_stat(name) in stats for name in names):
            raise InputError(
                f"{label!r} has df for each coefficient, and so none for its time effects. Give one number, or return "
                "the effects among the coefficients."
            )
        names += effect_names
        wanted.update(wanted_effects)
        coef = arrays.concatenate([coef, effects.coef])
        se = arrays.concatenate([se, effects.se])
        causes[NO_EFFECTS] = arrays.logical_not(effects.ok)

    kept = [j for j, name in enumerate(names) if name in wanted]
    if len(kept) < len(names):
        coef = _entries_at(coef, kept, arrays)
        se = _entries_at(se, kept, arrays)

    if result.missing_se:
        causes[result.missing_se] = arrays.isfinite(coef).all() & arrays.isnan(se).any()
    causes[NOT_FINITE] = ~arrays.isfinite(coef if cov is None else coef + se).all()
    if ends is not None:
        low, high = ends
        is_empty_set = (low == np.inf) & (high == -np.inf)
        causes[NO_INTERVAL] = ~((low <= high) | is_empty_set).all()
    degrees = [stats[name] for name in (T_DF, *map(df_stat, names)) if name in stats]
    if degrees:
        causes[NO_DF] = ~(arrays.concatenate(degrees) > 0).all()

    parameters = tuple(names[j] for j in kept)
    truths = [_truth_of(name, truth_by_name, arrays) for name in parameters]
    return _Recorded(parameters, [coef, se, *truths], stats, causes)


def _with_df_by_coefficient(
    label: str, result: Estimate, only: tuple[str, ...] | None, arrays: ModuleType
) -> dict[str, Any]:
    """Return the stats. Degrees of freedom that differ by coefficient give a stat for each."""
    stats = dict(result.stats)
    if T_DF not in stats or arrays.asarray(stats[T_DF]).size == 1:
        return stats
    names = result.names or ()
    given = stats.pop(T_DF)
    # The estimate's own are in the order of its names, even if they came with labels.
    degrees = arrays.asarray(given if result.df is None else result.df, float)
    if degrees.shape != (len(names),):
        raise InputError(f"The df of {label!r} has shape {degrees.shape}. Give one number, or one per coefficient.")
    return stats | {df_stat(name): degrees[j] for j, name in enumerate(names) if only is None or name in only}


def _as_numbers(label: str, stats: Mapping[str, Any], arrays: ModuleType) -> dict[str, Array]:
    return {name: one_number(label, f"The stat {name!r}", value, arrays) for name, value in stats.items()}


def _truth_by_name(label: str, truth: Truth, names: Sequence[str]) -> dict[str, Array]:
    if isinstance(truth, dict):
        return truth
    if len(truth) not in (0, len(names)):
        raise InputError(
            f"The design gives {len(truth)} true values, but {label!r} estimates {listing(names)}. "
            "Give one per coefficient, or a dict by name."
        )
    return dict(zip(names, truth, strict=False))


def _truth_of(name: str, truth: Mapping[str, Array], arrays: ModuleType) -> Array:
    """Return it as (1,); NaN if the design gives none."""
    value = truth.get(name, truth.get(stem(name)))
    return arrays.full(1, np.nan) if value is None else value[None]


def _entries_at(vector: Array, places: Sequence[int], arrays: ModuleType) -> Array:
    """By slices, so that XLA need not compute the other entries."""
    return arrays.concatenate([vector[:0], *(vector[j : j + 1] for j in places)])


def _failure_code(causes: Mapping[str, Any], arrays: ModuleType) -> Array:
    """Return, as (1,), the place of the first true flag, from 1; or 0."""
    code = arrays.zeros(1)
    for place, flag in reversed(list(enumerate(causes.values(), 1))):
        code = arrays.where(arrays.reshape(flag, 1), place, code)
    return code
