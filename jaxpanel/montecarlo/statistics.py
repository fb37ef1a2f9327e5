"""Summaries of one estimator's draws, each with its Monte Carlo standard error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxpanel.core.diagnostics import T_DF, rejection_name
from jaxpanel.montecarlo.outputs import Draws

Figure = tuple[float, float]
MISSING: Figure = (np.nan, np.nan)


class Row(NamedTuple):
    parameter: str
    statistic: str
    value: float
    mcse: float


def mean(values: np.ndarray) -> Figure:
    if len(values) < 2:
        return (float(values[0]), np.nan) if len(values) else MISSING
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def rate(events: np.ndarray) -> Figure:
    if not len(events):
        return MISSING
    share = float(events.mean())
    return share, float(np.sqrt(share * (1 - share) / len(events)))


def root_mean_square(values: np.ndarray) -> Figure:
    square, error = mean(values**2)
    return float(np.sqrt(square)), error / (2 * np.sqrt(square)) if square else 0.0


def standard_deviation(values: np.ndarray) -> Figure:
    if len(values) < 2:
        return MISSING
    return root_mean_square((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def _quantile(ordered: np.ndarray, level: float) -> tuple[float, float]:
    """A quantile, and the reciprocal of the density there from the order statistics two errors to each side."""
    reach = 2 * np.sqrt(level * (1 - level) / len(ordered))
    levels = np.clip([level - reach, level, level + reach], 0, 1)
    position = levels * (len(ordered) - 1)
    below = ordered[np.floor(position).astype(int)]
    low, value, high = below + (position % 1) * (ordered[np.ceil(position).astype(int)] - below)
    return float(value), float((high - low) / (levels[2] - levels[0]))


def median(ordered: np.ndarray) -> Figure:
    if not len(ordered):
        return MISSING
    value, sparsity = _quantile(ordered, 0.5)
    return value, sparsity / (2 * np.sqrt(len(ordered)))


def interquartile_range(ordered: np.ndarray) -> Figure:
    if not len(ordered):
        return MISSING
    (low, a), (high, b) = _quantile(ordered, 0.25), _quantile(ordered, 0.75)
    return high - low, float(np.sqrt((3 * a * a + 3 * b * b - 2 * a * b) / (16 * len(ordered))))


def critical_value(level: float, draws: Draws, kept: np.ndarray) -> np.ndarray | float:
    """The normal's; or for an estimator that uses a t distribution, that of each kept replication."""
    if T_DF not in draws.output.stats:
        return float(special.ndtri(1 - level / 2))
    degrees, each = np.unique(draws.stats[draws.output.stats.index(T_DF)][kept], return_inverse=True)
    return special.stdtrit(degrees, 1 - level / 2)[each]


def distance(draws: Draws, j: int, null: np.ndarray | float) -> np.ndarray:
    """|estimate - null| / se for parameter j, in every replication."""
    gap = np.abs(draws.estimate[j] - null)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gap == 0, 0.0, gap / draws.se[j])


def adjusted_power(evidence: np.ndarray, under_null: np.ndarray, level: float) -> Figure:
    """The share of `evidence` above the null's own critical value. Its error includes that value's."""
    if not len(evidence) or not len(under_null):
        return MISSING
    reach = np.sqrt(level * (1 - level) / len(under_null))
    cuts = np.quantile(
        under_null, np.clip([1 - level - reach, 1 - level, 1 - level + reach], 0, 1), method="inverted_cdf"
    )
    (more, _), (power, error), (fewer, _) = (rate(evidence > cut) for cut in cuts)
    return power, float(np.hypot(error, (more - fewer) / 2))


def summarise(draws: Draws, kept: np.ndarray, level: float) -> Iterator[Row]:
    """All statistics over the kept replications. A diagnostic gives its mean; a p-value, its rejection rate too."""
    output = draws.output
    counts = {"failed": (float(draws.failed.sum()), np.nan), "reps": (float(kept.sum()), np.nan)}
    for j, name in enumerate(output.parameters or ("",)):
        figures: dict[str, Figure] = {}
        if output.is_test:
            figures = {"rejection": rate(draws.stats[0][kept] < level), "mean": mean(draws.estimate[0][kept])}
        elif output.parameters:
            figures = _of_estimates(draws, j, kept, level)
        yield from (Row(name, statistic, *figure) for statistic, figure in (figures | counts).items())
    for name, values in list(zip(output.stats, draws.stats, strict=True))[output.is_test :]:
        known = values[kept & np.isfinite(values)]
        yield Row("", name, *mean(known))
        if rejection := rejection_name(name):
            yield Row("", rejection, *rate(known < level))
        if undefined := kept.sum() - len(known):
            yield Row("", f"{name}_undefined", float(undefined), np.nan)


def _of_estimates(draws: Draws, j: int, kept: np.ndarray, level: float) -> dict[str, Figure]:
    estimates, figures = draws.estimate[j][kept], {}
    if has_truth(draws, j):
        errors = estimates - draws.truth[j][kept]
        figures = {"bias": mean(errors), "rmse": root_mean_square(errors)}
        if draws.output.has_se:
            size, error = rate(distance(draws, j, draws.truth[j])[kept] > critical_value(level, draws, kept))
            figures |= {"size": (size, error), "coverage": (1 - size, error)}
        errors.sort()
        figures["median_bias"], figures["iqr"] = median(errors), interquartile_range(errors)
        figures["median_absolute_error"] = median(np.sort(np.abs(errors)))
    figures |= {"mean": mean(estimates), "sd": standard_deviation(estimates)}
    return figures | ({"mean_se": mean(draws.se[j][kept])} if draws.output.has_se else {})


def has_truth(draws: Draws, j: int) -> bool:
    return not np.isnan(draws.truth[j]).all()


def power_rows(draws: Draws, kept: np.ndarray, null: Draws, null_kept: np.ndarray, level: float) -> Iterator[Row]:
    """Power against the null cell: a test's own null, or for an estimate that it equals its truth there."""
    if draws.output.is_test:
        yield Row("", "size_adjusted_power", *adjusted_power(-draws.stats[0][kept], -null.stats[0][null_kept], level))
        return
    for j, name in enumerate(draws.output.parameters):
        if name in null.output.parameters and draws.output.has_se:
            i = null.output.parameters.index(name)
            if has_truth(null, i):
                evidence = distance(draws, j, null.truth[i].mean())[kept]
                under_null = distance(null, i, null.truth[i].mean())[null_kept]
                yield Row(name, "power", *rate(evidence > critical_value(level, draws, kept)))
                yield Row(name, "size_adjusted_power", *adjusted_power(evidence, under_null, level))


def worst_bias_error(every: list[Draws]) -> float:
    """The largest Monte Carlo error of any bias, or rejection rate of a test; infinite if one is unknown."""
    errors = []
    for draws in every:
        kept = ~draws.failed
        if draws.output.is_test:
            errors.append(rate(draws.stats[0][kept] < 0.05)[1])
        errors += [
            mean((draws.estimate[j] - draws.truth[j])[kept])[1] for j in range(len(draws.truth)) if has_truth(draws, j)
        ]
    return float(np.nan_to_num(errors, nan=np.inf).max()) if errors else np.inf
