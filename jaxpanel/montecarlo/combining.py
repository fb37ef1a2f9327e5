"""`jp.combine`: one study from several that have other cells, estimators or seeds."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxpanel.errors import InputError, listing
from jaxpanel.montecarlo.plan.cells import LabelsKey, describe, labels_key, text_of
from jaxpanel.montecarlo.provenance.recomputing import change_between
from jaxpanel.montecarlo.provenance.same_code import check_same_code, refusal
from jaxpanel.montecarlo.store.manifest import DRAW_FIELDS
from jaxpanel.montecarlo.store.memory import Chunk, Store
from jaxpanel.montecarlo.store.stored import StoredCell, read_cell
from jaxpanel.montecarlo.study import Study


class _Joined(Store):
    """Other stores' chunks under new ids and numbers. They are read from there."""

    def include(self, new_id: str, store: Store, old_id: str, reps: int, first_rep: int) -> None:
        """Take a cell's first `reps` replications from `store`, and number them from `first_rep`."""
        for chunk in store.chunks[old_id]:
            if chunk.start < reps:
                start = first_rep + chunk.start
                stop = first_rep + min(chunk.stop, reps)
                self.chunks[new_id].append(chunk._replace(start=start, stop=stop, content=(store, chunk)))

    def values_of(self, chunk: Chunk) -> np.ndarray:
        store, original = chunk.content
        return store.values_of(original)


def combine(studies: Iterable[Study]) -> Study:
    """Join studies of one design that differ in their cells, their estimators or their seeds.

    Replications under different seeds are pooled, and numbered one seed after another. One that two studies share
    counts once, and must agree. Studies of different designs, or in which one label means different estimators, are
    refused, as are two that differ only in their length. Where the records cannot tell, as under jp.host, some
    replications are computed again. Nothing is copied, so a stored study's folder must stay.
    """
    given = [] if isinstance(studies, Study | str) else list(studies)
    if not given or not all(isinstance(study, Study) for study in given):
        raise InputError("combine takes a list of studies, as in jp.combine([first, jp.load('second')]).")
    sources = [source for study in given for source in _sources_of(study)]
    for a, b in itertools.combinations(sources, 2):
        _check_provenance(a, b)
    check_same_code(sources, _agreeing)

    first_reps = _first_rep_by_seed(sources)
    store, cells = _joined(sources, first_reps)
    columns = [name for source in sources for name in source._columns] + _varying_settings(cells)
    numbered = tuple((source, first_reps[source._provenance.seed]) for source in sources)
    return Study(tuple(dict.fromkeys(columns)), cells, store, None, sources[0]._provenance, numbered)


def _sources_of(study: Study) -> list[Study]:
    """Return the studies that this one was combined from, or else itself."""
    return [source for source, _ in study._sources] or [study]


def _first_rep_by_seed(sources: Sequence[Study]) -> dict[int, int]:
    """Return the number that each seed's first replication gets, when one seed's follow another's."""
    most_reps: dict[int, int] = {}
    for source in sources:
        seed = source._provenance.seed
        most_reps[seed] = max(most_reps.get(seed, 0), *(cell.reps for cell in source._cells))
    starts = itertools.accumulate(most_reps.values(), initial=0)
    return dict(zip(most_reps, starts, strict=False))


def _joined(sources: Sequence[Study], first_reps: Mapping[int, int]) -> tuple[Store, list[StoredCell]]:
    """Return one store for all the sources, and one cell for all those that have the same labels."""
    store = _Joined()
    cells: dict[LabelsKey, StoredCell] = {}
    for j, source in enumerate(sources):
        first_rep = first_reps[source._provenance.seed]
        for cell in source._cells:
            new_ids = tuple(f"{j}/{old_id}" for old_id in cell.ids)
            for new_id, old_id in zip(new_ids, cell.ids, strict=True):
                store.include(new_id, source._store, old_id, cell.reps, first_rep)
            so_far = cells.get(labels_key(cell.labels), cell._replace(ids=(), reps=0))
            cells[labels_key(cell.labels)] = so_far._replace(
                ids=so_far.ids + new_ids,
                reps=max(so_far.reps, first_rep + cell.reps),
                order=tuple(dict.fromkeys(so_far.order + cell.order)),
            )
    return store, list(cells.values())


def _varying_settings(cells: Sequence[StoredCell]) -> list[str]:
    """Return those that differ between cells. One may be in no source's grid, if its default was changed."""
    return [name for name in cells[0].labels if len({text_of(cell.labels.get(name)) for cell in cells}) > 1]


def _check_provenance(a: Study, b: Study) -> None:
    ours = a._provenance
    theirs = b._provenance
    for field, words in DRAW_FIELDS.items():
        values = {getattr(ours, field), getattr(theirs, field)}
        if field != "seed" and len(values) > 1:
            raise refusal(f"their {words} differs ({listing(sorted(values))})")
    # A function of the user's may be renamed, and is known by its trace.
    if ours.design != theirs.design and (ours.built_in or theirs.built_in):
        raise refusal(f"their designs are {ours.design} and {theirs.design}")
    in_one_only = a._cells[0].labels.keys() ^ b._cells[0].labels.keys()
    if in_one_only:
        raise refusal(f"only one of their designs has the settings {listing(sorted(in_one_only))}")


def _agreeing(a: Study, b: Study) -> set[str]:
    """The labels under which they share replications. Those must agree, and each study must have some of its own."""
    their_cells = {labels_key(cell.labels): cell for cell in b._cells}
    same_seed = a._provenance.seed == b._provenance.seed
    same_contents = len(a._cells) == len(b._cells)
    shared = set()
    for cell in a._cells:
        their_cell = their_cells.get(labels_key(cell.labels))
        if their_cell is None:
            same_contents = False
            continue
        our_samples = read_cell(a._store, cell)
        their_samples = read_cell(b._store, their_cell)
        if our_samples.keys() != their_samples.keys():
            same_contents = False
        where = describe(cell.labels, a._columns)
        for label in our_samples.keys() & their_samples.keys():
            ours = our_samples[label]
            theirs = their_samples[label]
            if ours.draws.output.columns != theirs.draws.output.columns:
                raise refusal(f"{label!r} reports other parameters, stats or levels in each ({where})")
            if not same_seed:
                continue
            _, our_places, their_places = np.intersect1d(ours.numbers, theirs.numbers, return_indices=True)
            if change_between(ours.draws.at(our_places), theirs.draws.at(their_places), a._provenance.dtype):
                raise refusal(
                    f"under the same seed, {label!r} gives other figures in each ({where}). If rounding breaks ties "
                    "in it, run both studies with the same backend"
                )
            if ours.kept[our_places].any():
                shared.add(label)
    if same_seed and same_contents:
        raise InputError(
            f"Two of these studies have the same cells, estimators and seed ({a._provenance.seed}), and so the same "
            "replications. Run one under another seed."
        )
    return shared
