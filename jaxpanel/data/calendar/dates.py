"""Dates as periods: the frequency that fits them, or that fits each unit's own dates."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.steps import CURE, PER_YEAR, Frequency, Periods, from_zero, in_steps_of
from jaxpanel.errors import InputError

_DATE = "|".join(
    [
        r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}.*",  # 2001-12-31, 31/12/01
        r"\d{1,2}[a-z]{3}\d{4}.*",  # 31dec2001
        r"[a-z]{3,9}[-. ]+(\d{1,2},? )?\d{2,4}",  # Dec 2001, December 31, 2001
        r"(18|19|20|21)\d\d[01]\d[0-3]\d",  # 20011231
    ]
)
_DAYS = {unit: 365.25 / count for unit, count in PER_YEAR.items()} | {"week": 7}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
# For each row: its unit, and its label's position.
Seen = tuple[np.ndarray, np.ndarray]


def dates_in(texts: Sequence[str], name: str) -> pd.DatetimeIndex | None:
    """The dates that these texts spell, by the reading with the fewest gaps."""
    if not all(re.fullmatch(_DATE, text) for text in texts):
        return None
    readings: dict[str, pd.DatetimeIndex] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = pd.Index([re.sub("[./]", "-", text) for text in texts])
        for form in ("ISO8601", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%b-%y", "mixed"):
            dates = pd.to_datetime(
                plain if "%" in form else pd.Index(texts), format=form, errors="coerce", utc=form == "mixed"
            )
            if not dates.hasnans and not (readings and (form == "mixed" or "ISO8601" in readings)):
                readings[form] = dates.tz_localize(None)
    if not readings:
        return None
    steps = {form: _fewest_gaps(dates)[1] for form, dates in readings.items()}
    best, *others = sorted(steps, key=lambda form: steps[form].max())
    if any(steps[other].max() == steps[best].max() and (steps[other] != steps[best]).any() for other in others):
        raise InputError(f"The dates in {name} could have the day or the month first. Write them as 2001-12-31.")
    return readings[best]


def from_dates(dates: pd.DatetimeIndex, name: str, frequency: Frequency | None, seen: Seen | None) -> Periods:
    dates = dates.tz_localize(None)
    if frequency is not None and frequency.unit != "consecutive":
        return _as_stated(dates, name, frequency, seen)
    unit, steps = _fewest_gaps(dates)
    if frequency is None and seen is not None and (own := _by_units_own_dates(dates, steps, name, seen)) is not None:
        return own
    doubt = f"{name} has no weekend, so a Monday is taken to follow a Friday. {CURE}: weekday, day or consecutive."
    return Periods(steps, doubt=doubt if unit == "weekday" else "")


def _counted_in(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
    if unit in PER_YEAR:
        return (12 * dates.year.to_numpy(np.int64) + dates.month.to_numpy() - 1) // (12 // PER_YEAR[unit])
    if unit in _SECONDS:
        return dates.to_numpy().astype("datetime64[s]").astype(np.int64) // _SECONDS[unit]
    days = dates.to_numpy().astype("datetime64[D]")
    if unit == "weekday":
        return np.busday_count(days.min(), days)
    if _are_statas_weeks(dates):
        return 52 * dates.year.to_numpy(np.int64) + dates.day_of_year.to_numpy() // 7
    return (days.astype(np.int64) + 3) // 7  # from Monday to Sunday


def _are_statas_weeks(dates: pd.DatetimeIndex) -> bool:
    """Stata's year has 52 weeks from 1 January, and the last is longer."""
    return bool(((dates.day_of_year % 7 == 1) & (dates.day_of_year < 365)).all())


def _fewest_gaps(dates: pd.DatetimeIndex) -> tuple[str, np.ndarray]:
    units = ["year", "quarter", "month", *["week"] * _are_statas_weeks(dates), "day"]
    candidates = {unit: _counted_in(dates, unit) for unit in units} | {"instant": dates.to_numpy().astype(np.int64)}
    if (dates.day_of_week < 5).all():
        candidates["weekday"] = _counted_in(dates, "weekday")
    distinct = ((unit, from_zero(c)) for unit, c in candidates.items() if len(set(c)) == dates.nunique())
    return min(distinct, key=lambda reading: reading[1].max())


