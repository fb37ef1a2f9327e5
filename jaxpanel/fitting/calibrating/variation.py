"""How much a panel's errors and slopes vary, from what each unit's own regression leaves. Arrays have units last."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

MOST_CORRELATION = 0.95


class OwnFits(NamedTuple):
    """Each unit's regression on a constant and k regressors, as M_i = O_i - X_i P_i with O_i its rows' indicator.

    present (T, n); x and maps (k, T, n), the centred regressors and P_i; residuals (T, n); spare (n,), the rank of M_i.
    gaps (k, n): the unit's slopes less the mean ones, which exist where `movers`, (n,). periods: the effects removed.
    """

    present: np.ndarray
    x: np.ndarray
    maps: np.ndarray
    residuals: np.ndarray
    spare: np.ndarray
    gaps: np.ndarray
    movers: np.ndarray
    periods: np.ndarray

    @property
    def degrees(self) -> float:
        return float(self.spare.sum() - self.periods)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """X_i and P_i with the constant among them."""
        ones = self.present[None].astype(float)
        return np.concatenate([ones, self.x]), np.concatenate([ones / np.maximum(ones.sum(1), 1), self.maps])


class Spread(NamedTuple):
    """Unbiased estimates of the slopes' variances, which may be negative, and their standard errors."""

    variance: np.ndarray
    std_error: np.ndarray

    def positive(self) -> np.ndarray:
        """Each variance's mean given its estimate, with a normal error and a flat prior on the positive numbers.

        Cutting the estimate off at zero would claim equal slopes wherever the data are too noisy to tell. This is the
        estimate itself where that is a few standard errors above zero.
        """
        noisy = self.std_error > 0
        z = self.variance / np.where(noisy, self.std_error, 1)
        inverse_mills_ratio = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        return np.maximum(self.variance + self.std_error * inverse_mills_ratio, 0)


def _correlated(values: np.ndarray, rho: float) -> np.ndarray:
    """The correlation matrix of an AR(1) times (..., T, n) values."""
    periods = np.arange(values.shape[-2])
    return rho ** np.abs(periods[:, None] - periods) @ values if rho else values


def error_correlation(fits: OwnFits) -> float:
    """The AR(1) coefficient at which the residuals' expected first autocorrelation is the one that they have.

    With L the lag, that is tr(M L M R) / tr(M R), summed over units: the regressions alone make it negative.
    """
    x, maps = fits.factors()
    present = fits.present.astype(float)

    def summed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.tensordot(left, right, ((0, 2), (0, 2)))

    def neighbours(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((0, 0), (1, 1), (0, 0)))
        return present * (padded[:, :-2] + padded[:, 2:]) / 2

    makers = np.diag(present.sum(1)) - summed(x, maps)
    inner = np.einsum("atn,btn->abn", x, neighbours(x))
    lagged = np.diag((present[1:] * present[:-1]).sum(1), 1) - 2 * summed(neighbours(x), maps)
    lagged += summed(maps, np.einsum("abn,btn->atn", inner, maps))
    found = (fits.residuals[1:] * fits.residuals[:-1]).sum() / (fits.residuals**2).sum()

    def excess(rho: float) -> float:
        return float(np.trace(_correlated(lagged, rho)) / np.trace(_correlated(makers, rho)) - found)

    low, high = -MOST_CORRELATION, MOST_CORRELATION
    return low if excess(low) >= 0 else high if excess(high) <= 0 else optimize.brentq(excess, low, high)


def error_variances(fits: OwnFits, rho: float) -> tuple[float, np.ndarray]:
    """The common variance, and each unit's unbiased estimate of its own; the common one if it has no residual."""
    x, maps = fits.factors()
    expected = (fits.present.sum(0) - (maps * _correlated(x, rho)).sum((0, 1))) * fits.degrees / fits.spare.sum()
    squares, some = (fits.residuals**2).sum(0), fits.spare > 0
    common = squares[some].sum() / expected[some].sum()
    return float(common), np.where(some, squares / np.where(some, expected, 1), common)


def without_sampling_noise(common: float, own: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """The units' variances, drawn toward the common one until they vary as much as the true ones, for normal errors."""
    some, noise = spare > 0, 2 / np.maximum(spare, 1)
    fourth = np.average(own[some] ** 2 / (1 + noise[some]), weights=spare[some])
    spread = max(fourth - common**2, 0)
    return common + np.sqrt(spread / (spread + fourth * noise)) * (own - common)


def slope_variances(fits: OwnFits, own: np.ndarray, rho: float) -> Spread:
    """The spread of the unit slopes less its sampling part. Units that barely move get TMG's weights, squared."""
    maps, gaps = fits.maps[..., fits.movers], fits.gaps[:, fits.movers]
    noise, precision = (maps * _correlated(maps, rho)).sum(1), 1 / (maps**2).sum(1)
    weights = np.minimum(1, precision / (precision.mean(1, keepdims=True) * gaps.shape[1] ** (-1 / 3))) ** 2
    centred = gaps - np.average(gaps, 1, weights)[:, None]
    squares = centred**2 * gaps.shape[1] / (gaps.shape[1] - 1)
    excess = squares - own[fits.movers] * noise
    variance = np.average(excess, 1, weights)
    std_error = np.linalg.norm(weights * (excess - variance[:, None]), axis=1) / weights.sum(1)
    return Spread(variance, std_error)


def joint_variances(
    k: int, squares: np.ndarray, rows: np.ndarray, explained: np.ndarray, left: np.ndarray
) -> tuple[Spread, float]:
    """The variances of the slopes and of the errors, from how sums of squares grow with the regressors'.

    There are k regressors, and `squares` has a row for each whose slope varies.
    E explained = sum_j var(slope_j) squares_j + k var(error), and E left = (T_i - 1 - k) var(error). It needs no
    residuals, but overstates the slopes' variance if the units that move most have unusual slopes.
    """
    n = len(rows)
    design = np.block([[squares.T, np.full((n, 1), k)], [0 * squares.T, rows[:, None] - 1 - k]])
    scale = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    sums = np.concatenate([explained, left])
    error_variance = optimize.nnls(design / scale, sums)[0][-1] / scale[-1]

    loadings = np.linalg.pinv(design / scale) / scale[:, None]
    variances = loadings @ sums
    # Each unit has two equations, whose errors go together.
    influence = (loadings * (sums - design @ variances)).reshape(-1, 2, n).sum(1)
    return Spread(variances[:-1], np.linalg.norm(influence[:-1], axis=1)), float(error_variance)
