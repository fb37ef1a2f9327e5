"""Turns a table with a column per period into one with a row per unit and period."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxpanel.data.calendar.periods import label_text
from jaxpanel.data.reading.frames import as_frame
from jaxpanel.data.rows import column_name
from jaxpanel.errors import InputError, listing, unknown, warn

_PERIOD = r"(?:18|19|20|21)\d\d(?:[-_ :]?[QqMmHh]\d\d?|-\d\d(?:-\d\d)?|/\d\d|0[1-9]|1[0-2])?"
_SEPARATOR = r"[-_. ]*"


def to_long(
    data: Any, *, time: str = "year", value: str = "value", stubs: str | Sequence[str] = (), series: str | None = None
) -> pd.DataFrame:
    """One row per unit and period, from a wide frame or file. Columns that name no period are repeated.

    Columns such as `gdp1990`, `gdp_1991` or `gdp 1991Q2` become `gdp`; those that are only a period become `value`.

    Args:
        data: A frame or a path, as in `fit`.
        time: The name of the new column of periods.
        value: The name for the values of columns that are only a period.
        stubs: Take only these variables, each followed by any number, as "y" is in `y0`, `y1`.
        series: A column that names each row's variable, as the World Bank's "Indicator Code" does. Each gets a column.
    """
    frame = as_frame(data)
    frame = frame.reset_index(drop=set(frame.index.names) <= {None, "line", "row"})
    found = _periods_by_column(frame, [stubs] if isinstance(stubs, str) else list(stubs), value)
    fixed, variables = frame.drop(columns=list(found)), list(dict.fromkeys(name for name, _ in found.values()))
    if taken := [name for name in (time, *variables) if name in fixed or (name == time and time in variables)]:
        raise InputError(
            f"The long table would have two columns called {taken[0]!r}. Rename it, or set time= or value=."
        )
    if series is not None:
        return _by_series(frame, fixed, found, series, time)
    blocks = []
    for period in dict.fromkeys(period for _, period in found.values()):
        own = {name: frame[column] for column, (name, when) in found.items() if when == period}
        blocks.append(pd.concat([fixed.assign(**{time: period}), pd.DataFrame(own)], axis=1))
    long = pd.concat(blocks).sort_index(kind="stable").reset_index(drop=True)
    long.attrs = frame.attrs
    return long[[*fixed.columns, time, *variables]]


def _periods_by_column(frame: pd.DataFrame, stubs: list[str], value: str) -> dict[Any, tuple[str, Any]]:
    """For each column that names a period: its variable, and that period."""
    pattern = rf"(?P<stub>.*?){_SEPARATOR}(?P<period>{_PERIOD})(?: \[\w+\])?"
    if stubs:
        names = "|".join(map(re.escape, sorted(stubs, key=len, reverse=True)))
        pattern = rf"(?P<stub>(?i:{names})){_SEPARATOR}(?P<period>{_PERIOD}|\d+)"
    matches = {
        column: match for column in frame.columns if (match := re.fullmatch(pattern, label_text(column).strip()))
    }
    # A variable is spelt as in its first column, whatever the case of the others.
    spelling = {match["stub"].lower(): match["stub"] for match in reversed(matches.values())}
    counts = Counter(match["stub"].lower() for match in matches.values())
    if absent := [stub for stub in stubs if stub.lower() not in counts]:
        raise InputError(f"No column is {absent[0]!r} followed by a number. The columns are {listing(frame.columns)}.")
    # A lone pop1990 describes the unit, and is no series.
    matches = {column: match for column, match in matches.items() if stubs or counts[match["stub"].lower()] > 1}
    if not matches:
        raise InputError(
            f"No two columns name periods, as 1990 and 1991 or gdp1990 and gdp1991 do, among {listing(frame.columns)}. "
            "For other numbers, as in y0 and y1, name the variables with stubs= (--stubs)."
        )
    whole = all(match["period"].isdigit() for match in matches.values())
    found = {
        c: (spelling[m["stub"].lower()] or value, int(m["period"]) if whole else m["period"])
        for c, m in matches.items()
    }
    if len(set(found.values())) < len(found) or frame.columns.has_duplicates:
        raise InputError("Two columns have the same name, or hold the same variable and period. Remove or rename one.")
    return found


def _by_series(
    frame: pd.DataFrame, fixed: pd.DataFrame, found: dict[Any, tuple[str, Any]], series: str, time: str
) -> pd.DataFrame:
    if (name := column_name(fixed, series)) is None:
        raise unknown("column", series, fixed.columns)
    if len({variable for variable, _ in found.values()}) > 1:
        raise InputError("series= is for a table whose period columns all hold one variable. Choose it with stubs=.")
    if (blank := fixed[name].isna()).any():
        warn(f"{int(blank.sum()):,} of the rows have no {name}, and were left out.")
        frame, fixed = frame[~blank], fixed[~blank]
    # What is the same in all rows of a series, such as its long name, describes the series and not the unit.
    units = [column for column in fixed.columns if fixed.groupby(name)[column].nunique(dropna=False).max() > 1]
    if not units or fixed.duplicated([*units, name]).any():
        raise InputError(f"The rows of one {name} must be different units, each once. Remove the repeated rows.")
    values = frame[list(found)].set_axis(pd.Index([period for _, period in found.values()], name=time), axis=1)
    values.index = pd.MultiIndex.from_frame(fixed[[*units, name]])
    return values.stack(future_stack=True).unstack(name).rename_axis(columns=None).reset_index()
