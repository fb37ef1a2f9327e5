"""The one error and the one warning that jaxpanel raises on purpose, and helpers that word them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from typing import Any

# jaxpanel's own modules, and those whose decorators stand between its functions.
_PASSED_OVER = ("jaxpanel.", "contextlib", "cachetools")


class InputError(ValueError):
    """Something the user supplied cannot be used. The message names the cause and the cure."""


class JaxpanelWarning(UserWarning):
    """A result came back, but something was dropped, failed or should be read with care."""


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, JaxpanelWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: Any, known: Iterable[Any]) -> InputError:
    """The error for a name that is not among `known`, with the nearest spelling."""
    choices = [str(choice) for choice in known]
    lowered = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    hint = f" Did you mean {lowered[close[0]]!r}?" if close else ""
    offer = f"Choose from: {listing(choices, 40)}." if choices else "There is none to choose: leave it out."
    return InputError(f"Unknown {kind} {name!r}.{hint} {offer}")


def check_choice(kind: str, value: Any, choices: Iterable[Any]) -> None:
    choices = tuple(choices)
    if value not in choices:
        raise unknown(kind, value, choices)


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: float) -> None:
    if not 0 < level <= 0.5:
        raise InputError(f"level is that of a test, such as 0.05 (which gives 95% coverage), not {level}.")
