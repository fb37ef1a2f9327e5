"""Periods that are written as a year and a part of it: 2001Q3, H1 2001, 2001m9, 2001w14, 20011, 2001.1."""

import calendar
import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpanel.data.calendar.cycles import full_years
from jaxpanel.data.calendar.dates import from_dates
from jaxpanel.data.calendar.spans import Spans, Style, fiscal_readings, parts_of_years, weeks_of_years
from jaxpanel.data.calendar.steps import PER_YEAR, Frequency, Periods, from_zero, in_steps_of
from jaxpanel.errors import InputError

MONTHS = {name.lower(): j for names in (calendar.month_name, calendar.month_abbr) for j, name in enumerate(names) if j}
MONTHS["sept"] = 9
_WORDS = MONTHS | {"i": 1, "ii": 2, "iii": 3, "iv": 4}
_YEAR = r"(?:fy|cy)? ?(?P<year>[12]\d{3})"
_ANY_YEAR = r"(?:fy|cy)? ?(?P<year>[12]\d{3}|\d\d)"
_CODED_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
_GAP = r"[-_:/., ']{0,2}"
_UNITS = {count: unit for unit, count in PER_YEAR.items()} | {52: "week"}
# If so many years all end with the same part, there is no later one.
_FEWEST_YEARS = 3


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
    (1, [r"(?:fy|cy|ay|yr|year)[-_ ']{0,2}(?P<year>[12]\d{3}|\d\d)", r"y(?P<year>[12]\d{3})", r"'(?P<year>\d\d)"]),
    (4, _with_letter("q|qtr|quarter", "0?[1-4]")),
    (4, [f"{_YEAR}{_GAP}(?P<part>i{{1,3}}|iv)", f"(?P<part>i{{1,3}}|iv){_GAP}{_YEAR}"]),
    (2, _with_letter("h|s|half|sem", "0?[12]")),
    (12, _with_letter("m|month", "0?[1-9]|1[0-2]")),
    (12, [f"{_YEAR}{_GAP}(?P<part>{'|'.join(MONTHS)})", f"(?P<part>{'|'.join(MONTHS)}){_GAP}{_YEAR}"]),
    (52, _with_letter("w|wk|week", r"0?[1-9]|[1-4]\d|5[0-3]")),
    (None, [rf"{_YEAR}[-_:/. ](?P<part>\d\d?)", rf"(?P<part>\d\d?)[-/.]{_YEAR}", rf"{_CODED_YEAR}(?P<part>\d\d?)"]),
]
# A year that is named with the next: 2001/02, 2001-2002, or 01/02.
_SPLIT_YEAR = r"(?:fy ?)?(?P<year>\d{4}|\d\d(?=[-/]))[-/]?(?:(?<=[-/])\d\d)?(?P<next>\d\d)"


class Codes(NamedTuple):
    """Labels that were split into a year and a part.

    Attributes:
        per_year: How many parts a year has; None if no letter says what the part is.
        padded: Whether some part has a leading zero.
    """

    texts: Sequence[str]
    years: np.ndarray
    parts: np.ndarray
    per_year: int | None
    padded: bool = False
    has_century: bool = True
    fiscal: bool = False


def from_codes(texts: Sequence[str], name: str, frequency: Frequency | None) -> Periods | None:
    """Place texts that are all a year and a part of it; return None if any is not."""
    codes = _split_years(texts) if len(texts) > 1 else None
    codes = codes or _spelt(texts)
    if codes is None:
        return None
    if codes.per_year is None:
        return _bare(codes, name, frequency)
    return _placed(codes, codes.per_year, name, frequency)


