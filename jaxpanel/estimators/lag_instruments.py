"""Which lags of which variables instrument each equation of difference and system GMM."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.filters import difference, masked
from jaxpanel.core.panel import History, Panel, positions
from jaxpanel.core.results import as_names
from jaxpanel.errors import InputError, check_count

Ranges = dict[int, tuple[int, int]]


def lag_ranges(
    panel: Panel, history: History, lags: Any, endogenous: str | Sequence[str], predetermined: str | Sequence[str]
) -> Ranges:
    """The first and last lag, from the date of the differenced equation, for each instrumenting variable."""
    periods = history.series.shape[1]
    sources = [*range(len(history.names)), *(source for source, _ in history.terms)]

    def variable(name: str) -> int:
        return sources[positions(name, (*history.names, *panel.names), "variable")[0]]

    first = {0: 2} if any(source == 0 for source, _ in history.terms) else {}
    first |= {variable(name): 2 for name in as_names(endogenous)}
    for name in as_names(predetermined):
        if first.setdefault(variable(name), 1) != 1:
            raise InputError(f"{name} cannot be predetermined: it is the outcome, or also listed as endogenous.")
    if lags is None or hasattr(lags, "__index__"):
        check_count("lags", periods if lags is None else lags)
        ranges = {source: (low, low - 1 + (lags or periods)) for source, low in first.items()}
    else:
        given = _read_ranges(lags, periods)
        ranges = {source: given.get(None, (low, periods)) for source, low in first.items()}
        ranges |= {variable(name): span for name, span in given.items() if name is not None}
    if not ranges:
        raise InputError(
            "The model has no lag of the outcome, and no endogenous or predetermined term. Add one, or use fd."
        )
    if ranges.get(0, (2, 2))[0] < 2:
        raise InputError("Lags of the outcome are valid instruments only from lag 2 on. Start its range at 2.")
    return ranges


def _read_ranges(lags: Any, periods: int) -> dict[str | None, tuple[int, int]]:
    """Ranges by variable, or under None for all: from (2, 4), {"y": (2, 4)}, "2:4", or "y:2:4" and "x:1:"."""
    wrong = InputError(
        f"Cannot read lags={lags!r}. Give how many lags to use, or a first and a last one: (2, 4), or by "
        "variable {'y': (2, 4), 'x': (1, None)}; as text, 2:4 or y:2:4,x:1:"
    )
    spans: dict[str | None, Any] = dict(lags) if isinstance(lags, Mapping) else {None: lags}
    if isinstance(lags, str) or (isinstance(lags, tuple | list) and all(isinstance(part, str) for part in lags)):
        found = [re.fullmatch(r"(?:(.+):)?(\d+):(\d*)", part) for part in as_names(lags)]
        spans = {m[1]: (int(m[2]), int(m[3]) if m[3] else None) for m in found if m}
        if len(spans) < len(found):
            raise wrong
    try:
        ranges = {name: (int(low), periods + low if high is None else int(high)) for name, (low, high) in spans.items()}
    except (TypeError, ValueError):
        raise wrong from None
    if any(not 0 <= low <= high for low, high in ranges.values()):
        raise wrong
    return ranges


def count_columns(ranges: Ranges, periods: int, T: int, collapse: bool, system: bool) -> int:
    """The number of columns that `lag_columns` would make, without making them."""
    dates = np.arange(periods - T, periods)
    columns = 0
    for low, high in ranges.values():
        per_equation = np.maximum(np.minimum(dates[1:], high) - low + 1, 0)
        in_levels = dates >= max(low, 1)
        reduce = np.max if collapse else np.sum
        columns += int(reduce(per_equation)) + system * int(reduce(in_levels))
    return columns


def lag_columns(history: History, ranges: Ranges, T: int, collapse: bool, system: bool) -> Array:
    """Instruments (L, rows, n) for the T - 1 differenced equations and, if `system`, the T in levels.

    A differenced equation gets lagged levels. One in levels gets the difference dated one period after
    the first of those lags. What is missing is zero.
    """
    variables, periods, n = history.series.shape
    levels = masked(history.series, history.known)
    known = [None] * variables if history.known is None else history.known
    changes = jnp.stack([difference(levels[v], known[v])[0] for v in range(variables)])
    pool = jnp.concatenate([levels.reshape(-1, n), changes.reshape(-1, n), jnp.zeros((1, n))])
    nothing, offset = len(pool) - 1, periods - T

    columns: dict[tuple[int, ...], np.ndarray] = {}

    def put(key: tuple[int, ...], row: int, place: int) -> None:
        key = key if collapse else (*key, row)
        columns.setdefault(key, np.full(T - 1 + T * system, nothing))[row] = place

    for source, (low, high) in ranges.items():
        for row, date in enumerate(range(offset + 1, periods)):
            for lag in range(low, min(high, date) + 1):
                put((source, lag), row, source * periods + date - lag)
        for row, date in enumerate(range(offset, periods) if system else (), T - 1):
            if date >= max(low, 1):
                put((source, -1), row, variables * periods + source * (periods - 1) + date - max(low, 1))
    return pool[np.array(list(columns.values()))]
