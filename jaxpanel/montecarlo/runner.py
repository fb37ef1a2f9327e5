"""Groups cells by compilation, cuts the missing replications into chunks, and keeps the workers busy."""

import math
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

from jaxpanel.errors import listing, warn
from jaxpanel.montecarlo.plan import keys
from jaxpanel.montecarlo.plan.cells import Cell, describe
from jaxpanel.montecarlo.programs.experiment import Traces
from jaxpanel.montecarlo.programs.host_program import HostProgram
from jaxpanel.montecarlo.programs.numpy_program import NumpyProgram, numpy_program
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.montecarlo.programs.xla_program import Computed, Program
from jaxpanel.montecarlo.store.memory import Store
from jaxpanel.runtime import limits
from jaxpanel.runtime.backends import sizing
from jaxpanel.runtime.backends.sizing import DoesNotFit, Shape
from jaxpanel.runtime.backends.xla.hints import hints_for
from jaxpanel.runtime.backends.xla.traits import Traits
from jaxpanel.runtime.watch import Running
from jaxpanel.runtime.workers.executors import Workers

FIRST_CHECK = 1000
# A chunk ends after about this long, so that Ctrl-C is answered and a crash loses little.
SECONDS_PER_CHUNK = 2.0
# Into how many pieces the rest of a chunk that ran out of time is cut, at most.
_MOST_PIECES = 4
_TASKS_PER_WORKER = 3
_MOST_GROUPS_AHEAD = 16
# A task costs a cluster about 10 ms, and each worker that meets a program compiles it. So its chunks are longer.
_REMOTE_CHUNK_FACTOR = 8
# By cell id, the ranges of replications to compute.
Ranges = Mapping[str, Sequence[tuple[int, int]]]


class CellRange(NamedTuple):
    """Cells that share their draws, and the replications start..stop-1 that they all lack."""

    cells: list[Cell]
    start: int
    stop: int


@dataclass
class Group:
    """What the tasks of cells that share a compilation have in common. The program is replaced if it does not fit."""

    replication: Replication
    program: Program | HostProgram | NumpyProgram

    @property
    def traits(self) -> Traits | None:
        """What decides where the program may run. None if any thread will do."""
        return None if isinstance(self.program, NumpyProgram) else self.replication.traits


class Task(NamedTuple):
    group: Group
    cells: list[Cell]
    start: int
    stop: int


