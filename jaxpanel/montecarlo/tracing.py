"""Calls users' functions while JAX traces them, and reads what the trace contains."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxpanel.errors import InputError, listing

_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_LAPACK = {"lu", "cholesky", "triangular_solve", "qr", "geqrf", "geqp3", "svd", "eig", "eigh", "schur"}


@contextmanager
def explained(culprit: str, traced: Sequence[str] = ()) -> Iterator[None]:
    """Turn an exception from a user's function into a message with its place and a cure."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [""])[0].rstrip(".")
        if isinstance(error, _NEEDS_A_VALUE) or "Tracer" in str(error):
            cure = "Shapes, `if` and NumPy cannot depend on the data: use jax.numpy, jnp.where and masks."
            if traced:
                cure = (
                    f"The float settings ({listing(traced)}) are traced. If one of them sets a shape or an "
                    f"`if`, name it in static=[...] (--static on the command line). {cure}"
                )
        else:
            cure = "Check that line. A panel's y is (n, T) and its x is (n, T, k)."
        raise InputError(f"{culprit} failed{_place(error)}: {type(error).__name__}: {cause}. {cure}") from error


def _place(error: Exception) -> str:
    libraries = (str(Path(jax.__file__).parents[1]), str(Path(__file__).parents[1]))
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(libraries)]
    frames = [frame for frame in frames if not frame.filename.endswith("contextlib.py")]
    return f" at {Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else ""


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, at any depth; a function that is called twice is read once."""
    pending = [jaxpr]
    seen: set[int] = set()
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            inner = [found for found in jaxprs_in_params(equation.params) if id(found) not in seen]
            seen.update(map(id, inner))
            pending += inner


class Traits:
    """What in a replication decides how it may be batched, and where it may run."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        everything = list(equations(jaxpr))
        lapack: list[Any] = [eqn.invars[0].aval for eqn in everything if eqn.primitive.name in _LAPACK]
        names = {eqn.primitive.name for eqn in everything}
        self.loops = bool(names & {"while", "cond"}) or any("callback" in name for name in names)
        self.lapack = bool(lapack)
        self.batched_lapack = any(aval.ndim > 2 for aval in lapack)
