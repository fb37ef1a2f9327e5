"""`jp.search`: the value of one setting at which a statistic, such as the power, reaches a target."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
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
    fixed_settings = dict(settings or {})
    design_function = resolve_design(design, {})
    for name in run_options:
        check_choice("option", name, RunKeywords.__annotations__)
    if np.shape(between) != (2,) or not -np.inf < between[0] < between[1] < np.inf:
        raise InputError(f"between is a pair of finite limits, (low, high), not {between!r}.")
    if setting in fixed_settings:
        raise InputError(f"{setting} is the setting that is searched for. Take it out of settings.")
    if statistic == "power" and not 0 < target < 1:
        raise InputError(f"A power is a share, such as 0.8, not {target}.")
    is_whole = _is_whole_number(design_function, setting, between)

    def run_trial(value: float, trial_seed: int) -> Figure:
        cell = fixed_settings | {setting: int(value) if is_whole else float(value)}
        study = simulate(design_function, [estimator], [cell], reps, trial_seed, **run_options)
        return _read_statistic(study, statistic, parameter, null, level)

    trials = _SearchTrials(run_trial, setting, statistic, seed)
    scale = _Scale(between, is_whole, definitions.kind_of(statistic), reps)
    low, high = _bracket(trials, scale, target)
    value, mcse = _crossing(trials, scale, target, low, high)
    if not mcse < (between[1] - between[0]) / 4:
        warn(f"The {statistic} hardly moves with {setting} near its target, so the value is uncertain. Use more reps.")
    value = math.ceil(value) if is_whole else float(value)
    return Found(setting, value, float(mcse), statistic, target, trials.to_frame())


def _is_whole_number(design: Callable[..., Any], setting: str, limits: tuple[float, float]) -> bool:
    """Whether the design declares the setting an int, or declares nothing and both limits are ints."""
    declared = declared_type(parameters_of(design).get(setting))
    if declared is None:
        return all(isinstance(limit, int) for limit in limits)
    return declared is int


def _read_statistic(study: Study, statistic: str, parameter: str | None, null: float | None, level: float) -> Figure:
    """Return the statistic in a study of one cell and one estimator. The other arguments are those of `search`."""
    sample, *other_results = read_cell(study._store, study._cells[0]).values()
    if other_results:
        raise InputError("The estimator returns several results. Search with one that returns only the one you want.")
    draws = sample.draws.at(sample.kept)
    if statistic == "power" and draws.output.is_test:
        statistic = "rejection"
    if null is not None and statistic != "power":
        raise InputError("null is for the power of an estimator. Leave it out.")
    parameters = draws.output.parameters
    parameter = _choose_parameter(parameter, parameters)
    if parameters and definitions.uses_interval(statistic):
        mismatch = intervals.level_mismatch(draws, parameters.index(parameter), level)
        if mismatch:
            raise InputError(mismatch)

    if statistic == "power":
        # A summary's power needs a null cell. Here the null is a value.
        if not parameters or not intervals.is_testable(draws, parameters.index(parameter)):
            raise InputError("Power needs a jp.Test, or an estimate with a covariance or an interval.")
        return statistics.rate(intervals.rejects_value(draws, parameters.index(parameter), null or 0.0, level))
    summary = study.summary(level)
    rows = summary[summary["parameter"].isin([parameter, ""])].set_index("statistic")
    if statistic not in rows.index:
        raise unknown("statistic", statistic, ["power", *rows.index])
    return float(rows.loc[statistic, "value"]), float(rows.loc[statistic, "mcse"])


def _choose_parameter(parameter: str | None, reported: Sequence[str]) -> str:
    """Return the parameter that was named, or else the only one; "" if the estimator reports none."""
    choices = reported or [""]
    if parameter is None:
        if len(choices) > 1:
            raise InputError(f"The estimator reports {listing(choices)}. Say which one you mean, by parameter=.")
        return choices[0]
    parameter = parameter or ""
    check_choice("parameter", parameter, choices)
    return parameter


class _SearchTrials:
    """The statistic at each value of the setting that is tried. `run(value, seed)` is called once for each."""

    def __init__(self, run: Callable[[float, int], Figure], setting: str, statistic: str, seed: int) -> None:
        self.setting = setting
        self.statistic = statistic
        self._run = run
        self._seed = seed
        self._figures: dict[tuple[float, int], Figure] = {}

    def figure_at(self, value: float, *, fresh_draws: bool = False) -> Figure:
        """Return the statistic and its Monte Carlo error. Fresh draws are those of the next seed."""
        seed = (self._seed + 1) % 2**64 if fresh_draws else self._seed
        if (value, seed) not in self._figures:
            figure = self._run(value, seed)
            if not np.isfinite(figure).all():
                raise InputError(
                    f"The {self.statistic} is not finite at {self.setting}={value:g}. Choose other limits."
                )
            self._figures[value, seed] = figure
        return self._figures[value, seed]

    def statistic_at(self, value: float) -> float:
        statistic, _ = self.figure_at(value)
        return statistic

    def to_frame(self) -> pd.DataFrame:
        rows = [(value, *figure) for (value, _), figure in sorted(self._figures.items())]
        return pd.DataFrame(rows, columns=[self.setting, "value", "mcse"])


@dataclass(frozen=True)
class _Scale:
    """Axes on which the curve is nearly straight: logarithms for what is positive, and probits for rates.

    x is the setting on its axis, and y the statistic on its own.
    """

    limits: tuple[float, float]
    is_whole: bool
    kind: Kind
    reps: int

    @property
    def x_is_logarithmic(self) -> bool:
        return self.limits[0] > 0

    def x(self, value: float) -> float:
        return math.log(value) if self.x_is_logarithmic else value

    def value_at(self, x: float) -> float:
        """Return the setting's value at x, kept within the limits."""
        low, high = self.limits
        x = min(max(x, self.x(low)), self.x(high))
        return math.exp(x) if self.x_is_logarithmic else x

    def trial_value_at(self, x: float) -> float:
        """Return the nearest value that the design accepts."""
        value = self.value_at(x)
        return round(value) if self.is_whole else value

    def y(self, statistic: float) -> float:
        if self.kind is Kind.RATE:
            # A rate of 0 or 1 has no probit, so it is moved by half a replication.
            return float(special.ndtri(np.clip(statistic, 0.5 / self.reps, 1 - 0.5 / self.reps)))
        if self.kind is Kind.SPREAD:
            return math.log(max(statistic, 1e-300))
        return statistic

    def y_error(self, figure: Figure) -> float:
        """Return a figure's Monte Carlo error on the y axis."""
        statistic, mcse = figure
        return (self.y(statistic + mcse) - self.y(statistic - mcse)) / 2


