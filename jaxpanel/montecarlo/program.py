"""One compiled program: a traced replication, looped over many replications and a block of cells."""

import functools
import math
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxpanel.core.units.mapping import over_units
from jaxpanel.core.xla import compile_tuned, is_out_of_memory, materialise
from jaxpanel.errors import InputError
from jaxpanel.montecarlo.outputs import Output
from jaxpanel.montecarlo.replication import Replication, trace
from jaxpanel.runtime import shipping, sizing
from jaxpanel.runtime.disk_cache import compiled_once, usable_folder
from jaxpanel.runtime.embedded_data import embeds_data
from jaxpanel.runtime.identity import Identity, is_plain_call
from jaxpanel.runtime.pruning import cpu_routes_only, first_result_only
from jaxpanel.runtime.recent import Recent
from jaxpanel.runtime.short_sums import unroll_short_sums
from jaxpanel.runtime.sizing import DoesNotFit, Hardware, Shape
from jaxpanel.runtime.specs import built_in_call
from jaxpanel.runtime.storing import with_storage
from jaxpanel.runtime.tracing import callback_failure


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


_SECONDS_PER_CALL = 0.5
# Seconds that each compilation in this process took, lowering included.
compile_seconds: list[float] = []
_executables: Recent[dict[Any, _Executable]] = Recent(48)


class Program:
    """Compiled for a device on first use there, unless an equal program was. Safe to share between threads.

    With `portable` it can be pickled, and another process then runs this very trace.
    """

    def __init__(self, replication: Replication, shape: Shape, hardware: Hardware, portable: bool = False) -> None:
        recipe, identity = replication.recipe, replication.identity
        self.shape, self.platform, self.dtype = shape, hardware.platform, recipe.dtype
        self.data_size, self.calls_host = replication.data_size, replication.traits.calls_host
        self._tuning = replication.traits.scatters, replication.traits.largest_stored
        self.sizes = {name: value for name, value in recipe.static.items() if type(value) is int}
        self.outputs = replication.outputs
        self.width = sum(output.width for output in replication.outputs)
        self._key = (identity.digest if identity.complete and not self.calls_host else uuid.uuid4().hex, shape)
        self._lasting = identity.complete and replication.traits.self_contained and not _holds_data(replication)
        usable_folder()  # so that any warning names the caller's line, not a worker's
        counter = jax.ShapeDtypeStruct((), jnp.uint32)
        values = jax.ShapeDtypeStruct((shape.cells, len(recipe.traced)), recipe.dtype)
        self._arguments = (recipe.arguments()[0], counter, counter, values)
        self._chunk: Callable[..., Array] = functools.partial(_chunk, replication, shape)
        if portable:
            self._chunk = self._portable(replication)

    def unshared(self) -> "Program":
        """This program, made to compile anew, as it would the first time."""
        self._key, self._lasting = (uuid.uuid4().hex, self.shape), False
        return self

    def lower(self, platform: str | None = None, place: Any = None) -> jax.stages.Lowered:
        """For the default device; or for a platform, and a sharding on it, that need not be here."""
        arguments = [jax.ShapeDtypeStruct(given.shape, given.dtype, sharding=place) for given in self._arguments]
        with self._scope():
            traced = jax.jit(lambda *arguments: self._chunk(*arguments)).trace(*arguments)
            return traced.lower(lowering_platforms=None if platform is None else (platform,))

    def compile(self, device: Any) -> _Executable:
        """Raises `DoesNotFit` if the batch needs too much memory."""
        executable = _executables.get(self._key, dict).setdefault(device, _Executable())
        with executable.lock:
            if executable.compiled is None and executable.smaller is None:
                with self._explained(device):
                    self._compile(device, executable)
        if executable.smaller is not None:
            raise DoesNotFit(executable.smaller)
        return executable

    def run(
        self, device: Any, seed: np.ndarray, values: np.ndarray, start: int, stop: int, seconds: float = math.inf
    ) -> Computed:
        """These replications, for (cells, traced) values; or the first ones, if all take well over `seconds`."""
        executable, shape = self.compile(device), self.shape
        results, done = np.empty((len(values), self.width, stop - start)), 0
        blocks = range(0, len(values), shape.cells)
        padded = np.pad(values.astype(self.dtype), ((0, -len(values) % shape.cells), (0, 0)), mode="edge")
        with executable.turns, jax.default_device(device), self._scope(), self._explained(device):
            began = time.perf_counter()
            while done < stop - start and not is_time_to_stop(began, seconds, done, stop - start):
                # A call cannot be interrupted, so it holds only as many batches as are known to be quick.
                affordable = 1 + int(_SECONDS_PER_CALL / (executable.seconds_per_batch * len(blocks)))
                count, called = min(shape.capacity, affordable * shape.batch, stop - start - done), time.perf_counter()
                low, batches = start + done, math.ceil(count / shape.batch)
                for first in blocks:
                    own = slice(first, first + shape.cells)
                    filled = np.asarray(executable.compiled(seed, np.uint32(low), np.uint32(batches), padded[own]))
                    kept = _in_order(filled, low, shape.batch)[:count, : len(values[own])]
                    results[own, :, done : done + count] = kept.transpose(1, 2, 0)
                executable.seconds_per_batch = max(time.perf_counter() - called, 1e-9) / (batches * len(blocks))
                done += count
        return Computed(results if done == stop - start else results[..., :done].copy(), self.outputs)

    def _scope(self) -> Any:
        # The setting is per thread, so every task enters it itself.
        return jax.enable_x64(self.dtype == "float64")

    @contextmanager
    def _explained(self, device: Any) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if is_out_of_memory(error):
                if (smaller := sizing.smaller(self.shape)) is not None:
                    raise DoesNotFit(smaller) from None
                raise sizing.too_large("ran out of memory", sizing.hardware_of(device), self.sizes) from error
            if not self.calls_host:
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

        def compile_now() -> jax.stages.Compiled:
            started = time.perf_counter()
            compiled = compile_tuned(self.lower(), device.platform, *self._tuning)
            compile_seconds.append(time.perf_counter() - started)
            return compiled

        with jax.default_device(device), self._scope():
            compiled = compiled_once(repr(self._key) if self._lasting else None, device, compile_now)
        needed = sizing.compiled_bytes(compiled)
        executable.smaller = sizing.shrunk(self.shape, needed, hardware)
        if executable.smaller is None:
            sizing.refuse_if_too_large(needed, hardware, self.sizes)
            # Threads that share a device's memory take turns if their batches do not all fit.
            room = hardware.memory // max(needed if hardware.wide else 2 * needed, 1)
            executable.compiled, executable.turns = compiled, threading.Semaphore(max(room, 1))

    def _portable(self, replication: Replication) -> Callable[..., Array]:
        with self._scope():
            if (found := shipping.exported(self._chunk, self._arguments, self.platform)) is not None:
                return found
        recipe = replication.recipe
        functions = [recipe.design, *(estimator.function for estimator in recipe.estimators)]
        return _TracedThere(shipping.pickled_with_code(recipe, functions), replication.identity, self.shape)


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

    recipe: bytes
    identity: Identity
    shape: Shape

    def __call__(self, *arguments: Array) -> Array:
        replication = trace(pickle.loads(self.recipe))
        if replication.identity.digest != self.identity.digest:
            raise InputError(
                "A worker traced another program than this process did: a module or a file that the study reads "
                "differs there. Give the workers the same ones and restart Python, or take the host callbacks, such "
                "as jax.debug.print, out of the study, so that the program itself can be sent."
            )
        return _chunk(replication, self.shape, *arguments)


