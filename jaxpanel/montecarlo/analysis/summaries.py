"""The rows of a study's summary: of one estimator, against a null cell, and against another estimator.

The statistics themselves are in `definitions`. `j` is a parameter's place among the estimator's.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.core.diagnostics import rejection_name
from jaxpanel.errors import InputError, check_level, warn
from jaxpanel.montecarlo.analysis import definitions, intervals, statistics
from jaxpanel.montecarlo.analysis.definitions import Shown, Statistic, Subject
from jaxpanel.montecarlo.analysis.statistics import Figure
from jaxpanel.montecarlo.analysis.subjects import Hypothesis, Parameter, PowerTrial
from jaxpanel.montecarlo.plan.grid import stat_column
from jaxpanel.montecarlo.plan.outputs import Draws
from jaxpanel.montecarlo.store.stored import Sample
from jaxpanel.report.display import DIFFERENCE_SUFFIX

CustomStatistic = Callable[[pd.DataFrame], Any]

# A power curve spans four standard errors on each side of the truth.
_OFFSETS_IN_ERRORS = np.arange(-20, 21) / 5


class Row(NamedTuple):
    """One figure of a summary. `parameter` is "" for a test and for a diagnostic."""

    parameter: str
    statistic: str
    value: float
    mcse: float


class CurvePoint(NamedTuple):
    """How often an estimator rejects "parameter = truth + offset"."""

    estimator: str
    parameter: str
    offset: float
    statistic: str
    value: float
    mcse: float


class Request(NamedTuple):
    """What a summary was asked for."""

    level: float
    quantiles: Sequence[float]
    custom: Mapping[str, CustomStatistic]


def read_request(level: float, quantiles: Sequence[float], custom: Mapping[str, CustomStatistic] | None) -> Request:
    """Check these arguments of `Study.summary`."""
    check_level(level)
    probabilities = np.atleast_1d(quantiles).tolist()
    if not all(isinstance(probability, float) and 0 < probability < 1 for probability in probabilities):
        raise InputError(f"quantiles lie between 0 and 1, as in [0.05, 0.95], not {quantiles!r}.")
    custom = custom or {}
    if not isinstance(custom, Mapping) or not all(map(callable, custom.values())):
        raise InputError(
            "custom is a dict of functions by name, such as {'worst': lambda draws: draws.estimate.max()}."
        )
    taken = custom.keys() & definitions.RESERVED_NAMES
    if taken:
        raise InputError(f"There is a statistic called {taken.pop()!r} already. Give yours another name.")
    return Request(level, probabilities, custom)


def quantile_name(probability: float) -> str:
    """Return q5 for 0.05."""
    return f"q{100 * probability:g}"


def quantile_probability(name: str) -> float | None:
    """Return 0.05 for q5, and None for a name that is no quantile's."""
    if not re.fullmatch(r"q\d\d?(\.\d+)?", name):
        return None
    percent = float(name.removeprefix("q"))
    return percent / 100 if percent > 0 else None


def summarise(sample: Sample, request: Request) -> Iterator[Row]:
    """Yield one estimator's statistics in one cell: each parameter's, and then its diagnostics'."""
    draws = sample.draws.at(sample.kept)
    counts = _compute(definitions.OF_AN_ESTIMATOR, sample)
    for j, name in enumerate(draws.output.parameters):
        with_truth = ~np.isnan(draws.truth[j])
        parameter = Parameter(draws, j, request.level, with_truth, has_truth=intervals.has_truth(sample.draws, j))
        yield from _rows(name, _parameter_figures(parameter, request) | counts)
    if not draws.output.parameters:
        yield from _rows("", counts)
    yield from _diagnostic_rows(draws, request.level)


def _parameter_figures(parameter: Parameter, request: Request) -> dict[str, Figure]:
    figures = _compute(definitions.OF_A_PARAMETER, parameter)
    for probability in request.quantiles:
        figures[quantile_name(probability)] = statistics.quantile(parameter.sorted_estimates, probability)
    for name, function in request.custom.items():
        frame = _frame_of(parameter.draws, parameter.place)
        figures[name] = _custom_figure(name, function, parameter.draws.output.label, frame)
    mismatch = intervals.level_mismatch(parameter.draws, parameter.place, request.level)
    return _blank_if_mismatched(figures, mismatch)


def _diagnostic_rows(draws: Draws, level: float) -> Iterator[Row]:
    """Yield each diagnostic's mean; for a p-value, its rejection rate; and how often it is undefined, if ever."""
    diagnostics = list(draws.diagnostics.items())
    if draws.output.is_test:
        # The first is the test's p-value, which `rejection` reports.
        diagnostics = diagnostics[1:]
    for name, values in diagnostics:
        is_defined = np.isfinite(values)
        shown_name = f"stat_{name}" if name in definitions.RESERVED_NAMES else name
        yield Row("", shown_name, *statistics.mean(values[is_defined]))
        rejection = rejection_name(name)
        if rejection:
            yield Row("", rejection, *statistics.rate(intervals.is_significant(values[is_defined], level)))
        if not is_defined.all():
            yield Row("", f"{name}_undefined", *statistics.count(~is_defined))


