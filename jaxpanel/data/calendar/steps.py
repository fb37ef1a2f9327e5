"""What every reading of a time column shares: its result, and the frequency that a user may state."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpanel.data.calendar.spans import Spans
from jaxpanel.errors import InputError

PER_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12}
UNITS = (*PER_YEAR, "week", "weekday", "day", "hour", "minute", "second", "consecutive")
_SYNONYMS = {
    "annual": "year",
    "halfyear": "half",
    "halve": "half",
    "semiannual": "half",
    "dai": "day",
    "business": "weekday",
}


class Periods(NamedTuple):
    """A reading of the distinct labels of a time column.

    Attributes:
        steps: Each period's place on the calendar, from 0.
        note: For the summary.
        doubt: Why the distances between the periods cannot be told, and the cure. It refuses a lag.
        order_doubt: Likewise for their order. It refuses a comparison too.
        names: Of the steps, if labels may share one.
        readings: When each label starts and ends, in every reading that fits; none for labels such as t2.
        labels: What was read, in the order of `readings`. Labels that share a step are still apart here.
    """

    steps: np.ndarray
    note: str = ""
    doubt: str = ""
    order_doubt: str = ""
    names: dict[int, Any] | None = None
    readings: tuple[Spans, ...] = ()
    labels: pd.Index = pd.Index([])


class Frequency(NamedTuple):
    """One period is `size` of this unit; without a unit, of whatever the time column counts."""

    unit: str | None
    size: float = 1


def read_frequency(stated: Any) -> Frequency | None:
    """Read a frequency such as "quarterly", "5 years" or 2."""
    if stated is None:
        return None
    text = str(stated).strip().lower()
    if isinstance(stated, str):
        text = text.replace("-", "", 1)  # as in half-yearly; a negative number keeps its sign, and is refused
    match = re.fullmatch(r"(\d*\.?\d+)?\s*([a-z]*?)(?:ly|s)?", text)
    if match and any(match.groups()):
        number, word = match.groups()
        unit = _SYNONYMS.get(word, word) or None
        size = float(number or 1)
        if size > 0 and (unit is None or (unit in UNITS and size.is_integer())):
            return Frequency(unit, size)
    raise InputError(
        f"Cannot read frequency={stated!r}. Give one of {', '.join(UNITS)}; a multiple such as '5 years'; or the "
        "step of a numeric time column, such as 2."
    )


def from_zero(values: Any) -> np.ndarray:
    """Return whole numbers as steps of the greatest common divisor of their distances."""
    distances = np.asarray(values, np.int64) - int(np.min(values))
    return distances // max(int(np.gcd.reduce(distances)), 1)


def ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def has_mostly_gaps(steps: np.ndarray) -> bool:
    gaps = np.diff(np.unique(steps))
    return bool(np.sum(gaps > 1) > max(len(gaps) / 2, 1))


def in_steps_of(values: Any, frequency: Frequency | None, name: str) -> np.ndarray:
    """Return values, in the frequency's unit, as steps of its size. Without one, the size is found."""
    if frequency is None or frequency.unit == "consecutive":
        return from_zero(values)
    steps = (np.asarray(values) - np.min(values)) / frequency.size
    # Months that are written as fractions of a year are rounded.
    tolerance = 0.07 if np.asarray(values).dtype.kind == "f" else 0
    if np.abs(steps - np.round(steps)).max() > tolerance:
        step = f"{frequency.size:g}" + (f" {frequency.unit}(s)" if frequency.unit else "")
        raise InputError(
            f"The values of {name} are not whole steps of {step} apart. Give a smaller step, or "
            "frequency='consecutive' to count each value as the next period."
        )
    return np.round(steps).astype(np.int64)
