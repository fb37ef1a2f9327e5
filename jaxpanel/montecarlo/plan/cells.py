"""A cell of a study, and the labels that keep its settings apart from every other cell's."""

import functools
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxpanel.runtime.identity import Identity, by_value, combined
from jaxpanel.runtime.specs import Estimator

Labels = Mapping[str, Any]
_PLAIN = bool | int | float | str | None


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

    def part(self, labels: Collection[str]) -> "Cell":
        """With only these estimators, under an id of its own."""
        estimators = tuple(estimator for estimator in self.estimators if estimator.label in labels)
        if len(estimators) == len(self.estimators):
            return self
        return replace(new_cell(self.settings, estimators, self.labels), whole=False)


def new_cell(settings: Mapping[str, Any], estimators: tuple[Estimator, ...], labels: Labels | None = None) -> Cell:
    labels = {name: shown(value) for name, value in settings.items()} if labels is None else labels
    names = sorted(estimator.label for estimator in estimators)
    return Cell(settings, estimators, labels, combined([], labels_key(labels), names).digest[:20])


def shown(value: Any) -> Any:
    """A setting as it prints."""
    return value if isinstance(value, _PLAIN) else without_place(str(getattr(value, "__name__", None) or repr(value)))


def without_place(text: str) -> str:
    """An object's print without its address, which differs by process, and its module, which a moved file changes."""
    return re.sub(r"<\S*\.(\w+ object)>", r"<\1>", re.sub(r" at 0x[0-9a-fA-F]+", "", text))


def describe(settings: Mapping[str, Any], columns: Iterable[str]) -> str:
    return ", ".join(f"{name}={shown(settings.get(name))}" for name in columns) or "the default settings"


def text_of(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def numbered(label: Any, number: int) -> Any:
    """The label of the `number`th value that prints as `label`."""
    return label if number == 1 else f"{text_of(label)} #{number}"


def unnumbered(label: Any) -> str:
    return re.sub(r" #\d+$", "", text_of(label))


def labels_key(labels: Labels, text: Callable[[Any], str] = text_of) -> tuple[tuple[str, str], ...]:
    return tuple(sorted((name, text(label)) for name, label in labels.items()))


def value_key(value: Any) -> Hashable:
    """Equal for values that are surely the same: equal numbers, text and arrays, or one and the same object."""
    if isinstance(value, _PLAIN):
        return isinstance(value, str), text_of(value)
    return by_value(value) or id(value)


def label_cells(
    grid: Sequence[Mapping[str, Any]], estimators: tuple[Estimator, ...], identity_of: Callable[[Cell], Identity]
) -> list[Cell]:
    """The distinct cells. Of the values of a setting that print alike, the later ones get #2, #3, ..."""
    cells = [new_cell(settings, estimators) for settings in grid]
    labels = [dict(cell.labels) for cell in cells]
    for name in dict.fromkeys(name for settings in grid for name in settings):
        # By printed text, then by value: the cells that hold it.
        alike: dict[str, dict[Hashable, list[int]]] = {}
        for j, cell in enumerate(cells):
            if name in cell.settings:
                values = alike.setdefault(text_of(cell.labels[name]), {})
                values.setdefault(value_key(cell.settings[name]), []).append(j)
        for values in alike.values():
            holders = [[cells[j] for j in places] for places in values.values()]
            for places, number in zip(values.values(), _numbers(name, holders, identity_of), strict=True):
                for j in places:
                    labels[j][name] = numbered(labels[j][name], number)
    distinct = {
        labels_key(own): new_cell(cell.settings, estimators, own) for cell, own in zip(cells, labels, strict=True)
    }
    return list(distinct.values())


def _numbers(name: str, holders: Sequence[Sequence[Cell]], identity_of: Callable[[Cell], Identity]) -> list[int]:
    """A number for each value of the setting, given the cells that hold it.

    A list of cells may make an equal object anew for each, such as a partial. Those share a number.
    """
    kinds: list[list[Cell]] = []
    numbers = []
    for cells in holders:
        same = functools.partial(_stands_in, name, cells, identity_of)
        number = next((j for j, kind in enumerate(kinds) if same(kind)), len(kinds))
        if number == len(kinds):
            kinds.append([])
        kinds[number] += cells
        numbers.append(number + 1)
    return numbers


def _stands_in(
    name: str, cells: Sequence[Cell], identity_of: Callable[[Cell], Identity], others: Sequence[Cell]
) -> bool:
    """Whether the value in `others` is never set beside that in `cells`, and gives the same program in its place."""
    value = others[0].settings[name]
    if isinstance(value, _PLAIN) or {labels_key(cell.labels) for cell in cells} & {
        labels_key(c.labels) for c in others
    }:
        return False
    for cell in cells:
        own = identity_of(cell)
        try:
            if not own.complete or own != identity_of(replace(cell, settings={**cell.settings, name: value})):
                return False
        except ValueError:  # it does not even fit there
            return False
    return True