def code_readings(text: str, style: Style) -> tuple[Spans, ...]:
    """Return the readings of one code beside a column of this style; none if it is no code."""
    codes = _split_years([text]) if style.per_year == 1 else None
    codes = codes or _spelt([text])
    if codes is None:
        return ()
    if codes.per_year is not None:
        return _readings(codes, codes.per_year, style.statas_weeks)
    part = int(codes.parts[0])
    # 2001-3 is March, unless the column is written so too, or counts halves or quarters.
    per_year = 12
    if style.bare or (style.per_year in (2, 4) and part <= 4 and not codes.padded):
        per_year = style.per_year or 12
    if not 1 <= part <= _last_part(per_year):
        return ()
    return _readings(codes, per_year, style.statas_weeks)


def _last_part(per_year: int) -> int:
    """Return the highest number that a part may have. Some years have a 53rd week."""
    return 53 if per_year == 52 else per_year


def _matches(texts: Sequence[str], patterns: Sequence[str]) -> list[re.Match[str]]:
    """Return each text's first match among the patterns; none at all if any text has no match."""
    matches = []
    for text in texts:
        match = next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)
        if match is None:
            return []
        matches.append(match)
    return matches


def _codes(texts: Sequence[str], matches: Sequence[re.Match[str]], per_year: int | None) -> Codes:
    years = np.array([int(match["year"]) for match in matches])
    short = years < 100
    if short.any():
        years[short] = full_years(years % 100)[short]
    written_parts = [match.groupdict().get("part", "1") for match in matches]
    return Codes(
        texts,
        years,
        np.array([_WORDS.get(part) or int(part) for part in written_parts]),
        per_year,
        padded=any(part.startswith("0") for part in written_parts),
        has_century=not short.any(),
        fiscal=any("fy" in text for text in texts),
    )


def _split_years(texts: Sequence[str]) -> Codes | None:
    matches = _matches(texts, [_SPLIT_YEAR])
    if matches and all((int(match["year"]) + 1) % 100 == int(match["next"]) for match in matches):
        return _codes(texts, matches, 1)._replace(fiscal=True)
    return None


def _spelt(texts: Sequence[str]) -> Codes | None:
    for per_year, patterns in _SPELLINGS:
        matches = _matches(texts, patterns)
        if matches:
            return _codes(texts, matches, per_year)
    return None


def _bare(codes: Codes, name: str, frequency: Frequency | None) -> Periods | None:
    """Place codes in which no letter says what the part is. Return None for numbers that may have no part.

    Those are such as 20011 or 2001.1.
    """
    parts = set(codes.parts.tolist())
    years = set(codes.years.tolist())
    numeric = all(re.fullmatch(r"[\d.]+", text) for text in codes.texts)
    if min(parts) < 1 or max(parts) > 53 or (numeric and frequency is not None and frequency.unit is None):
        return None
    stated = next((count for count, unit in _UNITS.items() if frequency and unit == frequency.unit), 1)
    if stated > 1 and max(parts) <= _last_part(stated):
        return _placed(codes, stated, name, frequency)
    per_year = _parts_per_year(parts, codes.padded, numeric)
    if numeric and (len(years) == 1 or not _could_be_codes(codes, per_year)):
        return None

    periods = _placed(codes, per_year, name, frequency)
    last = int(codes.parts.argmax())
    reading = f"{codes.texts[last]} is read as {_UNITS[per_year]} {max(parts)} of {codes.years[last]}"
    fills_the_year = max(parts) == per_year and (len(years) >= _FEWEST_YEARS or len(parts) == 4)
    if max(parts) > 4 or fills_the_year:
        return periods._replace(note=f"In {name}, {reading}.") if numeric else periods

    # Written as 2001-03, it is March. The doubt is then only whether the year has later months.
    if numeric or not codes.padded:
        rivals = [count for count in (2, 4, 12) if count >= max(parts) and count != per_year]
        periods = periods._replace(readings=(*periods.readings, *(_readings(codes, count)[0] for count in rivals)))
    # Only whether the last part of a year leads into the first of the next can change a lag.
    if frequency is not None or len(years) == 1 or len(parts) == 1:
        return periods
    doubt = (
        f"{name} does not show how many parts a year has, as in {codes.texts[last]}. State it with frequency= "
        "(--frequency): 'half', 'quarter' or 'month'; or 'consecutive' if no period is missing."
    )
    return periods._replace(doubt=doubt)


