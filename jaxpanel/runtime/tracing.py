"""Calls users' functions while JAX traces them, and reads what the trace contains."""

import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive

from jaxpanel.core.traces.gating import is_users_loop
from jaxpanel.core.traces.retracing import afresh, remembered
from jaxpanel.core.traces.walking import VIEWS, equations
from jaxpanel.core.units.rules import ELEMENTWISE
from jaxpanel.core.units.solvers import is_small
from jaxpanel.errors import InputError, listing
from jaxpanel.runtime.backends.xla.lapack import ROUTINES, is_stacked_call

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_PANEL_SHAPES = "A panel's y is (n, T) and its x is (n, T, k)."
_FUSED = {*VIEWS, *ELEMENTWISE, "concatenate"}
_MANY_SCATTERED = 256


@contextmanager
def explained(culprit: str, traced: Sequence[str] = (), own: bool = False, hint: str = _PANEL_SHAPES) -> Iterator[None]:
    """Call a function as it is now, and turn an exception from it into a message with its place and a cure.

    Only for jaxpanel's `own` functions may JAX reuse what it traced of their parts before.
    """
    try:
        with remembered() if own else afresh():
            yield
    except InputError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [""])[0].rstrip(".")
        if isinstance(error, _NEEDS_A_VALUE) or "Tracer" in str(error):
            cure = "Shapes, `if` and NumPy cannot depend on the data: use jax.numpy, jnp.where and masks."
            cure += " In a study, jp.host runs a NumPy function as it is."
            if traced:
                cure = (
                    f"The float settings ({listing(traced)}) are traced. If one of them sets a shape or an "
                    f"`if`, name it in static=[...] (--static on the command line). {cure}"
                )
        else:
            cure = f"Check that line. {hint}"
        raise InputError(f"{culprit} failed{place_of(error)}: {type(error).__name__}: {cause}. {cure}") from error


def callback_failure(error: Exception) -> InputError:
    return InputError(
        f"A callback to Python failed: {str(error).strip().splitlines()[-1]} JAX may run it on a thread that rounds to "
        "float32; if that is the cause, call jax.config.update('jax_enable_x64', True) first."
    )


def place_of(error: Exception) -> str:
    libraries = (str(Path(jax.__file__).parents[1]), str(Path(__file__).parents[1]))
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(libraries)]
    frames = [frame for frame in frames if not frame.filename.endswith("contextlib.py")]
    return f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""


def jax_settings() -> str:
    """JAX's options in this thread, some of which change what a function traces or compiles to."""
    return repr(jax.config.values)


class Traits:
    """What in a replication decides how it may be batched, and where it may run. Loops and LAPACK are a CPU's."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        everything, on_cpu = list(equations(jaxpr)), list(equations(jaxpr, "cpu"))
        names = {eqn.primitive.name for eqn in everything}
        self.calls_host = any("callback" in name or name.startswith("debug_") for name in names)
        # Another library's primitive may compile to other code in another process, though it traces alike.
        self.self_contained = not self.calls_host and _are_built_in({eqn.primitive for eqn in everything})
        self.largest_array = _largest(jaxpr, everything)
        # Arithmetic on a broadcast is fused into whatever sums it, and a concatenation into whatever slices it.
        self.largest_stored = _largest(jaxpr, [eqn for eqn in everything if eqn.primitive.name not in _FUSED])
        self.loops = self.calls_host or any(eqn.primitive.name in ("while", "cond") for eqn in on_cpu)
        self.iterates = any(eqn.primitive.name == "while" for eqn in on_cpu)
        self.may_never_end = any(map(is_users_loop, everything))
        indices: list[Any] = [eqn.invars[1].aval for eqn in on_cpu if eqn.primitive.name.startswith("scatter")]
        self.scatters = any(aval.size >= _MANY_SCATTERED for aval in indices)
        self.lapack = any(eqn.primitive.name in ROUTINES for eqn in on_cpu)
        self.in_python = False  # whether functions under `jp.host` go with it
        self.batched_lapack = any(map(is_stacked_call, on_cpu))
        self.small_batched_lapack = any(map(_is_small_batch, on_cpu))


def _largest(jaxpr: Jaxpr, steps: list[JaxprEqn]) -> int:
    arrays = [*jaxpr.invars, *jaxpr.constvars, *(out for eqn in steps for out in eqn.outvars)]
    return max((getattr(array.aval, "size", 0) for array in arrays), default=0)


_built_in: set[Any] = set()


def _are_built_in(primitives: set[Any]) -> bool:
    if not primitives <= _built_in:
        modules = [module for name, module in list(sys.modules.items()) if name.startswith(("jax._src.", "jaxpanel."))]
        _built_in.update(value for module in modules for value in list(vars(module).values()) if _is_primitive(value))
    return primitives <= _built_in


def _is_primitive(value: Any) -> bool:
    return issubclass(type(value), Primitive)


def _is_small_batch(equation: JaxprEqn) -> bool:
    """Whether this factorises a batch of matrices that `over_units` has a rule for."""
    if equation.primitive.name not in ("lu", "cholesky") and equation.params.get("name") != "_lstsq":
        return False
    matrix: Any = equation.invars[0].aval
    return matrix.ndim > 2 and is_small(matrix.shape[-2:], square=False)
