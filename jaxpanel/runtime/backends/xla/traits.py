"""What in a trace decides how it may be batched and compiled, and where it may run."""

import sys
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Primitive

from jaxpanel.core.algebra.units.rules import ELEMENTWISE
from jaxpanel.core.traces.gating import is_users_loop
from jaxpanel.core.traces.walking import VIEWS, equations
from jaxpanel.runtime.backends.xla.lapack import ROUTINES, is_stacked_call
from jaxpanel.runtime.tracing import calls_host

# Arithmetic on a broadcast is fused into whatever sums it, and a concatenation into whatever slices it.
_FUSED = {*VIEWS, *ELEMENTWISE, "concatenate"}
_MANY_SCATTERED = 256


class Traits(NamedTuple):
    """Loops and LAPACK are a CPU's.

    self_contained: it has no callback, and no primitive of another library, which may compile to other code in another
    process. loops: it has a callback, a choice or a while loop. iterates: it has a while loop. may_never_end: a user
    wrote one. in_python: functions under `jp.host` go with it.
    """

    calls_host: bool
    self_contained: bool
    largest_array: int
    largest_stored: int
    loops: bool
    iterates: bool
    may_never_end: bool
    scatters: bool
    lapack: bool
    batched_lapack: bool
    in_python: bool = False


def traits_of(jaxpr: Jaxpr) -> Traits:
    everything = list(equations(jaxpr))
    on_cpu = list(equations(jaxpr, "cpu"))
    names_on_cpu = {step.primitive.name for step in on_cpu}
    has_callback = calls_host(jaxpr)
    scattered: list[Any] = [step.invars[1].aval for step in on_cpu if step.primitive.name.startswith("scatter")]
    return Traits(
        calls_host=has_callback,
        self_contained=not has_callback and _are_built_in({step.primitive for step in everything}),
        largest_array=_largest(jaxpr, everything),
        largest_stored=_largest(jaxpr, [step for step in everything if step.primitive.name not in _FUSED]),
        loops=has_callback or not names_on_cpu.isdisjoint(("while", "cond")),
        iterates="while" in names_on_cpu,
        may_never_end=any(map(is_users_loop, everything)),
        scatters=any(indices.size >= _MANY_SCATTERED for indices in scattered),
        lapack=not names_on_cpu.isdisjoint(ROUTINES),
        batched_lapack=any(map(is_stacked_call, on_cpu)),
    )


def _largest(jaxpr: Jaxpr, steps: list[JaxprEqn]) -> int:
    arrays = [*jaxpr.invars, *jaxpr.constvars, *(result for step in steps for result in step.outvars)]
    return max((getattr(array.aval, "size", 0) for array in arrays), default=0)


_built_in: set[Any] = set()


def _are_built_in(primitives: set[Any]) -> bool:
    if not primitives <= _built_in:
        modules = [module for name, module in list(sys.modules.items()) if name.startswith(("jax._src.", "jaxpanel."))]
        _built_in.update(value for module in modules for value in list(vars(module).values()) if _is_primitive(value))
    return primitives <= _built_in


def _is_primitive(value: Any) -> bool:
    return issubclass(type(value), Primitive)
