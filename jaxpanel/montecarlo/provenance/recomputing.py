"""Where identities cannot be compared: sees whether today's code still gives some of the stored replications."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpanel.errors import JaxpanelWarning, listing
from jaxpanel.montecarlo.plan.cells import Cell
from jaxpanel.montecarlo.plan.outputs import Draws
from jaxpanel.montecarlo.runner import Runner
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.runtime.backends.choice import using

CHECKED_REPS = 100
# Relative gaps allowed in a typical replication, and in any. Draws can differ in their last float32 digit between
# processors, and a nearly singular sample magnifies that.
_TOLERANCES = {"float64": (1e-6, 1e-3), "float32": (1e-3, 1e-1)}


class Pair(NamedTuple):
    """A cell as it would be run now, and the id of results in a store that it may have made."""

    cell: Cell
    stored: str


def differences(runner: Runner, store: Store, pairs: Sequence[Pair]) -> list[str]:
    """For each pair, how its first stored replications differ from what the cell gives now; empty if they agree."""
    return [listing(filter(None, changes.values()), 3) for changes in changes_by_output(runner, store, pairs)]


def changes_by_output(runner: Runner, store: Store, pairs: Sequence[Pair]) -> list[dict[str, str]]:
    """As `differences`, for each of the cell's outputs.

    Where rounding breaks a tie, the back ends give other figures from the same code. Either may have made these.
    """
    changes_by_pair = _recomputed_changes(runner, store, pairs)
    for pair, changes in zip(pairs, changes_by_pair, strict=True):
        if not any(changes.values()):
            continue
        for backend in ("numpy", "xla"):
            with using(backend), warnings.catch_warnings(action="ignore", category=JaxpanelWarning):
                (again,) = _recomputed_changes(runner, store, [pair])
            changes.update({label: "" for label, change in again.items() if not change})
        if any(changes.values()):
            break  # the code has changed, so the others are not worth a compilation each
    return changes_by_pair


def _recomputed_changes(runner: Runner, store: Store, pairs: Sequence[Pair]) -> list[dict[str, str]]:
    cells = [replace(pair.cell, id=str(j)) for j, pair in enumerate(pairs)]
    ranges = {cell.id: [store.first_stored(pair.stored, CHECKED_REPS)] for cell, pair in zip(cells, pairs, strict=True)}
    scratch = Store()
    runner.fill(scratch, cells, ranges)

    dtype = runner.traces.experiment.dtype
    changes_by_pair = []
    for cell, pair in zip(cells, pairs, strict=True):
        ((_, stop),) = ranges[cell.id]
        old = _draws_by_label(store, pair.stored, stop)
        new = _draws_by_label(scratch, cell.id, stop)
        changes_by_pair.append({label: change_between(old.get(label), new[label], dtype) for label in new})
    return changes_by_pair


def _draws_by_label(store: Store, cell_id: str, reps: int) -> dict[str, Draws]:
    _, results = store.read(cell_id, reps)
    return {draws.output.label: draws for draws in results}


def change_between(old: Draws | None, new: Draws, dtype: str) -> str:
    """Return how one output's results differ on the same replications, in words; empty if only by rounding."""
    label = new.output.label
    if old is None or old.output.columns != new.output.columns:
        return f"{label!r} now reports other parameters or stats, or an interval at another level"
    if (old.failed != new.failed).any():
        return f"{label!r} now fails in other replications"
    if not _close(_figures(old), _figures(new), dtype):
        return f"{label!r} now gives other figures"
    return ""


def _figures(draws: Draws) -> np.ndarray:
    """Return a row for each figure, over the replications that did not fail."""
    return np.concatenate([draws.estimate, draws.se, draws.truth, draws.stats])[:, ~draws.failed]


def _close(before: np.ndarray, now: np.ndarray, dtype: str) -> bool:
    finite = np.isfinite(before) & np.isfinite(now)
    if not np.array_equal(before[~finite], now[~finite], equal_nan=True):
        return False
    if not finite.any():
        return True
    before = np.where(finite, before, 0)
    now = np.where(finite, now, 0)
    usual_size = np.median(np.abs(before), axis=1, keepdims=True)
    # A figure that is zero but for rounding has no scale of its own.
    noise = 1e3 * np.finfo(dtype).eps * usual_size.max()
    scale = np.maximum(np.abs(before) + usual_size, np.finfo(float).tiny)
    gaps = np.maximum(np.abs(before - now) - noise, 0) / scale
    typical_limit, largest_limit = _TOLERANCES[dtype]
    return bool((np.median(gaps, axis=1) <= typical_limit).all() and (gaps <= largest_limit).all())