def _successions(dates: pd.DatetimeIndex, seen: Seen) -> tuple[np.ndarray, np.ndarray]:
    """The positions of each date and of the same unit's next one."""
    order = np.argsort(dates.to_numpy())
    unit, rank = np.divmod(np.unique(seen[0] * len(dates) + np.argsort(order)[seen[1]]), len(dates))
    follows = unit[1:] == unit[:-1]
    return order[rank[:-1][follows]], order[rank[1:][follows]]


def _cuts(dates: pd.DatetimeIndex, unit: str) -> list[np.ndarray]:
    """The dates in this unit: cut as the calendar is, and then later and later, for years that end near its cut."""
    delays = range(1, 7) if unit == "week" else np.arange(15, _DAYS[unit], _DAYS["month"])
    return [_counted_in(dates - pd.Timedelta(days=int(delay)), unit) for delay in (0, *delays)]


def _named(dates: pd.DatetimeIndex, counts: np.ndarray, steps: np.ndarray, unit: str) -> dict[int, object]:
    """A year is called by its number, and any other period by its first date."""
    names = pd.Series(counts if unit == "year" else dates).groupby(steps).min()
    return dict(zip(names.index.tolist(), names.tolist(), strict=True))


def _as_stated(dates: pd.DatetimeIndex, name: str, frequency: Frequency, seen: Seen | None) -> Periods:
    if (unit := frequency.unit) is None:
        raise InputError(f"{name} holds dates, so frequency needs a unit, as in '{frequency.size:g} months'.")
    if unit == "weekday" and (dates.day_of_week > 4).any():
        raise InputError(
            f"{name} has dates on weekends, such as {dates[dates.day_of_week > 4][0]:%Y-%m-%d}. Use frequency='day'."
        )
    counts, note = _counted_in(dates, unit), ""
    if unit in _DAYS and seen is not None and len(set(counts)) < len(dates):
        before, after = _successions(dates, seen)
        apart = next((cut for cut in _cuts(dates, unit) if (cut[before] != cut[after]).all()), counts)
        note = f"In {name}, the start of the {unit} was moved so that no unit has two dates in one." * bool(
            (apart != counts).any()
        )
        counts = apart
    steps = in_steps_of(counts, frequency, name)
    return Periods(steps, note=note, names=_named(dates, counts, steps, unit))


def _by_units_own_dates(dates: pd.DatetimeIndex, steps: np.ndarray, name: str, seen: Seen) -> Periods | None:
    """A calendar for units that report as often as each other, on different dates; None if `steps` will do."""
    if len(seen[0]) > (seen[0].max() + 1) * (steps.max() + 1) / 2:
        return None
    before, after = _successions(dates, seen)
    if not len(before) or np.mean(steps[after] - steps[before] == 1) > 0.25:
        return None
    days = (dates[after] - dates[before]).days.to_numpy()
    unit = next((unit for unit, length in _DAYS.items() if np.median(days) > 0.85 * length), None)
    apart = [] if unit is None else [cut for cut in _cuts(dates, unit) if (cut[before] != cut[after]).all()]
    if unit is None or not apart:
        doubt = (
            f"A unit's dates in {name} are mostly more than one period apart, so most lags are missing. {CURE}, "
            "or use a column that names the period, such as the fiscal year."
        )
        return Periods(steps, doubt=doubt)
    counts = max(apart, key=lambda cut: np.sum(cut[after] - cut[before] == np.round(days / _DAYS[unit])))
    if len(set(counts)) == len(dates) and from_zero(counts).max() >= steps.max():
        return None
    note = f"The dates in {name} are grouped by {unit}, which is how often each unit is seen."
    doubt = f"{note} {CURE} to confirm that."
    return Periods(from_zero(counts), note=note, doubt=doubt, names=_named(dates, counts, from_zero(counts), unit))
