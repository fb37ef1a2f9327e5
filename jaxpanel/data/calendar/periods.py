"""Tells what kind of labels a time column has, and places those that are plain numbers or numbered words."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.codes import MONTHS, code_readings, from_codes
from jaxpanel.data.calendar.cycles import from_parts, from_short_years, full_years
from jaxpanel.data.calendar.date_texts import date_readings
from jaxpanel.data.calendar.dates import Seen, are_statas_weeks, from_dates
from jaxpanel.data.calendar.spans import INSTANT, TIME, Spans, Style, instants, parts_of_years, read_alike
from jaxpanel.data.calendar.steps import PER_YEAR, Frequency, Periods, from_zero, has_mostly_gaps, in_steps_of, ranks
from jaxpanel.errors import InputError, listing

_QUARTERS = {f"q{quarter}": quarter for quarter in range(1, 5)}


def read_periods(labels: pd.Index, name: str, frequency: Frequency | None = None, seen: Seen | None = None) -> Periods:
    """Place distinct labels. Unless it is stated, one step is the greatest common divisor of their distances."""
    periods = _read(labels, name, frequency, seen)._replace(labels=labels)
    if periods.names is None and len(set(periods.steps)) < len(labels):
        twins = labels[pd.Index(periods.steps).duplicated(keep=False)]
        raise InputError(
            f"In {name}, different labels mean the same period: {listing(map(repr, twins), 4)}. Spell each "
            "period one way."
        )
    if frequency is not None and frequency.unit == "consecutive":
        note = f"Each value of {name} counts as one period."
        return periods._replace(steps=ranks(periods.steps), note=note, doubt="")
    if frequency is None and not periods.doubt and has_mostly_gaps(periods.steps):
        doubt = (
            f"most values of {name} are more than one step apart. If each is simply the next period, give "
            "frequency='consecutive' (--frequency). If those are gaps, give the length of a period, such as "
            "frequency='month', or frequency=1 for numbers."
        )
        return periods._replace(doubt=doubt)
    return periods


def column_readings(labels: pd.Index) -> tuple[Spans, ...]:
    """Return when the distinct values of any column start and end; nothing unless all are dates or periods."""
    if isinstance(labels, pd.DatetimeIndex):
        return (_date_spans(labels),)
    try:
        return _read(labels, "", None, None).readings
    except InputError:
        return ()


def cut_readings(cut: object, style: Style) -> tuple[Spans, ...]:
    """Return when one value starts and ends, if it is read as a column of this style is."""
    if isinstance(cut, datetime.date | np.datetime64 | pd.Period):
        return column_readings(pd.Index([cut]))
    text = (cut if isinstance(cut, str) else label_text(cut)).strip().lower()
    readings = code_readings(text, style) or date_readings([text])
    if not readings and re.fullmatch(r"[12]\d{3}(\.\d+)?", text):
        readings = _years_and_fractions(np.array([float(text)]))
    if not readings and text.isdecimal() and style.per_year == 1:
        readings = short_years(np.array([int(text)]))
    return read_alike(readings, style) if readings else ()


def short_years(numbers: np.ndarray) -> tuple[Spans, ...]:
    """Return numbers as years of two digits, if they can be."""
    if not np.isin(numbers, range(100)).all():
        return ()
    return (parts_of_years(full_years(numbers.astype(np.int64)), 1, 1)._replace(has_century=False),)


def label_text(label: Any) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")


def plain_text(label: object) -> str:
    return label_text(label).strip().lower()


def _read(labels: pd.Index, name: str, frequency: Frequency | None, seen: Seen | None) -> Periods:
    if isinstance(labels, pd.CategoricalIndex):
        return _from_categories(labels, name, frequency, seen)
    if labels.dtype == object and all(isinstance(label, pd.Period) for label in labels):
        labels = pd.Index(labels.tolist())
    if isinstance(labels, pd.PeriodIndex):
        if frequency is None and labels.freqstr == "B":
            frequency = Frequency("weekday")
        return from_dates((_period_spans(labels),), name, frequency, None)
    if isinstance(labels, pd.DatetimeIndex):
        return from_dates((_date_spans(labels),), name, frequency, seen)
    if isinstance(labels, pd.TimedeltaIndex):
        if frequency is None:
            return Periods(from_zero(labels.to_numpy().astype(np.int64)))
        dates = instants(pd.Timestamp("2001-01-01") + labels)
        return from_dates((dates,), name, frequency, None)._replace(readings=())

    # Dates that are held as objects are read from their text, which also copes with several zones in one column.
    texts = [plain_text(label) for label in labels]
    numeric_labels = labels if labels.dtype.kind in "iuf" else pd.to_numeric(pd.Index(texts), errors="coerce")
    numbers = np.asarray(numeric_labels, float)
    if pd.api.types.is_float_dtype(labels) and (numbers % 1 != 0).any():
        texts = _decimal_codes(numbers) or texts
    periods = from_codes(texts, name, frequency)
    if periods is not None:
        return periods
    readings = date_readings(texts)
    if readings:
        return from_dates(readings, name, frequency, seen)
    if np.isnan(numbers).any():
        return _from_labels(texts, name, frequency)
    periods = from_short_years(numbers, name, frequency)
    if periods is not None:
        return periods
    return _from_numbers(numbers, name, frequency)._replace(readings=_years_and_fractions(numbers))


def _from_categories(labels: pd.CategoricalIndex, name: str, frequency: Frequency | None, seen: Seen | None) -> Periods:
    """Place a categorical's labels. The order of an ordered one holds wherever the labels are not dates."""
    values = labels.categories.take(labels.codes)
    if not labels.ordered:
        return _read(values, name, frequency, seen)
    try:
        periods = _read(values, name, frequency, seen)
    except InputError:
        if column_readings(values) or values.dtype.kind in "iuf":
            raise
        return Periods(in_steps_of(labels.codes, frequency, name))
    agree = (ranks(periods.steps) == ranks(labels.codes)).all()
    if agree and periods.order_doubt and values.dtype.kind in "iuf":
        return periods._replace(order_doubt="")
    # pandas sorts categories by the alphabet unless it is told their order.
    is_chosen_order = not labels.categories.is_monotonic_increasing
    if periods.order_doubt or (is_chosen_order and not agree and not periods.readings):
        return Periods(in_steps_of(labels.codes, frequency, name))
    return periods


