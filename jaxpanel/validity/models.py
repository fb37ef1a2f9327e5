"""The record's designs: plain models, to which the conditions of real data are added by their settings."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel import random
from jaxpanel.core.panel import Panel
from jaxpanel.core.pseudo_panel import PseudoPanel
from jaxpanel.designs.blocks import presence
from jaxpanel.designs.common import autoregress

_BURN_IN = 15
_GROUPS = 50
_REGIONS = 10
_UNEQUAL_GROUPS = 20
_COHORTS = 20


class Sampling:
    """Standard normal or uniform arrays, each from the next key."""

    def __init__(self, key: Array) -> None:
        self._key = key
        self._drawn = 0

    def _next(self) -> Array:
        self._drawn += 1
        return random.fold_in(self._key, self._drawn)

    def normal(self, *shape: int) -> Array:
        return random.normal(self._next(), shape[::-1]).T

    def uniform(self, *shape: int) -> Array:
        return random.uniform(self._next(), shape[::-1]).T


class Conditions(NamedTuple):
    """Each is 0 or 1. All but the first are traced, so that they share a compilation."""

    unbalanced: bool
    time_effects: Any
    trend: Any
    large: Any
    heteroskedastic: Any

    def levels(self, standard: Array) -> Array:
        """Unit effects have mean 0 and standard deviation 1; if large, 20 and 10."""
        return 20 * self.large + (1 + 9 * self.large) * standard

    def shock(self, time: Array) -> Array:
        return self.time_effects * jnp.sin(1.3 * time)

    def rise(self, time: Array, T: int) -> Array:
        """Six standard deviations over the panel, and at most two a period."""
        return self.trend * min(2, 6 / (T - 1)) * time

    def spread(self, by_unit: Array, by_row: Array) -> Array:
        """The errors' standard deviation, from two standard normals. Its square has mean 1."""
        return jnp.sqrt(1 + self.heteroskedastic * ((1 + by_unit**2) * (1 + by_row**2) / 4 - 1))

    def presence(self, draw: Sampling, periods: int, level: Array) -> Array | None:
        """(periods, n). Half enter late, in the first half of the panel; half leave in the second, more often if the
        regressor's `level` is high; and a tenth of the other rows are missing.
        """
        if not self.unbalanced:
            return None
        by_unit = draw.uniform(4, len(level))
        by_row = draw.uniform(periods, len(level))
        return presence(by_unit, by_row, 0.5, jax.nn.sigmoid(level), 0.1)


