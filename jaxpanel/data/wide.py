"""Turns a table with a column per period into one with a row per unit and period."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import pandas as pd

from jaxpanel.data.calendar.codes import MONTHS
from jaxpanel.data.calendar.periods import label_text
from jaxpanel.data.reading.files import refuse_ambiguous_numbers
from jaxpanel.data.reading.frames import DataSource, as_frame
from jaxpanel.data.reading.layout import YEAR
from jaxpanel.data.reading.options import ReadKeywords
from jaxpanel.data.rows import column_name
from jaxpanel.errors import InputError, counted, listing, unknown

_PERIOD = YEAR + r"(?:[-_ :]?[QqMmHh]\d\d?|-\d\d(?:-\d\d)?|[/.]\d\d|0[1-9]|1[0-2])?"
# Q1 2001, Jan-01 or 31.03.2001. With an underscore or no gap, as in q1_2001 and mar2001, the start is a variable.
_YEAR_LAST = rf"(?i:q[1-4]|{'|'.join(MONTHS)}|\d\d?(?:[-./ ]\w{{1,3}})?)[-./ ](?:\d\d){{1,2}}"
# That a year's figures are provisional or estimated, as in 2003*, 2003 (p) or 2003e.
_FLAG = r" ?(?:\*+|\([a-zA-Z]{1,3}\)|[epfEPF])"
_SEPARATOR = r"[-_. ]*"


class _Heading(NamedTuple):
    """A column's name, as a variable and a period."""

    stub: str
    period: str


def to_long(
    data: DataSource,
    *,
    time: str = "year",
    value: str = "value",
    stubs: str | Sequence[str] = (),
    series: str | None = None,
    **reading: Unpack[ReadKeywords],
) -> pd.DataFrame:
    """One row per unit and period, from a wide frame or file. Columns that name no period are repeated.

    Columns such as `gdp1990`, `gdp_1991` or `gdp 1991Q2` become `gdp`; those that are only a period become `value`.

    Args:
        data: A frame or a path, as in `fit`.
        time: The name of the new column of periods.
        value: The name for the values of columns that are only a period.
        stubs: Take only these variables, each followed by any number, as "y" is in `y0`, `y1`.
        series: A column that names each row's variable, as the World Bank's "Indicator Code" does. Each gets a column.
            Columns that describe a series, or that are notes on one unit's series, are left out.
        **reading: For a file, the arguments of `read`.
    """
    frame = as_frame(data, **reading)
    refuse_ambiguous_numbers(frame)
    frame = frame.reset_index(drop=set(frame.index.names) <= {None, "line", "row"})
    meanings = _periods_by_column(frame, [stubs] if isinstance(stubs, str) else list(stubs), value)
    fixed = frame.drop(columns=list(meanings))
    variables = list(dict.fromkeys(variable for variable, _ in meanings.values()))
    taken = [name for name in (time, *variables) if name in fixed or (name == time and time in variables)]
    if taken:
        raise InputError(
            f"The long table would have two columns called {taken[0]!r}. Rename it, or set time= or value=."
        )
    if series is not None:
        return _by_series(frame, fixed, meanings, series, time)
    blocks = []
    for period in dict.fromkeys(period for _, period in meanings.values()):
        in_period = {variable: frame[column] for column, (variable, when) in meanings.items() if when == period}
        blocks.append(pd.concat([fixed.assign(**{time: period}), pd.DataFrame(in_period)], axis=1))
    long = pd.concat(blocks).sort_index(kind="stable").reset_index(drop=True)
    long.attrs = frame.attrs
    return long[[*fixed.columns, time, *variables]]


def _periods_by_column(frame: pd.DataFrame, stubs: list[str], value: str) -> dict[Any, tuple[str, Any]]:
    """Return the variable and the period of each column that names a period."""
    texts = {column: label_text(column).strip() for column in frame.columns}
    matches = _headings_with_stubs(texts, stubs) if stubs else _headings(texts)
    # A variable is spelt as in its first column, whatever the case of the others.
    spelling = {match.stub.lower(): match.stub for match in reversed(matches.values())}
    counts = Counter(match.stub.lower() for match in matches.values())
    absent = [stub for stub in stubs if stub.lower() not in counts]
    if absent:
        raise InputError(f"No column is {absent[0]!r} followed by a number. The columns are {listing(frame.columns)}.")
    # A lone pop1990 describes the unit, and is no series.
    matches = {column: match for column, match in matches.items() if stubs or counts[match.stub.lower()] > 1}
    if not matches:
        raise InputError(
            f"No two columns name periods, as 1990 and 1991 or gdp1990 and gdp1991 do, among {listing(frame.columns)}. "
            "For other numbers, as in y0 and y1, name the variables with stubs= (--stubs)."
        )
    are_numbers = all(match.period.isdigit() for match in matches.values())
    meanings = {}
    for column, match in matches.items():
        variable = spelling[match.stub.lower()] or value
        period = int(match.period) if are_numbers else match.period
        meanings[column] = (variable, period)
    if len(set(meanings.values())) < len(meanings) or frame.columns.has_duplicates:
        raise InputError("Two columns have the same name, or hold the same variable and period. Remove or rename one.")
    return meanings


