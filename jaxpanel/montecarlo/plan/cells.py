"""A cell of a study, and the labels that keep its settings apart from every other cell's."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxpanel.runtime.identity import Identity, by_value, combined
from jaxpanel.runtime.specs import Estimator

Labels = Mapping[str, Any]
# Labels as sorted pairs of a name and a text, which can be compared and hashed.
LabelsKey = tuple[tuple[str, str], ...]


@dataclass(frozen=True, eq=False)
class Cell:
    """Every setting of the design, defaults included, and the estimators to run there.

    labels: the settings as tables and folders hold them. id: names the cell's results in a store.
    whole: false for a part, which has only some of the cell's estimators.
    """

    settings: Mapping[str, Any]
    estimators: tuple[Estimator, ...]
    labels: Labels
    id: str
    whole: bool = True

    @property
    def estimator_labels(self) -> frozenset[str]:
        return frozenset(estimator.label for estimator in self.estimators)

    def part(self, labels: Collection[str]) -> "Cell":
        """With only these estimators, under an id of its own."""
        estimators = tuple(estimator for estimator in self.estimators if estimator.label in labels)
        if len(estimators) == len(self.estimators):
            return self
        return replace(new_cell(self.settings, estimators, self.labels), whole=False)


def new_cell(settings: Mapping[str, Any], estimators: tuple[Estimator, ...], labels: Labels | None = None) -> Cell:
    if labels is None:
        labels = {name: shown(value) for name, value in settings.items()}
    names = sorted(estimator.label for estimator in estimators)
    cell_id = combined([], labels_key(labels), names).digest[:20]
    return Cell(settings, estimators, labels, cell_id)


def is_plain(value: object) -> bool:
    """Whether a setting's value is its own label."""
    return isinstance(value, bool | int | float | str | None)


def shown(value: Any) -> Any:
    """A setting as it prints."""
    if is_plain(value):
        return value
    name = getattr(value, "__name__", None)
    return without_place(str(name or repr(value)))


def without_place(text: str) -> str:
    """An object's print without its address, which differs by process, and its module, which a moved file changes."""
    without_address = re.sub(r" at 0x[0-9a-fA-F]+", "", text)
    return re.sub(r"<\S*\.(\w+ object)>", r"<\1>", without_address)


def describe(settings: Mapping[str, Any], columns: Iterable[str]) -> str:
    return ", ".join(f"{name}={shown(settings.get(name))}" for name in columns) or "the default settings"


def text_of(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def numbered(label: Any, number: int) -> Any:
    """The label of the `number`th value that prints as `label`."""
    return label if number == 1 else f"{text_of(label)} #{number}"


def unnumbered(label: Any) -> str:
    return re.sub(r" #\d+$", "", text_of(label))


def labels_key(labels: Labels, text: Callable[[Any], str] = text_of) -> LabelsKey:
    return tuple(sorted((name, text(label)) for name, label in labels.items()))


def value_key(value: Any) -> Hashable:
    """Equal for values that are surely the same: equal numbers, text and arrays, or one and the same object."""
    if is_plain(value):
        return isinstance(value, str), text_of(value)
    return by_value(value) or id(value)


def label_cells(
    grid: Sequence[Mapping[str, Any]], estimators: tuple[Estimator, ...], identity_of: Callable[[Cell], Identity]
) -> list[Cell]:
    """The distinct cells. Of the values of a setting that print alike, the later ones get #2, #3, ..."""
    cells = [new_cell(settings, estimators) for settings in grid]
    labels_of = {cell: dict(cell.labels) for cell in cells}
    for name in dict.fromkeys(name for settings in grid for name in settings):
        for holders in _printing_alike(cells, name):
            for same_value, number in zip(holders, _numbers(name, holders, identity_of), strict=True):
                for cell in same_value:
                    labels_of[cell][name] = numbered(cell.labels[name], number)
    distinct = {labels_key(labels): new_cell(cell.settings, estimators, labels) for cell, labels in labels_of.items()}
    return list(distinct.values())


def _printing_alike(cells: Sequence[Cell], name: str) -> list[list[list[Cell]]]:
    """Return the cells that have this setting, grouped by its printed text and within that by its value."""
    by_text: dict[str, dict[Hashable, list[Cell]]] = {}
    for cell in cells:
        if name in cell.settings:
            by_value_key = by_text.setdefault(text_of(cell.labels[name]), {})
            by_value_key.setdefault(value_key(cell.settings[name]), []).append(cell)
    return [list(by_value_key.values()) for by_value_key in by_text.values()]


def _numbers(name: str, holders: Sequence[Sequence[Cell]], identity_of: Callable[[Cell], Identity]) -> list[int]:
    """A number for each value of the setting, given the cells that hold it.

    A list of cells may make an equal object anew for each, such as a partial. Those share a number.
    """
    cells_by_number: dict[int, list[Cell]] = {}
    numbers = []
    for cells in holders:
        equivalent = (
            number for number, earlier in cells_by_number.items() if _stands_in(name, cells, earlier, identity_of)
        )
        number = next(equivalent, len(cells_by_number) + 1)
        cells_by_number.setdefault(number, []).extend(cells)
        numbers.append(number)
    return numbers


def _stands_in(
    name: str, cells: Sequence[Cell], others: Sequence[Cell], identity_of: Callable[[Cell], Identity]
) -> bool:
    """Whether the value in `others` is never set beside that in `cells`, and gives the same program in its place."""
    value = others[0].settings[name]
    our_labels = {labels_key(cell.labels) for cell in cells}
    their_labels = {labels_key(cell.labels) for cell in others}
    if is_plain(value) or our_labels & their_labels:
        return False
    for cell in cells:
        identity = identity_of(cell)
        swapped = replace(cell, settings={**cell.settings, name: value})
        try:
            if not identity.complete or identity != identity_of(swapped):
                return False
        except ValueError:  # it does not even fit there
            return False
    return True
