"""A panel's `extras`: which of them go by unit or by period, so that they follow a slice or a resample."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, get_args

from jaxpanel.core.trees import map_in_order
from jaxpanel.errors import InputError, check_choice, unknown

# An array by "unit" is (n, ...), one by "period" (T, ...), and one by "row" (n, T, ...).
GoesBy = Literal["unit", "period", "row", "nothing"]
# As a panel holds it: one word for all the extras, or pairs of a key and its word.
Declaration = GoesBy | tuple[tuple[str, GoesBy], ...] | None
_DECLARE = "Say how they go, as in Panel.from_arrays(..., extras_by={'factor': 'period', 'effect': 'unit'})."


def read_declaration(extras: Any, given: GoesBy | Mapping[str, GoesBy] | None, n: int, T: int) -> Declaration:
    """Return `extras_by` as a panel holds it, after checking it against the extras' shapes."""
    declaration: Declaration = tuple(given.items()) if isinstance(given, Mapping) else given
    if isinstance(given, Mapping):
        if not isinstance(extras, Mapping):
            raise InputError("extras_by is a dict, but extras is not. Give one word for all of it, such as 'unit'.")
        for key in given.keys() - extras.keys():
            raise unknown("key of extras", key, extras)

    def checked(leaf: Any, goes_by: GoesBy | None) -> Any:
        if goes_by is not None:
            check_choice("extras_by", goes_by, get_args(GoesBy))
        leading = {"unit": (n,), "period": (T,), "row": (n, T)}.get(goes_by or "nothing", ())
        if _shape(leaf)[: len(leading)] != leading:
            raise InputError(f"An extra by {goes_by} must have a shape that starts {leading}, not {_shape(leaf)}.")
        return leaf

    if declaration is not None:
        _map(checked, extras, declaration)
    return declaration


def of_units(extras: Any, declaration: Declaration, take: Callable[[Any], Any], n: int, periods: set[int]) -> Any:
    """Apply `take` to the extras whose first axis is the units'. `periods` are the lengths that time may have."""

    def taken(leaf: Any, goes_by: GoesBy | None) -> Any:
        if goes_by is not None:
            return take(leaf) if goes_by in ("unit", "row") else leaf
        if _shape(leaf)[:1] != (n,):
            return leaf
        if n in periods:
            raise InputError(f"There are {n} units and {n} periods, so the panel's extras may go by either. {_DECLARE}")
        return take(leaf)

    return _map(taken, extras, declaration)


def of_periods(extras: Any, declaration: Declaration, window: slice, periods: set[int]) -> Any:
    """Cut the extras that are declared to go by period. Any other that has as many entries as `periods` is refused."""

    def cut(leaf: Any, goes_by: GoesBy | None) -> Any:
        if goes_by is None and periods.intersection(_shape(leaf)):
            raise InputError(f"One of the panel's extras has shape {_shape(leaf)}, and may go by period. {_DECLARE}")
        if goes_by == "period":
            return leaf[window]
        return leaf[:, window] if goes_by == "row" else leaf

    return extras if declaration is None and not periods else _map(cut, extras, declaration)


def _map(function: Callable[[Any, GoesBy | None], Any], extras: Any, declaration: Declaration) -> Any:
    if not isinstance(declaration, tuple):
        return map_in_order(lambda leaf: function(leaf, declaration), extras)
    by_key = dict(declaration)
    return {key: _map(function, entry, by_key.get(key)) for key, entry in extras.items()}


def _shape(leaf: Any) -> tuple[int, ...]:
    return getattr(leaf, "shape", ())
