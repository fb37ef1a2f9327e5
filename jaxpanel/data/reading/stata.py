"""Reads Stata's files, with their time formats and value labels."""

import io
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.spans import DAY, MONTH
from jaxpanel.data.reading.options import ReadOptions, set_value_labels
from jaxpanel.errors import warn

# From Stata 14 on, text is UTF-8.
_UNICODE = re.compile(rb"<stata_dta><header><release>(118|119|12\d)")
_MONTHS = {"m": 1, "q": 3, "h": 6}
# The days before which a leap second was added. %tC counts those, and %tc does not.
_AFTER_LEAP_SECONDS = [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
_AFTER_LEAP_SECONDS += [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]


def read_stata(content: bytes, file: str, options: ReadOptions) -> pd.DataFrame:
    """Labelled values stay numbers, as they are in Stata's own regressions."""
    # pandas' own conversions would make dates of years, pass over %tC and %-tm, and refuse two codes with one label.
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_dates=False, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels() if options.labels else {}
        # It has no public way to ask for either of these.
        formats = reader._fmtlist
        set_names = reader._lbllist

    def decoded(text: str) -> str:
        """pandas takes an older file's bytes for Latin-1."""
        return text if _UNICODE.match(content) else text.encode("latin-1").decode(options.encoding or "cp1252")

    labels = {}
    for name, form, set_name in zip(frame.columns, formats, set_names, strict=True):
        time_format = re.match(r"%-?(?:t([cCdwmqh])|d)", form)
        if not pd.api.types.is_numeric_dtype(frame[name]):
            frame[name] = frame[name].map({text: decoded(text) for text in frame[name].unique()})
        elif time_format:
            frame[name] = _dates(frame[name].to_numpy(float, na_value=np.nan), time_format[1] or "d")
        if set_name in label_sets:
            labels[decoded(name)] = _distinct({code: decoded(text) for code, text in label_sets[set_name].items()})

    frame = frame.rename(columns=decoded)
    if options.labels:
        set_value_labels(frame, labels)
        if not labels:
            warn(f"{file} has no value labels, so its dummies are named by their numbers.")
    return frame


def _distinct(labels: dict[Any, str]) -> dict[int, str]:
    uses = Counter(labels.values())
    return {int(code): text if uses[text] == 1 else f"{text} ({code})" for code, text in labels.items()}


def _dates(values: np.ndarray, unit: str) -> np.ndarray:
    """Return the dates of Stata's counts of this unit since 1960. The formats %ty, %tb and %tg need no conversion."""
    counts = np.floor(np.nan_to_num(values)).astype(np.int64)
    start = np.datetime64("1960-01")
    if unit in _MONTHS:
        dates = start + counts * _MONTHS[unit] * MONTH
    elif unit == "w":
        dates = (start + counts // 52 * 12 * MONTH).astype("datetime64[D]") + counts % 52 * 7 * DAY
    elif unit == "d":
        dates = start.astype("datetime64[D]") + counts * DAY
    else:
        if unit == "C":
            leaps = np.sort(np.array(_AFTER_LEAP_SECONDS, "datetime64[ms]") - start).astype(np.int64)
            counts = counts - 1000 * np.searchsorted(leaps + 1000 * np.arange(len(leaps)), counts, "right")
        dates = start.astype("datetime64[ms]") + counts.astype("timedelta64[ms]")
    return np.where(np.isnan(values), np.datetime64("NaT", "ms"), dates.astype("datetime64[ms]"))
