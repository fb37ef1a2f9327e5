"""Checks what a design and its estimators return, and packs one replication's results into one vector."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.diagnostics import T_DF
from jaxpanel.core.foreign_arrays import text_labels, unmasked
from jaxpanel.core.results import Estimate, Test, entry_names
from jaxpanel.errors import InputError, listing, warn
from jaxpanel.estimators.shared.basis import CONSTANT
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

# Among estimators' labels, the design goes by one that none of them can have.
DESIGN = None
NOT_OK = "The estimator reported ok=False."
NOT_FINITE = "An estimate, a standard error, a statistic or a p-value is not finite."
NO_INTERVAL = "An end of the interval is NaN, or the low end is above the high one. An empty set is (inf, -inf)."
NO_DF = "The degrees of freedom are NaN, or not positive."
NO_EFFECTS = "The time effects are not all identified."
_WORDS_FOR_CONSTANT = ("cons", "constant", "intercept")
_UNRECORDED = "Not recorded: the replication was stored before reasons were."


class Output(NamedTuple):
    """What one estimator records. A test has one unnamed parameter, and its p-value is its first stat.

    reasons: why a replication can fail. Its first number is 0 if it did not, else its reason's place here, from 1.
    interval_level: that of the estimator's own intervals, if it has any.
    """

    label: str
    is_test: bool
    parameters: tuple[str, ...]
    has_se: bool
    stats: tuple[str, ...]
    reasons: tuple[str, ...] = ()
    interval_level: float = 0.05

    @property
    def columns(self) -> tuple[Any, ...]:
        """What the numbers mean."""
        return self.is_test, self.parameters, self.has_se, self.stats, self.interval_level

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

    @property
    def diagnostics(self) -> dict[str, np.ndarray]:
        """The stats, without those that hold intervals."""
        ends = {end for name in self.output.parameters for end in _ends_of(name)}
        return {name: row for name, row in zip(self.output.stats, self.stats, strict=True) if name not in ends}

    def interval(self, j: int) -> list[np.ndarray] | None:
        """The low and high ends of parameter j's, if the estimator has its own."""
        ends, names = _ends_of(self.output.parameters[j]), self.output.stats
        return [self.stats[names.index(end)] for end in ends] if set(ends) <= set(names) else None

    def df(self, j: int) -> np.ndarray | None:
        """The degrees of freedom of parameter j's t distribution, if it has one."""
        diagnostics = self.diagnostics
        return diagnostics.get(_df_of(self.output.parameters[j]), diagnostics.get(T_DF))

    def at(self, replications: np.ndarray) -> "Draws":
        """By flags or by places."""
        if replications.dtype == bool and replications.all():
            return self
        return Draws(self.output, *(array[..., replications] for array in self[1:]))


def _ends_of(parameter: str) -> tuple[str, str]:
    return f"conf_low({parameter})", f"conf_high({parameter})"


def _df_of(parameter: str) -> str:
    return f"{T_DF}({parameter})"


def is_output_of(output: str, estimator: str) -> bool:
    """An estimator that returns a dict has an output for each entry."""
    return output == estimator or output.startswith(f"{estimator}: ")


def unpack(outputs: Sequence[Output], values: np.ndarray) -> list[Draws]:
    """Split a cell's (width, R) results by estimator."""
    draws, start = [], 0
    for output in outputs:
        p = len(output.parameters)
        codes, *rest = np.split(values[start : start + output.width], [1, 1 + p, 1 + 2 * p, 1 + 3 * p])
        draws.append(Draws(output, codes[0], *rest))
        start += output.width
    return draws


def split_design_result(returned: Any, arrays: Any = jnp) -> tuple[Any, Any]:
    """Here and below, `arrays` is jax.numpy; or for plain Python, NumPy."""
    if type(returned) not in (tuple, list) or len(returned) != 2:
        raise InputError(
            f"A design must return two things, the data and the truth, not {type(returned).__name__}. "
            "End it with: return jp.Panel.from_arrays(y, x, names=['x']), {'x': true_slope}"
        )
    data, truth = returned
    if text_labels(truth):
        truth = truth.to_dict()
    if not isinstance(truth, Mapping):
        return data, arrays.zeros(0) if truth is None else arrays.ravel(arrays.asarray(unmasked(truth), float))
    values = {str(name): arrays.asarray(unmasked(value), float) for name, value in truth.items()}
    return data, {name: value.reshape(()) if value.size == 1 else value for name, value in values.items()}


