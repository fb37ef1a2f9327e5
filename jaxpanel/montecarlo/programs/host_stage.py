"""The JAX part of a replication that also holds plain Python, in a form that can be sent to a worker."""

import pickle
from collections.abc import Sequence
from typing import Any

import cloudpickle
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxpanel.core.traces.pruning import only_results
from jaxpanel.core.traces.recording import record
from jaxpanel.errors import InputError
from jaxpanel.montecarlo.programs.looping import blamed
from jaxpanel.montecarlo.programs.replication import Replication
from jaxpanel.runtime.backends import choice
from jaxpanel.runtime.backends.numpy.control import current_watch
from jaxpanel.runtime.backends.numpy.plan import Plan
from jaxpanel.runtime.backends.safeguards import Safeguarded
from jaxpanel.runtime.backends.xla import pipeline
from jaxpanel.runtime.calls.host import is_host
from jaxpanel.runtime.watch import SWITCH, Watch
from jaxpanel.runtime.workers import shipping


class Stage:
    """From one replication's `arguments` to what `blamed` gives.

    `work` is the study's cells and replications. With None, the stage is compiled whatever they are.
    """

    def __init__(self, inner: Replication, platform: str, lapack_is_safe: bool, work: tuple[int, int] | None) -> None:
        # The shape and the type of each.
        self.arguments: list[tuple[Any, Any]] = [(aval.shape, aval.dtype) for aval in inner.closed.in_avals]
        self._is_float64 = inner.recipe.dtype == "float64"
        self._pickled_plan: bytes | None = None
        self._ready: dict[Any, Any] = {}
        plan = None if work is None else _plan_if_numpy(inner, calls=work[0] * work[1])
        if plan is None:
            self._exported = _exported(inner, platform, lapack_is_safe)
            self._traits = inner.traits
        else:
            self._pickled_plan = cloudpickle.dumps(plan)

    def prepare(self, device: Any) -> Any:
        if device not in self._ready:
            self._ready[device] = pickle.loads(self._pickled_plan) if self._pickled_plan else self._compiled(device)
        return self._ready[device]

    def run(self, device: Any, watch: Watch, arguments: Sequence[Any]) -> list[np.ndarray]:
        """Under NumPy, raises `Stopped` if the watch is stopped during a loop."""
        ready = self.prepare(device)
        if not isinstance(ready, Plan):
            with jax.enable_x64(self._is_float64):
                return list(map(np.asarray, ready(watch.switch, *arguments)))
        token = current_watch.set(watch)
        try:
            return ready.once(*(np.asarray(argument)[None, None] for argument in arguments))
        finally:
            current_watch.reset(token)

    def _compiled(self, device: Any) -> Any:
        shapes = [SWITCH, *(jax.ShapeDtypeStruct(*argument) for argument in self.arguments)]
        with jax.default_device(device), jax.enable_x64(self._is_float64):
            return pipeline.compiled(lambda: jax.jit(self._exported).lower(*shapes), self._traits, device)


def _wanted(inner: Replication) -> list[int]:
    """Return the places of the packed results; and of the design's arrays, unless Python draws those."""
    drawn = range(1 + len(inner.outputs), len(inner.closed.out_avals))
    return [0] if is_host(inner.recipe.design) else [0, *drawn]


def _plan_if_numpy(inner: Replication, calls: int) -> Plan | None:
    def trace() -> ClosedJaxpr:
        closed = inner.closed
        needed = only_results(closed, [place in _wanted(inner) for place in range(len(closed.out_avals))])
        safeguarded = Safeguarded(needed, inner.suspects, None)
        with inner.recipe.scope():
            return record(lambda *arguments: blamed(inner, safeguarded, arguments), *closed.in_avals)[0]

    return choice.plan_if_numpy((inner.program_key, "stage"), trace, reps=calls, in_blocks=False)


def _exported(inner: Replication, platform: str, lapack_is_safe: bool) -> shipping.Exported:
    """The switch is its first argument."""
    route = inner.compilable.route(platform, lapack_is_safe)

    def stage(switch: jax.Array, *arguments: Any) -> list[Any]:
        return blamed(inner, inner.compilable.prepared(route, switch, _wanted(inner)), arguments)

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in (SWITCH, *inner.closed.in_avals)]
    with inner.recipe.scope():
        exported = shipping.exported(stage, shapes, platform)
    if exported is None:
        raise InputError("A study with jp.host cannot also hold JAX callbacks. Mark that function by jp.host instead.")
    return exported
