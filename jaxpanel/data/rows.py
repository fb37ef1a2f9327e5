"""The user's rows with their unit and period: finds columns, refuses duplicates, and shifts by the calendar."""

import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.periods import label_text, read_periods
from jaxpanel.data.calendar.steps import Periods, read_frequency
from jaxpanel.data.reading.frames import as_frame
from jaxpanel.data.reading.options import keep_labels_only
from jaxpanel.errors import InputError, counted, listing, unknown


def column_name(frame: pd.DataFrame, name: Any) -> Any:
    """Return the column or index level that `name` means, whatever its case and spacing; None if there is none."""
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    labels = [*frame.columns, *levels]
    matches = [label for label in labels if label == name]
    if not matches:
        matches = [label for label in labels if _loosely(label) == _loosely(name)]
    if len(matches) > 1:
        raise InputError(
            f"More than one column could be {name!r}: {listing(map(repr, matches))}. Rename or remove the others."
        )
    return matches[0] if matches else None


def _loosely(name: Any) -> str:
    return re.sub(r"[\s_]+", "", str(name)).lower()


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return a column or index level, indexed by position."""
    label = column_name(frame, name)
    if label is None:
        raise unknown("column", name, frame.columns)
    values = frame[label] if label in frame.columns else frame.index.get_level_values(label)
    return pd.Series(values.array, name=str(name), copy=False)


class Narrowing(NamedTuple):
    """What `where` did to stacked data before any lag was taken, as flags by row.

    set_aside: treated as if they were not there. ambiguous: those of them that might have been the source of a lag.
    wanted: the rows that `where` may keep.
    """

    set_aside: np.ndarray
    ambiguous: np.ndarray
    wanted: np.ndarray


@dataclass(frozen=True)
class Rows:
    """A frame with each row's unit and period.

    Attributes:
        unit: Each row's position in `units`, or -1 where it has none. Likewise `period`, in `periods`.
        calendar: Where each of the `periods` lies in time.
        narrowing: What `where` set aside, if the frame stacks several series.
    """

    frame: pd.DataFrame
    unit: np.ndarray
    units: pd.Index
    period: np.ndarray
    periods: pd.Index
    calendar: Periods
    narrowing: Narrowing | None = None

    @functools.cached_property
    def placed(self) -> np.ndarray:
        """Whether each row has a unit and a period, and is not set aside."""
        placed = (self.unit >= 0) & (self.period >= 0)
        if self.narrowing is not None:
            placed &= ~self.narrowing.set_aside
        return placed

    @functools.cached_property
    def step(self) -> np.ndarray:
        """Each row's place on the calendar."""
        return self.calendar.steps[self.period]

    @functools.cached_property
    def _keys(self) -> pd.Index:
        """A number for each unit and period, and a negative one of its own for a row that lacks either."""
        keys = self.unit * len(self.periods)
        keys += self.period
        keys[~self.placed] = -1 - np.arange(np.count_nonzero(~self.placed))
        return pd.Index(keys, copy=False)

    def codes_of(self, name: str) -> np.ndarray | None:
        """Return each row's unit or period, if that is what this column names."""
        for labels, codes in ((self.units, self.unit), (self.periods, self.period)):
            if labels.name is not None and column_name(self.frame, name) == column_name(self.frame, labels.name):
                return codes
        return None

    def with_only(self, names: Iterable[str]) -> "Rows":
        """Return the same rows, with no columns but the unit, the period and these."""
        ids = [labels.name for labels in (self.units, self.periods) if labels.name is not None]
        kept = {column_name(self.frame, name) for name in (*ids, *names)}
        frame = self.frame.loc[:, [name in kept for name in self.frame.columns]].copy()
        keep_labels_only(frame)
        return replace(self, frame=frame)

    def without(self, left_out: np.ndarray) -> "Rows":
        """Return the rows, not on a calendar, with no unit or period in those that are left out."""
        unit, units = _without(self.unit, self.units, left_out)
        period, periods = _without(self.period, self.periods, left_out)
        return Rows(self.frame, unit, units, period, periods, _no_calendar(periods))

    def describe(self, flags: np.ndarray) -> str:
        """Return the first few flagged rows as text, for a message."""
        word = self.frame.index.name if self.frame.index.name in ("line", "row") else "row"
        positions = np.flatnonzero(flags)
        names = [f"{word} {self.frame.index[i]}{self._identity(i)}" for i in positions[:4]]
        if len(positions) > 4:
            names.append(f"and {len(positions) - 4:,} more")
        return "; ".join(names)

    def _identity(self, i: int) -> str:
        sides = ((self.units, self.unit[i]), (self.periods, self.period[i]))
        parts = [f"{labels.name} {label_text(labels[code])}" for labels, code in sides if labels.name and code >= 0]
        return f" ({', '.join(parts)})" if parts else ""

    @property
    def duplicated(self) -> np.ndarray:
        return self._keys.duplicated(keep=False)

    def refuse_duplicates(self) -> None:
        if not self.is_unique:
            twins = self.duplicated
            shown = twins & self._keys.isin(self._keys[twins][:2])
            raise InputError(
                f"{counted(int(twins.sum()), 'row')} share their unit and period with another (duplicates), such as "
                f"{self.describe(shown)}. Remove or combine them, or check the unit and time columns. If the data "
                "stack several series, pick one with where=."
            )

    @functools.cached_property
    def is_unique(self) -> bool:
        cells = len(self.units) * len(self.periods)
        if cells > 20 * len(self.unit):
            return self._keys.is_unique
        # A table of flags stays in the cache where a hash table would not. Negative keys count from its end.
        filled = np.zeros(cells + np.count_nonzero(~self.placed), bool)
        filled[self._keys.to_numpy()] = True
        return np.count_nonzero(filled) == len(self.unit)

    def require_order(self, why: str, spacing: bool = True) -> None:
        """Refuse periods whose order is in doubt; with `spacing`, also those whose distances are."""
        if self.periods.name is None:
            raise InputError(f"{why} needs to know each row's period. Name the time column with time=.")
        if self.calendar.order_doubt:
            raise InputError(f"{why} needs the periods in order, but {self.calendar.order_doubt}")
        if spacing and self.calendar.doubt:
            raise InputError(
                f"{why} needs to know what one period of {self.periods.name} is, but {self.calendar.doubt}"
            )

    def refuse_ambiguous_sources(self, why: str, lags: Iterable[int] | None = None) -> None:
        """Refuse to read ambiguous rows at these lags of the subsample; without lags, in any period of its units."""
        if self.narrowing is None or not self.narrowing.ambiguous.any():
            return
        wanted = self.narrowing.wanted
        if lags is None:
            read = np.isin(self.unit, self.unit[wanted])
        else:
            cells = pd.MultiIndex.from_arrays([self.unit, self.step])
            read = np.zeros(len(self.unit), bool)
            for lag in lags:
                read |= cells.isin(pd.MultiIndex.from_arrays([self.unit[wanted], self.step[wanted] - lag]))
        read &= self.narrowing.ambiguous
        if read.any():
            raise InputError(
                f"{why} would read rows that where leaves out, such as {self.describe(read)}. The data have "
                "duplicates, so it is ambiguous whether those are of the same series. Remove the duplicates, or "
                """name the series by itself, as in where="subject == 'RENT' and year >= 1980"."""
            )

    def earlier(self, lag: int) -> np.ndarray:
        """Return the position of the same unit's row `lag` periods earlier by the calendar, or -1 without one."""
        self.require_order("A lag, lead or difference")
        self.refuse_duplicates()
        period = pd.Index(self.calendar.steps).get_indexer(pd.Index(self.calendar.steps - lag))[self.period]
        positions = self._keys.get_indexer(pd.Index(self.unit * len(self.periods) + period))
        return np.where(self.placed & (period >= 0), positions, -1)


