"""The one way from a trace to a compiled program: for a fit, a study, and the JAX part of a study with `jp.host`."""

import functools
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import jax
from cachetools import LRUCache, cached
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.algebra.xla import compile_tuned, full_precision
from jaxpanel.core.precision import has_float64
from jaxpanel.core.traces.abridging import written_out
from jaxpanel.core.traces.pruning import cpu_routes_only, only_results
from jaxpanel.core.traces.recording import garbage_left_alone
from jaxpanel.runtime.backends import disk_cache
from jaxpanel.runtime.backends.safeguards import Safeguarded
from jaxpanel.runtime.backends.xla.lapack import one_matrix_at_a_time
from jaxpanel.runtime.backends.xla.normal_tail import with_quick_log_ndtr
from jaxpanel.runtime.backends.xla.short_sums import unroll_short_sums
from jaxpanel.runtime.backends.xla.sorting import with_quick_sorts
from jaxpanel.runtime.backends.xla.storing import with_storage
from jaxpanel.runtime.backends.xla.thin_products import with_thin_products
from jaxpanel.runtime.backends.xla.traits import Traits, traits_of
from jaxpanel.runtime.checks.suspects import Suspects

# Seconds that each compilation in this process took, lowering included.
compile_seconds: list[float] = []
Batching = Literal["vmap", "lanes"] | None


class Route(NamedTuple):
    """How a program is made from its trace.

    unstacked: LAPACK gets its matrices one at a time. batching: how the caller will map it over replications.
    """

    on_cpu: bool
    unstacked: bool
    batching: Batching


class Compilable:
    """A trace on its way to XLA. Nothing is done until it is asked for. Make it in the trace's 64-bit scope.

    Args:
        trace: Gives the trace.
        suspects: Its own.
        key: Equal for two traces just if one program serves both.
        traits_last: Keep its traits on disk, so that another process can load the program without tracing.
    """

    def __init__(
        self, trace: Callable[[], ClosedJaxpr], suspects: Suspects, key: str, traits_last: bool = False
    ) -> None:
        self._trace = trace
        self._suspects = suspects
        self._key = key
        self._traits_last = traits_last
        self._is_float64 = has_float64()

    @functools.cached_property
    def traits(self) -> Traits:
        return self._shared_traits()

    @cached(LRUCache(1024), key=lambda self: self._key, condition=threading.Condition())
    def _shared_traits(self) -> Traits:
        """Return the traits, which are worked out once for all traces with this key."""

        def found() -> Traits:
            return traits_of(self._in_full.jaxpr)

        if self._traits_last:
            return disk_cache.kept((self._key, "traits"), found, pickle.dumps, pickle.loads)
        return found()

    def route(self, platform: str, lapack_is_safe: bool = False, batching: Batching = None) -> Route:
        """`lapack_is_safe` says that it will run where a stack of matrices cannot deadlock XLA's threads."""
        on_cpu = platform == "cpu"
        return Route(on_cpu, on_cpu and self.traits.batched_lapack and not lapack_is_safe, batching)

    def prepared(self, route: Route, switch: Array, wanted: Sequence[int] | None = None) -> Safeguarded:
        """Return the trace, tuned, for a program with this `Watch.switch`. `wanted` are places among its outputs."""
        closed = self._in_full
        is_in_lanes = route.batching == "lanes"
        with self._scope():
            closed = only_results(closed, [wanted is None or place in wanted for place in range(len(closed.out_avals))])
            if is_in_lanes:
                closed = cpu_routes_only(closed)
            if route.on_cpu:
                closed = with_quick_log_ndtr(with_quick_sorts(closed))
            if route.on_cpu and not is_in_lanes:
                closed = with_thin_products(closed)
            if not is_in_lanes:
                closed = unroll_short_sums(closed)
            if route.unstacked:
                closed = one_matrix_at_a_time(closed)
            # What is worth storing in a batch shows only once it is batched.
            if route.batching is None:
                closed = with_storage(closed)
        return Safeguarded(closed, self._suspects, switch)

    @functools.cached_property
    def _in_full(self) -> ClosedJaxpr:
        with self._scope():
            return written_out(self._trace())

    @contextmanager
    def _scope(self) -> Iterator[None]:
        with jax.enable_x64(self._is_float64), full_precision():
            yield


def compiled(lower: Callable[[], jax.stages.Lowered], traits: Traits, device: Any, key: str | None = None) -> Any:
    """Return the program for this device. With a `key`, it may come from disk, and is kept there."""

    def compile_now() -> jax.stages.Compiled:
        started = time.perf_counter()
        with garbage_left_alone():
            lowered = lower()
        program = compile_tuned(lowered, device.platform, traits.scatters, traits.largest_stored)
        compile_seconds.append(time.perf_counter() - started)
        return program

    return disk_cache.compiled_once(key if traits.self_contained else None, device, compile_now)
