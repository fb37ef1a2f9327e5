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
from jaxpanel.fitting.moments.model import MomentModel, Sample
from jaxpanel.gmm import robust_tests

# In standard errors: steps of a twentieth nearby, and of 5% out to 3,000. Further out, K loses its digits.
_OFFSETS = np.sinh(0.05 * np.arange(-174, 175))
_EVEN_STEPS, _HALVINGS = 200, 30
# A turn of the statistic is looked into until it is this flat. Only so many are, as a ragged one has no end of them.
_FLAT, _MOST_TURNS = 1e-4, 10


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
        pieces = (f"{'(['[low > -np.inf]}{low:.4g}, {high:.4g}{')]'[high < np.inf]}" for low, high in self.pieces)
        head = f"{100 * self.level:g}% {self.test} set for {self.parameter}: {' and '.join(pieces) or 'empty'}"
        return "\n".join([head, *self.notes])


class _Trial(NamedTuple):
    """point: all the parameters, with the others at their best, unless the search for those is `doubtful`."""

    value: float
    statistic: float
    p_value: float
    point: np.ndarray
    doubtful: bool


def confidence_set(
    model: MomentModel, params: pd.Series, errors: pd.Series, name: str, level: float, test: str, within: Any
) -> ConfidenceSet:
    check_choice("test", test, robust_tests.TESTS)
    if name not in params.index:
        raise unknown("parameter", name, params.index)
    j, centre, size = list(params.index).index(name), params[name], 1 - level
    with jax.enable_x64(True):
        limits = _limits(model, j, within)
        start = params.to_numpy()
        if model.slopes is not None:
            # The parameter under test must be a coordinate of its own.
            model = model.rebased(start, model.slopes, model.bounded | (params.index == name))
            start = np.where(params.index == name, centre, model.sample.basis.coordinates(start))
        attempt = _tester(model, params.to_numpy(), j, test, expects_padding=errors.isna().any())
        error = errors[name] if errors[name] > 0 else 1.0  # it may be missing
        grid = [*(centre + error * _OFFSETS), *limits]
        grid += list(np.linspace(*limits, _EVEN_STEPS + 1)) if np.isfinite(limits).all() else []
        values = np.unique([value for value in grid if limits[0] <= value <= limits[1] and np.isfinite(value)])
        below, above = values[values < centre][::-1], values[values >= centre]
        trials = [*_walk(attempt, below, start)[::-1], *_walk(attempt, above, start)]
        trials = _refined(attempt, trials, size)
        values = np.array([trial.value for trial in trials])
        kept = np.array([trial.p_value >= size for trial in trials])

        def end(inner: int, outer: int) -> float:
            if 0 <= outer < len(trials):
                return _edge(attempt, trials[inner], trials[outer].value, size)
            return float(limits[outer > 0])

        changes = np.flatnonzero(np.diff(kept, prepend=False, append=False)).tolist()
        pieces = tuple((end(a, a - 1), end(b - 1, b)) for a, b in zip(changes[::2], changes[1::2], strict=True))
    p_values = pd.Series([trial.p_value for trial in trials], pd.Index(values, name=name), name="p_value")
    if p_values.isna().all():
        raise InputError(f"The test failed at every value of {name}: the moments are not finite. Search elsewhere.")
    notes = (*_of_shape(pieces, limits, values, within is not None), *_of_failures(trials, kept))
    return ConfidenceSet(name, level, test.title(), pieces, notes, p_values)


def _limits(model: MomentModel, j: int, within: Any) -> tuple[float, float]:
    low, high = (float(side[j]) for side in model.bounds)
    if within is not None:
        if np.shape(within) != (2,):
            raise InputError(f"within is a pair (low, high), with None for no limit, not {within!r}.")
        low, high = (
            max(low, -np.inf if within[0] is None else within[0]),
            min(high, np.inf if within[1] is None else within[1]),
        )
    if not low < high:
        raise InputError(f"within={within!r} leaves no values inside the fit's bounds. Write it as (low, high).")
    return low, high


