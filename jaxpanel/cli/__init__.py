"""The command line, with a file for each command.

A command imports the library inside its functions, so that `--help` loads neither JAX nor pandas.
"""

import gc
import io
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from cyclopts import App, CycloptsError, Parameter

import jaxpanel
from jaxpanel.cli import fit, list_names, replicate, simulate, validity
from jaxpanel.errors import InputError

app = App(
    name="jaxpanel",
    help="Panel-data estimators, and the Monte Carlo studies that test them.",
    version=jaxpanel.__version__,
    default_parameter=Parameter(negative=()),
)
app.command(fit.fit)
app.command(simulate.simulate)
app.command(replicate.replicate)
app.command(validity.validity)
app.command(list_names.list_names, name="list")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exit with 2 on bad input, 1 if the system fails (as on a full disk), and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        # A console without Unicode gets an escape for a letter that it lacks, in place of an error.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # A trace is many small objects that live long. At Python's own threshold, collecting takes a twentieth of a run.
    gc.set_threshold(100_000)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            function, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
            function(*bound.args, **bound.kwargs)
            sys.stdout.flush()
        except (InputError, CycloptsError) as error:
            _stop(2, f"error: {error}")
        except KeyboardInterrupt as interrupt:
            notes = getattr(interrupt, "__notes__", ["Nothing was saved; with --out DIR a run can be resumed."])
            _interrupted(" ".join(["Interrupted.", *interrupt.args, *notes]))
        except BrokenPipeError:
            # The reader has gone, as `head` does. Without this, Python would complain again on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except BrokenExecutor as error:
            _stop(1, f"error: {error}")
        except (OSError, MemoryError) as error:
            reason = getattr(error, "strerror", None) or str(error) or "out of memory"
            _stop(1, f"error: {reason}")


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _interrupted(message: str) -> None:
    """Exit with 130 at once, where Python would wait for a thread that is compiling or in a long replication."""
    if any(thread.name.startswith("jaxpanel") for thread in threading.enumerate()):
        print(message, file=sys.stderr, flush=True)
        os._exit(130)
    _stop(130, message)


def _stop(status: int, message: str) -> None:
    print(message, file=sys.stderr)
    raise SystemExit(status)
