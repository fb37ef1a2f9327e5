"""Tells what kind of labels a time column has, and places those that are plain numbers or numbered words."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.codes import MONTHS, from_codes
from jaxpanel.data.calendar.dates import Seen, dates_in, from_dates
from jaxpanel.data.calendar.steps import CURE, PER_YEAR, Frequency, Periods, from_zero, in_steps_of
from jaxpanel.errors import InputError, listing


def read_periods(labels: pd.Index, name: str, frequency: Frequency | None = None, seen: Seen | None = None) -> Periods:
    """Place distinct labels. Unless it is stated, one step is the greatest common divisor of their distances."""
    found = _read(labels, name, frequency, seen)
    if found.names is None and len(set(found.steps)) < len(labels):
        twins = labels[pd.Index(found.steps).duplicated(keep=False)]
        raise InputError(
            f"In {name}, different labels mean the same period: {listing(map(repr, twins), 4)}. Spell each "
            "period one way."
        )
    if frequency is not None and frequency.unit == "consecutive":
        return Periods(found.steps.argsort().argsort(), found.ordered, f"Each value of {name} counts as one period.")
    gaps = np.diff(np.unique(found.steps))
    if frequency is None and not found.doubt and np.sum(gaps > 1) > max(len(gaps) / 2, 1):
        uneven = f"Most values of {name} are more than one step apart, and a lag across such a gap is missing."
        return found._replace(doubt=f"{uneven} If each is simply the next period, give frequency='consecutive'.")
    return found


def label_text(label: Any) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return str(label).removesuffix(" 00:00:00")


def _read(labels: pd.Index, name: str, frequency: Frequency | None, seen: Seen | None) -> Periods:
    if isinstance(labels, pd.CategoricalIndex):
        plain = _read(pd.Index(labels.to_numpy()), name, frequency, seen)
        return Periods(in_steps_of(labels.codes, frequency, name)) if labels.ordered and not plain.ordered else plain
    if isinstance(labels, pd.PeriodIndex):
        return from_dates(labels.to_timestamp(), name, frequency or _own_frequency(labels), None)
    if isinstance(labels, pd.DatetimeIndex) or all(isinstance(label, datetime.date) for label in labels):
        return from_dates(pd.DatetimeIndex(labels), name, frequency, seen)
    if isinstance(labels, pd.TimedeltaIndex):
        return (
            from_dates(pd.Timestamp("2001-01-01") + labels, name, frequency, None)
            if frequency
            else Periods(from_zero(labels.to_numpy().astype(np.int64)))
        )
    texts = [label_text(label).strip().lower() for label in labels]
    numbers = np.asarray(
        labels if labels.dtype.kind in "iuf" else pd.to_numeric(pd.Index(texts), errors="coerce"), float
    )
    if pd.api.types.is_float_dtype(labels) and (numbers % 1 != 0).any():
        texts = _decimal_codes(numbers) or texts
    found = from_codes(texts, name, frequency)
    if found is None and (dates := dates_in(texts, name)) is not None:
        found = from_dates(dates, name, frequency, seen)
    return found or (
        _from_labels(texts, name, frequency) if np.isnan(numbers).any() else _from_numbers(numbers, name, frequency)
    )


def _own_frequency(labels: pd.PeriodIndex) -> Frequency | None:
    return Frequency("weekday") if labels.freqstr == "B" else None


def _decimal_codes(numbers: np.ndarray) -> list[str] | None:
    """2001.1 and 2001.01 as they were typed. A float has lost the 0 of 2001.10, and a float32 its later digits."""
    for digits in (1, 2):
        if np.abs(numbers - numbers.round(digits)).max() < 2e-4:
            return [f"{number:.{digits}f}" for number in numbers]
    return None


def _from_numbers(values: np.ndarray, name: str, frequency: Frequency | None) -> Periods:
    if not np.isfinite(values).all():
        raise InputError(f"The time column {name} holds an infinite value. Correct or remove those rows.")
    if frequency is not None and frequency.unit != "consecutive":
        if PER_YEAR.get(frequency.unit or "", 1) > 1 and np.isin(values, range(1800, 2200)).all():
            raise InputError(
                f"{name} holds whole years, so one period cannot be a {frequency.unit}. Leave frequency out."
            )
        # Fractions are of a year. Whole numbers count the unit that was stated.
        per_unit = PER_YEAR.get(frequency.unit or "", 1) if (values % 1 != 0).any() else 1
        return Periods(
            in_steps_of(values * per_unit if (values % 1 != 0).any() else values.astype(np.int64), frequency, name)
        )
    if len(values) == 1:
        return Periods(np.zeros(1, np.int64))
    span = values - values.min()
    for per_unit in (1, 2, 4, 10, 12, 100):
        # Months written as fractions of a year are rounded, and Stata's floats have seven digits.
        if np.abs(span * per_unit - np.round(span * per_unit)).max() < (0.07 if per_unit == 12 else 2e-4 * per_unit):
            steps = from_zero(np.round(span * per_unit))
            if len(set(steps)) == len(set(values)):
                step = span.max() / max(steps.max(), 1)
                note = "" if math.isclose(step, 1) else f"One period is a step of {step:.4g} in {name}."
                return Periods(steps, note=note, doubt=_doubt_of_numbers(values, name))
    note = f"The values of {name} are unevenly spaced; each counts as one period."
    return Periods(
        values.argsort().argsort(), note=note, doubt=f"{note} To confirm that, give frequency='consecutive'."
    )


def _doubt_of_numbers(values: np.ndarray, name: str) -> str:
    """Signs that these are not plain counts, though no other reading fits them all."""
    gaps = np.diff(np.sort(values))
    if 0 <= values.min() <= 10 and 90 <= values.max() <= 99 and gaps.max() > 50:
        return f"In {name}, {values.min():g} comes before {values.max():g}. If they are years, write all four digits."
    years = np.floor(values) if values.max() < 2200 else np.floor(values / 10 ** (len(f"{values.max():.0f}") - 4))
    turns = np.diff(np.sort(years)) > 0
    if (
        years.min() >= 1800
        and years.max() < 2200
        and 0 < turns.sum() < len(gaps)
        and gaps[turns].min() > 1.5 * gaps[~turns].max()
    ):
        return (
            f"{name} jumps at each new year, as codes for a year and its part do, but is read as plain numbers. {CURE}."
        )
    return ""


def _from_labels(texts: Sequence[str], name: str, frequency: Frequency | None) -> Periods:
    if all(text in MONTHS for text in texts):
        months = [MONTHS[text] for text in texts]
        wraps = f"In {name}, January comes before December. If the months span a new year, add the year."
        return Periods(
            in_steps_of(months, frequency, name), doubt=wraps * ({1, 12} <= set(months) and len(months) < 12)
        )
    pieces = [
        re.split(r"(-\d+|\d+)" if re.fullmatch(r"\D*-\d+", text) and _signed(texts) else r"(\d+)", text)
        for text in texts
    ]
    numbers = [[int(number) for number in piece[1::2]] for piece in pieces]
    alike = len({tuple(piece[::2]) for piece in pieces}) == 1 and bool(numbers[0])
    keys: list[Any] = [[int(part) if j % 2 else part for j, part in enumerate(piece)] for piece in pieces]
    if alike:
        varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1 or len(texts) == 1]
        # A year counts for more than its part, wherever it stands.
        varying.sort(key=lambda column: not 1800 <= min(column) <= max(column) < 2200)
        if varying and (len(set(varying[0])) == len(texts) or len(numbers[0]) == 1):
            return Periods(in_steps_of(varying[0], frequency, name))
        keys = list(zip(*varying, strict=True)) or keys
    elif 0 < len(odd := [text for text in texts if not re.fullmatch(r"[\d.]+", text)]) <= len(texts) / 2:
        raise InputError(
            f"The time column {name} mixes numbers with text: {listing(map(repr, odd), 5)}. Correct or remove "
            "those rows."
        )
    if frequency is not None and frequency.unit != "consecutive":
        raise InputError(f"The labels in {name}, such as {texts[0]!r}, are not dates or numbers. Leave frequency out.")
    order = sorted(range(len(texts)), key=keys.__getitem__)
    note = f"The periods were put in the order {listing((texts[j] for j in order), 6)}."
    return Periods(
        np.argsort(order), alike, note, f"{note} To confirm that none is missing, give frequency='consecutive'."
    )


def _signed(texts: Sequence[str]) -> bool:
    """In t-1, t0, t1 the hyphen is a minus sign; in wave-1, wave-2 it is not."""
    return not all("-" in text for text in texts)
