"""The user's rows with their unit and period: finds columns, refuses duplicates, and shifts by the calendar."""

import functools
import os
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.errors import InputError, counted, listing, unknown, warn
from jaxpanel.fitting.periods import Periods, label_text, read_periods


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        from jaxpanel.fitting.files import read

        data = read(data)
    elif isinstance(data, dict):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        import narwhals

        try:
            data = narwhals.from_native(data).lazy().collect().to_pandas()
        except TypeError:
            raise InputError(
                f"The data must be a pandas or polars frame, or a file's path, not {type(data).__name__}."
            ) from None
    if not len(data):
        raise InputError("The data have no rows. Supply one row per unit and period.")
    return data


def column_name(frame: pd.DataFrame, name: Any) -> Any:
    """The column or index level that `name` means, whatever its case and spacing; None if there is none."""
    known = [
        *frame.columns,
        *(level for level in frame.index.names if level is not None and level not in frame.columns),
    ]
    found = [c for c in known if c == name] or [c for c in known if _loosely(c) == _loosely(name)]
    if len(found) > 1:
        raise InputError(
            f"More than one column could be {name!r}: {listing(map(repr, found))}. Rename or remove the others."
        )
    return found[0] if found else None


def _loosely(name: Any) -> str:
    return re.sub(r"[\s_]+", "", str(name)).lower()


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """A column or index level, indexed by position."""
    found = column_name(frame, name)
    if found is None:
        raise unknown("column", name, frame.columns)
    values = frame[found] if found in frame.columns else frame.index.get_level_values(found)
    return pd.Series(values.array, name=str(name), copy=False)


@dataclass(frozen=True)
class Rows:
    """unit and period hold each row's code into `units` and `periods`, or -1 where it has none."""

    frame: pd.DataFrame
    unit: np.ndarray
    units: pd.Index
    period: np.ndarray
    periods: pd.Index
    calendar: Periods

    @functools.cached_property
    def placed(self) -> np.ndarray:
        return (self.unit >= 0) & (self.period >= 0)

    @functools.cached_property
    def step(self) -> np.ndarray:
        """Each row's place on the calendar."""
        return self.calendar.steps[self.period]

    @functools.cached_property
    def _keys(self) -> pd.Index:
        return pd.Index(
            np.where(self.placed, self.unit * len(self.periods) + self.period, -1 - np.arange(len(self.unit)))
        )

    def describe(self, chosen: np.ndarray) -> str:
        """Some rows, for a message."""
        word = self.frame.index.name if self.frame.index.name in ("line", "row") else "row"
        names = [f"{word} {self.frame.index[i]}{self._identity(i)}" for i in np.flatnonzero(chosen)[:4]]
        return "; ".join(names) + (f"; and {chosen.sum() - 4:,} more" if chosen.sum() > 4 else "")

    def _identity(self, i: int) -> str:
        sides = ((self.units, self.unit[i]), (self.periods, self.period[i]))
        parts = [f"{labels.name} {label_text(labels[code])}" for labels, code in sides if labels.name and code >= 0]
        return f" ({', '.join(parts)})" if parts else ""

    def refuse_duplicates(self) -> None:
        if not self._keys.is_unique:
            twins = self._keys.duplicated(keep=False)
            shown = twins & self._keys.isin(self._keys[twins][:2])
            raise InputError(
                f"{counted(int(twins.sum()), 'row')} share their unit and period with another (duplicates), such as "
                f"{self.describe(shown)}. Remove or combine them, or check the unit and time columns."
            )

    def require_order(self, why: str) -> None:
        if self.periods.name is None:
            raise InputError(f"{why} needs to know each row's period. Name the time column with time=.")
        if not self.calendar.ordered:
            raise InputError(
                f"{why} needs the periods in order, but the labels {listing(self.periods, 5)} do not show it. "
                "Use numbers, dates or an ordered categorical."
            )

    def shifted(self, values: Any, lag: Any) -> pd.Series:
        """The same unit's value `lag` periods earlier by the calendar; missing where there is no such row."""
        self.require_order("A lag, lead or difference")
        if isinstance(lag, bool) or not isinstance(lag, int | np.integer):
            raise InputError(f"A lag is a whole number of periods, as in lag(y, 2), not {lag!r}.")
        earlier = pd.Index(self.calendar.steps).get_indexer(pd.Index(self.calendar.steps - lag))[self.period]
        found = self._keys.get_indexer(pd.Index(self.unit * len(self.periods) + earlier))
        found = np.where(self.placed & (earlier >= 0), found, -1)
        series = values if isinstance(values, pd.Series) else pd.Series(np.asarray(values))
        series = series.astype(float) if pd.api.types.is_numeric_dtype(series) else series
        return series.iloc[found].reset_index(drop=True).where(found >= 0)


def read_rows(data: Any, unit: Any, time: Any, needs_unit: bool = True) -> Rows:
    frame = as_frame(data)
    if unit is None and time is None and frame.index.nlevels == 2:
        frame = frame.rename_axis(
            [level or default for level, default in zip(frame.index.names, ("unit", "time"), strict=True)]
        )
        unit, time = frame.index.names
    if unit is None and needs_unit:
        raise InputError("Name the column that identifies units with unit=, or index the frame by (unit, time).")
    if unit is not None and time is not None and column_name(frame, unit) == column_name(frame, time) is not None:
        raise InputError(f"unit and time are both {unit!r}. Name two different columns.")
    codes, units = (np.zeros(len(frame), np.int64), pd.Index([0])) if unit is None else _codes(column(frame, unit))
    if time is None:
        period = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        count = int(period.max()) + 1
        return Rows(frame, codes, units, period, pd.RangeIndex(count), Periods(np.arange(count), ordered=False))
    period, periods = _codes(column(frame, time))
    # Labels on rows without a unit, such as a note under the table, are not periods.
    if (codes < 0).any():
        period, periods = _codes(column(frame, time).where(codes >= 0))
    return Rows(frame, codes, units, period, periods, read_periods(periods, str(time)))


def _codes(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, labels = pd.factorize(values)
    if pd.api.types.is_string_dtype(labels.dtype) or isinstance(labels, pd.CategoricalIndex):
        # Spaces around a label, and Unicode's several ways to write a letter, make no new one.
        tidy = [(unicodedata.normalize("NFKC", x).strip() or None) if isinstance(x, str) else x for x in labels]
        if tidy != list(labels):
            merged, labels = pd.factorize(pd.Series(tidy))
            codes = np.where(codes >= 0, merged[codes], -1)
        _warn_of_lookalikes(pd.Series([label for label in labels if isinstance(label, str)], dtype=str), values.name)
    if not len(labels):
        raise InputError(f"The column {values.name} is empty in every usable row. Name another one.")
    return codes, pd.Index(labels).rename(values.name)


def _warn_of_lookalikes(labels: pd.Series, column: Any) -> None:
    letters = labels.str.lower().str.rstrip(".,;")
    if len(alike := labels[letters.duplicated(keep=False)]):
        warn(
            f"In {column}, {listing(map(repr, alike), 4)} differ only in case or a final mark, and count as "
            "different. If they are the same, spell them alike."
        )
