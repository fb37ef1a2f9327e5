"""The table of a study's statistics. Summaries, tables, plots, the search and the papers all read it.

To add a statistic, add a `Statistic` to the section for what it is computed from. A summary keeps the table's order.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxpanel.montecarlo.analysis import statistics
from jaxpanel.montecarlo.analysis.statistics import Figure
from jaxpanel.montecarlo.analysis.subjects import Parameter, PowerTrial
from jaxpanel.montecarlo.store.stored import Sample
from jaxpanel.report.display import DIFFERENCE_SUFFIX, Display

Subject = TypeVar("Subject")


class Kind(Enum):
    """The range of a statistic's values. The search takes probits of a rate, and logarithms of a spread."""

    RATE = auto()
    SPREAD = auto()
    OTHER = auto()


class Shown(Enum):
    """When a table shows a statistic without being asked for it."""

    ALWAYS = auto()
    # If some estimator has none of those that are always shown, as when the design gives no truth.
    AS_FALLBACK = auto()
    IF_POSITIVE = auto()
    NEVER = auto()


class Difference(NamedTuple, Generic[Subject]):
    """The statistic NAME_diff, which `versus=` adds.

    Attributes:
        compute: The first estimator's figure less the second's. Both hold the same replications.
        order: Its place among the differences in a summary.
        shown: Whether a table shows it without being asked for it.
    """

    compute: Callable[[Subject, Subject], Figure]
    order: int
    shown: bool = False


@dataclass(frozen=True)
class Statistic(Generic[Subject]):
    """All that is known about one statistic.

    Attributes:
        name: As in the column `statistic` of a summary.
        compute: Its value and Monte Carlo standard error.
        applies: Whether a subject has what it needs. If not, the summary has no row for it.
        kind: The range of its values.
        shown: When a table shows it by default.
        display: How tables and plots show it.
        uses_interval: It is NaN if the estimator returns an interval at another level than the summary's.
        difference: How a parameter's statistic is compared between two estimators, if it can be.
    """

    name: str
    compute: Callable[[Subject], Figure]
    applies: Callable[[Subject], bool] = lambda subject: True
    kind: Kind = Kind.OTHER
    shown: Shown = Shown.NEVER
    display: Display = field(default_factory=Display)
    uses_interval: bool = False
    difference: Difference[Subject] | None = None


def _is_test(parameter: Parameter) -> bool:
    return parameter.is_test


def _is_estimate(parameter: Parameter) -> bool:
    return not parameter.is_test


def _has_truth(parameter: Parameter) -> bool:
    return _is_estimate(parameter) and parameter.has_truth


def _has_std_error(parameter: Parameter) -> bool:
    return _is_estimate(parameter) and parameter.draws.output.has_se


def _has_interval(parameter: Parameter) -> bool:
    return _is_estimate(parameter) and parameter.is_testable


def _has_truth_and_interval(parameter: Parameter) -> bool:
    return _has_truth(parameter) and _has_interval(parameter)


def _returns_interval(parameter: Parameter) -> bool:
    return _is_estimate(parameter) and parameter.draws.interval(parameter.place) is not None


def _mean_difference(term: Callable[[Parameter], np.ndarray]) -> Callable[[Parameter, Parameter], Figure]:
    """Return the paired difference of a statistic that is the mean of `term` over the replications."""

    def difference(first: Parameter, second: Parameter) -> Figure:
        with np.errstate(invalid="ignore"):  # two intervals may both be infinite
            # NumPy does not subtract flags, and the factor makes numbers of them.
            return statistics.mean(1.0 * term(first) - 1.0 * term(second))

    return difference


def _zero(level: float) -> float:
    return 0


def _level(level: float) -> float:
    return level


_NEEDS_TRUTH = "a true value from the design, under the name that the estimator reports"
_NEEDS_INTERVAL = "a true value, and a covariance or an interval"
_NEEDS_NULL = "null=, the settings of the null cell, and standard errors"
_NEEDS_VERSUS = "versus=, the estimator to compare with"

