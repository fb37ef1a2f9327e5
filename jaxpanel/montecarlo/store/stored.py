"""The cells of a finished study: finding them by their settings, and reading their results."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.errors import InputError, unknown
from jaxpanel.montecarlo.plan.cells import Cell, describe, numbered, shown, value_key
from jaxpanel.montecarlo.plan.outputs import Draws, is_output_of
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.report.wording import label as printed
from jaxpanel.runtime.identity import Identity


class StoredCell(NamedTuple):
    """A cell, the ids under which its results are stored, and its number of replications.

    design: the identity of what drew its data, unless that is built in and cannot change. order: the estimators'.
    """

    cell: Cell
    ids: tuple[str, ...]
    reps: int
    design: Identity | None = None
    order: tuple[str, ...] = ()

    @property
    def labels(self) -> Mapping[str, Any]:
        return self.cell.labels

    def place_of(self, output: str) -> int:
        own = (j for j, label in enumerate(self.order) if is_output_of(output, label))
        return self.order.index(output) if output in self.order else next(own, len(self.order))


class Sample(NamedTuple):
    """One estimator's results in a cell, the numbers of their replications, and flags for those that count."""

    draws: Draws
    numbers: np.ndarray
    kept: np.ndarray


def read_cell(store: Store, cell: StoredCell, failures: str = "own") -> dict[str, Sample]:
    """By estimator. A replication that is stored under several ids counts once."""
    found: dict[str, tuple[Draws, np.ndarray]] = {}
    for key in cell.ids:
        numbers, every = store.read(key, cell.reps)
        for draws in every:
            label = draws.output.label
            if label not in found:
                found[label] = draws, numbers
            elif found[label][0].output.columns == draws.output.columns:
                both, places = np.unique(np.r_[found[label][1], numbers], return_index=True)
                joined = (np.concatenate(pair, -1) for pair in zip(found[label][0][1:], draws[1:], strict=True))
                found[label] = Draws(draws.output, *joined).at(places), both
    spoilt = np.concatenate([[], *(numbers[draws.failed] for draws, numbers in found.values())])
    return {
        label: Sample(draws, numbers, ~draws.failed if failures == "own" else ~np.isin(numbers, spoilt))
        for label, (draws, numbers) in sorted(found.items(), key=lambda item: cell.place_of(item[0]))
    }


def reasons_in(store: Store, cell: StoredCell) -> dict[str, dict[int, str]]:
    """By estimator, the reason of each failed replication."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for key in reversed(cell.ids):
        for label, reason, reps in store.failures(key, cell.reps):
            found[label] |= dict.fromkeys(reps.tolist(), reason)
    return {label: found[label] for label in sorted(found, key=cell.place_of)}


def matching(cells: Sequence[StoredCell], where: Mapping[str, Any], columns: Sequence[str]) -> list[StoredCell]:
    """Those with these values of some settings. A list, unless it is itself a value, offers several."""
    wanted = {}
    for name, value in where.items():
        several = isinstance(value, list | tuple | set | range | np.ndarray) and np.iterable(value)
        if several and not any(cell.labels.get(name) == shown(value) for cell in cells):
            wanted[name] = [label_of(cells, name, each) for each in value]
        else:
            wanted[name] = [label_of(cells, name, value)]
    found = [cell for cell in cells if all(cell.labels.get(name) in own for name, own in wanted.items())]
    for name, own in wanted.items():
        for label in own:
            if not any(cell.labels.get(name) == label for cell in found):
                raise no_cell({**{name: own[0] for name, own in wanted.items()}, name: label}, columns)
    if not found:
        raise InputError("A list in the choice of cells is empty. Give it at least one value.")
    return found


def no_cell(labels: Mapping[str, Any], columns: Sequence[str]) -> InputError:
    wanted = describe(labels, [name for name in labels if name in columns] or labels)
    return InputError(f"The study has no cell with {wanted}. Add that cell to the grid, or pick another.")


def label_of(cells: Sequence[StoredCell], name: str, value: Any) -> Any:
    """A value of the grid has its own label, even among others that print alike."""
    holders = [stored.cell for stored in cells if name in stored.labels]
    if not holders:
        raise unknown("setting", name, cells[0].labels)
    value = value.item() if isinstance(value, np.generic) else value
    if (label := shown(value)) is value:
        labels = {cell.labels[name] for cell in holders}
        # 0.1 * 3 prints as 0.3, and is found by that too.
        alike = [own for own in labels if isinstance(own, float) and printed(own) == printed(value)]
        return alike[0] if label not in labels and len(alike) == 1 else label
    key = value_key(value)
    for cell in holders:
        if value_key(cell.settings[name]) == key:
            return cell.labels[name]
    if any(cell.labels[name] == numbered(label, 2) for cell in holders):
        raise InputError(
            f"Several values of {name} print as {label}. Pick one by its label, such as {numbered(label, 2)!r}."
        )
    return label
