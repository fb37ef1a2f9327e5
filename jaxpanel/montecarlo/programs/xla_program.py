"""One compiled program: a traced replication, looped over many replications and a block of cells."""

import functools
import math
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cachetools import LRUCache, cached
from jax import Array

from jaxpanel.core.algebra.xla import is_out_of_memory
from jaxpanel.errors import InputError
from jaxpanel.montecarlo.plan.outputs import Output
from jaxpanel.montecarlo.programs.looping import IN_DOUBT, NOT_REACHED, chunk, code_places
from jaxpanel.montecarlo.programs.replication import Replication, trace
from jaxpanel.runtime.backends import sizing
from jaxpanel.runtime.backends.disk_cache import usable_folder
from jaxpanel.runtime.backends.embedded_data import embeds_data
from jaxpanel.runtime.backends.sizing import DoesNotFit, Hardware, Shape
from jaxpanel.runtime.backends.xla import pipeline
from jaxpanel.runtime.backends.xla.pipeline import Route
from jaxpanel.runtime.identity import Identity, is_plain_call
from jaxpanel.runtime.specs import built_in_call
from jaxpanel.runtime.tracing import callback_failure
from jaxpanel.runtime.watch import SWITCH, Watch
from jaxpanel.runtime.workers import shipping
from jaxpanel.runtime.workers.python_code import Parcel, parcel_of


