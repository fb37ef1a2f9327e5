"""Finds the table in a grid of cells: its header below any title, and its rows above any footnotes."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxpanel.data.calendar.periods import label_text
from jaxpanel.data.reading.numbers import looks_numeric
from jaxpanel.data.reading.text_columns import NA
from jaxpanel.errors import InputError, counted, listing

YEAR = r"(?:18|19|20|21)\d\d"
# A title, or the notes under a table, take at most this many rows.
_MOST_NOTES = 200
# What shows a lone cell to be a note and no unit's name: a colon, a leading mark, or five words.
_NOTE = re.compile(r".*(:\s|:=).*|[#*].*|(\S+\s+){4,}\S+", re.DOTALL)


class TableInGrid(NamedTuple):
    """A table's column names, and its cells as they were in the grid, with the grid's numbers of lines or rows."""

    names: list[str]
    cells: pd.DataFrame


def find_table(grid: pd.DataFrame, file: str, separator: str | None = None) -> TableInGrid:
    """Return the table in a grid, which has "" where there is nothing. `separator` is that of a text file."""
    filled = np.array([column.ne("").to_numpy(bool, na_value=True) for _, column in grid.items()]).T
    rows = np.flatnonzero(filled.any(axis=1))
    if separator is not None:
        rows = _without_blank_lines(grid, rows)
    if len(rows) < 2:
        raise InputError(f"{file} has no rows of data. It needs a header row and one row per unit and period.")
    header_row = _header_row(grid, rows[:_MOST_NOTES])
    header = _texts(grid, [header_row])[0]
    rows = rows[rows > header_row]
    if not len(rows) or not _are_names(header):
        raise InputError(f"{file} needs a header row of column names, followed by rows of data. Add the names.")

    width = max(place for place, label in enumerate(header) if label) + 1
    rows = _without_footnotes(grid, rows, width)
    rows = _without_repeated_headers(grid, rows, header_row, width)
    if separator is None:
        # In a sheet no cell can have slipped. An empty column sets notes apart from the table.
        while width < len(header) and filled[rows, width].any():
            width += 1
        rows = rows[filled[rows, :width].any(axis=1)]
    elif _has_row_names(grid, filled, rows, width):
        header = ["", *header]
        width += 1
    elif width < len(header):
        _refuse_long_lines(grid, rows, width, file, separator)

    if not len(rows):
        raise InputError(f"{file} has no rows of data. It needs a header row and one row per unit and period.")
    names = [label or f"column_{place + 1}" for place, label in enumerate(header[:width])]
    is_one_block = rows[-1] - rows[0] + 1 == len(rows)
    return TableInGrid(names, grid.iloc[slice(rows[0], rows[-1] + 1) if is_one_block else rows, :width])


def cell_text(cell: Any) -> str:
    """Return a cell as text. A null in a text file's grid was a bare NA."""
    if cell is pd.NA:
        return NA
    return label_text(cell.strip() if isinstance(cell, str) else cell)


def _texts(grid: pd.DataFrame, rows: Any) -> list[list[str]]:
    # Taking rows from all of a long grid would first join its pieces.
    first = min(rows)
    cells = grid.iloc[first : max(rows) + 1].iloc[np.array(rows) - first]
    return [[cell_text(cell) for cell in row] for row in cells.to_numpy(object)]


def _numeric(texts: list[str]) -> list[bool]:
    return looks_numeric(pa.array(texts, pa.string())).to_pylist()


def _has_text(cells: pd.DataFrame) -> np.ndarray:
    """For each row of a text file's cells, whether any holds more than spaces."""
    flags = [column.str.strip().ne("").to_numpy(bool, na_value=True) for _, column in cells.items()]
    return np.any(flags, axis=0)


def _without_blank_lines(grid: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    is_kept = _has_text(grid.iloc[:, :1])[rows]
    if not is_kept.all():
        is_kept[~is_kept] = _has_text(grid.iloc[rows[~is_kept]])
    return rows[is_kept]


def _header_row(grid: pd.DataFrame, rows: np.ndarray) -> int:
    """Return the first row that is about as full as the data. A title above it has few cells."""
    texts = _texts(grid, rows)
    widths = np.array([sum(map(bool, row)) for row in texts])
    is_comment = np.array([row[0].startswith("# ") for row in texts])
    least_width = max(min(2, widths.max()), 0.7 * np.median(widths))
    first = int(np.argmax((widths >= least_width) & ~is_comment))
    if first > 0 and _heads_only_its_last_columns(texts[first - 1], texts[first]):
        return int(rows[first - 1])
    return int(rows[first])


def _heads_only_its_last_columns(above: list[str], row: list[str]) -> bool:
    """Whether the row holds data, under a header such as pandas writes for an index without names."""
    width = max(place for place, text in enumerate(row) if text) + 1
    has_figures = any(_numeric([text for text in row if not re.fullmatch(YEAR, text)]))
    named = [place for place, text in enumerate(above) if text]
    return has_figures and bool(named) and named == list(range(width - len(named), width))


def _are_names(header: list[str]) -> bool:
    labels = [label for label in header if label]
    are_years = len(labels) > 1 and all(re.fullmatch(YEAR, label) for label in labels)
    return not all(_numeric(labels)) or (are_years and labels == sorted(set(labels)))


def _without_footnotes(grid: pd.DataFrame, rows: np.ndarray, width: int) -> np.ndarray:
    """Return the rows above any footnotes.

    Notes end the grid in rows of a cell or two, without a number. They follow an empty row, or read as notes.
    """
    end = len(rows)
    for place in range(len(rows) - 1, max(len(rows) - _MOST_NOTES, 0), -1):
        cells = [text for text in _texts(grid, [rows[place]])[0] if text]
        if len(cells) > min(2, width - 1) or any(_numeric(cells)):
            break
        has_period = len(cells) == 2 and re.search(r"\d", cells[1]) and not cells[0].endswith(":")
        if has_period:
            break
        follows_a_gap = rows[place] - rows[place - 1] > 1
        if not cells or follows_a_gap or (len(cells) == 1 and _NOTE.fullmatch(cells[0])):
            end = place
    return rows[:end]


def _without_repeated_headers(grid: pd.DataFrame, rows: np.ndarray, header_row: int, width: int) -> np.ndarray:
    """Return the rows that do not repeat the header, as some do where files were joined end to end."""
    last_column = grid.iloc[:, width - 1]
    suspects = np.flatnonzero(last_column.eq(last_column.iloc[header_row]).to_numpy(bool, na_value=False))
    if len(suspects) < 2:
        return rows
    # Each joined file may have brought its byte order mark.
    header, *others = ([text.strip('\ufeff"') for text in row] for row in _texts(grid, [header_row, *suspects]))
    return np.setdiff1d(rows, suspects[[row == header for row in others]], assume_unique=True)


def _has_row_names(grid: pd.DataFrame, filled: np.ndarray, rows: np.ndarray, width: int) -> bool:
    """Return whether each line starts with a name that has no heading, as R writes them."""
    if grid.shape[1] <= width or not filled[rows, width].all() or filled[rows, width + 1 :].any():
        return False
    return grid.iloc[rows, 0].is_unique


def _refuse_long_lines(grid: pd.DataFrame, rows: np.ndarray, width: int, file: str, separator: str) -> None:
    lines = grid.index[rows[_has_text(grid.iloc[:, width:])[rows]]]
    if len(lines):
        raise InputError(
            f"In {file}, {counted(len(lines), 'line')} ({listing(lines, 5)}) hold more cells than the header's "
            f"{width}. Put quotation marks around text that contains {separator!r}, or name every column."
        )
