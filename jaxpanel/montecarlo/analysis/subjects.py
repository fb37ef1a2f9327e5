"""What a statistic is computed from: one parameter's replications, or a hypothesis and its null cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpanel.errors import warn
from jaxpanel.montecarlo.analysis import intervals, statistics
from jaxpanel.montecarlo.analysis.statistics import Figure
from jaxpanel.montecarlo.plan.outputs import Draws


@dataclass(frozen=True)
class Parameter:
    """One parameter of one estimator in one cell. A test has a single parameter, which is its statistic.

    Each array has an entry per replication, and is computed once however many statistics read it.

    Attributes:
        draws: The replications that count, so without the failures.
        place: The parameter's place among the estimator's.
        level: That of tests and intervals.
        with_truth: Flags those of `draws` in which the true value is known.
        has_truth: Whether the design gives a true value at all.
    """

    draws: Draws
    place: int
    level: float
    with_truth: np.ndarray
    has_truth: bool

    @property
    def is_test(self) -> bool:
        return self.draws.output.is_test

    @property
    def is_testable(self) -> bool:
        return intervals.is_testable(self.draws, self.place)

    @property
    def estimates(self) -> np.ndarray:
        return self.draws.estimate[self.place]

    @property
    def std_errors(self) -> np.ndarray:
        return self.draws.se[self.place]

    @cached_property
    def sorted_estimates(self) -> np.ndarray:
        return np.sort(self.estimates)

    @cached_property
    def errors(self) -> np.ndarray:
        """The estimate less the truth, where the truth is known."""
        return (self.estimates - self.draws.truth[self.place])[self.with_truth]

    @cached_property
    def sorted_errors(self) -> np.ndarray:
        return np.sort(self.errors)

    @cached_property
    def misses(self) -> np.ndarray:
        """Whether the interval misses the truth, where the truth is known."""
        draws = self.draws.at(self.with_truth)
        return intervals.rejects_value(draws, self.place, draws.truth[self.place], self.level)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The lengths of the intervals."""
        return intervals.lengths(self.draws, self.place, self.level)

    @property
    def rejections(self) -> np.ndarray:
        """For a test, whether it rejects."""
        return intervals.is_significant(self.draws.stats[0], self.level)


class Hypothesis(NamedTuple):
    """That the parameter at `place` equals `value`, as tested in `draws`. A test has a null of its own instead."""

    draws: Draws
    place: int = 0
    value: np.ndarray | float = np.nan


class PowerTrial(NamedTuple):
    """The hypothesis whose power is wanted, beside a true one, from which a test of the right size is made."""

    tested: Hypothesis
    under_null: Hypothesis
    level: float

    def power(self) -> Figure:
        """Return how often the estimator's interval rejects the tested value."""
        draws, place, value = self.tested
        return statistics.rate(intervals.rejects_value(draws, place, value, self.level))

    def size_adjusted_power(self) -> Figure:
        """Return the power at the critical value that rejects the true hypothesis just `level` of the time."""
        if self.tested.draws.output.is_test:
            return _size_adjusted_power_of_test(self.tested.draws, self.under_null.draws, self.level)
        evidence = intervals.distances(*self.tested, self.level)
        evidence_under_null = intervals.distances(*self.under_null, self.level)
        return statistics.adjusted_power(evidence, evidence_under_null, self.level)


def _size_adjusted_power_of_test(draws: Draws, under_null: Draws, level: float) -> Figure:
    count = len(draws.codes)
    if not count or not len(under_null.codes):
        return statistics.MISSING
    p_values = np.concatenate([draws.stats[0], under_null.stats[0]])
    if np.ptp(p_values) == 0 and not np.array_equal(draws.estimate, under_null.estimate):
        warn(
            f"{draws.output.label!r} has one and the same p-value throughout a cell and its null, so nothing says in "
            "which tail it rejects, and its size-adjusted power is NaN. Return a p-value that moves with the statistic."
        )
        return statistics.MISSING
    test_statistics = np.concatenate([draws.estimate[0], under_null.estimate[0]])
    evidence = statistics.evidence_ranks(test_statistics, p_values)
    return statistics.adjusted_power(evidence[:count], evidence[count:], level)
