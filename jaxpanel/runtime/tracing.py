"""Calls users' functions while JAX traces them, and explains what goes wrong."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jax
from jax.extend.core import Jaxpr

from jaxpanel.core.traces.retracing import afresh, remembered
from jaxpanel.core.traces.walking import equations
from jaxpanel.errors import InputError, listing

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_PANEL_SHAPES = "A panel's y is (n, T) and its x is (n, T, k)."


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


def calls_host(jaxpr: Jaxpr) -> bool:
    names = {equation.primitive.name for equation in equations(jaxpr)}
    return any("callback" in name or name.startswith("debug_") for name in names)
