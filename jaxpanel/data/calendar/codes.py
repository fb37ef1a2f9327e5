"""Periods that are written as a year and a part of it: 2001Q3, H1 2001, 2001m9, 2001w14, 20011, 2001.1."""

import calendar
import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.dates import from_dates
from jaxpanel.data.calendar.steps import CURE, PER_YEAR, Frequency, Periods, from_zero, in_steps_of
from jaxpanel.errors import InputError

MONTHS = {name.lower(): j for names in (calendar.month_name, calendar.month_abbr) for j, name in enumerate(names) if j}
_WORDS = MONTHS | {"sept": 9, "i": 1, "ii": 2, "iii": 3, "iv": 4}
_YEAR, _GAP = r"(?:fy|cy)? ?(?P<year>[12]\d{3})", r"[-_:/., ']{0,2}"
_ANY_YEAR, _CODED_YEAR = r"(?:fy|cy)? ?(?P<year>[12]\d{3}|\d\d)", r"(?P<year>(?:18|19|20|21)\d\d)"
_UNITS = {count: unit for unit, count in PER_YEAR.items()} | {52: "week"}


def _with_letter(letter: str, part: str) -> list[str]:
    part = f"(?P<part>{part})"
    return [
        f"{_ANY_YEAR}{_GAP}(?:{letter}) ?{part}",
        f"(?:{letter}) ?{part}{_GAP}{_ANY_YEAR}",
        f"{part}(?:st|nd|rd|th|\\.)? ?(?:{letter}){_GAP}{_ANY_YEAR}",
        f"{_YEAR}{_GAP}{part} ?(?:{letter})",
    ]


# Parts per year, or None where only the parts that occur can tell, and the spellings.
_SPELLINGS: list[tuple[int | None, list[str]]] = [
    (4, _with_letter("q|qtr|quarter", "0?[1-4]")),
    (4, [f"{_YEAR}{_GAP}(?P<part>i{{1,3}}|iv)", f"(?P<part>i{{1,3}}|iv){_GAP}{_YEAR}"]),
    (2, _with_letter("h|s|half|sem", "0?[12]")),
    (12, _with_letter("m|month", "0?[1-9]|1[0-2]")),
    (12, [f"{_YEAR}{_GAP}(?P<part>{'|'.join(MONTHS)}|sept)", f"(?P<part>{'|'.join(MONTHS)}|sept){_GAP}{_YEAR}"]),
    (52, _with_letter("w|wk|week", r"0?[1-9]|[1-4]\d|5[0-3]")),
    (None, [rf"{_YEAR}[-_:/. ](?P<part>\d\d?)", rf"(?P<part>\d\d?)[-/.]{_YEAR}", rf"{_CODED_YEAR}(?P<part>\d\d?)"]),
]


def from_codes(texts: Sequence[str], name: str, frequency: Frequency | None) -> Periods | None:
    """None unless every text is a year and a part of it."""
    if all(re.fullmatch(r"(fy ?)?\d{4}[-/]?\d\d", text) and _is_split_year(text) for text in texts) and len(texts) > 1:
        return _placed(
            np.array([int(re.sub(r"\D", "", text)[:4]) for text in texts]), np.ones(len(texts), int), 1, name, frequency
        )
    for per_year, patterns in _SPELLINGS:
        found = []
        for text in texts:
            if not (match := next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)):
                break
            found.append(match)
        else:
            years = np.array([int(match["year"]) for match in found])
            parts = np.array([_WORDS.get(match["part"]) or int(match["part"]) for match in found])
            years = np.where(years < 100, years + np.where(years < 50, 2000, 1900), years)
            if per_year is not None:
                return _placed(years, parts, per_year, name, frequency)
            return _bare(texts, years, parts, any(m["part"].startswith("0") for m in found), name, frequency)
    return None


def _is_split_year(text: str) -> bool:
    """As 2001/02 is."""
    digits = re.sub(r"\D", "", text)
    return (int(digits[:4]) + 1) % 100 == int(digits[4:])


