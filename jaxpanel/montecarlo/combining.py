"""`jp.combine`: one study from several that have other cells, estimators or seeds."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.errors import InputError, listing, warn
from jaxpanel.montecarlo.cells import describe, labels_key, text_of
from jaxpanel.montecarlo.experiment import Traces
from jaxpanel.montecarlo.recomputing import change_between
from jaxpanel.montecarlo.store import manifest as manifests
from jaxpanel.montecarlo.store.folder import FolderStore
from jaxpanel.montecarlo.store.memory import Chunk, Store
from jaxpanel.montecarlo.stored import StoredCell, read_cell
from jaxpanel.montecarlo.study import Study

_MUST_MATCH = {"stream_version": "version of the random stream", "sampler": "sampler", "dtype": "dtype"}


class _Code(NamedTuple):
    """The identities of what made some results, None where unknown. They can be compared where `place` is equal."""

    place: Any
    design: str | None
    estimators: dict[str, str | None]
    built_in: bool


class _Joined(Store):
    """Other stores' chunks under new ids and numbers. They are read from there."""

    def include(self, key: str, store: Store, own_key: str, reps: int, first: int) -> None:
        for chunk in store.chunks[own_key]:
            if chunk.start < reps:
                start, stop = first + chunk.start, first + min(chunk.stop, reps)
                self.chunks[key].append(chunk._replace(start=start, stop=stop, content=(store, chunk)))

    def values_of(self, chunk: Chunk) -> np.ndarray:
        store, original = chunk.content
        return store.values_of(original)


def combine(studies: Iterable[Study]) -> Study:
    """Join studies of one design that differ in their cells, their estimators or their seeds.

    Replications under different seeds are pooled, and numbered one seed after another. One that two studies share
    counts once, and must agree. Studies of different designs, or in which one label means different estimators, are
    refused, as are two that differ only in their length. Nothing is copied, so a stored study's folder must stay.
    """
    given = [] if isinstance(studies, Study | str) else list(studies)
    if not given or not all(isinstance(study, Study) for study in given):
        raise InputError("combine takes a list of studies, as in jp.combine([first, jp.load('second')]).")
    sources = [source for study in given for source in [own for own, _ in study._sources] or [study]]
    doubtful = [not _check_pair(a, b) for a, b in itertools.combinations(sources, 2)]
    if any(doubtful):
        warn(
            "These studies' code cannot be compared, as happens with folders that share no cell, other versions and "
            "jp.host. They are combined on the strength of their names: make sure that the functions were the same."
        )
    longest: dict[int, int] = {}
    for source in sources:
        seed = source._provenance.seed
        longest[seed] = max(longest.get(seed, 0), *(cell.reps for cell in source._cells))
    firsts = dict(zip(longest, itertools.accumulate([0, *longest.values()]), strict=False))
    store, cells = _Joined(), dict[Any, StoredCell]()
    for j, source in enumerate(sources):
        first = firsts[source._provenance.seed]
        for cell in source._cells:
            for key in cell.ids:
                store.include(f"{j}/{key}", source._store, key, cell.reps, first)
            same = cells.get(labels_key(cell.labels), cell._replace(ids=(), reps=0))
            cells[labels_key(cell.labels)] = same._replace(
                ids=(*same.ids, *(f"{j}/{key}" for key in cell.ids)),
                reps=max(same.reps, first + cell.reps),
                order=tuple(dict.fromkeys(same.order + cell.order)),
            )
    labels = [cell.labels for cell in cells.values()]
    varying = [name for name in labels[0] if len({text_of(own.get(name)) for own in labels}) > 1]
    columns = tuple(dict.fromkeys([*(name for source in sources for name in source._columns), *varying]))
    numbered = tuple((source, firsts[source._provenance.seed]) for source in sources)
    return Study(columns, list(cells.values()), store, None, sources[0]._provenance, numbered)


def _refusal(reason: str) -> InputError:
    return InputError(f"These studies do not belong together: {reason}. Summarise each on its own.")


