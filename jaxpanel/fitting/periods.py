"""Reads a time column (years, dates, quarters, months, labels such as t2) as whole steps on a calendar."""

import calendar
import datetime
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, listing

_MONTHS = {name.lower(): j for names in (calendar.month_name, calendar.month_abbr) for j, name in enumerate(names) if j}
_YEAR = r"(?P<year>[12]\d{3})"
_PARTS_OF_A_YEAR = (
    (4, rf"{_YEAR}[-_:/. ]?q(?P<part>[1-4])"),
    (4, rf"q(?P<part>[1-4])[-_:/. ]?{_YEAR}"),
    (12, rf"{_YEAR}(?:[-_:/. ]|[-_ ]?m)(?P<part>0?[1-9]|1[0-2])"),
    (12, rf"(?P<part>0?[1-9]|1[0-2])[-/.]{_YEAR}"),
    (12, r"(?P<year>(?:18|19|20|21)\d\d)(?P<part>0[1-9]|1[0-2])"),
)
_DATE = "|".join(
    [
        r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}.*",  # 2001-12-31, 31/12/01
        r"\d{1,2}[a-z]{3}\d{4}",  # 31dec2001
        r"[a-z]{3,9}[-. ]+(\d{1,2},? )?\d{2,4}",  # Dec 2001, December 31, 2001
        r"(18|19|20|21)\d\d[01]\d[0-3]\d",  # 20011231
    ]
)


class Periods(NamedTuple):
    """steps: each distinct label's place on the calendar, from 0. ordered: false if that order is a guess."""

    steps: np.ndarray
    ordered: bool = True
    note: str = ""


def read_periods(labels: pd.Index, name: str) -> Periods:
    """Place distinct labels. One step is the greatest common divisor of the distances between them."""
    if isinstance(labels, pd.CategoricalIndex):
        plain = read_periods(pd.Index(labels.to_numpy()), name)
        return Periods(_from_zero(labels.codes)) if labels.ordered and not plain.ordered else plain
    if isinstance(labels, pd.PeriodIndex):
        return Periods(_from_dates(labels.to_timestamp()))
    if isinstance(labels, pd.DatetimeIndex) or all(isinstance(label, datetime.date) for label in labels):
        return Periods(_from_dates(pd.DatetimeIndex(labels)))
    if isinstance(labels, pd.TimedeltaIndex):
        return Periods(_from_zero(labels.to_numpy().astype(np.int64)))
    texts = [label_text(label).strip().lower() for label in labels]
    numbers = np.asarray(pd.to_numeric(pd.Index(texts), errors="coerce"), float)
    found = (
        _from_calendar_text(texts, name)
        if not pd.api.types.is_float_dtype(labels) or (numbers % 1 == 0).all()
        else None
    )
    found = found or (_from_numbers(numbers, name) if not np.isnan(numbers).any() else _from_labels(texts, name))
    if len(set(found.steps)) < len(labels):
        twins = labels[pd.Index(found.steps).duplicated(keep=False)]
        raise InputError(
            f"In {name}, different labels mean the same period: {listing(map(repr, twins), 4)}. Spell each "
            "period one way."
        )
    return found


def label_text(label: Any) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")


def _from_zero(values: Any) -> np.ndarray:
    distances = np.asarray(values, np.int64) - int(np.min(values))
    return distances // max(int(np.gcd.reduce(distances)), 1)


def _from_numbers(values: np.ndarray, name: str) -> Periods:
    if not np.isfinite(values).all():
        raise InputError(f"The time column {name} holds an infinite value. Correct or remove those rows.")
    if len(values) == 1:
        return Periods(np.zeros(1, np.int64))
    span = values - values.min()
    for per_unit in (1, 2, 4, 10, 12, 100):
        # Months written as fractions of a year are rounded.
        if np.abs(span * per_unit - np.round(span * per_unit)).max() < (0.07 if per_unit == 12 else 1e-9):
            steps = _from_zero(np.round(span * per_unit))
            if len(set(steps)) == len(set(values)):
                step = span.max() / max(steps.max(), 1)
                return Periods(
                    steps, note="" if math.isclose(step, 1) else f"One period is a step of {step:.4g} in {name}."
                )
    return Periods(
        values.argsort().argsort(), note=f"The values of {name} are unevenly spaced; each counts as one period."
    )


