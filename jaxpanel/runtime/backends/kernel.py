"""A function that is run once per call, as in a fit: traced now, and evaluated by NumPy, or compiled if it is new."""

import threading
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from cachetools import LRUCache, cached
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.algebra.xla import default_device, full_precision, is_out_of_memory
from jaxpanel.core.precision import has_float64
from jaxpanel.core.traces.pruning import arguments_read
from jaxpanel.core.traces.recording import record
from jaxpanel.errors import InputError
from jaxpanel.forks import refuse_if_forked
from jaxpanel.runtime.backends.choice import plan_if_numpy
from jaxpanel.runtime.backends.embedded_data import embeds_data
from jaxpanel.runtime.backends.numpy.flattening import as_value
from jaxpanel.runtime.backends.numpy.plan import Plan
from jaxpanel.runtime.backends.safeguards import Safeguarded
from jaxpanel.runtime.backends.xla.pipeline import Compilable, compiled
from jaxpanel.runtime.checks.reused_keys import refuse_reused_keys
from jaxpanel.runtime.checks.rounding import refuse_rounded_constants
from jaxpanel.runtime.checks.suspects import Suspects, with_suspects
from jaxpanel.runtime.identity import combined, is_plain_call
from jaxpanel.runtime.tracing import callback_failure, calls_host, jax_settings
from jaxpanel.runtime.watch import SWITCH, THREAD_NAME, Watch

_NEVER_STOPPED = Watch()


class Kernel:
    """`function` as it is at this moment, for arguments of these shapes. Use it in the 64-bit scope it was made in.

    plain: the function is a built-in with plain options, so its constants are no user's data.
    checked: its mistakes are refused, as a study's are.
    """

    def __init__(
        self, function: Callable[..., Any], *arguments: Any, plain: bool = False, checked: bool = True
    ) -> None:
        refuse_if_forked()
        with full_precision():
            self.closed, shapes = record(function, *arguments)
        self._suspects = Suspects()
        if checked and not plain:
            refuse_reused_keys(self.closed)
            refuse_rounded_constants(self.closed)
            self.closed, self._suspects = with_suspects(self.closed)
        self.outputs, checks = self._suspects.identities_in(self.closed)
        self.identity = combined(self.outputs, str(self.closed.in_avals))
        self._structure = jax.tree.structure(shapes)
        self.reusable = self.identity.complete and not calls_host(self.closed.jaxpr)
        self._key = combined([self.identity, checks]).digest if self.reusable else uuid.uuid4().hex
        self._compilable = Compilable(lambda: self.closed, self._suspects, self._key)
        self._plain = plain
        self._executable: Any = None

    def __call__(self, *arguments: Any) -> Any:
        """The function's result, as NumPy arrays."""
        refuse_if_forked()
        leaves = jax.tree.leaves(arguments)
        plan = plan_if_numpy((self._key, "kernel"), self._with_checks)
        outputs, blame = self._by_xla(leaves) if plan is None else self._by_numpy(plan, leaves)
        if blame is not None and blame.any():
            raise InputError(self._suspects.listed[blame[blame > 0].min() - 1].reason)
        return jax.tree.unflatten(self._structure, outputs)

    def _with_checks(self) -> ClosedJaxpr:
        """The trace that NumPy evaluates. If it has suspects, its last output is their blame."""
        if not self._suspects.listed:
            return self.closed
        safeguarded = Safeguarded(self.closed, self._suspects, None)
        return record(lambda *arguments: safeguarded.with_blame(arguments, _each_by_itself), *self.closed.in_avals)[0]

    def _by_numpy(self, plan: Plan, leaves: list[Any]) -> tuple[list[np.ndarray], np.ndarray | None]:
        outputs = plan.once(*map(as_value, leaves, self.closed.in_avals))
        return (outputs[:-1], outputs[-1]) if self._suspects.listed else (outputs, None)

    def _by_xla(self, leaves: list[Any]) -> tuple[list[np.ndarray], np.ndarray | None]:
        if self._executable is None:
            self._executable = self._compile(leaves)
        traits = self._compilable.traits
        run = _interruptibly if traits.may_never_end else _directly
        try:
            return run(self._executable, leaves)
        except jax.errors.JaxRuntimeError as error:
            if not traits.calls_host or is_out_of_memory(error):
                raise
            raise callback_failure(error) from error

    # Bounded, as a process may hold only so many pieces of executable memory.
    @cached(LRUCache(64), key=lambda self, leaves: (self._key, jax_settings()), condition=threading.Condition())
    def _compile(self, leaves: list[Any]) -> jax.stages.Compiled:
        device = default_device()
        route = self._compilable.route(device.platform)

        def program(switch: jax.Array, *arguments: Any) -> Any:
            return self._compilable.prepared(route, switch).with_blame(arguments, _each_by_itself)

        placed = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
        holds_data = not self._plain and embeds_data(self.closed.jaxpr)
        key = self._key if self.reusable and not placed and not holds_data else None
        return compiled(lambda: jax.jit(program).lower(SWITCH, *leaves), self._compilable.traits, device, key)

    def reads(self, array: Any, *arguments: Any) -> bool:
        """Whether any result depends on this one of the arguments' arrays."""
        used = arguments_read(self.closed)
        return any(read and leaf is array for read, leaf in zip(used, jax.tree.leaves(arguments), strict=True))


def _each_by_itself(outputs: list[jax.Array]) -> list[list[jax.Array]]:
    return [[output] for output in outputs]


def _directly(executable: Any, leaves: list[Any], watch: Watch = _NEVER_STOPPED) -> Any:
    return jax.tree.map(np.asarray, executable(watch.switch, *leaves))


def _interruptibly(executable: Any, leaves: list[Any]) -> Any:
    """Wait in a way that hears Ctrl-C, and then end the program's loops."""
    watch = Watch()
    is_float64 = has_float64()

    def run() -> Any:
        with jax.enable_x64(is_float64):
            return _directly(executable, leaves, watch)

    pool = ThreadPoolExecutor(1, THREAD_NAME)
    try:
        running = pool.submit(run)
        # On Windows, a wait without a limit is deaf.
        while not wait([running], 1).done:
            pass
        return running.result()
    finally:
        watch.stop()
        pool.shutdown(wait=False)


def kernel_for(call: Hashable | None, function: Callable[..., Any], *arguments: Any) -> Kernel:
    """`call` names a use of jaxpanel's own code, whose trace can be kept. With None, `function` is traced afresh."""
    if call is None:
        return Kernel(function, *arguments)
    return _kept_kernel(call, function, arguments)


def _trace_key(call: Hashable, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return call, structure, shapes, jax_settings()


@cached(LRUCache(64), key=_trace_key, condition=threading.Condition())
def _kept_kernel(call: Hashable, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Kernel:
    return Kernel(function, *arguments, plain=is_plain_call(call))
