"""Reads Stata's files, with their time formats and value labels."""

import io
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import warn

_LABELS = "value_labels"
_MONTHS = {"m": 1, "q": 3, "h": 6}
# The days before which a leap second was added. %tC counts those, and %tc does not.
_AFTER_LEAP_SECONDS = [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
_AFTER_LEAP_SECONDS += [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]


def read_stata(content: bytes, file: str, labels: bool) -> pd.DataFrame:
    """Labelled values stay numbers, as they are in Stata's own regressions."""
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_dates=False, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels() if labels else {}
        # pandas has no public way to ask for either.
        formats, set_names = reader._fmtlist, reader._lbllist
    for name, form in zip(frame.columns, formats, strict=True):
        if (found := re.match(r"%-?(?:t([cCdwmqh])|d)", form)) and pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = _dates(frame[name].to_numpy(float, na_value=np.nan), found[1] or "d")
    if labels:
        named = zip(frame.columns, set_names, strict=True)
        frame.attrs[_LABELS] = {name: _distinct(sets[own]) for name, own in named if own in sets}
        if not frame.attrs[_LABELS]:
            warn(f"{file} has no value labels, so its dummies are named by their numbers.")
    return frame


def value_labels(frame: pd.DataFrame) -> dict[Any, dict[int, str]]:
    """By column, each code's label, if the frame was read with them."""
    return frame.attrs.get(_LABELS, {})


def keep_labels_only(frame: pd.DataFrame) -> None:
    """Reduce the frame's `attrs` to the value labels of the columns that it has."""
    present = {*frame.columns, *frame.index.names}
    frame.attrs = {_LABELS: {name: labels for name, labels in value_labels(frame).items() if name in present}}


def _distinct(labels: dict[Any, str]) -> dict[int, str]:
    uses = Counter(labels.values())
    return {int(code): text if uses[text] == 1 else f"{text} ({code})" for code, text in labels.items()}


def _dates(values: np.ndarray, unit: str) -> np.ndarray:
    """Stata counts from 1960. Years (%ty), business calendars (%tb) and generic times (%tg) need no conversion."""
    counts, start = np.floor(np.nan_to_num(values)).astype(np.int64), np.datetime64("1960-01")
    if unit in _MONTHS:
        dates = start + counts * _MONTHS[unit]
    elif unit == "w":
        dates = (start + counts // 52 * 12).astype("datetime64[D]") + counts % 52 * 7
    elif unit == "d":
        dates = start.astype("datetime64[D]") + counts
    else:
        if unit == "C":
            leaps = np.sort(np.array(_AFTER_LEAP_SECONDS, "datetime64[ms]") - start).astype(np.int64)
            counts = counts - 1000 * np.searchsorted(leaps + 1000 * np.arange(len(leaps)), counts, "right")
        dates = start.astype("datetime64[ms]") + counts
    return np.where(np.isnan(values), np.datetime64("NaT"), dates.astype("datetime64[ms]"))
