"""Decides which stored cell each cell of a run continues, and refuses a folder whose results came from other code."""

import ast
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpanel.core.declaration import takes_any_keyword
from jaxpanel.errors import InputError, counted, listing, warn
from jaxpanel.montecarlo.plan.cells import Cell, describe, labels_key, new_cell, numbered, text_of, unnumbered
from jaxpanel.montecarlo.plan.grid import check_limits
from jaxpanel.montecarlo.plan.outputs import is_output_of
from jaxpanel.montecarlo.provenance import recomputing
from jaxpanel.montecarlo.provenance.recomputing import CHECKED_REPS, Pair
from jaxpanel.montecarlo.runner import Runner
from jaxpanel.montecarlo.store import manifest as manifests
from jaxpanel.montecarlo.store.folder import FolderStore
from jaxpanel.runtime.specs import name_of
from jaxpanel.runtime.versions import build


def resume(
    store: FolderStore, runner: Runner, cells: Sequence[Cell], columns: Sequence[str], own_estimators: bool
) -> list[list[Cell]]:
    """Each of the run's cells in parts, under the ids and labels that the folder has for them. Nothing is written.

    A part holds the estimators that were added together. With `own_estimators` each cell has its own, as in a paper's
    tables: it is then one part, and cells outside the run are left alone.
    """
    check = _Check(store, runner, list(dict.fromkeys([*store.manifest["columns"], *columns])))
    if not own_estimators:
        check.same_estimators(cells)
        check.same_settings(cells)
    matched = check.match(cells, own_estimators)
    placed = _placed(store, cells, matched)
    if sum(map(len, placed)) > sum(map(len, matched.values())) and not own_estimators:
        # New results must come from the design that made the old ones, even if this run has none of those.
        whole = [replace(cell, labels=parts[0].labels) for cell, parts in zip(cells, placed, strict=True)]
        check.others(whole, {pair.stored for pairs in matched.values() for pair in pairs})
    check.finish()
    store.add_cells([part for parts in placed for part in parts])
    return placed


