"""`jp.search`: the value of one setting at which a statistic, such as the power, reaches a target."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
from scipy import special

from jaxpanel.core.declaration import parameters_of
from jaxpanel.errors import InputError, check_choice, listing, unknown, warn
from jaxpanel.montecarlo.analysis import definitions, intervals, statistics
from jaxpanel.montecarlo.analysis.definitions import Kind
from jaxpanel.montecarlo.analysis.statistics import Figure
from jaxpanel.montecarlo.plan.grid import declared_type
from jaxpanel.montecarlo.programs.experiment import PrecisionSpec
from jaxpanel.montecarlo.simulate import simulate
from jaxpanel.montecarlo.store.stored import read_cell
from jaxpanel.montecarlo.study import Study
from jaxpanel.random.distributions import Sampler
from jaxpanel.runtime.backends.choice import Backend
from jaxpanel.runtime.specs import DesignSpec, EstimatorSpec, resolve_design
from jaxpanel.runtime.workers.executors import Scheduler

_MOST_TRIALS = 14
# The slope is taken between points this many Monte Carlo errors to each side of the target.
_FLANK = 5


class RunKeywords(TypedDict, total=False):
    """The arguments of `simulate` that a search passes on."""

    static: Iterable[str]
    sampler: Sampler
    dtype: PrecisionSpec
    workers: int | None
    scheduler: Scheduler | None
    progress: bool | None
    backend: Backend


@dataclass(frozen=True, repr=False, eq=False)
class Found:
    """What `search` returns.

    Attributes:
        setting: Its name.
        value: Where the statistic reaches the target. For a whole number, the first one past that.
        mcse: The Monte Carlo standard error of that value.
        statistic: Its name.
        target: As it was given.
        trials: Each value that was tried, with the statistic's `value` and `mcse` there.
    """

    setting: str
    value: float
    mcse: float
    statistic: str
    target: float
    trials: pd.DataFrame

    def __repr__(self) -> str:
        value = f"{self.value:,}" if isinstance(self.value, int) else f"{self.value:.4g}"
        return (
            f"{self.statistic} reaches {self.target:g} at {self.setting} = {value} (Monte Carlo error {self.mcse:.2g})."
        )


def search(
    design: DesignSpec,
    estimator: EstimatorSpec,
    setting: str,
    between: tuple[float, float],
    *,
    statistic: str = "power",
    target: float = 0.8,
    settings: Mapping[str, Any] | None = None,
    parameter: str | None = None,
    null: float | None = None,
    level: float = 0.05,
    reps: int = 4000,
    seed: int = 0,
    **run_options: Unpack[RunKeywords],
) -> Found:
    """Find the n, or the value of any other setting, that gives a power or a precision.

    The statistic should rise or fall steadily between the limits. About eight studies are run, and each value of a
    whole number is compiled.

    Args:
        design: As for `simulate`.
        estimator: One estimator or test.
        setting: The one to vary.
        between: Its limits, (low, high).
        statistic: "power"; or any in a study's summary, such as "rmse" or "length".
        target: The value that the statistic should reach.
        settings: The design's other settings.
        parameter: Whose statistic it is, if the estimator has several.
        null: For an estimator's power, the value that is tested; by default 0. A test has its own.
        level: That of the test.
        reps: Replications for each value. Four times as many halve the error.
        seed: As for `simulate`.
        **run_options: `simulate`'s static, sampler, dtype, workers, scheduler, progress and backend.
    """
    fixed, function = dict(settings or {}), resolve_design(design, {})
    for name in run_options:
        check_choice("option", name, RunKeywords.__annotations__)
    if np.shape(between) != (2,) or not -np.inf < between[0] < between[1] < np.inf:
        raise InputError(f"between is a pair of finite limits, (low, high), not {between!r}.")
    if setting in fixed:
        raise InputError(f"{setting} is the setting that is searched for. Take it out of settings.")
    if statistic == "power" and not 0 < target < 1:
        raise InputError(f"A power is a share, such as 0.8, not {target}.")
    kind = declared_type(parameters_of(function).get(setting))
    whole = kind is int or (kind is None and all(isinstance(end, int) for end in between))
    tried: dict[tuple[float, int], Figure] = {}

    def measure(value: float, seed: int = seed) -> Figure:
        if (value, seed) not in tried:
            cell = fixed | {setting: int(value) if whole else float(value)}
            study = simulate(function, [estimator], [cell], reps, seed, **run_options)
            tried[value, seed] = _figure(study, statistic, parameter, null, level)
            if not np.isfinite(tried[value, seed]).all():
                raise InputError(f"The {statistic} is not finite at {setting}={value:g}. Choose other limits.")
        return tried[value, seed]

    scale = _Scale(between, whole, statistic, reps)
    low, high = _bracket(measure, scale, target, f"{statistic} is {{:.3g}} at {setting}={{:g}}")
    value, error = _crossing(measure, scale, target, low, high, (seed + 1) % 2**64)
    if not error < (between[1] - between[0]) / 4:
        warn(f"The {statistic} hardly moves with {setting} near its target, so the value is uncertain. Use more reps.")
    trials = pd.DataFrame(
        [(x, *figure) for (x, _), figure in sorted(tried.items())], columns=[setting, "value", "mcse"]
    )
    return Found(setting, math.ceil(value) if whole else float(value), float(error), statistic, target, trials)


def _figure(study: Study, statistic: str, parameter: str | None, null: float | None, level: float) -> Figure:
    sample, *more = read_cell(study._store, study._cells[0]).values()
    if more:
        raise InputError("The estimator returns several results. Search with one that returns only the one you want.")
    draws, names = sample.draws.at(sample.kept), sample.draws.output.parameters
    statistic = "rejection" if statistic == "power" and draws.output.is_test else statistic
    if null is not None and statistic != "power":
        raise InputError("null is for the power of an estimator. Leave it out.")
    if parameter is None and len(names) > 1:
        raise InputError(f"The estimator reports {listing(names)}. Say which one you mean, by parameter=.")
    check_choice("parameter", name := names[0] if parameter is None and names else parameter or "", names or [""])
    if names and definitions.uses_interval(statistic):
        reason = intervals.level_mismatch(draws, names.index(name), level)
        if reason:
            raise InputError(reason)
    if statistic == "power":
        if not names or not intervals.is_testable(draws, names.index(name)):
            raise InputError("Power needs a jp.Test, or an estimate with a covariance or an interval.")
        return statistics.rate(intervals.rejects_value(draws, names.index(name), null or 0.0, level))
    rows = study.summary(level).query("parameter in [@name, '']").set_index("statistic")
    if statistic not in rows.index:
        raise unknown("statistic", statistic, ["power", *rows.index])
    return float(rows.loc[statistic, "value"]), float(rows.loc[statistic, "mcse"])


class _Scale:
    """Scales on which the curve is nearly straight: logarithms for what is positive, and probits for rates."""

    def __init__(self, between: tuple[float, float], whole: bool, statistic: str, reps: int) -> None:
        self.limits, self.whole, self._reps = between, whole, reps
        self._is_rate = definitions.kind_of(statistic) is Kind.RATE
        self._is_spread = definitions.kind_of(statistic) is Kind.SPREAD
        self._logged = between[0] > 0

    def along(self, value: float) -> float:
        return math.log(value) if self._logged else value

    def back(self, place: float) -> float:
        place = min(max(place, self.along(self.limits[0])), self.along(self.limits[1]))
        return math.exp(place) if self._logged else place

    def allowed(self, place: float) -> float:
        return round(self.back(place)) if self.whole else self.back(place)

    def height(self, figure: float) -> float:
        if self._is_rate:
            return float(special.ndtri(np.clip(figure, 0.5 / self._reps, 1 - 0.5 / self._reps)))
        return math.log(max(figure, 1e-300)) if self._is_spread else figure

    def error(self, figure: Figure) -> float:
        return (self.height(figure[0] + figure[1]) - self.height(figure[0] - figure[1])) / 2


def _bracket(measure: Callable[..., Figure], scale: _Scale, target: float, wording: str) -> tuple[float, float]:
    """Values on each side of the target: neighbouring whole numbers, or of which one is within its error."""
    ends, goal = list(scale.limits), scale.height(target)
    if (measure(ends[0])[0] > target) == (measure(ends[1])[0] > target):
        found = ", and ".join(wording.format(measure(end)[0], end) for end in ends)
        raise InputError(f"The target {target:g} is not between the limits: {found}. Widen them.")
    for trial in range(_MOST_TRIALS):
        near = any(abs(measure(end)[0] - target) <= measure(end)[1] for end in ends)
        if near or (scale.whole and ends[1] - ends[0] <= 1):
            break
        (a, b), (low, high) = (scale.height(measure(end)[0]) - goal for end in ends), map(scale.along, ends)
        # Every third step halves, in case the curve is far from straight.
        value = scale.allowed(low + (high - low) * (0.5 if trial % 3 == 2 else np.clip(a / (a - b), 0.02, 0.98)))
        value = int(np.clip(value, ends[0] + 1, ends[1] - 1)) if scale.whole else value
        ends[(measure(value)[0] > target) == (measure(ends[1])[0] > target)] = value
    return ends[0], ends[1]


def _crossing(
    measure: Callable[..., Figure], scale: _Scale, target: float, low: float, high: float, fresh_seed: int
) -> tuple[float, float]:
    """One step along the local slope, from new draws: those that led here were chosen for being near the target."""
    goal = scale.height(target)
    centre = min(low, high, key=lambda end: abs(scale.height(measure(end)[0]) - goal))

    def slope(a: float, b: float) -> float:
        return (scale.height(measure(b)[0]) - scale.height(measure(a)[0])) / (scale.along(b) - scale.along(a))

    noise, rough = scale.error(measure(centre)), slope(*scale.limits)
    if abs(slope(low, high) * (scale.along(high) - scale.along(low))) > _FLANK * noise:
        rough = slope(low, high)
    flanks = [scale.allowed(scale.along(centre) + side * _FLANK * noise / abs(rough)) for side in (-1, 1)]
    too_close = flanks[1] - flanks[0] <= (1 if scale.whole else 0)
    steepness = slope(low, high) if too_close else slope(*flanks)
    if steepness * rough <= 0:
        return centre, math.inf
    figure = measure(centre, fresh_seed)
    place, error = (
        scale.along(centre) + (goal - scale.height(figure[0])) / steepness,
        scale.error(figure) / abs(steepness),
    )
    return scale.back(place), error * (scale.back(place) if scale.limits[0] > 0 else 1)
