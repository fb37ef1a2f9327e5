"""Tells from the first lines of a text file what separates its cells."""

import csv
import re
from collections import Counter

from jaxpanel.data.reading.layout import YEAR

_SEPARATORS = ",;\t| "


def separator_of(lines: list[str]) -> str:
    return max(_SEPARATORS, key=lambda separator: _regularity(lines, separator))


def width_of(lines: list[str], separator: str) -> int:
    """Return the number of cells that most lines have."""
    return _usual_width(_rows(lines, separator))[0]


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    return [row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if any(row)]


def _regularity(lines: list[str], separator: str) -> tuple[float, int]:
    """How well a separator cuts the lines into rows of one width; ties go to the wider rows."""
    try:
        rows = _rows(lines, separator)
    except csv.Error:
        return 0.0, 0
    width, score = _usual_width(rows)
    # Decimal commas also cut the data evenly, but never the header.
    has_header = any(len(row) >= max(width - 1, 2) and all(map(_could_be_a_name, row)) for row in rows[:30])
    weight = 1.0 if has_header else 0.3
    if separator == " ":
        weight *= 0.4
    return weight * score, width


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """Return the commonest number of cells above one, and how many rows have it."""
    counts = Counter(len(row) for row in rows if len(row) > 1)
    width = max(counts, key=lambda width: (counts[width], width), default=1)
    return width, counts[width]


def _could_be_a_name(cell: str) -> bool:
    return re.search(rf"[^\W\d]|^$|^{YEAR}$", cell.strip()) is not None
