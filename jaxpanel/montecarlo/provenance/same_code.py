"""Shows that studies came from one design, and that each label means one estimator in all; or refuses them."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxpanel.errors import InputError, listing
from jaxpanel.montecarlo.plan.cells import Cell, labels_key, new_cell, text_of
from jaxpanel.montecarlo.plan.outputs import DESIGN, is_output_of
from jaxpanel.montecarlo.programs.experiment import Traces
from jaxpanel.montecarlo.provenance.recomputing import Pair, changes_by_output
from jaxpanel.montecarlo.provenance.verdicts import Verdict, verdict_on
from jaxpanel.montecarlo.runner import Runner
from jaxpanel.montecarlo.store import manifest as manifests
from jaxpanel.montecarlo.store.folder import FolderStore
from jaxpanel.montecarlo.store.stored import StoredCell
from jaxpanel.montecarlo.study import Study
from jaxpanel.runtime.workers.executors import open_workers

# A piece of code is an output's label, or the design.
Piece = str | None


class _Code(NamedTuple):
    """What made one part of a cell.

    place: the static settings, and the names of the traced ones. Identities can be compared at one place only.
    identities: None where unknown. calls: each built-in estimator's name and options, by label.
    """

    place: Hashable
    versions: Mapping[str, str]
    identities: Mapping[Piece, str | None]
    calls: Mapping[str, str | None]


def refusal(reason: str) -> InputError:
    return InputError(f"These studies do not belong together: {reason}. Summarise each on its own.")


def check_same_code(studies: Sequence[Study], agreeing: Callable[[Study, Study], set[str]]) -> None:
    """`agreeing` gives the labels under which two studies share replications that agree."""
    with_functions = [j for j, study in enumerate(studies) if study._cells[0].cell.estimators]
    outputs = [study._outputs() for study in studies]
    codes = [list(_codes(study).values()) for study in studies]

    @functools.cache
    def reproduced(author: int, study: int) -> set[Piece]:
        return _reproduced(studies[author], studies[study])

    # For each piece, a group number for each study. Two that match a third are in one group.
    groups: dict[Piece, list[int]] = defaultdict(lambda: list(range(len(studies))))

    def doubtful(i: int, j: int) -> set[Piece]:
        pieces: set[Piece] = {DESIGN, *(set(outputs[i]) & set(outputs[j]))}
        return {piece for piece in pieces if groups[piece][i] != groups[piece][j]}

    def join(i: int, j: int, pieces: Iterable[Piece]) -> None:
        for piece in pieces:
            old = groups[piece]
            groups[piece] = [old[i] if group == old[j] else group for group in old]

    pairs = list(itertools.combinations(range(len(studies)), 2))
    for i, j in pairs:
        join(i, j, _same_on_record(codes[i], codes[j]))
        shared = agreeing(studies[i], studies[j])
        join(i, j, shared)
        if shared or (studies[i]._provenance.built_in and studies[j]._provenance.built_in):
            join(i, j, [DESIGN])
    # Functions must also give their own study's results, since what they read may have changed after it ran.
    for author, (i, j) in itertools.product(with_functions, pairs):
        if doubtful(i, j):
            join(i, j, reproduced(author, i) & reproduced(author, j))
    for i, j in pairs:
        if doubtful(i, j):
            raise _not_shown(doubtful(i, j), any_loaded=not {i, j} <= set(with_functions))


def _not_shown(doubtful: set[Piece], any_loaded: bool) -> InputError:
    pieces = [f"the estimator {label!r}" for label in sorted(filter(None, doubtful))]
    if DESIGN in doubtful:
        pieces.insert(0, "the designs' code")
    cure = "Give different estimators different labels, and undo any change to the functions or to what they read."
    if any_loaded:
        cure += (
            " A study from jp.load has no functions to check: call jp.simulate as before, with out= its folder, and "
            "combine what that returns."
        )
    return InputError(
        "These studies cannot be combined. Neither their records nor computing replications again shows that these "
        f"are the same in each: {listing(pieces)}. {cure}"
    )


def _code(cell: StoredCell, versions: Mapping[str, str], program: Mapping[str, Any]) -> _Code:
    static = {name: label for name, label in cell.labels.items() if name not in program["traced"]}
    place = tuple(program["traced"]), labels_key(static)
    return _Code(place, versions, {DESIGN: program["design"], **program["estimators"]}, program.get("calls", {}))


def _codes(study: Study) -> dict[str, _Code]:
    """By the id of each part that has a record."""
    store = study._store
    codes = {}
    for cell, key in _parts(study):
        if isinstance(store, FolderStore):
            program = store.manifest["cells"][key]["program"]
            if program is not None:
                codes[key] = _code(cell, store.manifest["versions"][program["versions"]], program)
        else:
            codes[key] = _code(cell, manifests.versions(), store.programs[key])
    return codes


def _parts(study: Study) -> Iterator[tuple[StoredCell, str]]:
    return ((cell, key) for cell in study._cells for key in cell.ids if study._store.has_results(key))


def _compared(a: _Code, b: _Code) -> dict[Piece, Verdict]:
    """Return a verdict on each piece that both have."""
    shared = [piece for piece in a.identities if piece in b.identities]
    if a.place != b.place:
        return dict.fromkeys(shared)
    comparable = a.versions == b.versions
    return {piece: verdict_on(a.identities[piece], b.identities[piece], comparable) for piece in shared}


def _same_on_record(ours: Sequence[_Code], theirs: Sequence[_Code]) -> set[Piece]:
    """Return the pieces that have equal identities, or are the same call of a built-in. Refuse those that differ."""
    theirs_by_place = defaultdict(list)
    for code in theirs:
        theirs_by_place[code.place].append(code)
    verdicts = [_compared(ours_here, other) for ours_here in ours for other in theirs_by_place[ours_here.place]]
    for by_piece in verdicts:
        for piece, is_same in by_piece.items():
            if is_same is False and piece is DESIGN:
                raise refusal("their designs' code, or a value that it reads, differs")
            if is_same is False:
                raise refusal(f"{piece!r} is another estimator in each, and needs a label of its own")
    our_calls = _built_in_calls(ours)
    their_calls = _built_in_calls(theirs)
    same_calls = {label for label, calls in our_calls.items() if None not in calls and calls == their_calls[label]}
    return _same_in_all(verdicts) | same_calls


def _same_in_all(verdicts: Sequence[Mapping[Piece, Verdict]]) -> set[Piece]:
    judged = {piece for by_piece in verdicts for piece in by_piece}
    not_shown = {piece for by_piece in verdicts for piece, is_same in by_piece.items() if not is_same}
    return judged - not_shown


def _built_in_calls(codes: Sequence[_Code]) -> dict[Piece, set[Any]]:
    """By label; None for anything else. Another build of jaxpanel may have other defaults."""
    calls: dict[Piece, set[Any]] = defaultdict(set)
    for code in codes:
        for label in filter(None, code.identities):
            call = code.calls.get(label)
            calls[label].add(call and (call, code.versions["jaxpanel_build"]))
    return calls


def _reproduced(author: Study, study: Study) -> set[Piece]:
    """The pieces for which the author's functions, as they are now, give the study's results in all its cells."""
    assert author._experiment is not None
    traces = Traces(replace(author._experiment, seed=study._provenance.seed))
    records = _codes(study)
    verdicts: list[dict[Piece, Verdict]] = []
    doubtful: list[tuple[Pair, dict[Piece, Verdict]]] = []
    for cell, key in _parts(study):
        labels = [output.label for output in study._store.chunks[key][0].outputs]
        remade = _remade(author, cell, labels)
        try:
            now = _code(cell, manifests.versions(), manifests.program_of(traces.of(remade)))
        except (KeyError, TypeError, ValueError):  # these functions do not even run in that cell
            return set()
        verdict: dict[Piece, Verdict] = dict.fromkeys([DESIGN, *labels])
        if key in records:
            verdict |= _compared(now, records[key])
        verdicts.append(verdict)
        if remade.estimators and None in verdict.values():
            doubtful.append((Pair(remade, key), verdict))
    with open_workers(1, None) as workers:
        changes_by_part = changes_by_output(Runner(traces, workers), study._store, [pair for pair, _ in doubtful])
    for (_, verdict), changes in zip(doubtful, changes_by_part, strict=True):
        agrees = {DESIGN: not any(changes.values())} | {label: not change for label, change in changes.items()}
        verdict |= {piece: agrees.get(piece) for piece, is_same in verdict.items() if is_same is None}
    return _same_in_all(verdicts)


def _remade(author: Study, stored: StoredCell, outputs: Sequence[str]) -> Cell:
    """The cell with the estimators of these outputs. Where the author has a setting or an estimator, it is taken."""
    cells = [stored.cell, *(cell.cell for cell in author._cells)]
    values = {(name, text_of(cell.labels[name])): value for cell in cells for name, value in cell.settings.items()}
    settings = {name: values[name, text_of(label)] for name, label in stored.labels.items()}
    by_label = {estimator.label: estimator for cell in cells for estimator in cell.estimators}
    estimators = [by_label[label] for label in by_label if any(is_output_of(output, label) for output in outputs)]
    return replace(new_cell(settings, tuple(estimators), stored.labels), whole=False)
