"""Studies as a user would write them. Each takes its array module, so that NumPy's loop does the same arithmetic."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxpanel as jp

BURN_IN = 50
RESAMPLES = 99
NEWTON_STEPS = 5


class Study(NamedTuple):
    """shapes: from n and T to those of its normal draws. figures: from those draws to an estimate and its variance."""

    shapes: Callable[[int, int], list[tuple[int, ...]]]
    figures: Callable[..., tuple[Any, Any]]

    def design(self, key: jax.Array, *, n: int, T: int) -> tuple[Any, dict[str, float]]:
        shapes = self.shapes(n, T)
        keys = jp.random.split(key, len(shapes))
        return [jp.random.normal(own, shape) for own, shape in zip(keys, shapes, strict=True)], {"b": 1.0}

    def estimator(self, shocks: Any) -> jp.Estimate:
        return jp.Estimate(*self.figures(jnp, *shocks))

    def in_numpy(self, rng: Generator, n: int, T: int) -> None:
        self.figures(np, *(rng.standard_normal(shape) for shape in self.shapes(n, T)))


def two_panels(n: int, T: int) -> list[tuple[int, ...]]:
    return [(n, T), (n, T)]


def unit_slopes(x: Any, error: Any) -> Any:
    x = x - x.mean(1, keepdims=True)
    return 1 + (x * error).sum(1) / (x * x).sum(1)


def median_slope(arrays: Any, x: Any, error: Any) -> tuple[Any, Any]:
    slopes = unit_slopes(x, error)
    return arrays.median(slopes), slopes.var() / len(slopes)


def interquartile_range(arrays: Any, x: Any, error: Any) -> tuple[Any, Any]:
    low, high = arrays.quantile(x + error, arrays.array([0.25, 0.75]))
    return high - low, (high - low) ** 2 / x.size


def trimmed_mean(arrays: Any, x: Any, error: Any) -> tuple[Any, Any]:
    cut = len(x) // 10
    kept = arrays.sort(unit_slopes(x, error))[cut:-cut]
    return kept.mean(), kept.var() / len(kept)


def anderson_hsiao(arrays: Any, effect: Any, shocks: Any) -> tuple[Any, Any]:
    """With its burn-in as a Python loop."""
    path = [effect]
    for shock in shocks.T:
        path.append(0.5 * path[-1] + effect + shock)
    y = arrays.stack(path[BURN_IN + 1 :])
    change = y[1:] - y[:-1]
    moment = (y[:-2] * change[:-1]).sum()
    slope = (y[:-2] * change[1:]).sum() / moment
    scores = (y[:-2] * (change[1:] - slope * change[:-1])).sum(0)
    return slope, (scores**2).sum() / moment**2


def pooled_logit(arrays: Any, x: Any, error: Any) -> tuple[Any, Any]:
    y = (x + 1.7 * error > 0).ravel()
    regressors = arrays.stack([x.ravel(), arrays.ones(x.size)])
    coef = arrays.zeros(2)
    for _ in range(NEWTON_STEPS):
        chance = 1 / (1 + arrays.exp(-coef @ regressors))
        cov = arrays.linalg.inv((regressors * (chance * (1 - chance))) @ regressors.T)
        coef = coef + cov @ (regressors @ (y - chance))
    return coef[0], cov[0, 0]


def multiplier_bootstrap(arrays: Any, x: Any, error: Any, multipliers: Any) -> tuple[Any, Any]:
    y = x + (1 + abs(x)) * error
    x = x - x.mean(1, keepdims=True)
    squares = (x * x).sum()
    slope = (x * y).sum() / squares
    scores = ((y - slope * x) * x).sum(1)
    return slope, (multipliers @ scores / squares).var()


STUDIES = {
    "Median of slopes": Study(two_panels, median_slope),
    "Interquartile range": Study(two_panels, interquartile_range),
    "Trimmed mean": Study(two_panels, trimmed_mean),
    "Anderson-Hsiao": Study(lambda n, T: [(n,), (n, BURN_IN + T)], anderson_hsiao),
    "Pooled logit": Study(two_panels, pooled_logit),
    "Multiplier bootstrap": Study(lambda n, T: [*two_panels(n, T), (RESAMPLES, n)], multiplier_bootstrap),
}
