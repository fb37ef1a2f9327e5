"""The values of one parameter that a test which is robust to weak identification does not reject."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxpanel.core.algebra.linalg import invert
from jaxpanel.errors import InputError, check_choice, unknown
from jaxpanel.fitting.moments.model import MomentModel, MomentSample
from jaxpanel.gmm import robust_tests

# In standard errors: steps of a twentieth nearby, and of 5% out to 3,000. Further out, K loses its digits.
_OFFSETS = np.sinh(0.05 * np.arange(-174, 175))
_EVEN_STEPS = 200
_HALVINGS = 30
# A turn of the statistic is looked into until it is this flat. Only so many are, as a ragged one has no end of them.
_FLAT = 1e-4
_MOST_TURNS = 10


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet:
    """What `FitResult.confidence_set` returns. `value in it` says whether it holds a value.

    Attributes:
        parameter: Its name.
        level: The coverage.
        test: The one that was inverted.
        pieces: Intervals (low, high), in order. An end may be infinite, and there may be no piece at all.
        notes: What printing it says of its shape, and of values at which the test failed.
        p_values: At each value that was tried; NaN where the test failed.
    """

    parameter: str
    level: float
    test: str
    pieces: tuple[tuple[float, float], ...]
    notes: tuple[str, ...]
    p_values: pd.Series

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.pieces).all())

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.pieces)

    def __repr__(self) -> str:
        pieces = " and ".join(_interval_text(low, high) for low, high in self.pieces)
        head = f"{100 * self.level:g}% {self.test} set for {self.parameter}: {pieces or 'empty'}"
        return "\n".join([head, *self.notes])


def _interval_text(low: float, high: float) -> str:
    opening = "[" if low > -np.inf else "("
    closing = "]" if high < np.inf else ")"
    return f"{opening}{low:.4g}, {high:.4g}{closing}"


class _Trial(NamedTuple):
    """The test of one value.

    Attributes:
        value: That of the parameter under test.
        statistic: NaN if the test failed.
        p_value: Likewise.
        point: All the parameters, with the others at their best.
        doubtful: Whether the search for the others found no clear minimum.
    """

    value: float
    statistic: float
    p_value: float
    point: np.ndarray
    doubtful: bool


# Takes the value under test, and a point to start the other parameters from.
_Attempt = Callable[[float, np.ndarray], _Trial]
_Interval = tuple[float, float]


def confidence_set(
    model: MomentModel, params: pd.Series, errors: pd.Series, name: str, level: float, test: str, within: Any
) -> ConfidenceSet:
    """Return the values of the parameter `name` that the test does not reject."""
    check_choice("test", test, robust_tests.TESTS)
    if name not in params.index:
        raise unknown("parameter", name, params.index)
    position = list(params.index).index(name)
    centre = params[name]
    size = 1 - level
    with jax.enable_x64(True):
        limits = _limits(model, position, within)
        start = params.to_numpy()
        if model.slopes is not None:
            # The parameter under test must be a coordinate of its own.
            model = model.rebased(start, model.slopes, model.bounded | (params.index == name))
            start = np.where(params.index == name, centre, model.sample.basis.coordinates(start))
        attempt = _tester(model, params.to_numpy(), position, test, expects_padding=errors.isna().any())
        grid = _grid(centre, errors[name], limits)
        downward = _walk(attempt, grid[grid < centre][::-1], start)
        upward = _walk(attempt, grid[grid >= centre], start)
        trials = _refined(attempt, [*reversed(downward), *upward], size)
        kept = np.array([trial.p_value >= size for trial in trials])
        pieces = _pieces(attempt, trials, kept, limits, size)
    values = np.array([trial.value for trial in trials])
    p_values = pd.Series([trial.p_value for trial in trials], pd.Index(values, name=name), name="p_value")
    if p_values.isna().all():
        raise InputError(f"The test failed at every value of {name}: the moments are not finite. Search elsewhere.")
    notes = (*_notes_on_shape(pieces, limits, values, within is not None), *_notes_on_failures(trials, kept))
    return ConfidenceSet(name, level, test.title(), pieces, notes, p_values)


def _grid(centre: float, standard_error: float, limits: _Interval) -> np.ndarray:
    """Return the first values to try, in order: close together near the estimate, and even between finite limits."""
    low, high = limits
    scale = standard_error if standard_error > 0 else 1.0  # it may be missing
    values = [*(centre + scale * _OFFSETS), low, high]
    if np.isfinite(limits).all():
        values += list(np.linspace(low, high, _EVEN_STEPS + 1))
    return np.unique([value for value in values if low <= value <= high and np.isfinite(value)])


def _pieces(
    attempt: _Attempt, trials: list[_Trial], kept: np.ndarray, limits: _Interval, size: float
) -> tuple[_Interval, ...]:
    """Return an interval for each run of kept trials. One that reaches the first or last trial ends at the limit."""
    pieces = []
    for first, last in _runs(kept):
        low, high = map(float, limits)
        if first > 0:
            low = _edge(attempt, trials[first], trials[first - 1].value, size)
        if last < len(trials) - 1:
            high = _edge(attempt, trials[last], trials[last + 1].value, size)
        pieces.append((low, high))
    return tuple(pieces)


def _runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """Return the first and last position of each run of true flags."""
    changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [(first, after - 1) for first, after in changes.reshape(-1, 2).tolist()]


def _limits(model: MomentModel, j: int, within: Any) -> _Interval:
    """Return the range to search for parameter j: the fit's bounds, narrowed by `within`."""
    low, high = (float(side[j]) for side in model.bounds)
    if within is not None:
        if np.shape(within) != (2,):
            raise InputError(f"within is a pair (low, high), with None for no limit, not {within!r}.")
        if within[0] is not None:
            low = max(low, within[0])
        if within[1] is not None:
            high = min(high, within[1])
    if not low < high:
        raise InputError(f"within={within!r} leaves no values inside the fit's bounds. Write it as (low, high).")
    return low, high


