"""Checks what a design and its estimators return, and packs one replication's results into one vector."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.results import Estimate, Test, entry_names
from jaxpanel.errors import InputError, listing
from jaxpanel.runtime.results import check_result, checked, coefficient_names, one_number
from jaxpanel.runtime.specs import Estimator

NOT_OK = "The estimator reported ok=False."
NOT_FINITE = "An estimate, a standard error, a statistic or a p-value is not finite."
NO_EFFECTS = "The time effects are not all identified."
_UNRECORDED = "Not recorded: the replication was stored before reasons were."


class Output(NamedTuple):
    """What one estimator records. A test has one unnamed parameter, and its p-value is its first stat.

    reasons: why a replication can fail. Its first number is 0 if it did not, else its reason's place here, from 1.
    """

    label: str
    is_test: bool
    parameters: tuple[str, ...]
    has_se: bool
    stats: tuple[str, ...]
    reasons: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[Any, ...]:
        """What the numbers mean."""
        return self.is_test, self.parameters, self.has_se, self.stats

    def reason(self, code: float) -> str:
        return self.reasons[int(code) - 1] if self.reasons else _UNRECORDED

    @property
    def width(self) -> int:
        return 1 + 3 * len(self.parameters) + len(self.stats)


class Draws(NamedTuple):
    """One estimator in one cell: failure codes (R,); estimate, se and truth (p, R); stats (s, R)."""

    output: Output
    codes: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    truth: np.ndarray
    stats: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        return self.codes != 0


def unpack(outputs: Sequence[Output], values: np.ndarray) -> list[Draws]:
    """Split a cell's (width, R) results by estimator."""
    draws, start = [], 0
    for output in outputs:
        p = len(output.parameters)
        codes, *rest = np.split(values[start : start + output.width], [1, 1 + p, 1 + 2 * p, 1 + 3 * p])
        draws.append(Draws(output, codes[0], *rest))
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
    arrays = {str(name): jnp.asarray(value, float) for name, value in truth.items()}
    return data, {name: array.reshape(()) if array.size == 1 else array for name, array in arrays.items()}


def _by_entry(truth: dict[str, Array], results: Sequence[Any]) -> dict[str, Array]:
    """With each array as its entries, b[0], b[1], ..., which some estimator must report."""
    reported = {name for result in results for name in getattr(result, "names", None) or ()}
    found: dict[str, Array] = {}
    for name, value in truth.items():
        first = next((own for own in reported if re.fullmatch(re.escape(name) + r"\[0(,0)*\]", own)), None)
        if not value.shape:
            found |= {name: value} | ({} if first is None else {first: value})
        elif first is None or first.count(",") - name.count(",") != value.ndim - 1:
            raise InputError(
                f"The truth of {name!r} has shape {value.shape}, and no estimator reports such an array. Give one "
                "number per name."
            )
        else:
            found |= zip(entry_names(name, value.shape), value.ravel(), strict=True)
    return found


def pack(data: Any, truth: Any, results: Sequence[tuple[Estimator, Any]]) -> tuple[tuple[Output, ...], list[Array]]:
    terms = (*getattr(data, "names", ()), *getattr(data, "invariant_names", ()))
    if not isinstance(truth, dict) and len(truth) and len(truth) in (len(terms), len(getattr(data, "names", ()))):
        truth = dict(zip(terms, truth, strict=False))
    if isinstance(truth, dict):
        truth = _by_entry(truth, [result for _, result in results])
    outputs, vectors = [], []
    for estimator, result in results:
        check_result(estimator.label, result)
        output, vector = _pack_one(estimator, result, data, truth)
        outputs.append(output)
        vectors.append(vector)
    reported = {name for output in outputs if not output.is_test for name in output.parameters}
    if isinstance(truth, dict) and truth and reported and not truth.keys() & {*reported, *terms}:
        raise InputError(
            f"The design gives the truth of {listing(truth)}, but the estimators report "
            f"{listing(sorted(reported))}. Use the same names in the truth as in the panel's names."
        )
    return tuple(outputs), vectors


def _pack_one(estimator: Estimator, result: Estimate | Test, data: Any, truth: Any) -> tuple[Output, Array]:
    label, unknown = estimator.label, jnp.full(1, jnp.nan)
    stats = {name: one_number(label, f"The stat {name!r}", value) for name, value in result.stats.items()}
    causes = {**result.faults, NOT_OK: one_number(label, "The flag ok", result.ok) == 0}
    if isinstance(result, Test):
        statistic, p_value = (
            one_number(label, "The statistic", result.statistic),
            one_number(label, "The p-value", result.p_value),
        )
        stats = {"p_value": p_value, **{name: value for name, value in stats.items() if name != "p_value"}}
        causes[NOT_FINITE] = ~(jnp.isfinite(statistic) & jnp.isfinite(p_value))
        vector = jnp.concatenate([_first_cause(causes), statistic, unknown, unknown, *stats.values()])
        return Output(label, True, ("",), False, tuple(stats), tuple(causes)), vector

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
        coef, se = jnp.concatenate([coef, effects.coef]), jnp.concatenate([se, effects.se])
        causes[NO_EFFECTS] = jnp.logical_not(effects.ok)
    kept = [j for j, name in enumerate(names) if name in wanted]
    if len(kept) < len(names):
        coef, se = (jnp.concatenate([array[:0], *(array[j : j + 1] for j in kept)]) for array in (coef, se))
    causes[NOT_FINITE] = ~jnp.isfinite(coef if cov is None else coef + se).all()
    values = [truth[names[j]][None] if names[j] in truth else unknown for j in kept]
    vector = jnp.concatenate([_first_cause(causes), coef, se, *values, *stats.values()])
    return Output(label, False, tuple(names[j] for j in kept), cov is not None, tuple(stats), tuple(causes)), vector


def _first_cause(causes: Mapping[str, Any]) -> Array:
    """(1,): the place of the first true flag, from 1, or 0."""
    code = jnp.zeros(1)
    for place, flag in reversed(list(enumerate(causes.values(), 1))):
        code = jnp.where(jnp.reshape(flag, 1), place, code)
    return code