def _bracket(trials: _SearchTrials, scale: _Scale, target: float) -> tuple[float, float]:
    """Return values on each side of the target: neighbouring whole numbers, or of which one is within its error."""

    def is_above(value: float) -> bool:
        return trials.statistic_at(value) > target

    def is_within_error(value: float) -> bool:
        statistic, mcse = trials.figure_at(value)
        return abs(statistic - target) <= mcse

    low, high = scale.limits
    if is_above(low) == is_above(high):
        at_limits = ", and ".join(
            f"{trials.statistic} is {trials.statistic_at(limit):.3g} at {trials.setting}={limit:g}"
            for limit in scale.limits
        )
        raise InputError(f"The target {target:g} is not between the limits: {at_limits}. Widen them.")

    for step in range(_MOST_TRIALS):
        are_neighbours = scale.is_whole and high - low <= 1
        if is_within_error(low) or is_within_error(high) or are_neighbours:
            break
        if step % 3 == 2:
            # Every third step halves, in case the curve is far from straight.
            share = 0.5
        else:
            gap_at_low = scale.y(trials.statistic_at(low)) - scale.y(target)
            gap_at_high = scale.y(trials.statistic_at(high)) - scale.y(target)
            share = np.clip(gap_at_low / (gap_at_low - gap_at_high), 0.02, 0.98)
        value = scale.trial_value_at(scale.x(low) + (scale.x(high) - scale.x(low)) * share)
        if scale.is_whole:
            value = int(np.clip(value, low + 1, high - 1))
        if is_above(value) == is_above(high):
            high = value
        else:
            low = value
    return low, high


def _crossing(trials: _SearchTrials, scale: _Scale, target: float, low: float, high: float) -> tuple[float, float]:
    """Return the value at which the curve meets the target, and its Monte Carlo error.

    It is one step along the local slope, from fresh draws: those that led here were chosen for being near the target.
    """

    def y_at(value: float) -> float:
        return scale.y(trials.statistic_at(value))

    def slope(start: float, end: float) -> float:
        return (y_at(end) - y_at(start)) / (scale.x(end) - scale.x(start))

    target_y = scale.y(target)
    centre = min(low, high, key=lambda end: abs(y_at(end) - target_y))
    noise = scale.y_error(trials.figure_at(centre))

    # A rough slope places the flanks. The bracket's own serves only if its rise stands out from the noise.
    rise = slope(low, high) * (scale.x(high) - scale.x(low))
    rough_slope = slope(low, high) if abs(rise) > _FLANK * noise else slope(*scale.limits)
    reach = _FLANK * noise / abs(rough_slope)
    left_flank = scale.trial_value_at(scale.x(centre) - reach)
    right_flank = scale.trial_value_at(scale.x(centre) + reach)

    least_gap = 1 if scale.is_whole else 0
    flanks_are_apart = right_flank - left_flank > least_gap
    local_slope = slope(left_flank, right_flank) if flanks_are_apart else slope(low, high)
    if local_slope * rough_slope <= 0:
        return centre, math.inf

    fresh_statistic, fresh_mcse = trials.figure_at(centre, fresh_draws=True)
    value = scale.value_at(scale.x(centre) + (target_y - scale.y(fresh_statistic)) / local_slope)
    mcse = scale.y_error((fresh_statistic, fresh_mcse)) / abs(local_slope)
    if scale.x_is_logarithmic:
        mcse *= value
    return value, mcse
