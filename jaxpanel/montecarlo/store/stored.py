"""The cells of a finished study: finding them by their settings, and reading their results."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.errors import InputError, unknown
from jaxpanel.montecarlo.plan.cells import Cell, describe, is_plain, numbered, shown, value_key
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
        """Return where an output stands in tables: at the place of its estimator, or else last."""
        if output in self.order:
            return self.order.index(output)
        places = (j for j, label in enumerate(self.order) if is_output_of(output, label))
        return next(places, len(self.order))


class Sample(NamedTuple):
    """One estimator's results in a cell, the numbers of their replications, and flags for those that count."""

    draws: Draws
    numbers: np.ndarray
    kept: np.ndarray


def read_cell(store: Store, cell: StoredCell, failures: str = "own") -> dict[str, Sample]:
    """Return each estimator's results. With `failures="any"`, a replication in which any failed counts for none."""
    results: dict[str, tuple[Draws, np.ndarray]] = {}
    for part_id in cell.ids:
        numbers, part_results = store.read(part_id, cell.reps)
        for draws in part_results:
            label = draws.output.label
            if label in results:
                results[label] = _merged(*results[label], draws, numbers)
            else:
                results[label] = draws, numbers

    failed_in_any = np.concatenate([[], *(numbers[draws.failed] for draws, numbers in results.values())])
    samples = {}
    for label in sorted(results, key=cell.place_of):
        draws, numbers = results[label]
        left_out = draws.failed if failures == "own" else np.isin(numbers, failed_in_any)
        samples[label] = Sample(draws, numbers, ~left_out)
    return samples


def _merged(
    first: Draws, first_numbers: np.ndarray, second: Draws, second_numbers: np.ndarray
) -> tuple[Draws, np.ndarray]:
    """Return two parts' results under one label, with their numbers. A replication that both have counts once."""
    if first.output.columns != second.output.columns:
        return first, first_numbers
    numbers, places = np.unique(np.concatenate([first_numbers, second_numbers]), return_index=True)
    arrays = [np.concatenate(pair, axis=-1) for pair in zip(first[1:], second[1:], strict=True)]
    return Draws(first.output, *arrays).at(places), numbers


def reasons_in(store: Store, cell: StoredCell) -> dict[str, dict[int, str]]:
    """By estimator, the reason of each failed replication."""
    reasons: dict[str, dict[int, str]] = defaultdict(dict)
    # The first part's reason comes last, and stays, as its results do in `read_cell`.
    for part_id in reversed(cell.ids):
        for label, reason, reps in store.failures(part_id, cell.reps):
            reasons[label] |= dict.fromkeys(reps.tolist(), reason)
    return {label: reasons[label] for label in sorted(reasons, key=cell.place_of)}


def matching(cells: Sequence[StoredCell], where: Mapping[str, Any], columns: Sequence[str]) -> list[StoredCell]:
    """Return the cells with these values of some settings. Each value must be met by one."""
    wanted = {name: _labels_offered(cells, name, value) for name, value in where.items()}
    chosen = [cell for cell in cells if all(cell.labels.get(name) in labels for name, labels in wanted.items())]
    for name, labels in wanted.items():
        for label in labels:
            if not any(cell.labels.get(name) == label for cell in chosen):
                example = {other: other_labels[0] for other, other_labels in wanted.items()}
                raise no_cell(example | {name: label}, columns)
    if not chosen:
        raise InputError("A list in the choice of cells is empty. Give it at least one value.")
    return chosen


def _labels_offered(cells: Sequence[StoredCell], name: str, value: Any) -> list[Any]:
    """A list offers several values, unless it is itself a value of the setting."""
    is_list = isinstance(value, list | tuple | set | range | np.ndarray) and np.iterable(value)
    if is_list and not any(cell.labels.get(name) == shown(value) for cell in cells):
        return [label_of(cells, name, each) for each in value]
    return [label_of(cells, name, value)]


def no_cell(labels: Mapping[str, Any], columns: Sequence[str]) -> InputError:
    wanted = describe(labels, [name for name in labels if name in columns] or labels)
    return InputError(f"The study has no cell with {wanted}. Add that cell to the grid, or pick another.")


def label_of(cells: Sequence[StoredCell], name: str, value: Any) -> Any:
    """A value of the grid has its own label, even among others that print alike."""
    holders = [stored.cell for stored in cells if name in stored.labels]
    if not holders:
        raise unknown("setting", name, cells[0].labels)
    if isinstance(value, np.generic):
        value = value.item()
    label = shown(value)
    if is_plain(value):
        labels = {cell.labels[name] for cell in holders}
        # 0.1 * 3 prints as 0.3, and is found by that too.
        alike = [other for other in labels if isinstance(other, float) and printed(other) == printed(value)]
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
