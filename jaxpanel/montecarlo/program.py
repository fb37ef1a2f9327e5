"""One compiled program: a design at fixed static settings with its estimators, over many replications."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxpanel import random
from jaxpanel.core.sharing import sharing
from jaxpanel.core.xla import compiler_options, materialise
from jaxpanel.montecarlo import keys, sizing
from jaxpanel.montecarlo.fingerprint import fingerprint
from jaxpanel.montecarlo.outputs import Output, pack, split_design_result
from jaxpanel.montecarlo.recent import Recent
from jaxpanel.montecarlo.short_sums import unroll_short_sums
from jaxpanel.montecarlo.specs import Estimator, name_of, parameters_of
from jaxpanel.montecarlo.tracing import Traits, explained


@dataclass(frozen=True)
class Recipe:
    """All that decides a compilation, in a form that travels to other processes.

    cells: how many cells differ only in the traced settings. identity: equal for equal recipes.
    """

    design: Callable[..., Any]
    static: Mapping[str, Any]
    traced: tuple[str, ...]
    estimators: tuple[Estimator, ...]
    sampler: str
    dtype: str
    cells: int
    identity: str

    @contextmanager
    def scope(self) -> Iterator[None]:
        # Both settings are per thread, so every task enters them itself.
        with jax.enable_x64(self.dtype == "float64"), random.sampler(self.sampler):
            yield

    def draw(self, seed: Array, rep: Array, values: Array) -> tuple[Any, Any]:
        """The data and the truth of one replication."""
        settings = {**self.static, **dict(zip(self.traced, values, strict=True))}
        if "fixed_key" in parameters_of(self.design):
            settings["fixed_key"] = keys.fixed_key(seed)
        with explained(f"The design {name_of(self.design)!r}", self.traced):
            return split_design_result(self.design(keys.replication_key(seed, rep), **settings))


class Program:
    """Traced when made; compiled for a device on first use there. Safe to share between threads."""

    outputs: tuple[Output, ...]
    data_size: int

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()
        with recipe.scope():
            traced = jax.make_jaxpr(self._replicate)(*self._arguments()[:2], self._values(()))
            self._replication = jaxpr_as_fun(unroll_short_sums(traced))
        self.jaxpr = traced.jaxpr
        self.traits = Traits(self.jaxpr)
        self.width = sum(output.width for output in self.outputs)
        self.shape = sizing.choose_shape(self.data_size, recipe.cells, self.traits, jax.local_devices()[0])

    def lower(self, platform: str | None = None) -> jax.stages.Lowered:
        with self.recipe.scope():
            traced = jax.jit(self._chunk).trace(*self._arguments(), self._values((self.shape.cells,)))
            return traced.lower(lowering_platforms=None if platform is None else (platform,))

    def compile(self, device: Any) -> tuple[Any, threading.Semaphore]:
        with self._lock:
            if device not in self._compiled:
                sizing.refuse_if_too_large(sizing.least_bytes(self.data_size), device, self.recipe.static)
                started = time.perf_counter()
                with jax.default_device(device), self.recipe.scope():
                    compiled = self.lower().compile(compiler_options(device.platform))
                compile_seconds.append(time.perf_counter() - started)
                sizing.refuse_if_too_large(sizing.compiled_bytes(compiled), device, self.recipe.static)
                # Threads that share a device's memory take turns if their replications do not all fit.
                room = sizing.memory_bytes(device) // max(2 * sizing.compiled_bytes(compiled), 1)
                self._compiled[device] = compiled, threading.Semaphore(max(room, 1))
            return self._compiled[device]

    def run(self, seed: np.ndarray, values: np.ndarray, start: int, stop: int, device: Any) -> np.ndarray:
        """Replications start..stop-1 of the cells with these (cells, traced) values: (cells, width, reps)."""
        (compiled, room), shape = self.compile(device), self.shape
        results = np.empty((len(values), self.width, stop - start))
        with room, jax.default_device(device), self.recipe.scope():
            for first in range(0, len(values), shape.cells):
                block = values[first : first + shape.cells].astype(self.recipe.dtype)
                padded = np.pad(block, ((0, shape.cells - len(block)), (0, 0)), mode="edge")
                # Batches start at multiples of their size, so a replication's place in one never changes.
                for low in range(start - start % shape.batch, stop, shape.capacity):
                    high, skip = min(low + shape.capacity, stop), max(start - low, 0)
                    batches = np.uint32(math.ceil((high - low) / shape.batch))
                    filled = np.asarray(compiled(seed, np.uint32(low), batches, padded))[
                        skip : high - low, : len(block)
                    ]
                    results[first : first + len(block), :, low + skip - start : high - start] = filled.transpose(
                        1, 2, 0
                    )
        return results

    def _replicate(self, seed: Array, rep: Array, values: Array) -> Array:
        data, truth = self.recipe.draw(seed, rep, values)
        self.data_size = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(data))
        # However the design built its arrays, the estimators find them stored, with units last.
        data, results = materialise(data), []
        with sharing():
            for estimator in self.recipe.estimators:
                key = keys.estimator_key(seed, rep, estimator.label) if estimator.takes_key else None
                with explained(f"The estimator {estimator.label!r}"):
                    results.append((estimator, estimator(data, key)))
        self.outputs, vector = pack(data, truth, results)
        return vector

    def _chunk(self, seed: Array, first: Array, batches: Array, values: Array) -> Array:
        """`batches` batches of replications for a block of cells: (capacity, cells, width)."""
        shape = self.shape

        def cells(rep: Array) -> Array:
            # What the traced settings do not touch, the draws above all, is computed once for the block.
            return _each(lambda cell: self._replication(seed, rep, cell)[0], values)

        def step(index: Array, results: Array) -> Array:
            offset = index * shape.batch
            rows = _each(cells, first + offset + jnp.arange(shape.batch, dtype=jnp.uint32))
            return lax.dynamic_update_slice_in_dim(results, materialise(rows), offset, 0)

        return lax.fori_loop(np.uint32(0), batches, step, jnp.zeros((shape.capacity, shape.cells, self.width)))

    def _arguments(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        return tuple(jax.ShapeDtypeStruct(shape, jnp.uint32) for shape in ((2,), (), ()))

    def _values(self, leading: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, len(self.recipe.traced)), self.recipe.dtype)


def _each(function: Callable[[Array], Array], rows: Array) -> Array:
    return function(rows[0])[None] if len(rows) == 1 else jax.vmap(function)(rows)


# Seconds that each compilation in this process took, lowering included.
compile_seconds: list[float] = []
_programs: Recent[Program] = Recent(48)
_designs: Recent[Callable[..., Any]] = Recent(8)


def program_for(recipe: Recipe) -> Program:
    return _programs.get(recipe.identity, lambda: Program(recipe))


def draw_again(recipe: Recipe, seed: np.ndarray, rep: int, values: np.ndarray) -> tuple[Any, Any]:
    """One replication's data and truth as NumPy arrays, compiled as in a study so that the bits are the same."""
    draw = _designs.get(
        fingerprint(recipe), lambda: jax.jit(partial(Recipe.draw, recipe), compiler_options=compiler_options())
    )
    with recipe.scope():
        return jax.tree.map(np.asarray, draw(seed, np.uint32(rep), values.astype(recipe.dtype)))
