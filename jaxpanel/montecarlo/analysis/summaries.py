"""The statistics of a study's summary: of one estimator, against a null cell, and against another estimator."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxpanel.core.diagnostics import rejection_name
from jaxpanel.errors import InputError, check_level, warn
from jaxpanel.montecarlo.analysis import statistics
from jaxpanel.montecarlo.analysis.statistics import Figure, mean, rate
from jaxpanel.montecarlo.plan.grid import stat_column
from jaxpanel.montecarlo.plan.outputs import Draws
from jaxpanel.montecarlo.store.stored import Sample

# A diagnostic with one of these names is shown as stat_NAME.
STATISTICS = {
    "bias", "rmse", "mse", "size", "coverage", "median_bias", "iqr", "median_absolute_error", "mean", "median", "sd",
    "mean_se", "length", "median_length", "rejection", "power", "size_adjusted_power", "failed", "reps",
}  # fmt: skip
OF_AN_INTERVAL = ("size", "coverage", "length", "median_length", "power")
Custom = Callable[[pd.DataFrame], Any]


class Row(NamedTuple):
    parameter: str
    statistic: str
    value: float
    mcse: float


class Request(NamedTuple):
    """What a summary was asked for."""

    level: float
    quantiles: Sequence[float]
    custom: Mapping[str, Custom]


def read_request(level: float, quantiles: Any = (), custom: Any = None) -> Request:
    check_level(level)
    levels = np.atleast_1d(quantiles).tolist()
    if not all(isinstance(each, float) and 0 < each < 1 for each in levels):
        raise InputError(f"quantiles lie between 0 and 1, as in [0.05, 0.95], not {quantiles!r}.")
    if not isinstance(custom := custom or {}, Mapping) or not all(map(callable, custom.values())):
        raise InputError(
            "custom is a dict of functions by name, such as {'worst': lambda draws: draws.estimate.max()}."
        )
    if taken := custom.keys() & STATISTICS:
        raise InputError(f"There is a statistic called {taken.pop()!r} already. Give yours another name.")
    return Request(level, levels, custom)


def quantile_name(level: float) -> str:
    return f"q{100 * level:g}"


def summarise(sample: Sample, request: Request) -> Iterator[Row]:
    """A diagnostic gives its mean; a p-value, its rejection rate too."""
    draws, output = sample.draws.at(sample.kept), sample.draws.output
    counts = {"failed": _count(sample.draws.failed), "reps": _count(sample.kept)}
    for j, name in enumerate(output.parameters or ("",)):
        figures: dict[str, Figure] = {}
        if output.is_test:
            figures = {"rejection": rate(_rejects(draws.stats[0], request.level)), "mean": mean(draws.estimate[0])}
        elif output.parameters:
            figures = _of_estimates(draws, j, has_truth(sample.draws, j), request.level)
        if output.parameters:
            ordered = np.sort(draws.estimate[j])
            figures |= {} if output.is_test else {"median": statistics.median(ordered)}
            figures |= {quantile_name(level): statistics.quantile(ordered, level) for level in request.quantiles}
            figures |= {own: _custom(own, function, [draws], j) for own, function in request.custom.items()}
            figures = _at_own_level(figures, request.level, (draws, j))
        for statistic, figure in (figures | counts).items():
            yield Row(name, statistic, *figure)
    for name, values in list(draws.diagnostics.items())[output.is_test :]:
        known = values[np.isfinite(values)]
        yield Row("", f"stat_{name}" if name in STATISTICS else name, *mean(known))
        if rejection := rejection_name(name):
            yield Row("", rejection, *rate(_rejects(known, request.level)))
        if len(known) < len(values):
            yield Row("", f"{name}_undefined", *_count(~np.isfinite(values)))


def _of_estimates(draws: Draws, j: int, with_truth: bool, level: float) -> dict[str, Figure]:
    figures, known = {}, ~np.isnan(draws.truth[j])
    terms = _terms(draws.at(known), j, level)
    if with_truth:
        errors = np.sort(terms["bias"])
        figures = {"bias": mean(terms["bias"]), "rmse": statistics.root_mean_square(terms["bias"])}
        figures |= {name: rate(terms[name]) for name in ("size", "coverage") if name in terms}
        figures["median_bias"], figures["iqr"] = statistics.median(errors), statistics.interquartile_range(errors)
        figures["median_absolute_error"] = statistics.median(np.sort(np.abs(errors)))
    figures |= {"mean": mean(draws.estimate[j]), "sd": statistics.standard_deviation(draws.estimate[j])}
    figures |= {"mean_se": mean(draws.se[j])} if draws.output.has_se else {}
    figures |= {"mse": mean(terms["mse"])} if with_truth else {}
    if is_testable(draws, j):
        figures["length"] = mean(lengths := _lengths(draws, j, level))
        if draws.interval(j) is not None:
            figures["median_length"] = statistics.median(np.sort(lengths))
    return figures | ({"truth_undefined": _count(~known)} if with_truth and not known.all() else {})


def _terms(draws: Draws, j: int, level: float) -> dict[str, np.ndarray]:
    """For each statistic that is a mean, what each replication adds."""
    if draws.output.is_test:
        return {"rejection": _rejects(draws.stats[0], level)}
    errors = draws.estimate[j] - draws.truth[j]
    terms = {"bias": errors, "mse": errors**2}
    if is_testable(draws, j):
        rejected = rejects_value(draws, j, draws.truth[j], level)
        terms |= {"size": rejected, "coverage": ~rejected, "length": _lengths(draws, j, level)}
    return terms


def _count(flags: np.ndarray) -> Figure:
    return float(flags.sum()), np.nan


def _rejects(p_values: np.ndarray, level: float) -> np.ndarray:
    """A p-value of just the level rejects, as an exact test's does. It may have been rounded to float32."""
    return p_values <= level * (1 + 1e-6)