def _check_pair(a: Study, b: Study) -> bool:
    """Refuses what is known to differ. Returns whether the code is known to be the same."""
    for field, words in _MUST_MATCH.items():
        if len(found := {getattr(study._provenance, field) for study in (a, b)}) > 1:
            raise _refusal(f"their {words} differs ({listing(sorted(found))})")
    names, built_in = zip(*(study._provenance[:2] for study in (a, b)), strict=True)
    other_design = _refusal(f"their designs are {names[0]} and {names[1]}")
    if names[0] != names[1] and any(built_in):
        raise other_design
    if (settings := a._cells[0].labels.keys()) != (others := b._cells[0].labels.keys()):
        raise _refusal(f"only one of their designs has the settings {listing(sorted(settings ^ others))}")
    ours, theirs = (list(_codes(study)) for study in (a, b))
    known = (
        _same_code(ours, theirs)
        or _same_code(ours, list(_traced_at(b, a)))
        or _same_code(list(_traced_at(a, b)), theirs)
    )
    known = _same_results(a, b) or known
    if not known and names[0] != names[1]:
        raise other_design
    shared = set(a._outputs()) & set(b._outputs())
    return known or (all(built_in) and (not shared or all(code.built_in for code in ours + theirs)))


def _place(versions: Any, traced: Sequence[str], cell: StoredCell) -> Any:
    static = {name: label for name, label in cell.labels.items() if name not in traced}
    return repr(versions), tuple(traced), labels_key(static)


def _codes(study: Study) -> Iterator[_Code]:
    store, experiment = study._store, study._experiment
    for cell in study._cells:
        for key in cell.ids:
            if isinstance(store, FolderStore):
                if own := store.manifest["cells"][key]["program"]:
                    place = _place(store.manifest["versions"][own["versions"]], own["traced"], cell)
                    yield _Code(place, own["design"], own["estimators"], own["call"] is not None)
            elif experiment is not None:
                place, identities = _place(manifests.versions(), experiment.traced, cell), store.programs[key]
                yield _Code(place, **manifests.identities_of(*identities), built_in=cell.design is None)


def _traced_at(study: Study, other: Study) -> Iterator[_Code]:
    """What this study's functions, if it still has them, trace to in the other's first cell."""
    if (experiment := study._experiment) is None or not (estimators := study._cells[0].cell.estimators):
        return
    cell = other._cells[0]
    try:
        found = Traces(experiment).of(replace(cell.cell, estimators=estimators))
    except InputError:
        return
    identities = manifests.identities_of(found.design, found.estimators)
    yield _Code(_place(manifests.versions(), experiment.traced, cell), **identities, built_in=False)


def _same_code(ours: Sequence[_Code], theirs: Sequence[_Code]) -> bool:
    """Whether some identities can be compared, and all of those are known."""
    by_place: dict[Any, list[_Code]] = {}
    for code in theirs:
        by_place.setdefault(code.place, []).append(code)
    complete = []
    for a, b in ((code, other) for code in ours for other in by_place.get(code.place, ())):
        if a.design and b.design and a.design != b.design:
            raise _refusal("their designs' code, or a value that it reads, differs")
        shared = {label: (own, b.estimators[label]) for label, own in a.estimators.items() if label in b.estimators}
        if changed := [label for label, both in shared.items() if all(both) and both[0] != both[1]]:
            raise _refusal(f"{changed[0]!r} is another estimator in each, and needs a label of its own")
        complete.append(all([a.design, b.design, *(own for both in shared.values() for own in both)]))
    return bool(complete) and all(complete)


def _same_results(a: Study, b: Study) -> bool:
    """Whether they share replications. Those must agree, and each study must have some of its own."""
    theirs, shared, alike = {labels_key(cell.labels): cell for cell in b._cells}, False, len(a._cells) == len(b._cells)
    same_seed = a._provenance.seed == b._provenance.seed
    for cell in a._cells:
        if (other := theirs.get(labels_key(cell.labels))) is None:
            alike = False
            continue
        ours, others = read_cell(a._store, cell), read_cell(b._store, other)
        alike = alike and ours.keys() == others.keys()
        for label in ours.keys() & others.keys():
            x, y, where = ours[label], others[label], describe(cell.labels, a._columns)
            if x.draws.output.columns != y.draws.output.columns:
                raise _refusal(f"{label!r} reports other parameters or stats in each ({where})")
            _, i, j = np.intersect1d(x.numbers, y.numbers, return_indices=True)
            if same_seed and change_between(x.draws.at(i), y.draws.at(j), a._provenance.dtype):
                raise _refusal(f"under the same seed, {label!r} gives other figures in each ({where})")
            shared = shared or (same_seed and len(i) > 0)
    if same_seed and alike:
        raise InputError(
            f"Two of these studies have the same cells, estimators and seed ({a._provenance.seed}), and so the same "
            "replications. Run one under another seed."
        )
    return shared