def terms_of(data: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """A panel's names that vary over time, and all of them."""
    return (varying := tuple(getattr(data, "names", ()))), (*varying, *getattr(data, "invariant_names", ()))


def _by_name(data: Any, truth: Any) -> Any:
    """By name if the panel's terms fit it, and with each array as its entries, b[0], b[1], ..."""
    if not isinstance(truth, dict):
        named = len(truth) and len(truth) in map(len, terms_of(data))
        return dict(zip(terms_of(data)[1], truth, strict=False)) if named else truth
    found: dict[str, Array] = {}
    for name, value in truth.items():
        found |= zip(entry_names(name, value.shape), value.ravel(), strict=True) if value.shape else {name: value}
    return found


def pack(
    data: Any, truth: Any, results: Sequence[tuple[Estimator, Any]], arrays: Any = jnp
) -> tuple[tuple[Output, ...], list[Any]]:
    outputs, vectors, truth = [], [], _by_name(data, truth)
    for estimator, returned in results:
        several = isinstance(returned, Mapping) and returned
        for name, result in returned.items() if several else [(None, returned)]:
            label = f"{estimator.label}: {name}" if several else estimator.label
            check_result(label, result)
            causes = {**result.faults, NOT_OK: one_number(label, "The flag ok", result.ok, arrays) == 0}
            if isinstance(result, Estimate):
                result = with_names(label, result, data, truth, arrays)
            stats = _stats_of(label, result, estimator.only, arrays)
            if isinstance(result, Test):
                names, has_se, figures = ("",), False, _of_test(label, result, causes, stats, arrays)
                stats = {"p_value": stats["p_value"]} | stats
            else:
                names, figures = _of_estimate(label, result, estimator.only, truth, causes, stats, arrays)
                has_se = result.cov is not None
            output = Output(label, isinstance(result, Test), names, has_se, tuple(stats), tuple(causes))
            if isinstance(result, Estimate) and result.interval is not None:
                output = output._replace(interval_level=result.interval_level)
            outputs.append(output)
            vectors.append(arrays.concatenate([_first_cause(causes, arrays), *figures, *stats.values()]))
    return tuple(outputs), vectors


def check_truth(data: Any, truth: Any, outputs: Sequence[Output], whole: bool = True) -> None:
    """Whether the outputs go together, and with the truth. Only the `whole` of a cell's estimators need report it."""
    labels = [output.label for output in outputs]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"Two results are both called {repeated[0]!r}. Rename one of them.")
    reported = {name for output in outputs if not output.is_test for name in output.parameters}
    if not whole or not isinstance(truth, dict):
        return
    for name, value in truth.items():
        if value.shape and reported.isdisjoint(entry_names(name, value.shape)):
            raise InputError(
                f"The truth of {name!r} has shape {value.shape}, and no estimator reports such an array. Give one "
                "number per name."
            )
    known = _by_name(data, truth).keys()
    if known and reported and not known & {*reported, *map(_stem, reported), *terms_of(data)[1]}:
        raise InputError(
            f"The design gives the truth of {listing(truth)}, but the estimators report "
            f"{listing(sorted(reported))}. Use the same names in the truth as in the panel's names."
        )
    _warn_of_unmatched(set(known), outputs, data)


def _warn_of_unmatched(known: set[str], outputs: Sequence[Output], data: Any) -> None:
    """A truth without a coefficient, beside a coefficient without a truth, looks like one name spelt in two ways."""
    estimates = [output for output in outputs if not output.is_test]
    reported = {spelling for output in estimates for name in output.parameters for spelling in (name, _stem(name))}

    def is_optional(name: str) -> bool:
        """Many estimators remove the constant, the time effects and the invariant terms."""
        return _plain(name) == CONSTANT or name.startswith("phi_") or name in getattr(data, "invariant_names", ())

    for output in estimates:
        unreported = known - {*output.parameters, *map(_stem, output.parameters)}
        without_truth = [name for name in output.parameters if known.isdisjoint((name, _stem(name)))]
        expected = unreported - reported
        if len(without_truth) == len(output.parameters):
            # One that estimates something else altogether, such as a tail index, need not report the panel's terms.
            expected -= set(terms_of(data)[1])
        suspects = {name for name in unreported if _plain(name) in map(_plain, without_truth)}
        lacking = [name for name in without_truth if not is_optional(name)]
        spare = {name for name in expected if not is_optional(name)}
        # A design may give more truths than a study needs, for other estimators.
        suspects |= {name for name in spare if len(spare) <= len(lacking) or get_close_matches(name, lacking)}
        if suspects:
            warn(
                f"The design gives the truth of {listing(sorted(suspects))}, which {output.label!r} does not report. "
                f"It reports {listing(without_truth)} with no truth, and so with no bias or size. If they are the "
                "same, give them the same name."
            )


def _plain(name: str) -> str:
    """Without case or punctuation, and with one word for the constant."""
    letters = "".join(filter(str.isalnum, name.lower()))
    return CONSTANT if letters in _WORDS_FOR_CONSTANT else letters