def has_truth(draws: Draws, j: int) -> bool:
    return not np.isnan(draws.truth[j]).all()


def is_testable(draws: Draws, j: int) -> bool:
    return draws.output.has_se or draws.interval(j) is not None


def other_level(draws: Draws, j: int, level: float) -> str:
    """Why parameter j's own interval says nothing of a test at this level; empty if it does, or if there is none."""
    own = draws.output.interval_level
    if draws.interval(j) is None or np.isclose(own, level, rtol=1e-6, atol=0):
        return ""
    return (
        f"The interval of {draws.output.label!r} is its own, at the level {own:g}, so it has no size, coverage, length "
        f"or power at the level {level:g}. Ask for level={own:g}, or have the estimator make the interval that you "
        f"want: jp.Estimate(..., interval_level={level:g}) or jp.bootstrap(..., level={level:g})."
    )


def _at_own_level(figures: dict[str, Figure], level: float, *parameters: tuple[Draws, int]) -> dict[str, Figure]:
    """The figures, with NaN for those that rest on an interval of another level."""
    for draws, j in parameters:
        reason = other_level(draws, j, level)
        if reason:
            warn(reason)
            return figures | {name: statistics.MISSING for name in OF_AN_INTERVAL if name in figures}
    return figures


def _critical_value(draws: Draws, j: int, level: float) -> np.ndarray | float:
    """The normal's; or for an estimator that uses a t distribution, that of each replication."""
    df = draws.df(j)
    if df is None:
        return float(special.ndtri(1 - level / 2))
    degrees, each = np.unique(df, return_inverse=True)
    return special.stdtrit(degrees, 1 - level / 2)[each]


def _lengths(draws: Draws, j: int, level: float) -> np.ndarray:
    own = draws.interval(j)
    return 2 * _critical_value(draws, j, level) * draws.se[j] if own is None else np.maximum(own[1] - own[0], 0)


def _distance(draws: Draws, j: int, null: np.ndarray | float, level: float) -> np.ndarray:
    """|estimate - null| / se for parameter j, as a multiple of each replication's critical value."""
    gap = np.abs(draws.estimate[j] - null)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gap == 0, 0.0, gap / draws.se[j] / _critical_value(draws, j, level))


def rejects_value(draws: Draws, j: int, null: np.ndarray | float, level: float) -> np.ndarray:
    """Whether the null lies outside the estimator's own interval, or else the usual one."""
    own = draws.interval(j)
    if own is None:
        return _distance(draws, j, null, level) > 1
    return (null < own[0]) | (own[1] < null)


def power_rows(sample: Sample, under_null: Sample, level: float) -> Iterator[Row]:
    """Power against the null cell: a test's own null, or for an estimate that it equals its truth there."""
    draws, null = sample.draws.at(sample.kept), under_null.draws.at(under_null.kept)
    if draws.output.is_test:
        yield Row("", "size_adjusted_power", *_adjusted_power_of_test(draws, null, level))
        return
    for j, i, name in _shared(draws, null):
        if is_testable(draws, j) and has_truth(under_null.draws, i):
            value = np.nanmean(under_null.draws.truth[i])
            yield from _power(name, (draws, j, value), (null, i, value), level)


def _adjusted_power_of_test(draws: Draws, null: Draws, level: float) -> Figure:
    count = len(draws.codes)
    if not count or not len(null.codes):
        return statistics.MISSING
    p_values = np.r_[draws.stats[0], null.stats[0]]
    if np.ptp(p_values) == 0 and not np.array_equal(draws.estimate, null.estimate):
        warn(
            f"{draws.output.label!r} has one and the same p-value throughout a cell and its null, so nothing says in "
            "which tail it rejects, and its size-adjusted power is NaN. Return a p-value that moves with the statistic."
        )
        return statistics.MISSING
    evidence = statistics.evidence_ranks(np.r_[draws.estimate[0], null.estimate[0]], p_values)
    return statistics.adjusted_power(evidence[:count], evidence[count:], level)


