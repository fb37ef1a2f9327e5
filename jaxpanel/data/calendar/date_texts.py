"""Dates that are written as text, in each way that they can be read."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.cycles import full_years
from jaxpanel.data.calendar.spans import DAY, INSTANT, MONTH, TIME, Spans, Style

_MONTH = r"[a-z]{3,9}[-. ]+\d{2,4}"  # Dec 2001, Dec-01
_DAY = "|".join(
    [
        r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}",  # 2001-12-31, 31/12/01
        r"\d{4}[-/. ]\d\d?[-/. ]\d",  # 2001-9-1
        r"\d{1,2}[a-z]{3}\d{2,4}",  # 31dec2001
        r"[a-z]{3,9}[-. ]+\d{1,2},? \d{2,4}",  # December 31, 2001
        r"(?:18|19|20|21)\d\d[01]\d[0-3]\d",  # 20011231
    ]
)
_CLOCK = r"\d\d?(?::\d\d){0,2}(?:\.\d+)?(?: ?[ap]m)?"
_ZONE = r"z|utc|gmt|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?"
_DATE = re.compile(rf"(?P<day>{_DAY}|{_MONTH})(?:(?:,? +|t)(?P<clock>{_CLOCK}) ?(?P<zone>{_ZONE})?)?")
# Each format, and whether it has the day before the month.
_FORMATS = {
    "%Y-%m-%d": None,
    "%Y%m%d": None,
    "%d-%m-%Y": True,
    "%m-%d-%Y": False,
    "%d-%m-%y": True,
    "%m-%d-%y": False,
    "%b-%y": None,
}


def date_readings(texts: Sequence[str]) -> tuple[Spans, ...]:
    """Return the readings of texts in lower case: none unless all are dates, and two if day or month may be first."""
    matches = []
    for text in texts:
        match = _DATE.fullmatch(text)
        if match is None:
            return ()
        matches.append(match)
    days = [match["day"] for match in matches]
    times_of_day = _times_of_day(matches)
    if np.isnat(times_of_day).any():
        return ()
    has_century = any(re.search(r"\d{4}", day) for day in days)

    readings = []
    for dates, day_first in _parsed(days):
        if not has_century:
            dates = _in_one_run_of_years(dates)
        start = dates.to_numpy(TIME) + times_of_day
        if any(match["clock"] for match in matches):
            end = start + INSTANT
        elif all(re.fullmatch(_MONTH, day) for day in days):
            end = (start.astype("datetime64[M]") + MONTH).astype(TIME)
        else:
            end = start + DAY
        utc = None
        if all(match["zone"] for match in matches):
            utc = start - np.array([_offset(match) for match in matches])
        readings.append(Spans(start, end, Style(day_first=day_first), utc, has_century))
    return tuple(readings)


def _parsed(days: Sequence[str]) -> list[tuple[pd.DatetimeIndex, bool | None]]:
    hyphenated = pd.Index([re.sub("[./ ]", "-", day) for day in days])
    parsed: list[tuple[pd.DatetimeIndex, bool | None]] = []
    for form, day_first in _FORMATS.items():
        dates = pd.to_datetime(hyphenated, format=form, errors="coerce")
        if not dates.hasnans:
            parsed.append((dates, day_first))
    # Under "mixed", pandas would guess for each such date by itself whether the day comes first.
    if parsed or hyphenated.str.match(r"(0?[1-9]|1[0-2])-(0?[1-9]|1[0-2])-").any():
        return parsed
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(pd.Index(days), format="mixed", errors="coerce")
    return [] if dates.hasnans else [(dates, None)]


def _in_one_run_of_years(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return dates of two-digit years in centuries that keep them together. pandas reads 68 as 2068, 69 as 1969."""
    years = dates.year.to_numpy(np.int64)
    corrections = full_years(years % 100) - years
    corrected = dates.to_numpy(TIME).copy()
    for correction in np.unique(corrections):
        moved = corrections == correction
        corrected[moved] = dates[moved] + pd.DateOffset(years=int(correction))
    return pd.DatetimeIndex(corrected)


def _times_of_day(matches: Sequence[re.Match[str]]) -> np.ndarray:
    clocks = pd.Index([f"1970-01-01 {match['clock'] or '00:00'}" for match in matches])
    times = pd.to_datetime(clocks, format="mixed", errors="coerce")
    return times.to_numpy(TIME) - np.datetime64("1970-01-01")


def _offset(match: re.Match[str]) -> np.timedelta64:
    minutes = 60 * int(match["hours"] or 0) + int(match["minutes"] or 0)
    return np.timedelta64(-minutes if match["sign"] == "-" else minutes, "m")