def _headings(texts: dict[Any, str]) -> dict[Any, _Heading]:
    headings = {}
    for column, text in texts.items():
        alone = re.fullmatch(rf"()({_PERIOD}|{_YEAR_LAST})(?:{_FLAG})?", text)
        # The World Bank writes 1990 [YR1990].
        match = alone or re.fullmatch(rf"(.*?){_SEPARATOR}({_PERIOD})(?: \[\w+\])?", text)
        if match:
            headings[column] = _Heading(*match.groups())
    return headings


def _headings_with_stubs(texts: dict[Any, str], stubs: list[str]) -> dict[Any, _Heading]:
    """Return the heading of each column that is one of the stubs and a period.

    With the stubs x and x2, x2001 could be either's. Its period is a year, or one that other columns have.
    """
    readings = {}
    for column, text in texts.items():
        matches = (re.fullmatch(rf"((?i:{re.escape(stub)})){_SEPARATOR}({_PERIOD}|\d+)", text) for stub in stubs)
        headings = list(dict.fromkeys(_Heading(*match.groups()) for match in matches if match))
        with_years = [heading for heading in headings if re.fullmatch(_PERIOD, heading.period)]
        if headings:
            readings[column] = with_years or headings

    certain_periods = {headings[0].period for headings in readings.values() if len(headings) == 1}
    for column, headings in readings.items():
        likely = [heading for heading in headings if heading.period in certain_periods]
        if len(likely) != 1:
            meanings = " or ".join(f"{stub} in period {period}" for stub, period in headings)
            raise InputError(f"The column {texts[column]} could be {meanings}. Put a _ before each column's period.")
        readings[column] = likely
    return {column: headings[0] for column, headings in readings.items()}


def _by_series(
    frame: pd.DataFrame, fixed: pd.DataFrame, periods: dict[Any, tuple[str, Any]], series: str, time: str
) -> pd.DataFrame:
    name = column_name(fixed, series)
    if name is None:
        raise unknown("column", series, fixed.columns)
    if len({variable for variable, _ in periods.values()}) > 1:
        raise InputError("series= is for a table whose period columns all hold one variable. Choose it with stubs=.")
    values = frame[list(periods)].set_axis(pd.Index([period for _, period in periods.values()], name=time), axis=1)
    is_named = fixed[name].notna()
    orphans = int(values[~is_named].notna().any(axis=1).sum())
    if orphans:
        raise InputError(f"{counted(orphans, 'row')} with values have no {name}. Name their series, or remove them.")
    fixed = fixed[is_named]
    values = values[is_named].set_axis(pd.MultiIndex.from_frame(fixed[[*_unit_columns(fixed, name), name]]))
    long = values.stack(future_stack=True).unstack(name).rename_axis(columns=None).reset_index()
    long.attrs = frame.attrs
    return long


def _unit_columns(fixed: pd.DataFrame, series: Any) -> list[Any]:
    """Return the fewest columns, from the left, that tell a series' rows apart; and those that they determine."""

    def follows_from(key: list[Any], column: Any) -> bool:
        return fixed.groupby(key, dropna=False, observed=True)[column].nunique(dropna=False).max() == 1

    # What is the same in all rows of a series, such as its long name, describes the series and not the unit.
    candidates = [column for column in fixed.columns if column != series and not follows_from([series], column)]
    if not candidates or fixed.duplicated([*candidates, series]).any():
        raise InputError(f"The rows of one {series} must be different units, each once. Remove the repeated rows.")
    key = candidates
    for column in reversed(candidates):
        fewer = [other for other in key if other != column]
        if fewer and not fixed.duplicated([*fewer, series]).any():
            key = fewer
    return [column for column in candidates if column in key or follows_from(key, column)]