def power_rows(sample: Sample, under_null: Sample, level: float) -> Iterator[Row]:
    """Yield the power against the null cell. An estimate is tested against the value that is true in that cell."""
    draws = sample.draws.at(sample.kept)
    null_draws = under_null.draws.at(under_null.kept)
    if draws.output.is_test:
        yield from _trial_rows("", PowerTrial(Hypothesis(draws), Hypothesis(null_draws), level))
        return
    for name, j, null_j in _shared_parameters(draws, null_draws):
        if intervals.is_testable(draws, j) and intervals.has_truth(under_null.draws, null_j):
            value = np.nanmean(under_null.draws.truth[null_j])
            trial = PowerTrial(Hypothesis(draws, j, value), Hypothesis(null_draws, null_j, value), level)
            yield from _trial_rows(name, trial)


def curve_points(samples: Sequence[Sample], offsets: Sequence[float] | None, level: float) -> Iterator[CurvePoint]:
    """Yield the power curves of one cell's estimators. By default a parameter has the same offsets in all of them."""
    testable = [
        (sample, j, name)
        for sample in samples
        for j, name in enumerate(sample.draws.output.parameters)
        if intervals.is_testable(sample.draws, j) and intervals.has_truth(sample.draws, j) and sample.kept.any()
    ]
    typical_errors: dict[str, list[float]] = {}
    for sample, j, name in testable:
        typical_errors.setdefault(name, []).append(_typical_error(sample, j))

    for sample, j, name in testable:
        default_offsets = _OFFSETS_IN_ERRORS * np.median(typical_errors[name])
        for offset in default_offsets if offsets is None else offsets:
            for row in _curve_rows(sample, j, offset, level):
                yield CurvePoint(sample.draws.output.label, name, float(offset), row.statistic, row.value, row.mcse)


def _curve_rows(sample: Sample, j: int, offset: float, level: float) -> Iterator[Row]:
    """Yield one point of a power curve: how often "parameter j = truth + offset" is rejected."""
    draws = sample.draws.at(sample.kept & ~np.isnan(sample.draws.truth[j]))
    truth = draws.truth[j]
    trial = PowerTrial(Hypothesis(draws, j, truth + offset), Hypothesis(draws, j, truth), level)
    return _trial_rows(draws.output.parameters[j], trial)


def _trial_rows(parameter_name: str, trial: PowerTrial) -> Iterator[Row]:
    figures = _compute(definitions.AGAINST_A_NULL, trial)
    mismatch = intervals.level_mismatch(trial.tested.draws, trial.tested.place, trial.level)
    return _rows(parameter_name, _blank_if_mismatched(figures, mismatch))


def _typical_error(sample: Sample, j: int) -> float:
    """Return the median standard error, or without one, a quarter of the interval's median length."""
    draws = sample.draws.at(sample.kept)
    if draws.output.has_se:
        return float(np.median(draws.se[j]))
    return float(np.median(intervals.lengths(draws, j, 0.05) / 4))


def difference_rows(sample: Sample, other: Sample, request: Request) -> Iterator[Row]:
    """Yield each statistic less the other estimator's. Pairing their replications makes the error small."""
    draws, other_draws = _in_common(sample, other)
    for name, j, other_j in _shared_parameters(draws, other_draws):
        usable = draws.output.is_test | ~np.isnan(draws.truth[j])
        figures = {}
        if usable.any():
            first = _on_replications(draws, j, request.level, usable)
            second = _on_replications(other_draws, other_j, request.level, usable)
            figures = _differences(first, second)
        mismatch = intervals.level_mismatch(draws, j, request.level)
        other_mismatch = intervals.level_mismatch(other_draws, other_j, request.level)
        figures = _blank_if_mismatched(figures, mismatch or other_mismatch)
        for statistic, function in request.custom.items():
            frame = _frame_of(draws, j)
            other_frame = _frame_of(other_draws, other_j)
            figures[statistic] = _custom_figure(statistic, function, draws.output.label, frame, other_frame)
        for statistic, figure in figures.items():
            yield Row(name, statistic + DIFFERENCE_SUFFIX, *figure)


def _in_common(first: Sample, second: Sample) -> tuple[Draws, Draws]:
    """Return both estimators' draws in the replications that count for both, in the same order."""
    first_kept = np.flatnonzero(first.kept)
    second_kept = np.flatnonzero(second.kept)
    _, in_first, in_second = np.intersect1d(first.numbers[first_kept], second.numbers[second_kept], return_indices=True)
    return first.draws.at(first_kept[in_first]), second.draws.at(second_kept[in_second])


def _on_replications(draws: Draws, j: int, level: float, flags: np.ndarray) -> Parameter:
    """Return the parameter in just the flagged replications. No statistic drops any, so two of these stay paired."""
    return Parameter(draws.at(flags), j, level, with_truth=np.full(flags.sum(), True), has_truth=True)


