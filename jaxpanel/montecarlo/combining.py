"""`jp.combine`: one study from several that have other cells, estimators or seeds."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxpanel.errors import InputError, listing
from jaxpanel.montecarlo.plan.cells import describe, labels_key, text_of
from jaxpanel.montecarlo.provenance.recomputing import change_between
from jaxpanel.montecarlo.provenance.same_code import check_same_code, refusal
from jaxpanel.montecarlo.store.memory import Chunk, Store
from jaxpanel.montecarlo.store.stored import StoredCell, read_cell
from jaxpanel.montecarlo.study import Study

_MUST_MATCH = {"stream_version": "version of the random stream", "sampler": "sampler", "dtype": "dtype"}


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
    refused, as are two that differ only in their length. Where the records cannot tell, as under jp.host, some
    replications are computed again. Nothing is copied, so a stored study's folder must stay.
    """
    given = [] if isinstance(studies, Study | str) else list(studies)
    if not given or not all(isinstance(study, Study) for study in given):
        raise InputError("combine takes a list of studies, as in jp.combine([first, jp.load('second')]).")
    sources = [source for study in given for source in [own for own, _ in study._sources] or [study]]
    for a, b in itertools.combinations(sources, 2):
        _check_provenance(a, b)
    check_same_code(sources, _agreeing)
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


def _check_provenance(a: Study, b: Study) -> None:
    for field, words in _MUST_MATCH.items():
        if len(found := {getattr(study._provenance, field) for study in (a, b)}) > 1:
            raise refusal(f"their {words} differs ({listing(sorted(found))})")
    names, built_in = zip(*(study._provenance[:2] for study in (a, b)), strict=True)
    if names[0] != names[1] and any(built_in):
        raise refusal(f"their designs are {names[0]} and {names[1]}")
    if (settings := a._cells[0].labels.keys()) != (others := b._cells[0].labels.keys()):
        raise refusal(f"only one of their designs has the settings {listing(sorted(settings ^ others))}")


def _agreeing(a: Study, b: Study) -> set[str]:
    """The labels under which they share replications. Those must agree, and each study must have some of its own."""
    theirs = {labels_key(cell.labels): cell for cell in b._cells}
    shared = set()
    alike = len(a._cells) == len(b._cells)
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
                raise refusal(f"{label!r} reports other parameters, stats or levels in each ({where})")
            _, i, j = np.intersect1d(x.numbers, y.numbers, return_indices=True)
            if same_seed and change_between(x.draws.at(i), y.draws.at(j), a._provenance.dtype):
                raise refusal(
                    f"under the same seed, {label!r} gives other figures in each ({where}). If rounding breaks ties "
                    "in it, run both studies with the same backend"
                )
            if same_seed and x.kept[i].any():
                shared.add(label)
    if same_seed and alike:
        raise InputError(
            f"Two of these studies have the same cells, estimators and seed ({a._provenance.seed}), and so the same "
            "replications. Run one under another seed."
        )
    return shared