def _date_spans(dates: pd.DatetimeIndex) -> Spans:
    return instants(dates)._replace(style=Style(statas_weeks=are_statas_weeks(dates)))


def _period_spans(labels: pd.PeriodIndex) -> Spans:
    start = labels.start_time.to_numpy(TIME)
    end = labels.end_time.to_numpy(TIME) + INSTANT
    # pandas names a fiscal year after the calendar year in which it ends.
    last_month = MONTHS.get(labels.freqstr.partition("-")[2].lower(), 12)
    if last_month == 12:
        return Spans(start, end)
    return Spans(start, end, Style(fiscal_months=last_month - 12))


def _years_and_fractions(values: np.ndarray) -> tuple[Spans, ...]:
    """Return the reading of numbers such as 2001 or 2001.25, or none if they are not such."""
    if not ((values >= 1000) & (values < 2200)).all():
        return ()
    months = np.round(12 * values).astype(np.int64)
    if np.abs(12 * values - months).max() > 0.07:
        return ()
    length = int(np.gcd.reduce([12, *months]))
    if length not in (3, 6, 12):
        length = 1
    return (parts_of_years(months // 12, months % 12 // length + 1, 12 // length),)


def _decimal_codes(numbers: np.ndarray) -> list[str] | None:
    """Return codes such as 2001.1 and 2001.01 as they were typed, or None.

    A float has lost the 0 of 2001.10, and a float32 its later digits.
    """
    for digits in (1, 2):
        if np.abs(numbers - numbers.round(digits)).max() < 2e-4:
            return [f"{number:.{digits}f}" for number in numbers]
    return None


def _from_numbers(values: np.ndarray, name: str, frequency: Frequency | None) -> Periods:
    if not np.isfinite(values).all():
        raise InputError(f"The time column {name} holds an infinite value. Correct or remove those rows.")
    if frequency is not None and frequency.unit != "consecutive":
        return _numbers_as_stated(values, name, frequency)
    if len(values) == 1:
        return Periods(np.zeros(1, np.int64))
    steps = _whole_steps(values)
    if steps is None:
        doubt = (
            f"the values of {name} are unevenly spaced. If each is simply the next period, give "
            "frequency='consecutive' (--frequency)."
        )
        return Periods(values.argsort().argsort(), doubt=doubt)
    if _mixes_years_with_codes(values):
        order_doubt = f"{name} mixes years with codes such as {values.max():.0f}. Keep one kind of period."
        return Periods(steps, order_doubt=order_doubt)
    step = (values.max() - values.min()) / max(steps.max(), 1)
    note = "" if math.isclose(step, 1) else f"One period is a step of {step:.4g} in {name}."
    return Periods(steps, note=note, doubt=_doubt_of_numbers(values, name))


def _numbers_as_stated(values: np.ndarray, name: str, frequency: Frequency) -> Periods:
    per_year = PER_YEAR.get(frequency.unit or "", 1)
    if per_year > 1 and np.isin(values, range(1800, 2200)).all():
        raise InputError(f"{name} holds whole years, so one period cannot be a {frequency.unit}. Leave frequency out.")
    # Fractions are of a year. Whole numbers count the unit that was stated.
    has_fractions = (values % 1 != 0).any()
    counts = values * per_year if has_fractions else values.astype(np.int64)
    return Periods(in_steps_of(counts, frequency, name))


def _whole_steps(values: np.ndarray) -> np.ndarray | None:
    """Return the values as whole steps from the first; None if no usual fraction, such as a twelfth, fits them."""
    distances = values - values.min()
    for per_unit in (1, 2, 4, 10, 12, 100):
        counts = distances * per_unit
        # Months written as fractions of a year are rounded, and Stata's floats have seven digits.
        tolerance = 0.07 if per_unit == 12 else 2e-4 * per_unit
        if np.abs(counts - np.round(counts)).max() < tolerance:
            steps = from_zero(np.round(counts))
            if len(set(steps)) == len(set(values)):
                return steps
    return None


def _mixes_years_with_codes(values: np.ndarray) -> bool:
    """Return whether years stand beside codes such as 200109, as where yearly and monthly series are stacked."""
    is_year = (values >= 1800) & (values < 2200)
    is_code = (values >= 180000) & (values < 220000)
    return bool(is_year.any() and is_code.any() and (is_year | is_code).all())


def _doubt_of_numbers(values: np.ndarray, name: str) -> str:
    """Return a doubt if the numbers look like codes and not plain counts, though no other reading fits them all."""
    gaps = np.diff(np.sort(values))
    years = np.floor(values)
    if values.max() >= 2200:
        digits_after_year = len(f"{values.max():.0f}") - 4
        years = np.floor(values / 10**digits_after_year)
    is_new_year = np.diff(np.sort(years)) > 0
    are_years = years.min() >= 1800 and years.max() < 2200
    has_both_kinds_of_gap = 0 < is_new_year.sum() < len(gaps)
    if are_years and has_both_kinds_of_gap and gaps[is_new_year].min() > 1.5 * gaps[~is_new_year].max():
        return (
            f"{name} jumps at each new year, as codes for a year and its part do. State the part with frequency= "
            "(--frequency), such as 'month'; or the step of plain numbers, such as 1; or 'consecutive'."
        )
    return ""


def _from_labels(texts: Sequence[str], name: str, frequency: Frequency | None) -> Periods:
    """Place labels that are neither dates nor plain numbers, such as jan, q2 or wave3."""
    for parts, per_year in ((MONTHS, 12), (_QUARTERS, 4)):
        if all(text in parts for text in texts) and (per_year == 12 or len(texts) == 3):
            return from_parts(np.array([parts[text] for text in texts]), per_year, name, frequency)
    pieces = [_words_and_numbers(text, texts) for text in texts]
    numbers = [[int(number) for number in piece[1::2]] for piece in pieces]
    alike = len({tuple(piece[::2]) for piece in pieces}) == 1 and bool(numbers[0])
    keys: list[Any] = [[int(part) if j % 2 else part for j, part in enumerate(piece)] for piece in pieces]
    shows_order = alike
    if alike:
        varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1 or len(texts) == 1]
        # A year counts for more than its part, wherever it stands.
        varying.sort(key=lambda column: not _are_years(column))
        if len(varying) == 1:
            counts = np.array(varying[0])
            return from_short_years(counts, name, frequency) or Periods(in_steps_of(counts, frequency, name))
        if varying:
            rise_together = all((ranks(np.array(column)) == ranks(np.array(varying[0]))).all() for column in varying)
            if len(set(varying[0])) == len(texts) and (rise_together or _are_years(varying[0])):
                return Periods(in_steps_of(varying[0], frequency, name))
            shows_order = rise_together or _are_years(varying[0])
            keys = list(zip(*varying, strict=True))
        elif len(numbers[0]) == 1:
            return Periods(np.zeros(len(texts), np.int64))
    else:
        _refuse_stray_text(texts, name)
    if frequency is not None and frequency.unit != "consecutive":
        raise InputError(f"The labels in {name}, such as {texts[0]!r}, are not dates or numbers. Leave frequency out.")
    order = sorted(range(len(texts)), key=keys.__getitem__)
    shown = listing((texts[j] for j in order), 5)
    # Numbers without words, as in 12/99, may be a month and a year, which no frequency would put in order.
    if not alike or not (shows_order or any(character.isalpha() for character in texts[0])):
        order_doubt = f"the labels {shown} do not show it. Use numbers, dates or an ordered categorical."
        return Periods(np.argsort(order), order_doubt=order_doubt)
    cure = "If they are in this order, and none is missing, give frequency='consecutive' (--frequency)."
    if not shows_order and frequency is None:
        order_doubt = f"the labels {shown} do not show which of their numbers counts for more. {cure}"
        return Periods(np.argsort(order), order_doubt=order_doubt)
    return Periods(np.argsort(order), doubt=f"the labels {shown} do not show whether one is missing. {cure}")


def _words_and_numbers(text: str, texts: Sequence[str]) -> list[str]:
    """Split one of the `texts` into words, at even positions, and the numbers between them."""
    is_negative = re.fullmatch(r"\D*-\d+", text) and _signed(texts)
    return re.split(r"(-\d+|\d+)" if is_negative else r"(\d+)", text)


def _refuse_stray_text(texts: Sequence[str], name: str) -> None:
    """Refuse a column of numbers in which up to half of the labels are text."""
    stray = [text for text in texts if not re.fullmatch(r"[\d.]+", text)]
    if 0 < len(stray) <= len(texts) / 2:
        raise InputError(
            f"The time column {name} mixes numbers with text: {listing(map(repr, stray), 5)}. Correct or remove "
            "those rows."
        )


def _are_years(numbers: Sequence[int]) -> bool:
    return 1800 <= min(numbers) <= max(numbers) < 2200


def _signed(texts: Sequence[str]) -> bool:
    """Return whether a hyphen in these labels is a minus sign, as in t-1, t0, t1, and not as in wave-1, wave-2."""
    return not all("-" in text for text in texts)
