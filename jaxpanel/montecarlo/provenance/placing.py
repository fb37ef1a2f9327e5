"""Gives each cell of a run the ids and labels under which a folder holds it, or will."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxpanel.montecarlo.plan.cells import Cell, labels_key, new_cell, numbered, text_of, unnumbered
from jaxpanel.montecarlo.provenance.recomputing import Pair
from jaxpanel.montecarlo.store.folder import FolderStore

# By cell of the run, the stored parts that it continues.
Matches = Mapping[Cell, list[Pair]]


def place_cells(store: FolderStore, cells: Sequence[Cell], matches: Matches) -> list[list[Cell]]:
    """Return each cell's parts: those that it continues, and a new one for the estimators that they lack."""
    records = store.manifest["cells"]
    folder_labels = _FolderLabels(store, matches)
    # A cell that was planned, but has no results yet, hands its id on.
    spare_ids = {labels_key(record["settings"]): key for key, record in records.items() if not store.has_results(key)}

    parts_by_cell = []
    for cell in cells:
        parts = [
            replace(pair.cell, id=pair.stored, labels=records[pair.stored]["settings"])
            for pair in matches.get(cell, ())
        ]
        if parts:
            labels = parts[0].labels
        else:
            labels = {name: folder_labels.label_for(name, label) for name, label in cell.labels.items()}
        lacking = cell.estimator_labels.difference(*(part.estimator_labels for part in parts))
        if lacking:
            new_part = new_cell(cell.settings, cell.estimators, labels).part(lacking)
            key = spare_ids.pop(labels_key(labels), new_part.id)
            # The id may have been handed on before.
            while store.has_results(key):
                key += "0"
            parts.append(replace(new_part, id=key))
        parts_by_cell.append(parts)
    return parts_by_cell


class _FolderLabels:
    """Of values that print alike, each keeps the number that it has in the folder, wherever it now is in the grid."""

    def __init__(self, store: FolderStore, matches: Matches) -> None:
        # By a setting's name and its label in this run, its label in the folder.
        self._in_folder: dict[tuple[str, str], Any] = {}
        for cell, pairs in matches.items():
            stored_labels = store.manifest["cells"][pairs[0].stored]["settings"]
            for name, label in cell.labels.items():
                self._in_folder[name, text_of(label)] = stored_labels[name]
        self._in_use = {(name, text_of(label)) for (name, _), label in self._in_folder.items()}

    def label_for(self, name: str, label: Any) -> Any:
        if (name, text_of(label)) not in self._in_folder:
            free = self._first_free(name, label)
            self._in_folder[name, text_of(label)] = free
            self._in_use.add((name, text_of(free)))
        return self._in_folder[name, text_of(label)]

    def _first_free(self, name: str, label: Any) -> Any:
        candidate = label
        number = 1
        while (name, text_of(candidate)) in self._in_use:
            candidate = numbered(unnumbered(label), number)
            number += 1
        return candidate