def _stem(name: str) -> str:
    """The truth of an array with one entry is held as a number."""
    return name.removesuffix("[0]").removesuffix("[0,0]")


def _stats_of(label: str, result: Estimate | Test, only: tuple[str, ...] | None, arrays: Any) -> dict[str, Any]:
    """Each as (1,). Degrees of freedom that differ by coefficient give a stat for each."""
    stats = dict(result.stats)
    if isinstance(result, Estimate) and T_DF in stats and arrays.asarray(stats[T_DF]).size != 1:
        names = result.names or ()
        given = stats.pop(T_DF)
        # The estimate's own are in the order of its names, even if they came with labels.
        degrees = arrays.asarray(given if result.df is None else result.df, float)
        if degrees.shape != (len(names),):
            raise InputError(f"The df of {label!r} has shape {degrees.shape}. Give one number, or one per coefficient.")
        stats |= {_df_of(name): degrees[j] for j, name in enumerate(names) if only is None or name in only}
    return {name: one_number(label, f"The stat {name!r}", value, arrays) for name, value in stats.items()}


def _of_test(label: str, result: Test, causes: dict[str, Any], stats: dict[str, Any], arrays: Any) -> list[Any]:
    """The figures. This adds to the `causes` and the `stats`."""
    statistic = one_number(label, "The statistic", result.statistic, arrays)
    stats["p_value"] = p_value = one_number(label, "The p-value", result.p_value, arrays)
    causes[NOT_FINITE] = ~(arrays.isfinite(statistic) & arrays.isfinite(p_value))
    causes[NOT_A_PROBABILITY] = ~is_probability(p_value)
    return [statistic, *[arrays.full(1, np.nan)] * 2]


def _of_estimate(
    label: str,
    result: Estimate,
    only: tuple[str, ...] | None,
    truth: Any,
    causes: dict[str, Any],
    stats: dict[str, Any],
    arrays: Any,
) -> tuple[Any, list[Any]]:
    """The parameters and their figures. This adds to the `causes` and the `stats`."""
    coef, cov = checked(label, result, arrays)
    names = tuple(result.names or ())
    with np.errstate(invalid="ignore"):
        se = arrays.full_like(coef, np.nan) if cov is None else arrays.sqrt(arrays.diagonal(cov))
    if not isinstance(truth, dict):
        if len(truth) not in (0, len(names)):
            raise InputError(
                f"The design gives {len(truth)} true values, but {label!r} estimates {listing(names)}. "
                "Give one per coefficient, or a dict by name."
            )
        truth = dict(zip(names, truth, strict=False))
    wanted = names if only is None else only
    if (ends := checked_interval(label, result, len(coef), arrays)) is not None:
        for j, name in enumerate(names):
            stats.update(zip(_ends_of(name), ends[:, j : j + 1], strict=True) if name in wanted else ())
    effects = result.time_effects
    if effects is not None and (extra := [n for n in effects.names or () if n in (only or truth)]):
        if T_DF not in stats and any(_df_of(name) in stats for name in names):
            raise InputError(
                f"{label!r} has df for each coefficient, and so none for its time effects. Give one number, or return "
                "the effects among the coefficients."
            )
        names, wanted = (*names, *(effects.names or ())), (*wanted, *extra)
        coef, se = arrays.concatenate([coef, effects.coef]), arrays.concatenate([se, effects.se])
        causes[NO_EFFECTS] = arrays.logical_not(effects.ok)
    kept = [j for j, name in enumerate(names) if name in wanted]
    if len(kept) < len(names):
        coef, se = (arrays.concatenate([array[:0], *(array[j : j + 1] for j in kept)]) for array in (coef, se))
    if result.missing_se:
        causes[result.missing_se] = arrays.isfinite(coef).all() & arrays.isnan(se).any()
    causes[NOT_FINITE] = ~arrays.isfinite(coef if cov is None else coef + se).all()
    if ends is not None:
        causes[NO_INTERVAL] = ~((ends[0] <= ends[1]) | ((ends[0] == np.inf) & (ends[1] == -np.inf))).all()
    degrees = [stats[name] for name in (T_DF, *map(_df_of, names)) if name in stats]
    if degrees:
        causes[NO_DF] = ~(arrays.concatenate(degrees) > 0).all()
    values = (truth.get(names[j], truth.get(_stem(names[j]))) for j in kept)
    known = [arrays.full(1, np.nan) if value is None else value[None] for value in values]
    return tuple(names[j] for j in kept), [coef, se, *known]


def _first_cause(causes: Mapping[str, Any], arrays: Any) -> Any:
    """(1,): the place of the first true flag, from 1, or 0."""
    code = arrays.zeros(1)
    for place, flag in reversed(list(enumerate(causes.values(), 1))):
        code = arrays.where(arrays.reshape(flag, 1), place, code)
    return code
