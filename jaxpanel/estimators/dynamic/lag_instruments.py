"""Which lags of which variables instrument each equation of difference and system GMM."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, SupportsIndex

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpanel.core.panel import History, Panel
from jaxpanel.core.results import as_names
from jaxpanel.effects.filters import difference, masked
from jaxpanel.errors import InputError, check_count, unknown
from jaxpanel.estimators.dynamic.endogeneity import inherited_first_lags

Names = str | Sequence[str]
# The first lag and the last, which is None for no limit.
LagRange = Sequence[SupportsIndex | None]
# How many lags; a range, for all variables or by variable; or ranges as text, such as "y:2:4".
LagSpec = SupportsIndex | LagRange | Mapping[str, LagRange] | str | Sequence[str]
Ranges = dict[int, tuple[int, int]]
# By variable: whether it instruments the transformed equations, and those in levels.
Uses = Mapping[int, tuple[bool, bool]]


def lag_ranges(
    panel: Panel, history: History, lags: Any, endogenous: Names, predetermined: Names, further: Names
) -> tuple[Ranges, dict[str, bool]]:
    """The first and last lag, from the date of the differenced equation, by instrumenting variable; and cautions."""
    periods = history.series.shape[1]
    # By the name of a variable or a term: the variable's position in the history, and the lag.
    dated = {name: (source, 0) for source, name in enumerate(history.names)}
    dated.update(zip(panel.names, history.terms, strict=True))

    def find(name: str) -> tuple[int, int]:
        for candidate in dated:
            if candidate.replace(" ", "") == name.replace(" ", ""):
                return dated[candidate]
        raise unknown("variable", name, dated)

    is_count = lags is None or hasattr(lags, "__index__")
    stated = {} if is_count else _read_ranges(lags, periods)
    spans = {find(name)[0]: span for name, span in stated.items() if name is not None}
    first = {0: 2} if any(source == 0 for source, _ in history.terms) else {}
    first |= {find(name)[0]: 2 for name in (*as_names(further), *as_names(endogenous))}
    for name in as_names(predetermined):
        source, lag = find(name)
        # A plain lag names its variable. Of any other term, only what is said holds: that it is itself predetermined.
        if first.setdefault(source, 1 if name.startswith("lag(") else 1 + lag) != 1 and not lag:
            raise InputError(f"{name} cannot be predetermined: it is the outcome, or also listed as endogenous.")

    named = {source: min(low, 2) for source, (low, _) in spans.items()} | first
    exogenous = {dated[name][0] for name in panel.instrument_names if name in dated}
    inherited, cautions = inherited_first_lags(history, named, exogenous)
    for source, low in inherited.items():
        if low == 2 and (source, 0) in map(find, as_names(predetermined)):
            raise InputError(
                f"{history.names[source]} cannot be predetermined: it is made from the outcome or from an endogenous "
                "variable of the same period. Leave it out of predetermined=."
            )
        first[source] = max(first.get(source, 0), low)
    if is_count:
        check_count("lags", periods if lags is None else lags)
        ranges = {source: (low, low - 1 + (lags or periods)) for source, low in first.items()}
    else:
        ranges = {source: stated.get(None, (low, periods)) for source, low in first.items()} | spans
    if not ranges:
        raise InputError(
            "The model has no lag of the outcome, and no endogenous or predetermined term. Add one, or use fd."
        )
    if ranges.get(0, (2, 2))[0] < 2:
        raise InputError("Lags of the outcome are valid instruments only from lag 2 on. Start its range at 2.")
    for name in (*as_names(predetermined), *filter(None, stated)):
        source, lag = find(name)
        if lag and ranges[source][0] < 2:
            variable = history.names[source]
            cautions.append(
                f"{name} stands for the variable {variable}, whose first lag is therefore an instrument. If {variable} "
                f"is endogenous, and only its lag predetermined, write endogenous={variable!r}."
            )
    return ranges, dict.fromkeys(cautions, True)


def _read_ranges(lags: Any, periods: int) -> dict[str | None, tuple[int, int]]:
    """Ranges by variable, or under None for all: from (2, 4), {"y": (2, 4)}, "2:4", or "y:2:4" and "x:1:"."""
    unreadable = InputError(
        f"Cannot read lags={lags!r}. Give how many lags to use, or a first and a last one: (2, 4), or by "
        "variable {'y': (2, 4), 'x': (1, None)}; as text, 2:4 or y:2:4,x:1:"
    )
    spans: dict[str | None, Any] = dict(lags) if isinstance(lags, Mapping) else {None: lags}
    if isinstance(lags, str) or (isinstance(lags, tuple | list) and all(isinstance(part, str) for part in lags)):
        parts = [part.strip() for text in as_names(lags) for part in re.split(r",(?![^(]*\))", text)]
        matches = [re.fullmatch(r"(?:(.+):)?(\d+):(\d*)", part) for part in parts]
        spans = {m[1]: (int(m[2]), int(m[3]) if m[3] else None) for m in matches if m}
        if len(spans) < len(matches):
            raise unreadable
    try:
        ranges = {name: (int(low), periods + low if high is None else int(high)) for name, (low, high) in spans.items()}
    except (TypeError, ValueError):
        raise unreadable from None
    if any(not 0 <= low <= high for low, high in ranges.values()):
        raise unreadable
    return ranges


def count_columns(ranges: Ranges, uses: Uses, periods: int, T: int, collapse: bool) -> int:
    """The number of columns that `lag_columns` would make, without making them."""
    dates = np.arange(periods - T, periods)
    columns = 0
    for source, (low, high) in ranges.items():
        per_equation = np.maximum(np.minimum(dates[1:], high) - low + 1, 0)
        in_levels = dates >= max(low, 1)
        reduce = np.max if collapse else np.sum
        columns += int(np.dot(uses[source], [reduce(per_equation), reduce(in_levels)]))
    return columns


def lag_columns(
    history: History, ranges: Ranges, uses: Uses, T: int, collapse: bool, system: bool
) -> tuple[Array, np.ndarray, list[tuple[int, bool]]]:
    """Instruments for the T - 1 differenced equations and, if `system`, the T in levels.

    A differenced equation gets lagged levels. One in levels gets the difference dated one period after
    the first of those lags. What is missing is zero. Returns a pool of series (m, n), the last of them zero; which one
    each column holds in each row, (L, rows); and each column's variable, and whether it serves the levels.
    """
    variables, periods, n = history.series.shape
    levels = masked(history.series, history.known)
    known = [None] * variables if history.known is None else history.known
    changes = [difference(levels[source], known[source])[0] for source in ranges if system]
    pool = jnp.concatenate([*(levels[source] for source in ranges), *changes, jnp.zeros((1, n))])
    nothing = len(pool) - 1
    offset = periods - T
    n_rows = 2 * T - 1 if system else T - 1

    columns: dict[tuple[int, ...], np.ndarray] = {}

    def put(key: tuple[int, ...], row: int, place: int) -> None:
        key = key if collapse else (*key, row)
        columns.setdefault(key, np.full(n_rows, nothing))[row] = place

    for j, (source, (low, high)) in enumerate(ranges.items()):
        serves_differences, serves_levels = uses[source]
        if serves_differences:
            for row, date in enumerate(range(offset + 1, periods)):
                for lag in range(low, min(high, date) + 1):
                    put((source, lag), row, j * periods + date - lag)
        if serves_levels:
            first_change = len(ranges) * periods + j * (periods - 1)
            for row, date in enumerate(range(offset, periods), T - 1):
                if date >= max(low, 1):
                    put((source, -1), row, first_change + date - max(low, 1))
    return pool, np.array(list(columns.values())), [(key[0], key[1] < 0) for key in columns]