class Runner:
    def __init__(self, traces: Traces, workers: Workers, chunk_size: int | None = None, reps: int = 1) -> None:
        """`reps` are those that the call asks for, stored or not. They decide between NumPy and XLA."""
        self.traces = traces
        self.workers = workers
        self.chunk_size = chunk_size
        self.reps = reps
        self._hints_given: set[str] = set()

    def check(self, cells: Sequence[Cell]) -> int:
        """Trace all of the user's code, and the largest and smallest cell, where a lack of memory or periods shows.

        Returns about how many numbers one replication of every cell gives.
        """
        groups = self._groups(cells)
        widths = []
        for group in groups:
            recipe = self.traces.experiment.recipe(group[0])
            if group is groups[0] or group is groups[-1] or recipe.call is None:
                replication = self.traces.of(group[0])
                widths += [sum(output.width for output in replication.outputs)] * len(group)
                needed = sizing.least_bytes(replication.data_size)
                if self.workers.remote is None:
                    sizing.refuse_if_too_large(needed, self.workers.hardware, recipe.static)
        untraced = len(cells) - len(widths)
        return sum(widths) + min(widths) * untraced

    def fill(
        self, store: Store, cells: Sequence[Cell], ranges: Ranges, advance: Callable[[int], None] = lambda done: None
    ) -> None:
        """Compute these replications of the cells, and add them to the store."""
        experiment = self.traces.experiment
        seed = keys.seed_words(experiment.seed)
        running: dict[Future[Computed], Task] = {}
        unfinished: deque[Task] = deque()

        def submit(task: Task) -> None:
            values = experiment.values([cell.settings for cell in task.cells])
            arguments = (seed, values, task.start, task.stop, SECONDS_PER_CHUNK)
            future = self.workers.submit(task.group.program, task.group.traits, *arguments)
            running[future] = task

        def add(task: Task, results: Computed) -> int:
            done = results.values.shape[-1]
            for cell, values in zip(task.cells, results.values, strict=True):
                if done:
                    store.add(cell, task.start, results.outputs, values)
            advance(len(task.cells) * done)
            return done

        def keep(future: "Future[Computed]") -> None:
            task = running.pop(future)
            try:
                results = self.workers.result(future)
            except DoesNotFit as refusal:
                self._shrink(task.group, *refusal.args)
                submit(task)
            else:
                done = add(task, results)
                # Other workers help with the rest. One slow replication must not cut it into tiny chunks.
                size = max(done, math.ceil((task.stop - task.start - done) / _MOST_PIECES))
                rest = range(task.start + done, task.stop, size)
                unfinished.extend(task._replace(start=low, stop=min(low + size, task.stop)) for low in rest)

        fresh = self._tasks(store, cells, ranges)
        try:
            while True:
                task = unfinished.popleft() if unfinished else next(fresh, None)
                if task is None and not running:
                    break
                if task is not None:
                    submit(task)
                # The workers always have further tasks, so they run on while results are stored.
                while len(running) >= _TASKS_PER_WORKER * self.workers.count or (
                    task is None and running and not unfinished
                ):
                    for future in self.workers.finished(running):
                        keep(future)
        except BaseException as error:
            stopped = self.workers.stop(by_force=isinstance(error, KeyboardInterrupt))
            if isinstance(error, KeyboardInterrupt):
                for future, task in running.items():
                    if future.done() and not future.cancelled() and future.exception() is None:
                        add(task, future.result())
                if stopped:
                    ours = [(running[future], at) for future, at in stopped.items() if future in running]
                    error.args = (_what_was_running(ours),)
            raise

    def _group(self, replication: Replication, cells: int, share: int) -> Group:
        """`share` is the replications that one device can expect."""
        workers = self.workers
        # A scheduler's workers run compiled programs.
        work = None if workers.remote is not None else (cells, self.reps)
        if replication.hosted is not None:
            return Group(replication, HostProgram(replication, workers.hardware, workers.lapack_is_safe, work))
        in_numpy = work and numpy_program(replication, *work)
        if in_numpy:
            return Group(replication, in_numpy)
        if replication.recipe.call is None:
            self._give_hints(replication)
        traits = replication.traits
        shape = sizing.choose_shape(replication.data_size, cells, traits, workers.hardware, share, self.chunk_size)
        return Group(replication, self._compiled(replication, shape))

    def _give_hints(self, replication: Replication) -> None:
        for hint in hints_for(replication.closed.jaxpr):
            if hint not in self._hints_given:
                self._hints_given.add(hint)
                warn(hint)

    def _compiled(self, replication: Replication, shape: Shape) -> Program:
        workers = self.workers
        portable = not workers.in_this_process(replication.traits)
        return Program(replication, shape, workers.hardware, portable, workers.lapack_is_safe)

    def _shrink(self, group: Group, shape: Shape) -> None:
        now = group.program.shape
        # Other tasks may have met the same limit first.
        if shape.cells * shape.batch < now.cells * now.batch:
            group.program = self._compiled(group.replication, shape)
            self.workers.prepare(group.program, group.traits)

    def _groups(self, cells: Sequence[Cell]) -> list[list[Cell]]:
        """Cells that share a compilation, the largest first, so that one too large is refused at once."""
        members: dict[Hashable, list[Cell]] = {}
        for cell in cells:
            members.setdefault(self.traces.key(cell), []).append(cell)

        def size(group: list[Cell]) -> int:
            static = self.traces.experiment.recipe(group[0]).static
            return math.prod(value for value in static.values() if type(value) is int and value)

        return sorted(members.values(), key=size, reverse=True)

    def _tasks(self, store: Store, cells: Sequence[Cell], ranges: Ranges) -> Iterator[Task]:
        """Each group's tasks, with the next groups' compilations sent ahead of them."""
        work = [(members, _blocks(members, ranges)) for members in self._groups(cells)]
        work = [(members, blocks) for members, blocks in work if blocks]
        block_count = max(1, sum(len(blocks) for _, blocks in work))
        # With few blocks, cut each so that all workers get some.
        cuts_per_block = math.ceil(2 * self.workers.count / block_count)
        devices_per_block = math.ceil(self.workers.devices / block_count)
        ahead: deque[list[Task]] = deque()
        for members, blocks in work:
            replication = self.traces.of(members[0])
            store.note_program(members, replication)
            longest = max(block.stop - block.start for block in blocks)
            group = self._group(replication, len(members), math.ceil(longest / devices_per_block))
            tasks = [task for block in blocks for task in self._cut(group, block, cuts_per_block)]
            if len(tasks) >= self.workers.devices:
                self.workers.prepare(group.program, group.traits)
            ahead.append(tasks)
            if len(ahead) > self._groups_ahead():
                yield from ahead.popleft()
        while ahead:
            yield from ahead.popleft()

    def _groups_ahead(self) -> int:
        """Return how many groups may be compiling at once. Beside a GPU, all the cores are free for that."""
        compilers = self.workers.count
        if self.workers.hardware.is_accelerator:
            compilers = max(compilers, limits.cores())
        return min(compilers, _MOST_GROUPS_AHEAD)

    def _cut(self, group: Group, block: CellRange, cuts: int) -> Iterator[Task]:
        size = self.chunk_size or self._reps_per_chunk(group, block, cuts)
        for start in range(block.start, block.stop, size):
            yield Task(group, block.cells, start, min(start + size, block.stop))

    def _reps_per_chunk(self, group: Group, block: CellRange, cuts: int) -> int:
        loops = group.traits is not None and group.traits.loops
        most = sizing.chunk_reps(group.replication.data_size, len(block.cells), loops, self.workers.hardware)
        if self.workers.remote is not None:
            most *= _REMOTE_CHUNK_FACTOR
        reps = min(most, (block.stop - block.start) / cuts)
        # In whole batches, so that only the last one is padded.
        batch = group.program.shape.batch
        return batch * math.ceil(reps / batch)