def read_rows(data: Any, unit: Any, time: Any, needs_unit: bool = True, frequency: Any = None) -> Rows:
    return on_calendar(labelled_rows(data, unit, time, needs_unit), frequency)


def labelled_rows(data: Any, unit: Any, time: Any, needs_unit: bool = True) -> Rows:
    """Return the rows with their units and periods, which are not yet on a calendar."""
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
    if unit is None:
        codes = np.zeros(len(frame), np.int64)
        units = pd.Index([0])
    else:
        codes, units = _codes(column(frame, unit))
    if time is None:
        period = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        periods = pd.RangeIndex(int(period.max()) + 1)
        return Rows(frame, codes, units, period, periods, _no_calendar(periods))
    period, periods = _codes(column(frame, time))
    # Labels on rows without a unit, such as a note under the table, are not periods.
    if (codes < 0).any():
        period, periods = _without(period, periods, codes < 0)
    return Rows(frame, codes, units, period, periods, _no_calendar(periods))


def on_calendar(rows: Rows, frequency: Any) -> Rows:
    """Return the rows with their periods placed in time. Labels of the same period become one."""
    stated = read_frequency(frequency)
    if rows.periods.name is None:
        if stated is not None:
            raise InputError("frequency describes the time column. Name that with time=.")
        return rows
    seen = (rows.unit, rows.period)
    if rows.period.min() < 0:
        seen = (rows.unit[rows.period >= 0], rows.period[rows.period >= 0])
    calendar = read_periods(rows.periods, str(rows.periods.name), stated, seen)
    if calendar.names is None or len(calendar.names) == len(rows.periods):
        return replace(rows, calendar=calendar)
    steps, merged = np.unique(calendar.steps, return_inverse=True)
    periods = pd.Index([calendar.names[step] for step in steps], name=rows.periods.name)
    period = np.append(merged, -1)[rows.period]
    return replace(rows, period=period, periods=periods, calendar=calendar._replace(steps=steps))


def _no_calendar(periods: pd.Index) -> Periods:
    order_doubt = "they have not been put on a calendar."
    return Periods(np.arange(len(periods)), order_doubt=order_doubt, labels=periods)


def _without(codes: np.ndarray, labels: pd.Index, left_out: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Return the codes with -1 for these rows, and the labels without any that only they have."""
    kept = ~left_out & (codes >= 0)
    if not kept.any():
        raise InputError(f"The column {labels.name} is empty in every usable row. Name another one.")
    occurs = np.bincount(codes[kept], minlength=len(labels)) > 0
    renumbered = np.cumsum(occurs) - 1
    return np.where(kept, renumbered[codes], -1), labels[occurs]


def _codes(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, labels = pd.factorize(values, size_hint=1024)
    if pd.api.types.is_string_dtype(labels.dtype) or isinstance(labels, pd.CategoricalIndex):
        # Spaces around a label, and Unicode's several ways to write a letter, make no new one.
        tidy = [(unicodedata.normalize("NFKC", x).strip() or None) if isinstance(x, str) else x for x in labels]
        if tidy != list(labels):
            merged, labels = pd.factorize(pd.Series(tidy))
            codes = np.where(codes >= 0, merged[codes], -1)
    if not len(labels):
        raise InputError(f"The column {values.name} is empty in every usable row. Name another one.")
    return codes, pd.Index(labels).rename(values.name)