def _tester(
    model: MomentModel, estimate: np.ndarray, j: int, test: str, expects_padding: bool
) -> Callable[[float, np.ndarray], _Trial]:
    """A function of the value under test, and of a point to start the other parameters from.

    expects_padding: whether the fit itself may have a moment without variance.
    """

    def compute(point: Array, estimate: Array, tested: Array, sample: Sample) -> tuple[Any, ...]:
        problem = model.problem(estimate, sample)
        problem = replace(problem, starts=jnp.concatenate([point[None], problem.starts]))
        null = robust_tests.restricted(problem, tested, len(point) - 1, model.options.max_iterations)
        found = robust_tests.TESTS[test](null)
        # Far out a few rows may swamp the rest, and the statistic is then rounding error. Start 1 is the estimate.
        swamped = invert(null.meat).rank < invert(problem.meat(problem.starts[1])).rank
        if not expects_padding:
            swamped |= null.padded
        failed = found.faults[robust_tests.NOT_FINITE] | found.faults[robust_tests.NO_VARIANCE] | swamped
        return jnp.where(failed, jnp.nan, jnp.stack([found.statistic, found.p_value])), null.point, ~found.ok

    tested = np.arange(len(estimate)) == j
    given = jax.device_put((estimate, tested, model.sample))
    kernel = model.kernel(f"{test}, {expects_padding}", compute, estimate, *given)

    def attempt(value: float, start: np.ndarray) -> _Trial:
        (statistic, p_value), point, doubtful = kernel(np.where(tested, value, start), *given)
        return _Trial(value, float(statistic), float(p_value), point, bool(doubtful))

    return attempt


def _walk(attempt: Callable[[float, np.ndarray], _Trial], values: np.ndarray, start: np.ndarray) -> list[_Trial]:
    """Outward from the estimate, each search starting where the last sound one ended."""
    trials = []
    for value in values:
        trials.append(attempt(float(value), start))
        start = start if trials[-1].doubtful else trials[-1].point
    return trials


def _refined(attempt: Callable[[float, np.ndarray], _Trial], trials: list[_Trial], size: float) -> list[_Trial]:
    """With more values around each peak that is kept and each dip that is rejected: a gap or a piece may hide there."""
    for _ in range(_HALVINGS):
        # Where a search did not end, the statistic is ragged and its turns mean nothing.
        statistics = np.array([np.nan if trial.doubtful else trial.statistic for trial in trials])
        signs = np.where([trial.p_value >= size for trial in trials[1:-1]], 1, -1)
        rises = signs * (statistics[1:-1] - [statistics[:-2], statistics[2:]]) / (1 + statistics[1:-1])
        heights = np.where(rises.min(0) > 0, rises.max(0), 0)
        turns = [j + 1 for j in np.argsort(-heights)[:_MOST_TURNS] if heights[j] > _FLAT]
        more = {(trials[j].value + trials[j + side].value) / 2: trials[j].point for j in turns for side in (-1, 1)}
        trials = sorted([*trials, *map(attempt, more, more.values())], key=lambda trial: trial.value)
    return trials


def _edge(attempt: Callable[[float, np.ndarray], _Trial], inside: _Trial, outside: float, size: float) -> float:
    """By bisection, since the p-value may jump or be missing."""
    for _ in range(_HALVINGS):
        middle = attempt((inside.value + outside) / 2, inside.point)
        inside, outside = (middle, outside) if middle.p_value >= size else (inside, middle.value)
    return inside.value


def _of_shape(pieces: Any, limits: tuple[float, float], values: np.ndarray, narrowed: bool) -> list[str]:
    if not pieces:
        cause = "the set may lie outside those limits, or " * narrowed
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


def _of_failures(trials: list[_Trial], kept: np.ndarray) -> list[str]:
    failed = np.array([np.isnan(trial.p_value) for trial in trials])
    doubtful = np.array([trial.doubtful for trial in trials]) & ~failed & ~kept
    notes = []
    for flags, sentence in (
        (failed, "The moments overflow or lose their variance {}, so those values are left out."),
        (doubtful, "The other parameters have no clear minimum {}, so those values may be rejected wrongly."),
    ):
        changes = np.flatnonzero(np.diff(flags, prepend=False, append=False))
        runs = [f"from {trials[a].value:.3g} to {trials[b - 1].value:.3g}" for a, b in changes.reshape(-1, 2)]
        if runs:
            where = " and ".join(runs) if len(runs) < 4 else f"at {flags.sum()} of the {len(flags)} values tried"
            notes.append(sentence.format(where))
    return notes
