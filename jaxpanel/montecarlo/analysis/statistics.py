"""Means, rates, quantiles and the like, each with its Monte Carlo standard error."""

from collections.abc import Callable

import numpy as np

# A value and its Monte Carlo standard error.
Figure = tuple[float, float]
MISSING: Figure = (np.nan, np.nan)
_RESAMPLES = 200


def mean(values: np.ndarray) -> Figure:
    if not len(values):
        return MISSING
    if len(values) == 1:
        return float(values[0]), np.nan
    with np.errstate(invalid="ignore"):  # an interval may be infinitely long
        return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def rate(events: np.ndarray) -> Figure:
    """Return the share of flags that are set, with its binomial error."""
    if not len(events):
        return MISSING
    share = float(events.mean())
    return share, float(np.sqrt(share * (1 - share) / len(events)))


def count(events: np.ndarray) -> Figure:
    """Return how many flags are set. A count has no Monte Carlo error."""
    return float(events.sum()), np.nan


def root_mean_square(values: np.ndarray) -> Figure:
    """Return sqrt(mean(values^2)), with its error by the delta method."""
    mean_square, error = mean(values**2)
    if mean_square == 0:
        return 0.0, 0.0
    root = np.sqrt(mean_square)
    return float(root), error / (2 * root)


def standard_deviation(values: np.ndarray) -> Figure:
    if len(values) < 2:
        return MISSING
    bessel_correction = np.sqrt(len(values) / (len(values) - 1))
    return root_mean_square((values - values.mean()) * bessel_correction)


def _quantile_and_sparsity(ordered: np.ndarray, level: float) -> tuple[float, float]:
    """Return a quantile, and 1 / density there, from the order statistics two standard errors to each side."""
    reach = 2 * np.sqrt(level * (1 - level) / len(ordered))
    levels = np.clip([level - reach, level, level + reach], 0, 1)
    position = levels * (len(ordered) - 1)
    below = ordered[np.floor(position).astype(int)]
    above = ordered[np.ceil(position).astype(int)]
    with np.errstate(invalid="ignore"):
        low, value, high = np.where(above == below, below, below + (position % 1) * (above - below))
        return float(value), float((high - low) / (levels[2] - levels[0]))


def quantile(ordered: np.ndarray, level: float) -> Figure:
    """Return the quantile at the probability `level` of values that are sorted already."""
    if not len(ordered):
        return MISSING
    value, sparsity = _quantile_and_sparsity(ordered, level)
    return value, sparsity * np.sqrt(level * (1 - level) / len(ordered))


def median(ordered: np.ndarray) -> Figure:
    """Return the median of values that are sorted already."""
    return quantile(ordered, 0.5)


def interquartile_range(ordered: np.ndarray) -> Figure:
    """Return the distance between the quartiles of values that are sorted already."""
    if not len(ordered):
        return MISSING
    low, low_sparsity = _quantile_and_sparsity(ordered, 0.25)
    high, high_sparsity = _quantile_and_sparsity(ordered, 0.75)
    # Each quartile has the variance 3 s^2 / 16n, with s its sparsity, and their covariance is s_low s_high / 16n.
    variances = 3 * low_sparsity * low_sparsity + 3 * high_sparsity * high_sparsity
    covariance = low_sparsity * high_sparsity
    return high - low, float(np.sqrt((variances - 2 * covariance) / (16 * len(ordered))))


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
    agreements = [np.round(ranks @ significance / (significance @ significance), 12) for ranks in tails]
    tail = tails[np.argmax(agreements)]
    # Ranks differ by at least 1, and span less than their count, so the tail only breaks ties.
    return significance * len(statistic) + tail


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return ranks from 1. Equal values share the mean of their ranks."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[places]


def difference_of_roots(first: np.ndarray, second: np.ndarray) -> Figure:
    """Return sqrt(mean(first)) - sqrt(mean(second)) for paired values, with its error by the delta method."""
    first_root = np.sqrt(first.mean())
    second_root = np.sqrt(second.mean())
    # Where a root is 0 all its values are, and any divisor will do.
    influence = first / (2 * first_root or 1) - second / (2 * second_root or 1)
    _, error = mean(influence)
    return float(first_root - second_root), error


def resampled(statistic: Callable[[np.ndarray], float], replications: int) -> Figure:
    """Return any statistic with its bootstrap error. It is a function of the places of the replications to use.

    The resamples are the same in every call.
    """
    if not replications:
        return MISSING
    value = statistic(np.arange(replications))
    rng = np.random.default_rng(0)
    resampled_values = [statistic(rng.integers(replications, size=replications)) for _ in range(_RESAMPLES)]
    return value, float(np.std(resampled_values, ddof=1))
