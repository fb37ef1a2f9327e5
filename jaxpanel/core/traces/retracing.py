"""Control over JAX's own memory of traces.

JAX remembers the trace of a jitted function, and of the body of a `scan`, `cond` or loop, for as long as that function
exists, which would hide a change to a value that the function reads. A user context is in the key of all those caches.
"""

import itertools
from contextlib import AbstractContextManager
from typing import Any

import jax

_round: Any = jax.make_user_context(0)
_rounds = itertools.count(1)


def afresh() -> AbstractContextManager[None]:
    """In this block, JAX reuses no trace from before it."""
    return _round(next(_rounds))


def remembered() -> AbstractContextManager[None]:
    """In this block JAX reuses traces again: for jaxpanel's own functions, which read nothing that can change."""
    return _round(0)
