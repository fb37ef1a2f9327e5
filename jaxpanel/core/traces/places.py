"""Tells whose code made a step of a trace, and at which line."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn

from jaxpanel.core.traces.walking import equations

# Each package's folder, with the separator that ends it.
_JAX = jax.__file__.removesuffix("__init__.py")
_JAXPANEL = __file__[: -len("core/traces/places.py")]
_RECORDING = __file__.removesuffix("places.py") + "recording.py"


def is_users(equation: JaxprEqn) -> bool:
    """Whether a user's own line asked JAX for this step, with none of jaxpanel's code in between."""
    callers = _frames_outside_jax(equation)
    return bool(callers) and not callers[0].file_name.startswith(_JAXPANEL)


def users_lines(equation: JaxprEqn) -> list[str]:
    """Return the user's lines that led to this step, innermost first, each as "design.py, line 12"."""
    frames = [frame for frame in _frames_outside_jax(equation) if not frame.file_name.startswith(_JAXPANEL)]
    return [line_name(frame.file_name, frame.line_num) for frame in frames]


def line_name(file: str, number: int | str) -> str:
    name = file.replace("\\", "/").rpartition("/")[2]
    return f"{name}, line {number}"


def came_through(equation: JaxprEqn, function: str) -> bool:
    """Whether the step was made inside one of JAX's functions whose name holds this text."""
    return any(function in frame.function_name and frame.file_name.startswith(_JAX) for frame in _frames(equation))


def jax_function(equation: JaxprEqn) -> str | None:
    """If the step calls one of JAX's own jitted functions, return "name at file:line". A name alone proves nothing."""
    if equation.primitive.name != "jit":
        return None
    source = equation.params["jaxpr"].jaxpr.debug_info.func_src_info or ""
    return source.replace(_JAX, "") if f" at {_JAX}" in source else None


def is_jax_read(equation: JaxprEqn) -> bool:
    """Whether the step calls one of JAX's own functions that read by an index which they are given."""
    is_named_so = equation.primitive.name == "jit" and equation.params["name"] in ("_take", "take_along_axis")
    return is_named_so and jax_function(equation) is not None


def step_name(equation: JaxprEqn) -> str:
    """Return its primitive's name; or "log_ndtr" for that function of JAX's, which both back ends take whole."""
    name = equation.primitive.name
    if name != "custom_jvp_call" or len(equation.invars) != 1:
        return name
    body = equation.params["call_jaxpr"]
    if not (body.jaxpr.debug_info.func_src_info or "").removeprefix("_").startswith(f"log_ndtr at {_JAX}"):
        return name
    # Under vmap the call keeps its name, but may also move an axis.
    moves_an_axis = any(step.primitive.name == "transpose" for step in equations(body.jaxpr))
    return name if moves_an_axis or body.in_avals[0].shape != body.out_avals[0].shape else "log_ndtr"


@contextmanager
def as_traced(equation: JaxprEqn, keep_line: bool = True) -> Iterator[None]:
    """Whatever is traced in this block stands for the step: it has its settings, its scopes and its line."""
    source = equation.source_info
    scopes = source_info_util.current_name_stack() + source.name_stack
    traceback = source.traceback if keep_line else None
    with equation.ctx.manager, source_info_util.user_context(traceback, name_stack=scopes):
        yield


def _frames(equation: JaxprEqn) -> Iterator[Any]:
    """Innermost first, up to where the trace began."""
    traceback = equation.source_info.traceback
    frames: Any = traceback.frames if traceback else ()
    for frame in frames:
        if frame.file_name == _RECORDING:
            return
        yield frame


def _frames_outside_jax(equation: JaxprEqn) -> list[Any]:
    frames = (frame for frame in _frames(equation) if not frame.file_name.startswith(_JAX))
    return [frame for frame in frames if not frame.file_name.endswith("contextlib.py")]