def _bare(
    texts: Sequence[str], years: np.ndarray, parts: np.ndarray, padded: bool, name: str, frequency: Frequency | None
) -> Periods | None:
    """No letter says what the part is. In numbers, such as 20011 or 2001.1, there may be no part at all."""
    numeric, last = all(re.fullmatch(r"[\d.]+", text) for text in texts), int(parts.argmax())
    if parts.min() < 1 or parts.max() > 53 or (numeric and frequency is not None and frequency.unit is None):
        return None
    stated = next((count for count, unit in _UNITS.items() if frequency and unit == frequency.unit), 1)
    if stated > 1 and parts.max() <= stated + (stated == 52):
        return _placed(years, parts, stated, name, frequency)
    per_year = _parts_per_year(set(parts.tolist()), padded, numeric)
    if numeric and (len(set(years)) == 1 or not _could_be_codes(texts, parts, padded, per_year)):
        return None
    periods = _placed(years, parts, per_year, name, frequency)
    if frequency is not None or len(set(years)) == 1:
        return periods
    reading = f"In {name}, {texts[last]} is read as {_UNITS[per_year]} {parts[last]} of {years[last]}."
    # Only whether the last part of a year leads into the first of the next can change a lag.
    if parts.max() <= 3 + padded and len(set(parts)) > 1:
        return periods._replace(note=reading, doubt=f"{reading} {CURE}.")
    return periods._replace(note=reading * numeric)


def _parts_per_year(parts: set[int], padded: bool, numeric: bool) -> int:
    if max(parts) > 4:
        return 52 if max(parts) > 12 else 12
    if padded:  # 2001-04 is April, but 200104 is a quarter if no later part occurs
        return 4 if numeric and len(parts) == 4 else 12
    return 4 if max(parts) > 2 else 2


def _could_be_codes(texts: Sequence[str], parts: np.ndarray, padded: bool, per_year: int) -> bool:
    if "." not in texts[0]:
        return per_year != 52 or all(len(text) == 6 for text in texts)
    # 2001.25 and 2001.5 are fractions of a year.
    return per_year <= 4 or (per_year == 12 and (padded or parts.max() >= 10))


def _placed(years: np.ndarray, parts: np.ndarray, per_year: int, name: str, frequency: Frequency | None) -> Periods:
    if per_year == 52:
        return _weeks(years, parts, name, frequency)
    if frequency is None or frequency.unit == "consecutive":
        return Periods(from_zero(years * per_year + parts))
    if frequency.unit in (None, _UNITS[per_year]):
        return Periods(in_steps_of(years * per_year + parts, frequency, name))
    months = (12 * (years - 1970) + (parts - 1) * (12 // per_year)).astype("datetime64[M]")
    return from_dates(pd.DatetimeIndex(months.astype("datetime64[s]")), name, frequency, None)


def _weeks(years: np.ndarray, weeks: np.ndarray, name: str, frequency: Frequency | None) -> Periods:
    """ISO weeks if any year shows a 53rd, else Stata's 52 a year."""
    if frequency is not None and frequency.unit not in (None, "week", "consecutive"):
        raise InputError(
            f"{name} holds weeks, which do not add up to a {frequency.unit}. Use dates, or frequency='week'."
        )
    span = range(years.min(), years.max())
    long = {year for year in span if datetime.date(year, 12, 28).isocalendar().week == 53}
    shown = set(years[weeks == 53].tolist())
    extra = np.cumsum([0, *(year in shown or (bool(shown) and year in long) for year in span)])
    doubt = (
        ""
        if shown or not long
        else (
            f"In {name}, week 1 of {min(long) + 1} is taken to follow week 52, as in Stata, though ISO weeks have a "
            "53rd. If they are ISO weeks, give dates."
        )
    )
    return Periods(in_steps_of(52 * years + extra[years - years.min()] + weeks, frequency, name), doubt=doubt)
