"""A traced replication that NumPy evaluates, a block of replications at a time."""

import functools
import math
import threading
import time
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.traces.marks import meaningless
from jaxpanel.core.traces.recording import record
from jaxpanel.montecarlo.programs.looping import IN_DOUBT, packed_results
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.montecarlo.programs.xla_program import Computed, is_time_to_stop, settled
from jaxpanel.runtime.backends import choice
from jaxpanel.runtime.backends.numpy.control import Stopped, current_watch
from jaxpanel.runtime.backends.numpy.plan import Plan
from jaxpanel.runtime.backends.numpy.values import LEADING
from jaxpanel.runtime.backends.safeguards import Safeguarded
from jaxpanel.runtime.backends.sizing import Shape
from jaxpanel.runtime.watch import Watch

# NumPy holds Python's lock between its calls, so further threads would only wait for each other.
_turns = threading.Semaphore(2)


class NumpyProgram:
    """Runs as a `Program` does, in this process."""

    def __init__(self, replication: Replication, plan: Plan, block: int) -> None:
        self.outputs = replication.outputs
        self.shape = Shape(cells=1, batch=block, capacity=block)
        self._replication = replication
        self._plan = plan

    def compile(self, device: Any) -> None:
        """There is nothing to compile."""

    def run(
        self,
        device: Any,
        seed: np.ndarray,
        values: np.ndarray,
        start: int,
        stop: int,
        seconds: float = math.inf,
        watch: Watch | None = None,
    ) -> Computed:
        watch = watch or Watch()
        computed = self._evaluated(self._plan, seed, values, start, stop, seconds, watch)
        if not self._replication.suspects.listed:
            return computed
        return settled(
            computed, start, lambda low, high: self._evaluated(self._blaming, seed, values, low, high, math.inf, watch)
        )

    @functools.cached_property
    def _blaming(self) -> Plan:
        return Plan(_trace(self._replication, blaming=True))

    def _evaluated(
        self, plan: Plan, seed: np.ndarray, values: np.ndarray, start: int, stop: int, seconds: float, watch: Watch
    ) -> Computed:
        block = self.shape.batch
        settings = values.astype(self._replication.recipe.dtype)[:, None]
        results = np.empty((len(values), sum(output.width for output in self.outputs), stop - start))
        done = 0
        current_watch.set(watch)
        _keep_freed_memory()
        with _turns, np.errstate(all="ignore"):
            began = time.perf_counter()
            while done < stop - start and not is_time_to_stop(began, seconds, done, stop - start):
                # Blocks end at the same replications wherever a chunk starts, and so does their rounding.
                low = start + done
                high = min(low - low % block + block, stop)
                try:
                    watch.note(0, low, high)
                    packed, *flags = plan(seed[None, None], np.arange(low, high, dtype=np.uint32)[None], settings)
                except Stopped:
                    break
                results[..., done : high - start] = packed.transpose(0, 2, 1)
                for wrong in flags:
                    in_doubt = wrong.reshape(*wrong.shape[:LEADING], -1).any(-1)
                    np.copyto(results[:, 0, done : high - start], IN_DOUBT, where=in_doubt)
                done = high - start
                if watch.is_stopped:
                    break
        current_watch.set(None)
        return Computed(results if done == stop - start else results[..., :done].copy(), self.outputs)


def numpy_program(replication: Replication, cells: int, reps: int) -> NumpyProgram | None:
    """Return None if XLA is to compile the replication, for a group of so many cells."""
    known = replication.work
    if known is not None and choice.asked_for() == "auto" and not choice.is_numpy_sooner(known, cells, reps):
        return None
    plan = choice.plan_if_numpy(replication.program_key, lambda: _trace(replication, False), cells, reps)
    return None if plan is None else NumpyProgram(replication, plan, choice.block_reps(plan.work, cells))


@functools.cache
def _keep_freed_memory() -> None:
    """Fresh pages would take a third of the time. glibc keeps freed ones once a large array has come and gone."""
    np.empty(30 * 2**20, np.uint8)


def _trace(replication: Replication, blaming: bool) -> ClosedJaxpr:
    """Return a trace that gives the packed results, and perhaps then flags that put a replication in doubt."""
    holders = replication.suspects.holders
    if not blaming and all(step.primitive is meaningless for step in holders):
        # Their flags are in the trace already, which saves tracing it again.
        return replication.packed_and([step.invars[1] for step in holders])
    safeguarded = Safeguarded(replication.packed_and(), replication.suspects, None)
    with replication.recipe.scope():
        return record(packed_results(replication, safeguarded, blaming), *replication.recipe.arguments())[0]
