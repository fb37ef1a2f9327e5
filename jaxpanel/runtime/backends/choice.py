"""Chooses between NumPy and XLA, from a trace and the amount of work alone. So the same call takes the same route."""

import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, get_args

from cachetools import LRUCache, cached
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.traces.recording import garbage_left_alone
from jaxpanel.errors import check_choice, warn
from jaxpanel.runtime.backends.numpy.plan import Plan, Work
from jaxpanel.runtime.backends.numpy.values import NoRule
from jaxpanel.runtime.backends.sizing import MOST_CELLS_TOGETHER, even_share

NamedBackend = Literal["numpy", "xla"]
Backend = Literal["auto", NamedBackend]
_asked_for: ContextVar[str | None] = ContextVar("backend", default=None)

# Rough seconds on one core, of which only the ratios matter. benchmarks/first_table.py shows how well they choose.
_NUMPY_CALL, _NUMPY_ENTRY = 1.5e-6, 2.7e-10
_XLA_PROGRAM, _XLA_STEP, _XLA_ENTRY, _XLA_SORTED = 0.35, 1.5e-3, 0.6e-10, 2e-8
# The entries in the largest array of a block, measured: more leave the cache, and fewer take more calls.
_BLOCK_ENTRIES = 2**19
_MOST_IN_A_BLOCK = 1024
# One array of a million-row fit is larger than this. NumPy would hold many copies of it.
_MOST_ENTRIES = 2**19


@contextmanager
def using(backend: Backend) -> Iterator[None]:
    """In this block, "auto" stands for this back end."""
    check_choice("backend", backend, get_args(Backend))
    token = _asked_for.set(asked_for() if backend == "auto" else backend)
    try:
        yield
    finally:
        _asked_for.reset(token)


def asked_for() -> str:
    backend = _asked_for.get() or os.environ.get("JAXPANEL_BACKEND") or "auto"
    check_choice("JAXPANEL_BACKEND", backend, get_args(Backend))
    return backend


@cached(LRUCache(64), key=lambda identity, trace: identity, condition=threading.Condition())
@garbage_left_alone()
def plan_of(identity: Hashable, trace: Callable[[], ClosedJaxpr]) -> Plan | NoRule:
    """Return the plan for the trace with this identity, or why there is none."""
    try:
        return Plan(trace())
    except NoRule as lacking:
        return NoRule(*lacking.args)


def plan_if_numpy(
    identity: Hashable, trace: Callable[[], ClosedJaxpr], cells: int = 1, reps: int = 1, in_blocks: bool = True
) -> Plan | None:
    """Return the plan by which NumPy is to evaluate a trace for so many cells and replications; or None for XLA."""
    backend = asked_for()
    if backend == "xla":
        return None
    plan = plan_of(identity, trace)
    if isinstance(plan, NoRule):
        if backend == "numpy":
            warn(f"NumPy has no rule for {plan}, so XLA compiles this work.")
        return None
    return plan if backend == "numpy" or is_numpy_sooner(plan.work, cells, reps, in_blocks) else None


def is_numpy_sooner(work: Work, cells: int, reps: int, in_blocks: bool = True) -> bool:
    if work.largest > _MOST_ENTRIES:
        return False
    blocks_of_cells = math.ceil(cells / MOST_CELLS_TOGETHER)
    entries = reps * (blocks_of_cells * work.shared + cells * (work.entries - work.shared))
    blocks = blocks_of_cells * math.ceil(reps / (block_reps(work, cells) if in_blocks else 1))
    in_numpy = blocks * work.calls * _NUMPY_CALL + entries * _NUMPY_ENTRY
    compiling = _XLA_PROGRAM + work.written * _XLA_STEP
    return in_numpy < compiling + entries * _XLA_ENTRY + reps * cells * work.sorted * _XLA_SORTED


def block_reps(work: Work, cells: int) -> int:
    """Return how many replications NumPy takes at once, in a group of so many cells."""
    entries = work.largest * even_share(cells, MOST_CELLS_TOGETHER)
    return min(max(_BLOCK_ENTRIES // max(entries, 1), 1), _MOST_IN_A_BLOCK)