def _chunk(replication: Replication, shape: Shape, seed: Array, first: Array, batches: Array, values: Array) -> Array:
    """`batches` batches of replications for a block of cells: (capacity, cells, width)."""
    needed = first_result_only(replication.closed)
    replicate = jaxpr_as_fun(cpu_routes_only(needed) if shape.lanes else unroll_short_sums(needed))
    width = sum(output.width for output in replication.outputs)

    def cells(rep: Array) -> Array:
        # What the traced settings do not touch, the draws above all, is computed once for the block.
        return _each(lambda cell: replicate(seed, rep, cell)[0], values)

    def batch(offset: Array | int) -> Array:
        # Replication r is always in lane r mod batch, so that its rounding does not depend on where a chunk starts.
        lanes = jnp.arange(shape.batch, dtype=jnp.uint32)
        reps = first + offset + (lanes + shape.batch - first % shape.batch) % shape.batch
        return over_units(cells)(reps) if shape.lanes else _each(cells, reps)

    def step(index: Array, results: Array) -> Array:
        offset = index * shape.batch
        return lax.dynamic_update_slice_in_dim(results, materialise(batch(offset)), offset, 0)

    def loop(batches: Array) -> Array:
        return lax.fori_loop(np.uint32(0), batches, step, jnp.zeros((shape.capacity, shape.cells, width)))

    if shape.capacity == shape.batch:
        return batch(0)
    return jaxpr_as_fun(with_storage(jax.make_jaxpr(loop)(batches)))(batches)[0]


def _in_order(rows: np.ndarray, first: int, batch: int) -> np.ndarray:
    """A chunk's rows by replication, in place of by lane."""
    if not first % batch:
        return rows
    return np.roll(rows.reshape(-1, batch, *rows.shape[1:]), -first, axis=1).reshape(rows.shape)


def _each(function: Callable[[Array], Array], rows: Array) -> Array:
    return function(rows[0])[None] if len(rows) == 1 else jax.vmap(function)(rows)