class _Check:
    def __init__(self, store: FolderStore, runner: Runner, columns: Sequence[str]) -> None:
        self.store, self.runner, self.columns = store, runner, columns
        self.stored = {key: cell for key, cell in store.manifest["cells"].items() if store.chunks.get(key)}
        self.experiment = runner.traces.experiment
        self.recomputed: list[Pair] = []
        self.unchecked: list[str] = []

    def same_settings(self, cells: Sequence[Cell]) -> None:
        """A setting that is in no grid would not show in any table, so it may not change."""
        now = cells[0].labels
        for before in (cell["settings"] for cell in self.stored.values()):
            if before.keys() != now.keys() and not takes_any_keyword(self.experiment.design):
                raise self._refusal(
                    f"its design has the settings {listing(before) or 'none'}, not {listing(now) or 'none'}"
                )
            for name in sorted(before.keys() & now.keys() - set(self.columns)):
                if text_of(before[name]) != text_of(now[name]):
                    raise self._refusal(f"the default of {name} was {before[name]}, and is now {now[name]}")

    def same_estimators(self, cells: Sequence[Cell]) -> None:
        """Estimators may be added. In this run's cells, those that were first run together stay or go together."""
        labels, wanted = [e.label for e in cells[0].estimators], {labels_key(c.labels, unnumbered) for c in cells}
        sets = {key: self.store.estimators(key) for key in self.stored}
        here = (sets[key] for key, cell in self.stored.items() if labels_key(cell["settings"], unnumbered) in wanted)
        split = [own for own in here if own & set(labels) and own - set(labels)]
        kept = {key: cell for key, cell in self.stored.items() if sets[key] <= set(labels)}
        if split or (self.stored and not kept):
            lacking = listing(sorted(set().union(*(split or list(sets.values())[:1])) - set(labels)))
            stored = [
                label for label in self.store.manifest["estimators"] if any(label in own for own in sets.values())
            ]
            raise InputError(
                f"{self.store.folder} holds another study: its estimators are {listing(stored)}, not "
                f"{listing(labels)}. Those that were run together go on together: keep {lacking} in the list, or use "
                "a new folder."
            )
        for left_out in set().union(*sets.values()) - set(labels):
            for label in labels:
                if is_output_of(left_out, label) or is_output_of(label, left_out):
                    raise self._refusal(f"its results of {left_out!r} could not be told from those of {label!r}")
        # A part that shares only some of this run's labels is not continued, but those must still mean the same.
        self.stored = {key: cell for key, cell in self.stored.items() if sets[key] & set(labels)}

    def match(self, cells: Sequence[Cell], own_estimators: bool) -> dict[Cell, list[Pair]]:
        """The stored parts that each cell continues. Of several cells that print alike, those that its code made."""
        alike: dict[Any, dict[Any, list[str]]] = defaultdict(lambda: defaultdict(list))
        for key, stored in self.stored.items():
            printed = labels_key(stored["settings"], unnumbered), own_estimators and self.store.estimators(key)
            alike[printed][labels_key(stored["settings"])].append(key)
        candidates = [
            (cell, labels, [Pair(cell.part(self.store.estimators(key)), key) for key in keys])
            for cell in cells
            for labels, keys in alike[
                labels_key(cell.labels, unnumbered), own_estimators and frozenset(e.label for e in cell.estimators)
            ].items()
        ]
        # Equal labels first, for values that give equal results.
        candidates.sort(key=lambda candidate: labels_key(candidate[0].labels) != candidate[1])
        every = [pair for _, _, pairs in candidates for pair in pairs]
        changes = iter(self._changes(every))
        judged = [(cell, pairs, [next(changes) for _ in pairs]) for cell, _, pairs in candidates]
        matched: dict[Cell, list[Pair]] = {}
        taken: set[str] = set()
        for cell, pairs, found in judged:
            if not any(found) and cell not in matched and pairs[0].stored not in taken:
                matched[cell] = pairs
                taken.add(pairs[0].stored)
        for cell, pairs, found in judged:
            if cell not in matched and pairs[0].stored not in taken:
                raise next(self._refusal(change, pair) for change, pair in zip(found, pairs, strict=True) if change)
        kept = {pair for pairs in matched.values() for pair in pairs}
        self.recomputed = [pair for pair in self.recomputed if pair in kept]
        return matched

    def others(self, cells: Sequence[Cell], matched: set[str]) -> None:
        """Check the stored cells that this run does not have, with their settings made again from their labels."""
        values: dict[str, dict[str, Any]] = defaultdict(dict)
        for cell in cells:
            for name, value in cell.settings.items():
                values[name][text_of(cell.labels[name])] = value
        pairs = []
        for key, stored in self.stored.items():
            if key not in matched:
                if (remade := self._remade(stored, values, cells[0].part(self.store.estimators(key)))) is None:
                    self.unchecked.append(key)
                else:
                    pairs.append(Pair(remade, key))
        for pair, change in zip(pairs, self._changes(pairs), strict=True):
            if change:
                raise self._refusal(change, pair)
        checked = {label for key in self.stored.keys() - self.unchecked for label in self.store.estimators(key)}
        for key in self.unchecked:
            doubtful = self.store.estimators(key) & {e.label for e in cells[0].estimators} - checked
            if doubtful:
                raise InputError(
                    f"{self.store.folder} holds {listing(map(repr, sorted(doubtful)))} only in cells that this run "
                    "cannot make again, so nothing shows that the code is the same. Keep one of them in the grid, "
                    f"such as ({describe(self.stored[key]['settings'], self.columns)}), or use a new folder."
                )

    def finish(self) -> None:
        for cell, key in self.recomputed:
            if not self._left_out(Pair(cell, key)):
                self.store.adopt_program(key, self.runner.traces.of(cell))
        if self.recomputed:
            warn(
                f"The code that made {self.store.folder} cannot be compared with today's, as happens with other "
                "versions, another machine, other traced settings, callbacks or functions under jp.host. The first "
                f"{CHECKED_REPS} replications, at most, of {counted(len(self.recomputed), 'stored cell')} were "
                "recomputed. They agree, so the run resumes."
            )
        if self.unchecked:
            cells = listing((f"({describe(self.stored[key]['settings'], self.columns)})" for key in self.unchecked), 3)
            warn(
                f"{self.store.folder} also holds cells that this run cannot make again, so they were not checked "
                f"against today's code: {cells}. To have them checked, keep them in the grid."
            )

    def _remade(self, stored: Mapping[str, Any], values: Mapping[str, Mapping[str, Any]], model: Cell) -> Cell | None:
        labels, arrays = stored["settings"], stored.get("arrays", {})
        try:
            settings = {
                name: np.array(*arrays[name]) if name in arrays else _value_of(x, values[name])
                for name, x in labels.items()
            }
            cell = replace(new_cell(settings, model.estimators, labels), whole=model.whole)
            check_limits(self.experiment.design, settings)
            self.experiment.values([settings])
            if self.experiment.recipe(cell).call is None:
                self.runner.traces.of(cell)
        except (KeyError, SyntaxError, TypeError, ValueError):
            return None
        return cell if all(settings[name] is not None for name in self.experiment.traced) else None

    def _left_out(self, pair: Pair) -> frozenset[str]:
        """The stored part's estimators that this run does not have."""
        return self.store.estimators(pair.stored) - {estimator.label for estimator in pair.cell.estimators}

    def _changes(self, pairs: Sequence[Pair]) -> list[str]:
        """What has changed for each pair; empty if nothing has."""
        by_identity = [self._by_identity(pair) for pair in pairs]
        doubtful = [pair for pair, change in zip(pairs, by_identity, strict=True) if change is None]
        self.recomputed += doubtful
        by_results = iter(recomputing.differences(self.runner, self.store, doubtful))
        changes = []
        for change in by_identity:
            if change is None:
                change = next(by_results)
                change = change and f"the code has changed, for when stored replications are recomputed, {change}"
            changes.append(change)
        return changes

    def _by_identity(self, pair: Pair) -> str | None:
        """None if the identities cannot tell."""
        if (before := self.stored[pair.stored]["program"]) is None:
            return None
        comparable = manifests.made_here(self.store.manifest, before) and before["traced"] == [*self.experiment.traced]
        if comparable and before["call"] is not None and before["call"] == self.experiment.recipe(pair.cell).call:
            return ""
        replication = self.runner.traces.of(pair.cell)
        now = manifests.identities_of(replication.design, replication.estimators)
        design = (before["design"], now["design"])
        estimators = {label: (before["estimators"].get(label), own) for label, own in now["estimators"].items()}
        if comparable and None not in design and design[0] != design[1]:
            old, new = self.store.manifest["design"], name_of(self.experiment.design)
            return (
                f"the code of the design {new!r}, or a value that it reads, has changed"
                if old == new
                else f"its design is {old}, not {new}"
            )
        changed = [label for label, both in estimators.items() if None not in both and both[0] != both[1]]
        if comparable and changed:
            return f"the code or the options of the estimator {listing(map(repr, changed))} have changed"
        left_out = self._left_out(pair)
        expected = {name for name in before["estimators"] if not any(is_output_of(name, label) for label in left_out)}
        if expected != now["estimators"].keys():
            return f"its results are {listing(before['estimators'])}, not {listing(now['estimators'])}"
        return "" if all(old is not None and old == new for old, new in (design, *estimators.values())) else None

    def _refusal(self, change: str, pair: Pair | None = None) -> InputError:
        where, cure = "", ""
        if pair is not None and self.columns:
            where = f" (in the cell with {describe(pair.cell.labels, self.columns)})"
            if _has_objects(pair.cell, self.columns):
                cure = " To add a value that prints like a stored one, keep the stored one in the grid too."
        if pair is not None and self._is_from_another_release(pair):
            cure += (
                " It was stored by another release of jaxpanel: CHANGELOG.md lists the figures that have changed, and "
                "the options that continue the old ones."
            )
        return InputError(
            f"{self.store.folder} holds another study: {change}{where}. Use a new folder, or run it as before.{cure}"
        )

    def _is_from_another_release(self, pair: Pair) -> bool:
        program = self.stored[pair.stored]["program"]
        if program is None:  # format 1 stored none
            return True
        return self.store.manifest["versions"][program["versions"]]["jaxpanel_build"] != build()


