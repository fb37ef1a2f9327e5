"""Where finished chunks go. This store keeps them in memory; `folder.FolderStore` keeps them on disk."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpanel.montecarlo.plan.cells import Cell
from jaxpanel.montecarlo.plan.outputs import Draws, Output, unpack
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.montecarlo.store.manifest import program_of


class Chunk(NamedTuple):
    """Replications start..stop-1 of one cell.

    failures: how many of them each output failed. content: what its store needs to give the results, such as a path.
    """

    start: int
    stop: int
    outputs: tuple[Output, ...]
    failures: tuple[int, ...]
    content: Any


class Failure(NamedTuple):
    """The replications of one chunk in which an estimator failed for one reason."""

    estimator: str
    reason: str
    reps: np.ndarray


class _Piece(NamedTuple):
    """Replications start..stop-1, which lie within the chunk."""

    chunk: Chunk
    start: int
    stop: int

    @property
    def columns(self) -> slice:
        """Where they are in the chunk's results."""
        return slice(self.start - self.chunk.start, self.stop - self.chunk.start)


class Store:
    def __init__(self) -> None:
        self.chunks: dict[str, list[Chunk]] = defaultdict(list)
        # By cell id, what made its results.
        self.programs: dict[str, dict[str, Any]] = {}
        self._estimators: dict[str, frozenset[str]] = {}

    def add(self, cell: Cell, start: int, outputs: tuple[Output, ...], values: np.ndarray) -> None:
        """Keep a chunk's (width, reps) results."""
        failures = tuple(int(draws.failed.sum()) for draws in unpack(outputs, values))
        chunk = Chunk(start, start + values.shape[1], outputs, failures, values)
        self.chunks[cell.id].append(self._keep(cell, chunk))

    def record(self, reps: Mapping[str, int]) -> None:
        """Note how many replications these cells should have. Only a folder needs to remember."""

    def note_program(self, cells: Sequence[Cell], replication: Replication) -> None:
        """Note what is about to compute these cells."""
        program = program_of(replication)
        for cell in cells:
            self.programs[cell.id] = program
            self._estimators[cell.id] = cell.estimator_labels

    def has_results(self, cell_id: str) -> bool:
        return bool(self.chunks.get(cell_id))

    def estimators(self, cell_id: str) -> frozenset[str]:
        """Return the labels of the estimators of a cell that has results."""
        return self._estimators.get(cell_id) or frozenset(output.label for output in self.chunks[cell_id][0].outputs)

    def first_stored(self, cell_id: str, most: int) -> tuple[int, int]:
        """Return the first unbroken range, of at most `most` replications, of a cell that has results."""
        start = min(chunk.start for chunk in self.chunks[cell_id])
        later_gaps = [gap_start for gap_start, _ in self.gaps(cell_id, start + most) if gap_start > start]
        return start, min(later_gaps, default=start + most)

    def gaps(self, cell_id: str, reps: int) -> list[tuple[int, int]]:
        """Return the ranges below `reps` that no chunk covers."""
        gaps = []
        reached = 0
        for piece in self._pieces(cell_id, reps):
            if piece.start > reached:
                gaps.append((reached, piece.start))
            reached = piece.stop
        if reps > reached:
            gaps.append((reached, reps))
        return gaps

    def count_missing(self, cell_id: str, reps: int) -> int:
        return sum(stop - start for start, stop in self.gaps(cell_id, reps))

    def read(self, cell_id: str, reps: int) -> tuple[np.ndarray, list[Draws]]:
        """Return the numbers of the stored replications below `reps`, and their results.

        Chunks may number their reasons differently, so take those from `failures`.
        """
        pieces = list(self._pieces(cell_id, reps))
        if not pieces:
            return np.zeros(0, int), []
        outputs = pieces[0].chunk.outputs
        numbers = np.concatenate([np.arange(piece.start, piece.stop) for piece in pieces])
        values = np.empty((sum(output.width for output in outputs), len(numbers)))
        filled = 0
        for piece in pieces:
            whole_chunk = _in_order(piece.chunk, self.values_of(piece.chunk), outputs)
            count = piece.stop - piece.start
            values[:, filled : filled + count] = whole_chunk[:, piece.columns]
            filled += count
        return numbers, unpack(outputs, values)

    def failures(self, cell_id: str, reps: int) -> Iterator[Failure]:
        """Yield the failed replications below `reps`, chunk by chunk. Chunks without any are not read."""
        for piece in self._pieces(cell_id, reps):
            if not any(piece.chunk.failures):
                continue
            for draws in unpack(piece.chunk.outputs, self.values_of(piece.chunk)):
                codes = draws.codes[piece.columns]
                for code in np.unique(codes[codes != 0]):
                    numbers = piece.start + np.flatnonzero(codes == code)
                    yield Failure(draws.output.label, draws.output.reason(code), numbers)

    def _pieces(self, cell_id: str, reps: int) -> Iterator[_Piece]:
        """Yield, in order, the part of each chunk that is below `reps` and in no earlier chunk."""
        reached = 0
        for chunk in sorted(self.chunks[cell_id], key=lambda chunk: chunk.start):
            start = max(reached, chunk.start)
            stop = min(reps, chunk.stop)
            if stop > start:
                yield _Piece(chunk, start, stop)
                reached = stop

    def _keep(self, cell: Cell, chunk: Chunk) -> Chunk:
        return chunk

    def values_of(self, chunk: Chunk) -> np.ndarray:
        """Return a chunk's (width, reps) results."""
        return chunk.content


def _in_order(chunk: Chunk, values: np.ndarray, outputs: tuple[Output, ...]) -> np.ndarray:
    """A resumed run may have listed the same estimators in another order."""
    if chunk.outputs == outputs:
        return values
    parts = np.split(values, np.cumsum([output.width for output in chunk.outputs])[:-1])
    by_label = {output.label: part for output, part in zip(chunk.outputs, parts, strict=True)}
    return np.concatenate([by_label[output.label] for output in outputs])
