"""Means, rates, quantiles and the like, each with its Monte Carlo standard error."""

from collections.abc import Callable

import numpy as np

Figure = tuple[float, float]
MISSING: Figure = (np.nan, np.nan)
_RESAMPLES = 200


def mean(values: np.ndarray) -> Figure:
    if len(values) < 2:
        return (float(values[0]), np.nan) if len(values) else MISSING
    with np.errstate(invalid="ignore"):  # an interval may be infinitely long
        return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def rate(events: np.ndarray) -> Figure:
    if not len(events):
        return MISSING
    share = float(events.mean())
    return share, float(np.sqrt(share * (1 - share) / len(events)))


def count(events: np.ndarray) -> Figure:
    """Return how many flags are set. A count has no Monte Carlo error."""
    return float(events.sum()), np.nan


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
    above = ordered[np.ceil(position).astype(int)]
    with np.errstate(invalid="ignore"):
        low, value, high = np.where(above == below, below, below + (position % 1) * (above - below))
        return float(value), float((high - low) / (levels[2] - levels[0]))


def quantile(ordered: np.ndarray, level: float) -> Figure:
    if not len(ordered):
        return MISSING
    value, sparsity = _quantile(ordered, level)
    return value, sparsity * np.sqrt(level * (1 - level) / len(ordered))


def median(ordered: np.ndarray) -> Figure:
    return quantile(ordered, 0.5)


def interquartile_range(ordered: np.ndarray) -> Figure:
    if not len(ordered):
        return MISSING
    (low, a), (high, b) = _quantile(ordered, 0.25), _quantile(ordered, 0.75)
    return high - low, float(np.sqrt((3 * a * a + 3 * b * b - 2 * a * b) / (16 * len(ordered))))


def adjusted_power(evidence: np.ndarray, under_null: np.ndarray, level: float) -> Figure:
    """The power of the test that rejects just `level` of `under_null`. Its error includes the critical value's."""
    if not len(evidence) or not len(under_null):
        return MISSING

    def rejected(values: np.ndarray, size: float) -> Figure:
        """Values that tie with the critical one are rejected with the chance that makes up the size."""
        size = np.clip(size, 0, 1)
        critical = np.quantile(under_null, 1 - size, method="inverted_cdf")
        lacking = round(size * len(under_null), 6) - (under_null > critical).sum()
        chances = np.where(values == critical, lacking / (under_null == critical).sum(), values > critical)
        return float(chances.mean()), float(chances.std() / np.sqrt(len(values)))

    power, error = rejected(evidence, level)
    _, size_error = rejected(under_null, level)
    more, _ = rejected(evidence, level + size_error)
    fewer, _ = rejected(evidence, level - size_error)
    return power, float(np.hypot(error, (more - fewer) / 2))


def evidence_ranks(statistic: np.ndarray, p_value: np.ndarray) -> np.ndarray:
    """Ranks that rise as the p-value falls. Equal p-values, as from a table, are ranked by their statistics.

    The test rejects in the upper tail, the lower one or both: whichever agrees best with the p-values.
    """
    least_significant = statistic[p_value == p_value.max()]
    centre = (least_significant.min() + least_significant.max()) / 2
    tails = [_ranks(extremity) for extremity in (statistic, -statistic, np.abs(statistic - centre))]
    significance = _ranks(-p_value)
    tail = tails[np.argmax([np.round(ranks @ significance / (significance @ significance), 12) for ranks in tails])]
    # Ranks differ by at least 1, and span less than their count, so the tail only breaks ties.
    return significance * len(statistic) + tail


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 1. Equal values share the mean of their ranks."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places]


def difference_of_roots(a: np.ndarray, b: np.ndarray) -> Figure:
    """sqrt(mean(a)) - sqrt(mean(b)), for paired values."""
    ours, theirs = np.sqrt([a.mean(), b.mean()])
    return float(ours - theirs), mean(a / (2 * ours or 1) - b / (2 * theirs or 1))[1]


def resampled(statistic: Callable[[np.ndarray], float], count: int) -> Figure:
    """Any function of the replications at given places. The resamples are the same in every call."""
    if not count:
        return MISSING
    value, rng = statistic(np.arange(count)), np.random.default_rng(0)
    return value, float(np.std([statistic(rng.integers(count, size=count)) for _ in range(_RESAMPLES)], ddof=1))