def _tester(model: MomentModel, estimate: np.ndarray, j: int, test: str, expects_padding: bool) -> _Attempt:
    """Return the function that tests one value of parameter j.

    expects_padding: whether the fit itself may have a moment without variance.
    """

    def compute(point: Array, estimate: Array, tested: Array, sample: MomentSample) -> tuple[Any, ...]:
        problem = model.problem(estimate, sample)
        problem = replace(problem, starts=jnp.concatenate([point[None], problem.starts]))
        null = robust_tests.restricted(problem, tested, len(point) - 1, model.options.max_iterations)
        outcome = robust_tests.TESTS[test](null)
        # Far out a few rows may swamp the rest, and the statistic is then rounding error. Start 1 is the estimate.
        swamped = invert(null.meat).rank < invert(problem.meat(problem.starts[1])).rank
        if not expects_padding:
            swamped |= null.padded
        failed = outcome.faults[robust_tests.NOT_FINITE] | outcome.faults[robust_tests.NO_VARIANCE] | swamped
        figures = jnp.where(failed, jnp.nan, jnp.stack([outcome.statistic, outcome.p_value]))
        return figures, null.point, ~outcome.ok

    tested = np.arange(len(estimate)) == j
    arguments = jax.device_put((estimate, tested, model.sample))
    kernel = model.kernel(f"{test}, {expects_padding}", compute, estimate, *arguments)

    def attempt(value: float, start: np.ndarray) -> _Trial:
        (statistic, p_value), point, doubtful = kernel(np.where(tested, value, start), *arguments)
        return _Trial(value, float(statistic), float(p_value), point, bool(doubtful))

    return attempt


def _walk(attempt: _Attempt, values: np.ndarray, start: np.ndarray) -> list[_Trial]:
    """Try the values in turn, each search starting where the last sound one ended."""
    trials = []
    for value in values:
        trial = attempt(float(value), start)
        trials.append(trial)
        if not trial.doubtful:
            start = trial.point
    return trials


def _refined(attempt: _Attempt, trials: list[_Trial], size: float) -> list[_Trial]:
    """Return the trials, with more around each turn of the statistic at which a gap or a piece may hide."""
    for _ in range(_HALVINGS):
        start_by_midpoint = {}
        for turn in _turns(trials, size):
            for neighbour in (turn - 1, turn + 1):
                midpoint = (trials[turn].value + trials[neighbour].value) / 2
                start_by_midpoint[midpoint] = trials[turn].point
        added = [attempt(midpoint, start) for midpoint, start in start_by_midpoint.items()]
        trials = sorted([*trials, *added], key=lambda trial: trial.value)
    return trials


def _turns(trials: list[_Trial], size: float) -> list[int]:
    """Return the positions of the sharpest peaks that are kept and dips that are rejected."""
    # Where a search did not end, the statistic is ragged and its turns mean nothing.
    statistics = np.array([np.nan if trial.doubtful else trial.statistic for trial in trials])
    inner = statistics[1:-1]
    neighbours = [statistics[:-2], statistics[2:]]
    signs = np.where([trial.p_value >= size for trial in trials[1:-1]], 1, -1)
    rises = signs * (inner - neighbours) / (1 + inner)
    heights = np.where(rises.min(0) > 0, rises.max(0), 0)
    return [j + 1 for j in np.argsort(-heights)[:_MOST_TURNS] if heights[j] > _FLAT]


def _edge(attempt: _Attempt, inside: _Trial, outside: float, size: float) -> float:
    """Return where the set ends between a kept trial and a rejected value. It bisects, as the p-value may jump."""
    for _ in range(_HALVINGS):
        middle = attempt((inside.value + outside) / 2, inside.point)
        if middle.p_value >= size:
            inside = middle
        else:
            outside = middle.value
    return inside.value


def _notes_on_shape(pieces: tuple[_Interval, ...], limits: _Interval, values: np.ndarray, narrowed: bool) -> list[str]:
    if not pieces:
        cause = "the set may lie outside those limits, or " if narrowed else ""
        return [f"Every value from {values[0]:.4g} to {values[-1]:.4g} is rejected: {cause}the moments may be wrong."]
    notes = []
    if len(pieces) > 1:
        notes.append(f"The set is in {len(pieces)} pieces. Values between them are rejected, or cannot be tested.")
    for end, limit, last in zip((pieces[0][0], pieces[-1][1]), limits, values[[0, -1]], strict=True):
        if np.isinf(end):
            notes.append(f"It is unbounded {'below' if end < 0 else 'above'}, as far as was tried: to {last:.3g}.")
        elif end == limit:
            notes.append(f"It reaches the limit {limit:.4g}, and is cut off there.")
    return notes


def _notes_on_failures(trials: list[_Trial], kept: np.ndarray) -> list[str]:
    failed = np.array([np.isnan(trial.p_value) for trial in trials])
    doubtful = np.array([trial.doubtful for trial in trials]) & ~failed & ~kept
    notes = []
    for flags, sentence in (
        (failed, "The moments overflow or lose their variance {}, so those values are left out."),
        (doubtful, "The other parameters have no clear minimum {}, so those values may be rejected wrongly."),
    ):
        runs = [f"from {trials[first].value:.3g} to {trials[last].value:.3g}" for first, last in _runs(flags)]
        if runs:
            where = " and ".join(runs) if len(runs) < 4 else f"at {flags.sum()} of the {len(flags)} values tried"
            notes.append(sentence.format(where))
    return notes