def _from_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    """Years, quarters, months, working days, days or less: whichever fits the dates with the fewest gaps."""
    dates = dates.tz_localize(None)
    years, months, days = (dates.year.to_numpy(), dates.month.to_numpy() - 1, dates.to_numpy().astype("datetime64[D]"))
    candidates = [
        years,
        years * 4 + months // 3,
        years * 12 + months,
        days.astype(np.int64),
        dates.to_numpy().astype(np.int64),
    ]
    if np.is_busday(days).all():
        candidates.append(np.busday_count(days.min(), days))
    return min((_from_zero(c) for c in candidates if len(set(c)) == dates.nunique()), key=np.max)


def _from_calendar_text(texts: Sequence[str], name: str) -> Periods | None:
    for per_year, pattern in _PARTS_OF_A_YEAR:
        found = [match for text in texts if (match := re.fullmatch(pattern, text))]
        if len(found) == len(texts):
            years, parts = (np.array([int(match[group]) for match in found]) for group in ("year", "part"))
            # 2001-1 to 2001-4 and then 2002-1 are quarters, and 2001.1, 2001.2, 2002.1 are halves.
            unpadded = not any(match["part"].startswith("0") for match in found)
            if per_year == 12 and unpadded and set(parts) in ({1, 2}, {1, 2, 3, 4}) and "m" not in texts[0]:
                per_year = parts.max()
            return Periods(_from_zero(years * per_year + parts))
    if not all(re.fullmatch(_DATE, text) for text in texts):
        return None
    readings: dict[str, np.ndarray] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = pd.Index([re.sub("[./]", "-", text) for text in texts])
        for form in ("ISO8601", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%b-%y", "mixed"):
            dates = pd.to_datetime(
                plain if "%" in form else pd.Index(texts), format=form, errors="coerce", utc=form == "mixed"
            )
            if not dates.hasnans and not (readings and (form == "mixed" or "ISO8601" in readings)):
                readings[form] = _from_dates(dates)
    if not readings:
        return None
    best, *others = sorted(readings.values(), key=np.max)
    if any(other.max() == best.max() and (other != best).any() for other in others):
        raise InputError(f"The dates in {name} could have the day or the month first. Write them as 2001-12-31.")
    return Periods(best)


def _from_labels(texts: Sequence[str], name: str) -> Periods:
    if all(text in _MONTHS for text in texts):
        return Periods(_from_zero([_MONTHS[text] for text in texts]))
    pieces = [
        re.split(r"(-\d+|\d+)" if re.fullmatch(r"\D*-\d+", text) and _signed(texts) else r"(\d+)", text)
        for text in texts
    ]
    numbers = [[int(number) for number in piece[1::2]] for piece in pieces]
    alike = len({tuple(piece[::2]) for piece in pieces}) == 1 and bool(numbers[0])
    if alike:
        for column in zip(*numbers, strict=True):
            if len(set(column)) > 1 or len(texts) == 1:
                if len(set(column)) == len(texts) or len(numbers[0]) == 1:
                    return Periods(_from_zero(column))
                break
    elif 0 < len(odd := [text for text in texts if not re.fullmatch(r"[\d.]+", text)]) <= len(texts) / 2:
        raise InputError(
            f"The time column {name} mixes numbers with text: {listing(map(repr, odd), 5)}. Correct or remove "
            "those rows."
        )
    natural = [[int(part) if j % 2 else part for j, part in enumerate(piece)] for piece in pieces]
    order = sorted(range(len(texts)), key=natural.__getitem__)
    return Periods(
        np.argsort(order), alike, f"The periods were put in the order {listing((texts[j] for j in order), 6)}."
    )


def _signed(texts: Sequence[str]) -> bool:
    """In t-1, t0, t1 the hyphen is a minus sign; in wave-1, wave-2 it is not."""
    return not all("-" in text for text in texts)
