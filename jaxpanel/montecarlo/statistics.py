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
    """The share of `evidence` above the null's own critical value. Its error includes that value's."""
    if not len(evidence) or not len(under_null):
        return MISSING
    reach = np.sqrt(level * (1 - level) / len(under_null))
    cuts = np.quantile(
        under_null, np.clip([1 - level - reach, 1 - level, 1 - level + reach], 0, 1), method="inverted_cdf"
    )
    (more, _), (power, error), (fewer, _) = (rate(evidence > cut) for cut in cuts)
    return power, float(np.hypot(error, (more - fewer) / 2))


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
