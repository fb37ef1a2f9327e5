"""Groups cells by compilation, cuts the missing replications into chunks, and keeps the workers busy."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpanel.montecarlo import keys, sizing
from jaxpanel.montecarlo.executors import Workers
from jaxpanel.montecarlo.fingerprint import fingerprint
from jaxpanel.montecarlo.grid import Cell
from jaxpanel.montecarlo.program import Program, Recipe, program_for
from jaxpanel.montecarlo.store import Store

FIRST_CHECK = 1000


@dataclass(frozen=True)
class Experiment:
    """What is the same in every cell of a study."""

    design: Callable[..., Any]
    traced: tuple[str, ...]
    seed: int
    sampler: str
    dtype: str

    def values(self, cells: Sequence[Mapping[str, Any]]) -> np.ndarray:
        return np.array([[settings[name] for name in self.traced] for settings in cells], float)

    def recipe(self, cell: Cell, cells: int = 1, identity: str = "") -> Recipe:
        static = {name: value for name, value in cell.settings.items() if name not in self.traced}
        return Recipe(self.design, static, self.traced, cell.estimators, self.sampler, self.dtype, cells, identity)


class Group(NamedTuple):
    recipe: Recipe
    cells: list[Cell]


class Task(NamedTuple):
    program: Program
    cells: list[Cell]
    start: int
    stop: int


def group_cells(experiment: Experiment, cells: Sequence[Cell]) -> list[Group]:
    """Cells that share a compilation, the largest first, so that one too large is refused at once."""
    code: dict[int, str] = {}
    members: dict[str, list[Cell]] = {}
    design = fingerprint([experiment.design, experiment.traced, experiment.sampler, experiment.dtype])
    for cell in cells:
        if id(cell.estimators) not in code:
            code[id(cell.estimators)] = fingerprint(cell.estimators)
        static = experiment.recipe(cell).static
        # 1 and 1.0 are the same cell, but not the same argument.
        kinds = [type(value).__name__ for value in static.values()]
        members.setdefault(fingerprint([design, code[id(cell.estimators)], static, kinds]), []).append(cell)
    groups = [
        Group(experiment.recipe(together[0], len(together), f"{identity}/{len(together)}"), together)
        for identity, together in members.items()
    ]
    return sorted(groups, key=lambda group: -math.prod(v for v in group.recipe.static.values() if type(v) is int and v))


class Runner:
    def __init__(self, experiment: Experiment, cells: Sequence[Cell], workers: Workers, chunk_size: int | None) -> None:
        self.experiment, self.workers, self.chunk_size = experiment, workers, chunk_size
        self.groups = group_cells(experiment, cells)

    def check(self) -> None:
        """Trace the largest and the smallest cell, where a lack of memory or of periods would show."""
        for group in (self.groups[0], self.groups[-1]):
            needed = sizing.least_bytes(program_for(group.recipe).data_size)
            if self.workers.remote is None:
                sizing.refuse_if_too_large(needed, jax.local_devices()[0], group.recipe.static)

    def fill(self, store: Store, reps: Mapping[str, int], advance: Callable[[int], None]) -> None:
        """Compute what the store lacks of each listed cell's replications."""
        seed = keys.seed_words(self.experiment.seed)
        running: dict[Future[np.ndarray], Task] = {}

        def keep(finished: Iterable[Future[np.ndarray]]) -> None:
            for future in finished:
                task = running[future]
                for cell, values in zip(task.cells, future.result(), strict=True):
                    store.add(cell, task.start, task.program.outputs, values)
                del running[future]
                advance(len(task.cells) * (task.stop - task.start))

        try:
            for task in self._tasks(store, reps):
                while len(running) >= 3 * self.workers.count:
                    keep(wait(running, return_when=FIRST_COMPLETED).done)
                values = self.experiment.values([cell.settings for cell in task.cells])
                running[self.workers.submit(task.program, seed, values, task.start, task.stop)] = task
            while running:
                keep(wait(running, return_when=FIRST_COMPLETED).done)
        except BaseException as error:
            started = [future for future in running if not future.cancel()]
            if isinstance(error, KeyboardInterrupt):
                keep(future for future in wait(started, timeout=5).done if future.exception() is None)
            raise

    def _tasks(self, store: Store, reps: Mapping[str, int]) -> Iterator[Task]:
        """Each group's tasks, with the next groups' compilations sent ahead of them."""
        work = [(group, blocks) for group in self.groups if (blocks := _blocks(group, store, reps))]
        # With few blocks, cut each so that all workers get some.
        cuts = math.ceil(2 * self.workers.count / max(1, sum(len(blocks) for _, blocks in work)))
        ahead: deque[Iterator[Task]] = deque()
        for group, blocks in work:
            program = program_for(group.recipe)
            self.workers.prepare(program)
            ahead.append(self._cut(program, blocks, cuts))
            if len(ahead) > min(self.workers.count, 16):
                yield from ahead.popleft()
        while ahead:
            yield from ahead.popleft()

    def _cut(self, program: Program, blocks: list[tuple[list[Cell], int, int]], cuts: int) -> Iterator[Task]:
        for cells, start, stop in blocks:
            size = sizing.chunk_reps(program.data_size, len(cells), program.traits, program.shape)
            # A task costs a cluster about 10 ms, and each worker that meets a program compiles it.
            size *= 1 if self.workers.remote is None else 8
            size = self.chunk_size or min(size, math.ceil((stop - start) / cuts))
            for low in range(start, stop, size):
                yield Task(program, cells, low, min(low + size, stop))


def _blocks(group: Group, store: Store, reps: Mapping[str, int]) -> list[tuple[list[Cell], int, int]]:
    """Cells that lack the same range of replications, in blocks that can share their draws."""
    lacking: dict[tuple[int, int], list[Cell]] = {}
    for cell in group.cells:
        for gap in store.gaps(cell.id, reps.get(cell.id, 0)):
            lacking.setdefault(gap, []).append(cell)
    size = sizing.even_share(len(group.cells), sizing.MOST_CELLS_TOGETHER)
    return [(cells[i : i + size], *gap) for gap, cells in lacking.items() for i in range(0, len(cells), size)]


def checkpoints(reps: int) -> list[int]:
    """Where a run with a target precision looks at it: 1,000, each doubling, and the limit."""
    doublings = [FIRST_CHECK * 2**j for j in range(32)]
    return [goal for goal in doublings if goal < reps] + [reps]