@dataclass
class _Executable:
    """A program on one device: compiled, with the turns that the memory allows; or too large, with a shape to try."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: Any = None
    turns: threading.Semaphore = field(default_factory=threading.Semaphore)
    smaller: Shape | None = None
    seconds_per_batch: float = math.inf


class Computed(NamedTuple):
    """values: (cells, width, reps). in_python: the seconds that estimators under `jp.host` took."""

    values: np.ndarray
    outputs: tuple[Output, ...]
    in_python: float = 0.0


def is_time_to_stop(began: float, seconds: float, done: int, total: int) -> bool:
    """Not if the rest would take only a little longer."""
    elapsed = time.perf_counter() - began
    return done > 0 and elapsed > seconds and elapsed * (total - done) > 0.5 * seconds * done


def settled(computed: Computed, start: int, blaming: Callable[[int, int], Computed]) -> Computed:
    """Give the replications that are in doubt their codes, from a run of those between two numbers that blames.

    If that run is stopped, return only the replications before them.
    """
    results = computed.values
    doubtful = np.flatnonzero((results[:, 0] == IN_DOUBT).any(0))
    if not len(doubtful):
        return computed
    low = int(doubtful[0])
    high = int(doubtful[-1]) + 1
    blamed = blaming(start + low, start + high).values
    if blamed.shape[-1] < high - low:
        return computed._replace(values=results[..., :low].copy())
    # The figures stay as they are, so that their rounding does not depend on a chunk's other replications.
    codes = code_places(computed.outputs)
    results[:, codes, low:high] = blamed[:, codes]
    return computed


_SECONDS_PER_CALL = 0.5


# Bounded, as a process may hold only so many pieces of executable memory.
@cached(LRUCache(48), condition=threading.Condition())
def _executables(program_key: Hashable) -> dict[Any, _Executable]:
    """Return the executables, by device, that all programs with this key share."""
    return {}


class Program:
    """Compiled for a device on first use there, unless an equal program was. Safe to share between threads.

    With `portable` it can be pickled, and another process then runs this very trace. `lapack_is_safe` says that
    it will run where a stack of matrices cannot deadlock XLA's threads. `blaming` is as in `chunk`.
    """

    def __init__(
        self,
        replication: Replication,
        shape: Shape,
        hardware: Hardware,
        portable: bool = False,
        lapack_is_safe: bool = False,
        blaming: bool = False,
    ) -> None:
        recipe = replication.recipe
        route = replication.compilable.route(hardware.platform, lapack_is_safe, "lanes" if shape.lanes else "vmap")
        self._blaming: Program | None = None
        if replication.suspects.listed and not blaming:
            self._blaming = Program(replication, shape, hardware, portable, lapack_is_safe, blaming=True)
        self._traits = replication.traits
        self.shape = shape
        self.platform = hardware.platform
        self.dtype = recipe.dtype
        self.data_size = replication.data_size
        self.sizes = {name: value for name, value in recipe.static.items() if type(value) is int}
        self.outputs = replication.outputs
        self.width = sum(output.width for output in replication.outputs)
        self._key: Any = (replication.program_key, shape, route, blaming)
        self._kept_on_disk = replication.reusable and not _holds_data(replication)
        usable_folder()  # so that any warning names the caller's line, not a worker's
        counter = jax.ShapeDtypeStruct((), jnp.uint32)
        values = jax.ShapeDtypeStruct((shape.cells, len(recipe.traced)), recipe.dtype)
        self._arguments = (recipe.arguments()[0], counter, counter, values, SWITCH)
        self._chunk: Callable[..., Array] = functools.partial(chunk, replication, shape, route, blaming)
        if portable:
            self._chunk = self._portable(replication, route, blaming)

    def unshared(self) -> "Program":
        """This program, made to compile anew, as it would the first time."""
        self._key = (uuid.uuid4().hex, self.shape)
        self._kept_on_disk = False
        return self

    def lower(self, platform: str | None = None, place: Any = None) -> jax.stages.Lowered:
        """For the default device; or for a platform, and a sharding on it, that need not be here."""
        arguments = [jax.ShapeDtypeStruct(given.shape, given.dtype, sharding=place) for given in self._arguments]
        with self._scope():
            traced = jax.jit(lambda *arguments: self._chunk(*arguments)).trace(*arguments)
            return traced.lower(lowering_platforms=None if platform is None else (platform,))

    def compile(self, device: Any) -> _Executable:
        """Raises `DoesNotFit` if the batch needs too much memory."""
        executable = _executables(self._key).setdefault(device, _Executable())
        with executable.lock:
            if executable.compiled is None and executable.smaller is None:
                with self._explained(device):
                    self._compile(device, executable)
        if executable.smaller is not None:
            raise DoesNotFit(executable.smaller)
        return executable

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
        """These replications, for (cells, traced) values.

        It gives only the first ones, if all would take well over `seconds`, or if the `watch` is stopped.
        """
        executable = self.compile(device)
        shape = self.shape
        watch = watch or Watch()
        results = np.empty((len(values), self.width, stop - start))
        blocks = math.ceil(len(values) / shape.cells)
        done = 0
        with executable.turns, jax.default_device(device), self._scope(), self._explained(device):
            began = time.perf_counter()
            while done < stop - start and not is_time_to_stop(began, seconds, done, stop - start):
                # Few calls can be interrupted, so one holds only as many batches as are known to be quick.
                affordable = 1 + int(_SECONDS_PER_CALL / (executable.seconds_per_batch * blocks))
                count = min(shape.capacity, affordable * shape.batch, stop - start - done)
                called = time.perf_counter()
                if not self._fill(results[..., done : done + count], executable, seed, values, start + done, watch):
                    break
                batches = math.ceil(count / shape.batch) * blocks
                executable.seconds_per_batch = max(time.perf_counter() - called, 1e-9) / batches
                done += count
        if done < stop - start:
            results = results[..., :done].copy()
        computed = Computed(results, self.outputs)
        if self._blaming is None:
            return computed
        return settled(computed, start, functools.partial(self._blaming.run, device, seed, values, watch=watch))

    def _fill(
        self, results: np.ndarray, executable: _Executable, seed: np.ndarray, values: np.ndarray, low: int, watch: Watch
    ) -> bool:
        """Compute the replications from `low` on, with one call for each block of cells. False if it was stopped."""
        shape = self.shape
        count = results.shape[-1]
        padded = np.pad(values.astype(self.dtype), ((0, -len(values) % shape.cells), (0, 0)), mode="edge")
        for first in range(0, len(values), shape.cells):
            if watch.is_stopped:
                return False
            block = slice(first, first + shape.cells)
            since = time.time()
            watch.note(first, low, low + count)
            filled = np.asarray(
                executable.compiled(seed, np.uint32(low), np.uint32(count), padded[block], watch.switch)
            )
            if watch.is_stopped and self._traits.may_never_end:
                # Its loops were cut short, in the last batch that it reached.
                reached = max(int((filled[:, 0, 0] != NOT_REACHED).sum()), shape.batch)
                watch.note(first, low + reached - shape.batch, low + min(reached, count), since)
                return False
            unpadded = _in_order(filled, low, shape.batch)[:count, : len(values[block])]
            results[block] = unpadded.transpose(1, 2, 0)
        return True

    def _scope(self) -> Any:
        # The setting is per thread, so every task enters it itself.
        return jax.enable_x64(self.dtype == "float64")

    @contextmanager
    def _explained(self, device: Any) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if is_out_of_memory(error):
                smaller = sizing.smaller(self.shape)
                if smaller is not None:
                    raise DoesNotFit(smaller) from None
                raise sizing.too_large("ran out of memory", sizing.hardware_of(device), self.sizes) from error
            if not self._traits.calls_host:
                raise
            raise callback_failure(error) from error

    def _compile(self, device: Any, executable: _Executable) -> None:
        hardware = sizing.hardware_of(device)
        if hardware.platform != self.platform:
            raise InputError(
                f"Some workers run on {self.platform} and others on {hardware.platform}. Start them all on one kind "
                "of device, for instance with JAX_PLATFORMS=cpu."
            )
        sizing.refuse_if_too_large(sizing.least_bytes(self.data_size), hardware, self.sizes)
        disk_key = repr(self._key) if self._kept_on_disk else None
        with jax.default_device(device), self._scope():
            compiled = pipeline.compiled(self.lower, self._traits, device, disk_key)
        needed = sizing.compiled_bytes(compiled)
        executable.smaller = sizing.shrunk(self.shape, needed, hardware)
        if executable.smaller is None:
            sizing.refuse_if_too_large(needed, hardware, self.sizes)
            # Threads that share a device's memory take turns if their batches do not all fit.
            room = hardware.memory // max(needed if hardware.is_accelerator else 2 * needed, 1)
            executable.turns = threading.Semaphore(max(room, 1))
            executable.compiled = compiled

    def _portable(self, replication: Replication, route: Route, blaming: bool) -> Callable[..., Array]:
        with self._scope():
            exported = shipping.exported(self._chunk, self._arguments, self.platform)
        if exported is not None:
            return exported
        recipe = replication.recipe
        functions = [recipe.design, *(estimator.function for estimator in recipe.estimators)]
        return _TracedThere(parcel_of(recipe, functions), replication.identity, self.shape, route, blaming)


def _holds_data(replication: Replication) -> bool:
    """Whether the design or an estimator, other than a built-in with plain options, embeds what may be data."""
    recipe = replication.recipe
    suspect_design = not is_plain_call(built_in_call(recipe.design, recipe.static))
    plain_labels = {estimator.label for estimator in recipe.estimators if is_plain_call(estimator.call)}
    suspect_results = [output.label not in plain_labels for output in replication.outputs]
    if not suspect_design and not any(suspect_results):
        return False
    jaxpr = replication.closed.jaxpr
    if not embeds_data(jaxpr):
        return False
    # The trace returns the packed results, each one by itself, and then the design's arrays.
    drawn_arrays = len(jaxpr.outvars) - 1 - len(suspect_results)
    return embeds_data(jaxpr, [False, *suspect_results, *[suspect_design] * drawn_arrays])


@dataclass(frozen=True)
class _TracedThere:
    """A program that cannot be serialised travels as its functions, and must trace to the same on arrival."""

    recipe: Parcel
    identity: Identity
    shape: Shape
    route: Route
    blaming: bool

    def __call__(self, *arguments: Array) -> Array:
        replication = trace(self.recipe.opened())
        if replication.identity.digest != self.identity.digest:
            raise InputError(
                "A worker traced another program than this process did: a module or a file that the study reads "
                "differs there. Give the workers the same ones and restart Python, or take the host callbacks, such "
                "as jax.debug.print, out of the study, so that the program itself can be sent."
            )
        return chunk(replication, self.shape, self.route, self.blaming, *arguments)


def _in_order(rows: np.ndarray, first: int, batch: int) -> np.ndarray:
    """A chunk's rows by replication, in place of by lane."""
    if not first % batch:
        return rows
    return np.roll(rows.reshape(-1, batch, *rows.shape[1:]), -first, axis=1).reshape(rows.shape)