def _parts_per_year(parts: set[int], padded: bool, numeric: bool) -> int:
    if max(parts) > 4:
        return 52 if max(parts) > 12 else 12
    if padded:  # 2001-04 is April, but 200104 is a quarter if no later part occurs
        return 4 if numeric and len(parts) == 4 else 12
    return 4 if max(parts) > 2 else 2


def _could_be_codes(codes: Codes, per_year: int) -> bool:
    if "." not in codes.texts[0]:
        return per_year != 52 or all(len(text) == 6 for text in codes.texts)
    # 2001.25 and 2001.5 are fractions of a year.
    return per_year <= 4 or (per_year == 12 and (codes.padded or codes.parts.max() >= 10))


def _readings(codes: Codes, per_year: int, statas_weeks: bool | None = None) -> tuple[Spans, ...]:
    if per_year != 52:
        readings = [parts_of_years(codes.years, codes.parts, per_year)]
    else:
        kinds = _kinds_of_weeks(codes) if statas_weeks is None else [statas_weeks]
        readings = [weeks_of_years(codes.years, codes.parts, statas) for statas in kinds]
    bare = codes.per_year is None
    readings = [
        spans._replace(style=spans.style._replace(bare=bare), has_century=codes.has_century) for spans in readings
    ]
    if codes.fiscal and per_year <= 4:
        return fiscal_readings(readings[0])
    return tuple(readings)


def _placed(codes: Codes, per_year: int, name: str, frequency: Frequency | None) -> Periods:
    readings = _readings(codes, per_year)
    counts = codes.years * per_year + codes.parts
    if per_year == 52:
        periods = _weeks(codes, name, frequency)
    elif frequency is None or frequency.unit == "consecutive":
        periods = Periods(from_zero(counts))
    elif frequency.unit in (None, _UNITS[per_year]):
        periods = Periods(in_steps_of(counts, frequency, name))
    else:
        periods = from_dates(readings[:1], name, frequency, None)
    return periods._replace(readings=readings)


def _kinds_of_weeks(codes: Codes) -> list[bool]:
    """Return the kinds of weeks that fit: True for Stata's 52 a year, and False for ISO's.

    Both fit if neither a 53rd week nor the spelling tells.
    """
    if codes.parts.max() == 53 or all(re.fullmatch(r"\d{4}-w\d\d", text) for text in codes.texts):
        return [False]
    if all(re.fullmatch(r"\d{4}w[1-9]\d?", text) for text in codes.texts):
        return [True]
    return [True, False]


def _weeks(codes: Codes, name: str, frequency: Frequency | None) -> Periods:
    if frequency is not None and frequency.unit not in (None, "week", "consecutive"):
        raise InputError(
            f"{name} holds weeks, which do not add up to a {frequency.unit}. Use dates, or frequency='week'."
        )
    kinds = _kinds_of_weeks(codes)
    first_year = codes.years.min()
    span = range(first_year, codes.years.max())
    iso_long_years = {year for year in span if datetime.date(year, 12, 28).isocalendar().week == 53}
    long_years = set(codes.years[codes.parts == 53].tolist())
    if kinds == [False]:
        long_years |= iso_long_years
    extra_weeks = np.cumsum([0, *(year in long_years for year in span)])
    steps = in_steps_of(52 * codes.years + extra_weeks[codes.years - first_year] + codes.parts, frequency, name)
    if len(kinds) == 1 or not iso_long_years:
        return Periods(steps)
    year = min(iso_long_years)
    doubt = (
        f"{name} has no week 53 in {year}, which ISO weeks have and Stata's do not. Give frequency='consecutive' "
        f"(--frequency) if no week is missing. Or write ISO weeks as {year}-W01, and Stata's as {year}w1."
    )
    return Periods(steps, doubt=doubt)