@dataclass(frozen=True)
class PanelModel:
    """y = lag y_(t-1) + b x + b x2 + z + unit effect + error, where b has the mean `slope`, and each x is an AR(1).

    T: the periods after any lag. effects: "tied" to the last x, "random", or "none". x_effects: each x has its own.
    own_slopes: slopes have standard deviation 1/2, and a lag's is uniform within 0.2 of its mean.
    endogenous: x holds the error, and two outside instruments explain it.
    invariant: z is "exogenous", or endogenous and "instrumented" by an outside variable and the mean of x.
    shocks: those that x and the error share by "groups" of units, by "unequal groups", or as a "factor" with
    unequal loadings.
    """

    title: str
    T: int
    regressors: int = 1
    effects: Literal["tied", "random", "none"] = "tied"
    x_effects: bool = True
    slope: float = 1.0
    own_slopes: bool = False
    lag: float = 0.0
    endogenous: bool = False
    invariant: Literal["none", "exogenous", "instrumented"] = "none"
    shocks: Literal["none", "groups", "unequal groups", "factor"] = "none"

    def __call__(
        self,
        key: Array,
        *,
        n: int = 100,
        unbalanced: bool = False,
        time_effects: float = 0.0,
        trend: float = 0.0,
        large: float = 0.0,
        heteroskedastic: float = 0.0,
    ) -> tuple[Panel, dict[str, float]]:
        given = Conditions(unbalanced, time_effects, trend, large, heteroskedastic)
        draw = Sampling(key)
        k = self.regressors
        kept = self.T + bool(self.lag)
        time = jnp.arange(-_BURN_IN if self.lag else 0, kept, dtype=float)[:, None]
        effect = draw.normal(n) * (self.effects != "none")
        x_effects = draw.normal(max(k, 1), n)
        moves = autoregress(0.5, 0.75**0.5 * draw.normal(len(time), max(k, 1), n), draw.normal(max(k, 1), n))
        errors = draw.normal(len(time), n) * given.spread(draw.normal(n), moves[:, 0])
        shared_by_x, shared_by_errors = self._shocks(draw, len(time), n)
        outside = draw.normal(2, len(time), n) if self.endogenous else None

        x = moves.swapaxes(0, 1) + given.shock(time)
        x = x.at[0].add(given.rise(time, self.T) + shared_by_x + (0 if outside is None else outside.sum(0) + errors))
        x_levels = given.levels(x_effects.at[-1].add(effect * (self.effects == "tied")) * self.x_effects)
        slopes = self.slope + (0.5 * draw.normal(k, 1, n) if self.own_slopes else jnp.zeros((k, 1, 1)))
        lag = self.lag + (0.4 * draw.uniform(n) - 0.2 if self.own_slopes and self.lag else 0)
        y = (slopes * x[:k]).sum(0) + 2 * given.shock(time) + errors + shared_by_errors
        if self.lag:
            y = autoregress(lag, y)
        y = y[-kept:] + given.levels(effect) + (slopes[:, 0] * x_levels[:k]).sum(0) / (1 - lag)

        z = None
        instruments = None if outside is None else outside.T
        if self.invariant != "none":
            z = x_effects[0] + draw.normal(n)
            if self.invariant == "instrumented":
                instruments = draw.normal(n)[:, None]
                z += instruments[:, 0] + effect
            y += z
        mask = given.presence(draw, kept, x_effects[0])
        panel = Panel.from_arrays(
            y.T,
            {name: (x[j, -kept:] + x_levels[j]).T for j, name in enumerate(("x", "x2")[:k])},
            invariant=z,
            instruments=instruments,
            mask=None if mask is None else mask.T,
            y_lags=1 if self.lag else 0,
            columns=self._columns(n, draw),
        )
        # For normal x, a unit's sum of squares is near zero as a chi-squared on T - 1 degrees of freedom is.
        tail_index = (self.T - 1) / 2
        return panel, {"x": self.slope, "x2": self.slope, "z": 1.0, "lag(y)": self.lag, "tail_index": tail_index}

    def _shocks(self, draw: Sampling, T: int, n: int) -> Any:
        if self.shocks == "groups":
            return draw.normal(2, T, _GROUPS)[..., np.arange(n) % _GROUPS]
        if self.shocks == "unequal groups":
            return draw.normal(2, T, _UNEQUAL_GROUPS)[..., _unequal_groups(n)]
        if self.shocks == "factor":
            # A factor that x shares would bias every estimator that does not remove it.
            factors = draw.normal(1 if self.own_slopes else 2, T, 1)
            return (1 + 0.5 * draw.normal(2, 1, n)) * factors
        return 0.0, 0.0

    def _columns(self, n: int, draw: Sampling) -> dict[str, Any] | None:
        if self.shocks == "unequal groups":
            return {"group": _unequal_groups(n)}
        if self.shocks != "groups":
            return None
        units = np.arange(n)
        return {"group": units % _GROUPS, "region": units % _REGIONS, "size": jnp.exp(0.5 * draw.normal(n))}


def _unequal_groups(n: int) -> np.ndarray:
    """Each has one unit, and group g of G has a share of the others in proportion to exp(4 g / G)."""
    shares = np.exp(4 * np.arange(_UNEQUAL_GROUPS) / _UNEQUAL_GROUPS)
    ends = np.round((n - _UNEQUAL_GROUPS) * shares.cumsum() / shares.sum()).astype(int)
    return np.repeat(np.arange(_UNEQUAL_GROUPS), 1 + np.diff(ends, prepend=0))


@dataclass(frozen=True)
class Cohorts:
    """20 cohorts with n new people in each period: y = x + cohort effect + error, or a loading times a `factor`."""

    title: str
    T: int
    factor: bool = False

    def __call__(
        self,
        key: Array,
        *,
        n: int = 100,
        unbalanced: bool = False,
        time_effects: float = 0.0,
        trend: float = 0.0,
        large: float = 0.0,
        heteroskedastic: float = 0.0,
    ) -> tuple[PseudoPanel, dict[str, float]]:
        given = Conditions(unbalanced, time_effects, trend, large, heteroskedastic)
        draw = Sampling(key)
        time = jnp.arange(self.T, dtype=float)[:, None]
        effect, level = draw.normal(2, _COHORTS)
        moves = draw.normal(self.T, _COHORTS)
        x = given.levels(level + effect) + moves + given.shock(time) + given.rise(time, self.T)
        path = 1 + 0.5 * draw.normal(self.T, 1) if self.factor else 1
        y = x + given.levels(effect) * path + 2 * given.shock(time)

        own_x, errors = draw.normal(2, self.T, _COHORTS, n)
        people = jnp.stack([own_x + errors * given.spread(draw.normal(_COHORTS), moves)[..., None], own_x])
        means = people.mean(-1)
        cov = (people[:, None] * people).mean(-1) - means[:, None] * means
        mask = given.presence(draw, self.T, level)
        counts = jnp.full(y.shape, n) if mask is None else n * mask
        return PseudoPanel.from_cells(counts.T, (y + means[0]).T, (x + means[1]).T, cov.T, names=["x"]), {"x": 1.0}