def _what_was_running(stopped: Sequence[tuple[Task, Running]]) -> str:
    """The longest first, since a replication that never ends is among those."""
    phrases = []
    for task, at in sorted(stopped, key=lambda pair: pair[1].since):
        reps = f"replication {at.start}" if at.stop - at.start == 1 else f"replications {at.start} to {at.stop - 1}"
        labels = task.cells[at.cell].labels
        phrases.append(f"{reps} ({describe(labels, list(labels))}) for {time.time() - at.since:.0f} s")
    return f"Running were: {listing(phrases, 4)}."


def _blocks(group: Sequence[Cell], ranges: Ranges) -> list[CellRange]:
    """Cells that lack the same range of replications, in blocks that can share their draws."""
    lacking: dict[tuple[int, int], list[Cell]] = {}
    for cell in group:
        for gap in ranges.get(cell.id, ()):
            lacking.setdefault(gap, []).append(cell)
    size = sizing.even_share(len(group), sizing.MOST_CELLS_TOGETHER)
    return [CellRange(cells[i : i + size], *gap) for gap, cells in lacking.items() for i in range(0, len(cells), size)]


def checkpoints(reps: int) -> list[int]:
    """Where a run with a target precision looks at it: 1,000, each doubling, and the limit."""
    doublings = [FIRST_CHECK * 2**j for j in range(32)]
    return [goal for goal in doublings if goal < reps] + [reps]