def _differences(first: Parameter, second: Parameter) -> dict[str, Figure]:
    differences = {
        statistic.name: statistic.difference
        for statistic in definitions.OF_A_PARAMETER
        if statistic.difference is not None and statistic.applies(first) and statistic.applies(second)
    }
    names = sorted(differences, key=lambda name: differences[name].order)
    return {name: differences[name].compute(first, second) for name in names}


def _shared_parameters(first: Draws, second: Draws) -> Iterator[tuple[str, int, int]]:
    """Yield the name of each parameter that both have, with its place in the first and in the second."""
    for j, name in enumerate(first.output.parameters):
        if name in second.output.parameters:
            yield name, j, second.output.parameters.index(name)


def _compute(section: Sequence[Statistic[Subject]], subject: Subject) -> dict[str, Figure]:
    return {statistic.name: statistic.compute(subject) for statistic in section if statistic.applies(subject)}


def _blank_if_mismatched(figures: dict[str, Figure], mismatch: str) -> dict[str, Figure]:
    """If an interval has another level than the summary, warn, and put NaN for the figures that rest on it."""
    if not mismatch:
        return figures
    warn(mismatch)
    return figures | {name: statistics.MISSING for name in figures if definitions.uses_interval(name)}


def _rows(parameter_name: str, figures: Mapping[str, Figure]) -> Iterator[Row]:
    for statistic, (value, mcse) in figures.items():
        yield Row(parameter_name, statistic, value, mcse)


def columns_of(draws: Draws, j: int, settings: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return one parameter's results by replication, under names that are clear of the settings."""
    columns = {
        "estimate": np.where(draws.failed, np.nan, draws.estimate[j]),
        "se": np.where(draws.failed, np.nan, draws.se[j]),
        "truth": draws.truth[j],
        "failed": draws.failed,
    }
    extras = dict(draws.diagnostics)
    interval = draws.interval(j)
    if interval is not None:
        extras["conf_low"], extras["conf_high"] = interval
    return columns | {stat_column(name, settings): values for name, values in extras.items()}


def _custom_figure(
    name: str, function: CustomStatistic, label: str, frame: pd.DataFrame, versus: pd.DataFrame | None = None
) -> Figure:
    """Return the user's statistic of the estimator `label`'s frame, less that of the paired frame `versus`."""

    def value_at(rows: np.ndarray) -> float:
        try:
            value = float(function(frame.take(rows)))
            if versus is not None:
                value -= float(function(versus.take(rows)))
        except Exception as error:
            raise InputError(
                f"The statistic {name!r} failed on {label!r}: {type(error).__name__}: {error}. It must "
                f"make one number of a frame with the columns {', '.join(frame)}; estimators= picks those it suits."
            ) from error
        return value

    return statistics.resampled(value_at, len(frame))


def _frame_of(draws: Draws, j: int) -> pd.DataFrame:
    return pd.DataFrame(columns_of(draws, j, {}))


def default_statistics(summary: pd.DataFrame, requested: Sequence[str]) -> list[str]:
    """Return the statistics that a table of this summary shows if none is named.

    `requested` names the quantiles and custom statistics that the summary was asked for.
    """
    table = definitions.STATISTICS.values()
    usual = [statistic.name for statistic in table if statistic.shown is Shown.ALWAYS]
    names = [*usual, *requested]
    for statistic in table:
        if statistic.difference is not None and statistic.difference.shown:
            names.append(statistic.name + DIFFERENCE_SUFFIX)

    estimators_with_usual = summary.loc[summary["statistic"].isin(usual), "estimator"]
    if not summary["estimator"].isin(estimators_with_usual).all():
        names += [statistic.name for statistic in table if statistic.shown is Shown.AS_FALLBACK]

    positive = set(summary.loc[summary["value"] > 0, "statistic"])
    names += [
        statistic.name for statistic in table if statistic.shown is Shown.IF_POSITIVE and statistic.name in positive
    ]

    present = set(summary["statistic"])
    return [name for name in names if name in present]


def worst_bias_error(draws_by_estimator: list[Draws]) -> float:
    """Return the largest Monte Carlo error of any bias, or of a test's rejection rate; infinite if one is unknown."""
    figures = []
    for all_draws in draws_by_estimator:
        draws = all_draws.at(~all_draws.failed)
        if draws.output.is_test:
            figures.append(statistics.rate(intervals.is_significant(draws.stats[0], 0.05)))
        elif not len(draws.codes):
            figures.append(statistics.MISSING)
        for errors in draws.estimate - draws.truth:
            with_truth = ~np.isnan(errors)
            if with_truth.any():
                figures.append(statistics.mean(errors[with_truth]))
    if not figures:
        return np.inf
    mcses = [mcse for _, mcse in figures]
    return float(np.nan_to_num(mcses, nan=np.inf).max())