OF_A_PARAMETER: tuple[Statistic[Parameter], ...] = (
    Statistic(
        "bias",
        compute=lambda parameter: statistics.mean(parameter.errors),
        applies=_has_truth,
        shown=Shown.ALWAYS,
        display=Display(nominal=_zero, needs=_NEEDS_TRUTH),
        difference=Difference(_mean_difference(lambda parameter: parameter.errors), order=1, shown=True),
    ),
    Statistic(
        "rmse",
        compute=lambda parameter: statistics.root_mean_square(parameter.errors),
        applies=_has_truth,
        kind=Kind.SPREAD,
        shown=Shown.ALWAYS,
        display=Display(needs=_NEEDS_TRUTH),
        difference=Difference(
            lambda first, second: statistics.difference_of_roots(first.errors**2, second.errors**2),
            order=6,
            shown=True,
        ),
    ),
    Statistic(
        "size",
        compute=lambda parameter: statistics.rate(parameter.misses),
        applies=_has_truth_and_interval,
        kind=Kind.RATE,
        shown=Shown.ALWAYS,
        display=Display(nominal=_level, needs=_NEEDS_INTERVAL),
        uses_interval=True,
        difference=Difference(_mean_difference(lambda parameter: parameter.misses), order=3),
    ),
    Statistic(
        "coverage",
        compute=lambda parameter: statistics.rate(~parameter.misses),
        applies=_has_truth_and_interval,
        kind=Kind.RATE,
        display=Display(nominal=lambda level: 1 - level, needs=_NEEDS_INTERVAL),
        uses_interval=True,
        difference=Difference(_mean_difference(lambda parameter: ~parameter.misses), order=4),
    ),
    Statistic(
        "median_bias",
        compute=lambda parameter: statistics.median(parameter.sorted_errors),
        applies=_has_truth,
        display=Display(nominal=_zero, needs=_NEEDS_TRUTH),
    ),
    Statistic(
        "iqr",
        compute=lambda parameter: statistics.interquartile_range(parameter.sorted_errors),
        applies=_has_truth,
        kind=Kind.SPREAD,
        display=Display(needs=_NEEDS_TRUTH),
    ),
    Statistic(
        "median_absolute_error",
        compute=lambda parameter: statistics.median(np.sort(np.abs(parameter.errors))),
        applies=_has_truth,
        kind=Kind.SPREAD,
        display=Display(needs=_NEEDS_TRUTH),
    ),
    Statistic(
        "rejection",
        compute=lambda parameter: statistics.rate(parameter.rejections),
        applies=_is_test,
        kind=Kind.RATE,
        shown=Shown.ALWAYS,
        display=Display(nominal=_level),
        difference=Difference(_mean_difference(lambda parameter: parameter.rejections), order=7, shown=True),
    ),
    Statistic(
        "mean",
        compute=lambda parameter: statistics.mean(parameter.estimates),
        shown=Shown.AS_FALLBACK,
    ),
    Statistic(
        "sd",
        compute=lambda parameter: statistics.standard_deviation(parameter.estimates),
        applies=_is_estimate,
        kind=Kind.SPREAD,
        shown=Shown.AS_FALLBACK,
    ),
    Statistic(
        "mean_se",
        compute=lambda parameter: statistics.mean(parameter.std_errors),
        applies=_has_std_error,
        kind=Kind.SPREAD,
    ),
    Statistic(
        "mse",
        compute=lambda parameter: statistics.mean(parameter.errors**2),
        applies=_has_truth,
        kind=Kind.SPREAD,
        display=Display(needs=_NEEDS_TRUTH),
        difference=Difference(_mean_difference(lambda parameter: parameter.errors**2), order=2),
    ),
    Statistic(
        "length",
        compute=lambda parameter: statistics.mean(parameter.lengths),
        applies=_has_interval,
        kind=Kind.SPREAD,
        display=Display(needs="a covariance or an interval"),
        uses_interval=True,
        difference=Difference(_mean_difference(lambda parameter: parameter.lengths), order=5),
    ),
    Statistic(
        "median_length",
        compute=lambda parameter: statistics.median(np.sort(parameter.lengths)),
        applies=_returns_interval,
        display=Display(needs="an interval that the estimator returns itself"),
        uses_interval=True,
    ),
    Statistic(
        "truth_undefined",
        compute=lambda parameter: statistics.count(~parameter.with_truth),
        applies=lambda parameter: _has_truth(parameter) and not parameter.with_truth.all(),
        display=Display(is_count=True),
    ),
    Statistic(
        "median",
        compute=lambda parameter: statistics.median(parameter.sorted_estimates),
        applies=_is_estimate,
    ),
)

AGAINST_A_NULL: tuple[Statistic[PowerTrial], ...] = (
    Statistic(
        "power",
        compute=PowerTrial.power,
        # A test's power is its `rejection`.
        applies=lambda trial: not trial.tested.draws.output.is_test,
        kind=Kind.RATE,
        shown=Shown.ALWAYS,
        display=Display(nominal=_level, needs=_NEEDS_NULL),
        uses_interval=True,
    ),
    Statistic(
        "size_adjusted_power",
        compute=PowerTrial.size_adjusted_power,
        applies=lambda trial: trial.tested.draws.output.is_test or trial.tested.draws.output.has_se,
        kind=Kind.RATE,
        shown=Shown.ALWAYS,
        display=Display(nominal=_level, needs=_NEEDS_NULL),
    ),
)

OF_AN_ESTIMATOR: tuple[Statistic[Sample], ...] = (
    Statistic(
        "failed",
        compute=lambda sample: statistics.count(sample.draws.failed),
        shown=Shown.IF_POSITIVE,
        display=Display(is_count=True),
    ),
    Statistic(
        "reps",
        compute=lambda sample: statistics.count(sample.kept),
        display=Display(is_count=True),
    ),
)

STATISTICS: dict[str, Statistic] = {
    statistic.name: statistic for section in (OF_A_PARAMETER, AGAINST_A_NULL, OF_AN_ESTIMATOR) for statistic in section
}
# A custom statistic may not take one of these, and a diagnostic of such a name becomes stat_NAME.
RESERVED_NAMES = set(STATISTICS)


def uses_interval(name: str) -> bool:
    """Whether the statistic of this name rests on each replication's interval."""
    return name in STATISTICS and STATISTICS[name].uses_interval


def kind_of(name: str) -> Kind:
    """Return the kind of any statistic of a summary, including a diagnostic's, such as j_rejection."""
    if name in STATISTICS:
        return STATISTICS[name].kind
    if name.endswith("rejection"):
        return Kind.RATE
    return Kind.OTHER


def display_of(name: str) -> Display:
    """Return how any statistic of a summary is shown. One that is not in the table is judged by its name."""
    if name in STATISTICS:
        return STATISTICS[name].display
    if name.endswith(DIFFERENCE_SUFFIX):
        return Display(nominal=_zero, needs=_NEEDS_VERSUS)
    needs = _NEEDS_NULL if name.endswith("power") else ""
    if "bias" in name:
        return Display(nominal=_zero, needs=needs)
    if "rejection" in name or "power" in name:
        return Display(nominal=_level, needs=needs)
    return Display()
