"""Dates as periods: the frequency that fits them, or that fits each unit's own dates."""

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.spans import Spans
from jaxpanel.data.calendar.steps import PER_YEAR, Frequency, Periods, from_zero, has_mostly_gaps, in_steps_of, ranks
from jaxpanel.errors import InputError

_DAYS = {unit: 365.25 / count for unit, count in PER_YEAR.items()} | {"week": 7}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
# One empty weekend may be a gap. From this many on, they show a calendar of working days.
_FEWEST_WEEKENDS = 2
# For each row: its unit, and its label's position.
Seen = tuple[np.ndarray, np.ndarray]


def from_dates(readings: tuple[Spans, ...], name: str, frequency: Frequency | None, seen: Seen | None) -> Periods:
    """Place dates by the reading with the fewest gaps. Readings that fit as well leave doubt where they disagree."""
    if len(readings) > 1:
        readings = _best_readings(readings, frequency)
    periods = _placed(readings[0], name, frequency, seen)._replace(readings=readings)
    doubt = f"the dates in {name} could have the day or the month first. Write them as 2001-12-31."
    for rival in readings[1:]:
        if (ranks(rival.start) != ranks(readings[0].start)).any():
            return periods._replace(order_doubt=doubt)
        if frequency is not None and frequency.unit == "consecutive":
            continue
        if (_placed(rival, name, frequency, seen).steps != periods.steps).any():
            return periods._replace(doubt=doubt)
    return periods


def _best_readings(readings: tuple[Spans, ...], frequency: Frequency | None) -> tuple[Spans, ...]:
    all_steps = [_fewest_gaps(spans)[1] for spans in readings]
    lengths = [steps.max() for steps in all_steps]
    if frequency is not None and frequency.unit in (*_DAYS, "day"):
        counts = [_counted_in(pd.DatetimeIndex(spans.start), frequency.unit) for spans in readings]
        lengths = [np.ptp(count) if len(set(count)) == len(count) else np.inf for count in counts]
    if has_mostly_gaps(all_steps[int(np.argmin(lengths))]):
        return readings
    return tuple(spans for spans, length in zip(readings, lengths, strict=True) if length == min(lengths))


def _placed(spans: Spans, name: str, frequency: Frequency | None, seen: Seen | None) -> Periods:
    dates = pd.DatetimeIndex(spans.start)
    if frequency is not None and frequency.unit != "consecutive":
        if frequency.unit in ("hour", "minute", "second"):
            dates = _on_a_steady_clock(spans)
        return _as_stated(dates, name, frequency, seen)
    unit, steps = _fewest_gaps(spans)
    if frequency is None and seen is not None:
        grouped = _by_units_own_dates(dates, steps, name, seen)
        if grouped is not None:
            return grouped
    if unit != "weekday" or has_mostly_gaps(steps):
        return Periods(steps)
    weekends = len(np.unique(_counted_in(dates, "week"))) - 1
    if weekends >= _FEWEST_WEEKENDS:
        return Periods(steps, note=f"{name} has no weekends, so a Monday follows a Friday.")
    doubt = (
        f"the weekend that {name} lacks may be a gap. Give frequency='day' (--frequency) if it is, or "
        "frequency='weekday' if a Monday follows a Friday."
    )
    return Periods(steps, doubt=doubt)


def _on_a_steady_clock(spans: Spans) -> pd.DatetimeIndex:
    """Return the times on a clock that is never changed: UTC, but with the zone's own full hours."""
    if spans.utc is None:
        return pd.DatetimeIndex(spans.start)
    offsets = spans.start - spans.utc
    return pd.DatetimeIndex(spans.utc + offsets.min())


