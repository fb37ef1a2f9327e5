"""JAX's threads do not survive a fork, so in the child it would wait for them for ever."""

import os
import sys

from jaxpanel.errors import InputError

_jax_was_running = False


def refuse_if_forked() -> None:
    if _jax_was_running:
        raise InputError(
            "This process was forked from one in which JAX was running, and JAX would hang here. Start processes "
            "with multiprocessing.get_context('spawn'), and give that as mp_context to a ProcessPoolExecutor. A study "
            "needs no pool of yours: it uses every core by itself, and scheduler='processes' starts safe ones."
        )


def _note_fork() -> None:
    global _jax_was_running
    bridge = sys.modules.get("jax._src.xla_bridge")
    # Asking through a function would take a lock, which another thread may have held at the fork.
    _jax_was_running = bool(getattr(bridge, "_backends", None))


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
