"""Decides which stored cell each cell of a run continues, and refuses a folder whose results came from other code."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from jaxpanel.core.declaration import takes_any_keyword
from jaxpanel.errors import InputError, counted, listing, warn
from jaxpanel.montecarlo.plan.cells import Cell, Labels, LabelsKey, describe, labels_key, text_of, unnumbered
from jaxpanel.montecarlo.plan.outputs import is_output_of
from jaxpanel.montecarlo.provenance.changes import find_changes, left_out
from jaxpanel.montecarlo.provenance.placing import Matches, place_cells
from jaxpanel.montecarlo.provenance.recomputing import CHECKED_REPS, Pair
from jaxpanel.montecarlo.provenance.remaking import known_values, remade_cell
from jaxpanel.montecarlo.runner import Runner
from jaxpanel.montecarlo.store.folder import FolderStore
from jaxpanel.runtime.versions import build


def resume(
    store: FolderStore, runner: Runner, cells: Sequence[Cell], columns: Sequence[str], estimators_by_cell: bool
) -> list[list[Cell]]:
    """Return each of the run's cells in parts, under the ids and labels that the folder has for them.

    A part holds the estimators that were added together. With `estimators_by_cell` each cell has its own, as in a
    paper's tables: it is then one part, and cells outside the run are left alone. Nothing is written.
    """
    check = _FolderCheck(store, runner, columns)
    if not estimators_by_cell:
        check.require_same_estimators(cells)
        check.require_same_defaults(cells)
    matches = check.match(cells, estimators_by_cell)
    parts_by_cell = place_cells(store, cells, matches)
    parts = [part for cell_parts in parts_by_cell for part in cell_parts]
    continued = [pair.stored for pairs in matches.values() for pair in pairs]
    if len(parts) > len(continued) and not estimators_by_cell:
        # New results must come from the design that made the old ones, even if this run has none of those.
        relabelled = [
            replace(cell, labels=cell_parts[0].labels) for cell, cell_parts in zip(cells, parts_by_cell, strict=True)
        ]
        check.check_other_parts(relabelled, set(continued))
    check.accept()
    store.add_cells(parts)
    return parts_by_cell


class _Candidate(NamedTuple):
    """A cell of the run, and the parts of one stored cell that prints like it."""

    cell: Cell
    stored_labels: LabelsKey
    pairs: list[Pair]

    @property
    def stored_id(self) -> str:
        return self.pairs[0].stored


class _FolderCheck:
    """The steps of `resume` that compare a folder with a run, and what they have found so far."""

    def __init__(self, store: FolderStore, runner: Runner, columns: Sequence[str]) -> None:
        self.store = store
        self.runner = runner
        self.columns = list(dict.fromkeys([*store.manifest["columns"], *columns]))
        # By id, the manifest's records of the parts that have results.
        self.records = {key: record for key, record in store.manifest["cells"].items() if store.has_results(key)}
        self.recomputed: list[Pair] = []
        self.unchecked_ids: list[str] = []

    def require_same_estimators(self, cells: Sequence[Cell]) -> None:
        """Estimators may be added. In this run's cells, those that were first run together stay or go together."""
        labels = [estimator.label for estimator in cells[0].estimators]
        wanted = set(labels)
        in_grid = {_printed(cell.labels) for cell in cells}
        labels_by_part = {key: self.store.estimators(key) for key in self.records}
        stored = set().union(*labels_by_part.values())

        lacking: set[str] = set()
        for key, together in labels_by_part.items():
            if _printed(self.records[key]["settings"]) in in_grid and together & wanted:
                lacking |= together - wanted
        keeps_a_part = any(together <= wanted for together in labels_by_part.values())
        if labels_by_part and not lacking and not keeps_a_part:
            lacking |= next(iter(labels_by_part.values())) - wanted
        if lacking:
            in_order = [label for label in self.store.manifest["estimators"] if label in stored]
            raise InputError(
                f"{self.store.folder} holds another study: its estimators are {listing(in_order)}, not "
                f"{listing(labels)}. Those that were run together go on together: keep {listing(sorted(lacking))} in "
                "the list, or use a new folder."
            )

        for absent in stored - wanted:
            for label in labels:
                if is_output_of(absent, label) or is_output_of(label, absent):
                    raise self._refusal(f"its results of {absent!r} could not be told from those of {label!r}")
        # A part that shares only some of this run's labels is not continued, but those must still mean the same.
        self.records = {key: record for key, record in self.records.items() if labels_by_part[key] & wanted}

    def require_same_defaults(self, cells: Sequence[Cell]) -> None:
        """A setting that is in no grid would not show in any table, so it may not change."""
        now = cells[0].labels
        for record in self.records.values():
            before = record["settings"]
            if before.keys() != now.keys() and not takes_any_keyword(self.runner.traces.experiment.design):
                raise self._refusal(
                    f"its design has the settings {listing(before) or 'none'}, not {listing(now) or 'none'}"
                )
            in_both = before.keys() & now.keys()
            for name in sorted(in_both - set(self.columns)):
                if text_of(before[name]) != text_of(now[name]):
                    raise self._refusal(f"the default of {name} was {before[name]}, and is now {now[name]}")

    def match(self, cells: Sequence[Cell], estimators_by_cell: bool) -> Matches:
        """Return the stored parts that each cell continues. Of cells that print alike, those that its code made."""
        candidates = self._candidates(cells, estimators_by_cell)
        pairs = [pair for candidate in candidates for pair in candidate.pairs]
        changes, recomputed = find_changes(self.store, self.runner, pairs)
        change_of = dict(zip(pairs, changes, strict=True))

        matches: dict[Cell, list[Pair]] = {}
        taken_ids: set[str] = set()

        def is_open(candidate: _Candidate) -> bool:
            return candidate.cell not in matches and candidate.stored_id not in taken_ids

        for candidate in candidates:
            if is_open(candidate) and not any(change_of[pair] for pair in candidate.pairs):
                matches[candidate.cell] = candidate.pairs
                taken_ids.add(candidate.stored_id)
        # A cell and a stored one that print alike, and are both left over, are one cell whose code has changed.
        for candidate in filter(is_open, candidates):
            changed = next(pair for pair in candidate.pairs if change_of[pair])
            raise self._refusal(change_of[changed], changed)

        continued = {pair for cell_pairs in matches.values() for pair in cell_pairs}
        self.recomputed += [pair for pair in recomputed if pair in continued]
        return matches

    def check_other_parts(self, cells: Sequence[Cell], continued_ids: set[str]) -> None:
        """Check the stored parts that this run does not continue, with their settings made again from their labels."""
        values = known_values(cells)
        pairs = []
        for key, record in self.records.items():
            if key in continued_ids:
                continue
            like = cells[0].part(self.store.estimators(key))
            remade = remade_cell(record, values, like, self.runner.traces)
            if remade is None:
                self.unchecked_ids.append(key)
            else:
                pairs.append(Pair(remade, key))

        changes, recomputed = find_changes(self.store, self.runner, pairs)
        self.recomputed += recomputed
        for pair, change in zip(pairs, changes, strict=True):
            if change:
                raise self._refusal(change, pair)
        self._require_each_checked_somewhere(cells[0].estimator_labels)

    def accept(self) -> None:
        """Take today's programs for the parts that were recomputed, and say what identities could not show."""
        for pair in self.recomputed:
            if not left_out(self.store, pair):
                self.store.adopt_program(pair.stored, self.runner.traces.of(pair.cell))
        if self.recomputed:
            warn(
                f"The code that made {self.store.folder} cannot be compared with today's, as happens with other "
                "versions, another machine, other traced settings, callbacks or functions under jp.host. The first "
                f"{CHECKED_REPS} replications, at most, of {counted(len(self.recomputed), 'stored cell')} were "
                "recomputed. They agree, so the run resumes."
            )
        if self.unchecked_ids:
            cells = listing(map(self._described, self.unchecked_ids), 3)
            warn(
                f"{self.store.folder} also holds cells that this run cannot make again, so they were not checked "
                f"against today's code: {cells}. To have them checked, keep them in the grid."
            )

    def _candidates(self, cells: Sequence[Cell], estimators_by_cell: bool) -> list[_Candidate]:
        def look(labels: Labels, estimators: frozenset[str]) -> Hashable:
            return _printed(labels), estimators if estimators_by_cell else None

        # By what a stored cell looks like, and then by its exact labels: the ids of its parts.
        alike: dict[Hashable, dict[LabelsKey, list[str]]] = defaultdict(lambda: defaultdict(list))
        for key, record in self.records.items():
            labels = record["settings"]
            alike[look(labels, self.store.estimators(key))][labels_key(labels)].append(key)

        candidates = []
        for cell in cells:
            for stored_labels, ids in alike[look(cell.labels, cell.estimator_labels)].items():
                pairs = [Pair(cell.part(self.store.estimators(key)), key) for key in ids]
                candidates.append(_Candidate(cell, stored_labels, pairs))
        # Equal labels first, for values that give equal results.
        return sorted(candidates, key=lambda candidate: labels_key(candidate.cell.labels) != candidate.stored_labels)

    def _require_each_checked_somewhere(self, wanted: frozenset[str]) -> None:
        checked_ids = self.records.keys() - self.unchecked_ids
        checked = {label for key in checked_ids for label in self.store.estimators(key)}
        for key in self.unchecked_ids:
            doubtful = (self.store.estimators(key) & wanted) - checked
            if doubtful:
                raise InputError(
                    f"{self.store.folder} holds {listing(map(repr, sorted(doubtful)))} only in cells that this run "
                    "cannot make again, so nothing shows that the code is the same. Keep one of them in the grid, "
                    f"such as {self._described(key)}, or use a new folder."
                )

    def _described(self, key: str) -> str:
        return f"({describe(self.records[key]['settings'], self.columns)})"

    def _refusal(self, change: str, pair: Pair | None = None) -> InputError:
        where = ""
        cure = "Use a new folder, or run it as before."
        if pair is not None and self.columns:
            where = f" (in the cell with {describe(pair.cell.labels, self.columns)})"
            if _has_objects(pair.cell, self.columns):
                cure += " To add a value that prints like a stored one, keep the stored one in the grid too."
        if pair is not None and self._is_from_another_release(pair):
            cure += (
                " It was stored by another release of jaxpanel: CHANGELOG.md lists the figures that have changed, and "
                "the options that continue the old ones."
            )
        return InputError(f"{self.store.folder} holds another study: {change}{where}. {cure}")

    def _is_from_another_release(self, pair: Pair) -> bool:
        program = self.records[pair.stored]["program"]
        if program is None:  # format 1 stored none
            return True
        return self.store.manifest["versions"][program["versions"]]["jaxpanel_build"] != build()


def _printed(labels: Labels) -> LabelsKey:
    """Return a key that is equal for cells that print alike."""
    return labels_key(labels, unnumbered)


def _has_objects(cell: Cell, columns: Sequence[str]) -> bool:
    """Whether a column's label is the print of an object, such as a function."""
    return any(isinstance(cell.labels.get(name), str) and not isinstance(cell.settings[name], str) for name in columns)