def _counted_in(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
    if unit in PER_YEAR:
        return (12 * dates.year.to_numpy(np.int64) + dates.month.to_numpy() - 1) // (12 // PER_YEAR[unit])
    if unit in _SECONDS:
        return dates.to_numpy().astype("datetime64[s]").astype(np.int64) // _SECONDS[unit]
    days = dates.to_numpy().astype("datetime64[D]")
    if unit == "weekday":
        return np.busday_count(days.min(), days)
    if are_statas_weeks(dates):
        return 52 * dates.year.to_numpy(np.int64) + dates.day_of_year.to_numpy() // 7
    return (days.astype(np.int64) + 3) // 7  # from Monday to Sunday


def are_statas_weeks(dates: pd.DatetimeIndex) -> bool:
    """Return whether each date starts one of Stata's 52 weeks, which count from 1 January. The last is longer."""
    return bool(((dates.day_of_year % 7 == 1) & (dates.day_of_year < 365)).all())


def _fewest_gaps(spans: Spans) -> tuple[str, np.ndarray]:
    """Return the unit that keeps the dates apart in the fewest steps, and those steps."""
    dates = pd.DatetimeIndex(spans.start)
    units = ["year", "quarter", "month"]
    if are_statas_weeks(dates):
        units.append("week")
    candidates = {unit: _counted_in(dates, unit) for unit in (*units, "day")}
    candidates["instant"] = _on_a_steady_clock(spans).to_numpy().astype(np.int64)
    if (dates.day_of_week < 5).all():
        candidates["weekday"] = _counted_in(dates, "weekday")
    count = len(set(candidates["instant"]))
    distinct = ((unit, from_zero(counts)) for unit, counts in candidates.items() if len(set(counts)) == count)
    return min(distinct, key=lambda reading: reading[1].max())


def _successions(dates: pd.DatetimeIndex, seen: Seen) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of each date and of the same unit's next one."""
    order = np.argsort(dates.to_numpy())
    unit_of_row, label_of_row = seen
    cells = np.unique(unit_of_row * len(dates) + np.argsort(order)[label_of_row])
    unit, rank = np.divmod(cells, len(dates))
    follows = unit[1:] == unit[:-1]
    return order[rank[:-1][follows]], order[rank[1:][follows]]


def _cuts(dates: pd.DatetimeIndex, unit: str) -> list[np.ndarray]:
    """Return ways to count the dates in this unit: by the calendar, and then with ever later starts.

    The later ones serve for years that end near the calendar's cut.
    """
    delays = range(1, 7) if unit == "week" else np.arange(15, _DAYS[unit], _DAYS["month"])
    return [_counted_in(dates - pd.Timedelta(days=int(delay)), unit) for delay in (0, *delays)]


def _named(dates: pd.DatetimeIndex, counts: np.ndarray, steps: np.ndarray, unit: str) -> dict[int, object]:
    """Return a name for each step: a year's number, or any other period's first date."""
    names = pd.Series(counts if unit == "year" else dates).groupby(steps).min()
    return dict(zip(names.index.tolist(), names.tolist(), strict=True))


def _as_stated(dates: pd.DatetimeIndex, name: str, frequency: Frequency, seen: Seen | None) -> Periods:
    unit = frequency.unit
    if unit is None:
        raise InputError(f"{name} holds dates, so frequency needs a unit, as in '{frequency.size:g} months'.")
    if unit == "weekday" and (dates.day_of_week > 4).any():
        raise InputError(
            f"{name} has dates on weekends, such as {dates[dates.day_of_week > 4][0]:%Y-%m-%d}. Use frequency='day'."
        )
    counts = _counted_in(dates, unit)
    note = ""
    if unit in _DAYS and seen is not None and len(set(counts)) < len(dates):
        before, after = _successions(dates, seen)
        apart = next((cut for cut in _cuts(dates, unit) if (cut[before] != cut[after]).all()), counts)
        if (apart != counts).any():
            note = f"In {name}, the start of the {unit} was moved so that no unit has two dates in one."
        counts = apart
    steps = in_steps_of(counts, frequency, name)
    return Periods(steps, note=note, names=_named(dates, counts, steps, unit))


def _by_units_own_dates(dates: pd.DatetimeIndex, steps: np.ndarray, name: str, seen: Seen) -> Periods | None:
    """Return a calendar for units that report as often as each other, on different dates; None if `steps` will do."""
    unit_of_row, _ = seen
    n_cells = (unit_of_row.max() + 1) * (steps.max() + 1)
    if len(unit_of_row) > n_cells / 2:
        return None
    before, after = _successions(dates, seen)
    if not len(before) or np.mean(steps[after] - steps[before] == 1) > 0.25:
        return None
    days = (dates[after] - dates[before]).days.to_numpy()
    unit = next((unit for unit, length in _DAYS.items() if np.median(days) > 0.85 * length), None)
    apart = [] if unit is None else [cut for cut in _cuts(dates, unit) if (cut[before] != cut[after]).all()]
    if unit is None or not apart:
        doubt = (
            f"a unit's dates in {name} are mostly more than one period apart. State what a period is with frequency= "
            "(--frequency), such as 'day' or 'month', or use a column that names it, such as the fiscal year."
        )
        return Periods(steps, doubt=doubt)
    counts = max(apart, key=lambda cut: np.sum(cut[after] - cut[before] == np.round(days / _DAYS[unit])))
    if len(set(counts)) == len(dates) and from_zero(counts).max() >= steps.max():
        return None
    note = f"The dates in {name} are grouped by {unit}, which is how often each unit is seen."
    steps = from_zero(counts)
    return Periods(steps, note=note, names=_named(dates, counts, steps, unit))
