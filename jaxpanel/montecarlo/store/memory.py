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
    """Replications start..stop-1 of one cell, and how many of them each estimator failed."""

    start: int
    stop: int
    outputs: tuple[Output, ...]
    failures: tuple[int, ...]
    content: Any


class Failure(NamedTuple):
    estimator: str
    reason: str
    reps: np.ndarray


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
            self._estimators[cell.id] = frozenset(estimator.label for estimator in cell.estimators)

    def estimators(self, cell_id: str) -> frozenset[str]:
        """The labels of those that a cell with results has."""
        return self._estimators.get(cell_id) or frozenset(output.label for output in self.chunks[cell_id][0].outputs)

    def first_stored(self, cell_id: str, most: int) -> tuple[int, int]:
        """The first range of at most `most` replications that a cell with results has."""
        start = min(chunk.start for chunk in self.chunks[cell_id])
        return start, min((low for low, _ in self.gaps(cell_id, start + most) if low > start), default=start + most)

    def gaps(self, cell_id: str, reps: int) -> list[tuple[int, int]]:
        """The ranges below `reps` that no chunk covers."""
        gaps, reached = [], 0
        for chunk, low, high in self._pieces(cell_id, reps):
            gaps += [(reached, chunk.start + low)] * (chunk.start + low > reached)
            reached = chunk.start + high
        if reps > reached:
            gaps.append((reached, reps))
        return gaps

    def read(self, cell_id: str, reps: int) -> tuple[np.ndarray, list[Draws]]:
        """The numbers of the stored replications below `reps`, and their results.

        Chunks may number their reasons differently, so take those from `failures`.
        """
        pieces = list(self._pieces(cell_id, reps))
        if not pieces:
            return np.zeros(0, int), []
        outputs = pieces[0][0].outputs
        numbers = np.concatenate([chunk.start + np.arange(low, high) for chunk, low, high in pieces])
        values = np.empty((sum(output.width for output in outputs), len(numbers)))
        filled = 0
        for chunk, low, high in pieces:
            values[:, filled : filled + high - low] = _in_order(chunk, self.values_of(chunk), outputs)[:, low:high]
            filled += high - low
        return numbers, unpack(outputs, values)

    def failures(self, cell_id: str, reps: int) -> Iterator[Failure]:
        """The failed replications below `reps`, chunk by chunk. Chunks without any are not read."""
        for chunk, low, high in self._pieces(cell_id, reps):
            for draws in unpack(chunk.outputs, self.values_of(chunk)) if any(chunk.failures) else ():
                codes = draws.codes[low:high]
                for code in np.unique(codes[codes != 0]):
                    numbers = chunk.start + low + np.flatnonzero(codes == code)
                    yield Failure(draws.output.label, draws.output.reason(code), numbers)

    def _pieces(self, cell_id: str, reps: int) -> Iterator[tuple[Chunk, int, int]]:
        """Chunks in order, each with the part of it that is new and below `reps`."""
        reached = 0
        for chunk in sorted(self.chunks[cell_id], key=lambda chunk: chunk.start):
            low, high = max(reached, chunk.start), min(reps, chunk.stop)
            if high > low:
                yield chunk, low - chunk.start, high - chunk.start
                reached = high

    def _keep(self, cell: Cell, chunk: Chunk) -> Chunk:
        return chunk

    def values_of(self, chunk: Chunk) -> np.ndarray:
        return chunk.content


def _in_order(chunk: Chunk, values: np.ndarray, outputs: tuple[Output, ...]) -> np.ndarray:
    """A resumed run may have listed the same estimators in another order."""
    if chunk.outputs == outputs:
        return values
    parts = np.split(values, np.cumsum([output.width for output in chunk.outputs])[:-1])
    by_label = {output.label: part for output, part in zip(chunk.outputs, parts, strict=True)}
    return np.concatenate([by_label[output.label] for output in outputs])