def _has_objects(cell: Cell, columns: Sequence[str]) -> bool:
    return any(isinstance(cell.labels.get(name), str) and not isinstance(cell.settings[name], str) for name in columns)


def _value_of(label: Any, values: Mapping[str, Any]) -> Any:
    """A stored label's value, given this run's `values` of the setting by their labels. Raises if there is none."""
    if text_of(label) in values:
        return values[text_of(label)]
    if not isinstance(label, str) or all(
        isinstance(value, bool | int | float | str | None) for value in values.values()
    ):
        return label
    return ast.literal_eval(label)


def _placed(store: FolderStore, cells: Sequence[Cell], matched: Mapping[Cell, list[Pair]]) -> list[list[Cell]]:
    """A value keeps the number that it has in the folder, wherever it now stands in the grid."""
    stored = store.manifest["cells"]
    renamed = {
        (name, text_of(label)): stored[pairs[0].stored]["settings"][name]
        for cell, pairs in matched.items()
        for name, label in cell.labels.items()
    }
    in_use = {(name, text_of(label)) for (name, _), label in renamed.items()}

    def label_for(name: str, label: Any) -> Any:
        if (name, text_of(label)) not in renamed:
            free, number = label, 1
            while (name, text_of(free)) in in_use:
                free, number = numbered(unnumbered(label), number), number + 1
            renamed[name, text_of(label)] = free
            in_use.add((name, text_of(free)))
        return renamed[name, text_of(label)]

    empty = {labels_key(cell["settings"]): key for key, cell in stored.items() if not store.chunks.get(key)}
    placed = []
    for cell in cells:
        parts = [replace(part, id=key, labels=stored[key]["settings"]) for part, key in matched.get(cell, ())]
        labels = parts[0].labels if parts else {name: label_for(name, x) for name, x in cell.labels.items()}
        if lacking := {e.label for e in cell.estimators} - {e.label for part in parts for e in part.estimators}:
            new = new_cell(cell.settings, cell.estimators, labels).part(lacking)
            key = empty.pop(labels_key(labels), new.id)
            while store.chunks.get(key):  # an id that a cell without results once handed on
                key += "0"
            parts.append(replace(new, id=key))
        placed.append(parts)
    return placed
