"""Labels that wrap round: years of two digits, and months or quarters without their year."""

import numpy as np

from jaxpanel.data.calendar.spans import parts_of_years
from jaxpanel.data.calendar.steps import Frequency, Periods, from_zero, has_mostly_gaps, in_steps_of

# Waves of a survey are at most this many years apart.
_LONGEST_STEP = 10


def _gaps(values: np.ndarray, cycle: int) -> np.ndarray:
    """Return the distance to each distinct value from the one before. The first is across the turn of the cycle."""
    distinct = np.unique(values)
    return np.diff(distinct, prepend=distinct[-1] - cycle)


def unwrapped(values: np.ndarray, cycle: int) -> np.ndarray:
    """Return the values counted on through the turn of the cycle, so that their widest gap falls outside them."""
    first = np.unique(values)[_gaps(values, cycle).argmax()]
    return np.where(values < first, values + cycle, values)


def full_years(two_digits: np.ndarray) -> np.ndarray:
    years = 1900 + unwrapped(two_digits, 100)
    if years.max() < 1950:
        return years + 100
    return years


def from_short_years(values: np.ndarray, name: str, frequency: Frequency | None) -> Periods | None:
    """Place numbers such as 98, 99, 0, 1. Return None unless they may be years that pass the turn of a century."""
    if not np.isin(values, range(100)).all():
        return None
    if frequency is not None and frequency.unit not in ("year", "consecutive"):
        return None
    numbers = values.astype(np.int64)
    years = full_years(numbers)
    first = numbers[years.argmin()]
    last = numbers[years.argmax()]
    if first <= last:
        return None
    longest_step = np.diff(np.unique(years)).max()
    if longest_step > _LONGEST_STEP or first - last < max(_LONGEST_STEP, 2 * longest_step):
        return None

    stated = frequency is not None and frequency.unit == "year"
    regular = len(years) > 2 and not has_mostly_gaps(from_zero(years))
    if stated or (regular and first - last >= 50):
        spans = parts_of_years(years, 1, 1)._replace(has_century=False)
        note = f"The years in {name} run from {first:02} to {last:02}."
        return Periods(in_steps_of(years, frequency, name), note=note, readings=(spans,))
    order_doubt = (
        f"{name} may hold years from {first:02} to {last:02}, or plain numbers. Give frequency='year' (--frequency) "
        "for years, or frequency=1 for numbers; or write years with four digits."
    )
    return Periods(from_zero(numbers), order_doubt=order_doubt)


def from_parts(parts: np.ndarray, per_year: int, name: str, frequency: Frequency | None) -> Periods:
    """Place months or quarters that have no year. They are given in the order in which the rows first show them."""
    gaps = _gaps(parts, per_year)
    cure = "Add the year to each label, or use an ordered categorical."
    if gaps[0] > gaps[1:].max(initial=0):
        return Periods(in_steps_of(parts, frequency, name))
    if (gaps == gaps[0]).all():
        # A whole year has no gap wherever it begins. Only the rows, or the user, can show that it is the calendar's.
        if frequency is not None or (np.diff(parts) > 0).all():
            return Periods(in_steps_of(parts, frequency, name))
        cure += " If they begin with the calendar year, frequency='consecutive' (--frequency) says so."
    else:
        counted_on = unwrapped(parts, per_year)
        if len(parts) > 2 and from_zero(counted_on).max() == len(parts) - 1:
            note = f"The periods in {name} run into a new year."
            return Periods(in_steps_of(counted_on, frequency, name), note=note)
    return Periods(from_zero(parts), order_doubt=f"the labels in {name} may run into a new year. {cure}")
