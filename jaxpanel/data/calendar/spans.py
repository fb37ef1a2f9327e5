"""The stretch of time that a label stands for, by which labels in different spellings compare."""

from typing import NamedTuple

import numpy as np
import pandas as pd

TIME = "datetime64[us]"
INSTANT = np.timedelta64(1, "us")
DAY = np.timedelta64(1, "D")
MONTH = np.timedelta64(1, "M")
_CENTURY = np.timedelta64(36525, "D")


class Style(NamedTuple):
    """How a column was read, so that what is compared with it can be read alike. None where it does not show.

    per_year: the parts of a year that it counts. bare: no letter says so, as in 2001-3.
    fiscal_months: how long after the calendar's its years begin.
    """

    day_first: bool | None = None
    per_year: int | None = None
    bare: bool = False
    statas_weeks: bool | None = None
    fiscal_months: int | None = None


class Spans(NamedTuple):
    """One reading of some labels: each runs from `start` up to `end`, by the local clock.

    utc: each start in UTC, for times with a zone. has_century: false for two-digit years.
    """

    start: np.ndarray
    end: np.ndarray
    style: Style = Style()
    utc: np.ndarray | None = None
    has_century: bool = True

    def take(self, positions: np.ndarray) -> "Spans":
        utc = None if self.utc is None else self.utc[positions]
        return self._replace(start=self.start[positions], end=self.end[positions], utc=utc)

    def later_by(self, months: int) -> "Spans":
        offset = pd.DateOffset(months=months)
        start = pd.DatetimeIndex(self.start) + offset
        end = pd.DatetimeIndex(self.end) + offset
        return self._replace(start=start.to_numpy(TIME), end=end.to_numpy(TIME))


def instants(dates: pd.DatetimeIndex) -> Spans:
    has_nanoseconds = dates.nanosecond.to_numpy().any()
    unit = "datetime64[ns]" if has_nanoseconds else TIME
    length = np.timedelta64(1, "ns") if has_nanoseconds else INSTANT
    start = dates.tz_localize(None).to_numpy(unit)
    utc = None if dates.tz is None else dates.tz_convert(None).to_numpy(unit)
    return Spans(start, start + length, utc=utc)


def parts_of_years(years: np.ndarray, parts: np.ndarray | int, per_year: int) -> Spans:
    """Return the spans of years, halves, quarters or months. Parts count from 1."""
    length = 12 // per_year
    months = 12 * (np.asarray(years, np.int64) - 1970) + (parts - 1) * length
    start = months.astype("datetime64[M]")
    return Spans(start.astype(TIME), (start + length * MONTH).astype(TIME), Style(per_year=per_year))


def weeks_of_years(years: np.ndarray, weeks: np.ndarray, statas: bool) -> Spans:
    """Return the spans of numbered weeks.

    Stata's weeks count from 1 January, and ISO's from a Monday. Either ends with its year.
    """
    year = parts_of_years(years, 1, 1)
    first_day = year.start
    if not statas:
        fourth_of_january = year.start + 3 * DAY
        first_day = fourth_of_january - pd.DatetimeIndex(fourth_of_january).day_of_week.to_numpy() * DAY
    start = first_day + 7 * (weeks - 1) * DAY
    end = start + 7 * DAY
    if statas:
        end = np.where(weeks == 52, year.end, end)
    start = np.clip(start, year.start, year.end - DAY)
    return Spans(start, np.minimum(end, year.end), Style(per_year=52, statas_weeks=statas))


def fiscal_readings(spans: Spans) -> tuple[Spans, ...]:
    """Return the readings of fiscal years. FY2002 may begin with 2002, or up to eleven months sooner or later."""
    return tuple(_as_fiscal(spans, months) for months in (0, -11, 11))


def _as_fiscal(spans: Spans, months: int) -> Spans:
    return spans.later_by(months)._replace(style=spans.style._replace(fiscal_months=months))


def read_alike(readings: tuple[Spans, ...], style: Style) -> tuple[Spans, ...]:
    """Return those readings that go with a column of this style."""
    if style.fiscal_months is not None and readings[0].style.per_year in (1, 2, 4):
        return (_as_fiscal(readings[0], style.fiscal_months),)
    if style.bare and readings[0].style.bare:
        return tuple(spans for spans in readings if spans.style.per_year == style.per_year) or readings
    if style.day_first is not None:
        return tuple(spans for spans in readings if spans.style.day_first == style.day_first) or readings
    return readings


def order_of(left: Spans, right: Spans) -> np.ndarray:
    """Return -1 where the left comes first, 1 where the right does, and 0 where they overlap."""
    if left.utc is not None and right.utc is not None:
        return np.sign((left.utc - right.utc).astype(np.int64))
    if not (left.has_century and right.has_century):
        centuries = round((_middle(right) - _middle(left)) / _CENTURY)
        left = left.later_by(1200 * centuries)
    return (left.start >= right.end).astype(int) - (left.end <= right.start)


def _middle(spans: Spans) -> np.datetime64:
    return spans.start.min() + (spans.start.max() - spans.start.min()) // 2