def curve_rows(sample: Sample, j: int, offset: float, level: float) -> Iterator[Row]:
    """How often "parameter j = truth + offset" is rejected."""
    draws = sample.draws.at(sample.kept & ~np.isnan(sample.draws.truth[j]))
    return _power(draws.output.parameters[j], (draws, j, draws.truth[j] + offset), (draws, j, draws.truth[j]), level)


def _power(name: str, tested: tuple[Draws, int, Any], null: tuple[Draws, int, Any], level: float) -> Iterator[Row]:
    figures = _at_own_level({"power": rate(rejects_value(*tested, level))}, level, tested[:2])
    yield Row(name, "power", *figures["power"])
    if tested[0].output.has_se:
        adjusted = statistics.adjusted_power(_distance(*tested, level), _distance(*null, level), level)
        yield Row(name, "size_adjusted_power", *adjusted)


def typical_error(sample: Sample, j: int) -> float:
    draws = sample.draws.at(sample.kept)
    return float(np.median(draws.se[j] if draws.output.has_se else _lengths(draws, j, 0.05) / 4))


def difference_rows(sample: Sample, other: Sample, request: Request) -> Iterator[Row]:
    """Each statistic less the other estimator's, over the replications that both have, which makes the error small."""
    places = [np.flatnonzero(own.kept) for own in (sample, other)]
    _, *common = np.intersect1d(sample.numbers[places[0]], other.numbers[places[1]], return_indices=True)
    ours, theirs = (own.draws.at(kept[both]) for own, kept, both in zip((sample, other), places, common, strict=True))
    for j, i, name in _shared(ours, theirs):
        known = ours.output.is_test | ~np.isnan(ours.truth[j])
        a, b = _terms(ours.at(known), j, request.level), _terms(theirs.at(known), i, request.level)
        with np.errstate(invalid="ignore"):  # two intervals may both be infinite
            figures = {own: mean(a[own] - 1.0 * b[own]) for own in a if own in b and known.any()}
        figures = _at_own_level(figures, request.level, (ours, j), (theirs, i))
        if "mse" in figures:
            figures["rmse"] = statistics.difference_of_roots(a["mse"], b["mse"])
        figures |= {own: _custom(own, function, [ours, theirs], j, i) for own, function in request.custom.items()}
        yield from (Row(name, f"{own}_diff", *figure) for own, figure in figures.items())


def _shared(a: Draws, b: Draws) -> list[tuple[int, int, str]]:
    """The parameters that both have, with their places in each."""
    names = b.output.parameters
    return [(j, names.index(name), name) for j, name in enumerate(a.output.parameters) if name in names]


def columns_of(draws: Draws, j: int, settings: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """One parameter's results by replication, under names that are clear of the settings."""
    columns = {"estimate": draws.estimate[j], "se": draws.se[j]}
    columns = {name: np.where(draws.failed, np.nan, values) for name, values in columns.items()}
    ends = {} if (own := draws.interval(j)) is None else dict(zip(("conf_low", "conf_high"), own, strict=True))
    more = {stat_column(name, settings): values for name, values in (draws.diagnostics | ends).items()}
    return columns | {"truth": draws.truth[j], "failed": draws.failed} | more


def _custom(name: str, function: Custom, every: list[Draws], *places: int) -> Figure:
    """The user's statistic of the first draws, less that of any second."""
    frames = [pd.DataFrame(columns_of(draws, j, {})) for draws, j in zip(every, places, strict=True)]

    def value(rows: np.ndarray) -> float:
        try:
            return sum(sign * float(function(frame.take(rows))) for sign, frame in zip((1, -1), frames, strict=False))
        except Exception as error:
            raise InputError(
                f"The statistic {name!r} failed on {every[0].output.label!r}: {type(error).__name__}: {error}. It must "
                f"make one number of a frame with the columns {', '.join(frames[0])}; estimators= picks those it suits."
            ) from error

    return statistics.resampled(value, len(frames[0]))


def worst_bias_error(every: list[Draws]) -> float:
    """The largest Monte Carlo error of any bias, or rejection rate of a test; infinite if one is unknown."""
    errors = []
    for draws in (own.at(~own.failed) for own in every):
        if draws.output.is_test:
            errors.append(rate(_rejects(draws.stats[0], 0.05))[1])
        elif not len(draws.codes):
            errors.append(np.inf)
        errors += [mean(gaps[~np.isnan(gaps)])[1] for gaps in draws.estimate - draws.truth if not np.isnan(gaps).all()]
    return float(np.nan_to_num(errors, nan=np.inf).max()) if errors else np.inf
