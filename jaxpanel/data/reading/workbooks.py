"""Reads a sheet of an Excel workbook. A cell that holds a number or a date keeps it, whatever stands around it."""

import datetime
import io
import re
import zipfile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook, CellError, PasswordError, SheetTypeEnum, SheetVisibleEnum

from jaxpanel.data.reading.layout import cell_text, find_table
from jaxpanel.data.reading.numbers import read_numbers
from jaxpanel.data.reading.options import ReadOptions, with_notation
from jaxpanel.data.reading.text_columns import (
    LARGEST_EXACT,
    Conventions,
    are_whole,
    read_column,
    without_marks,
    without_stated_numbers,
)
from jaxpanel.errors import InputError, counted, listing

_FORMULA_WITHOUT_VALUE = re.compile(rb"(</f>|<f[^<>]*/>)(<v ?/>|<v></v>|<v>0</v>)?</c>")


def read_workbook(content: bytes, file: str, options: ReadOptions) -> pd.DataFrame:
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    except PasswordError:
        raise InputError(f"{file} is encrypted. Save it without a password.") from None
    if options.sheet is None:
        title, grid = _only_table(book, file)
    else:
        title = _title(book, options.sheet, file)
        grid = _grid(book, title)

    names, cells = find_table(grid, file)
    _refuse_formulas_without_values(content, book, title, cells, file)
    conventions = Conventions(options.notation(), options.missing)
    columns = [_column(cells.iloc[:, place].to_numpy(), conventions, name) for place, name in enumerate(names)]
    frame = pd.concat(columns, axis=1).set_axis(names, axis=1).set_axis(cells.index)
    return with_notation(frame, conventions.notation)


def _title(book: CalamineWorkbook, sheet: str | int, file: str) -> str:
    titles = book.sheet_names
    if isinstance(sheet, str) and sheet in titles:
        return sheet
    if str(sheet).isdigit() and int(sheet) < len(titles):
        return titles[int(sheet)]
    if str(sheet) in titles:
        return str(sheet)
    raise InputError(f"{file} has no sheet {sheet!r}. Choose from: {listing(titles)}.")


def _only_table(book: CalamineWorkbook, file: str) -> tuple[str, pd.DataFrame]:
    """Return the title and grid of the one visible sheet that holds data.

    Notes and lists of variables have one column, or no number.
    """
    visible = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
    ]
    grids = {title: _grid(book, title) for title in visible}
    grids = {title: grid for title, grid in grids.items() if grid.size}
    candidates = [title for title, grid in grids.items() if _holds_data(grid)] or list(grids)
    hidden = len(book.sheet_names) - len(visible)
    if len(candidates) == 1 and (_holds_data(grids[candidates[0]]) or not hidden):
        return candidates[0], grids[candidates[0]]
    if not grids and not hidden:
        raise InputError(f"{file} is empty. It needs a header row and one row per unit and period.")
    titles = candidates if len(candidates) > 1 else book.sheet_names
    raise InputError(
        f"It is not clear which sheet of {file} holds the data: {listing(map(repr, titles))}. Name it with "
        f"sheet= (--sheet)."
    )


def _holds_data(grid: pd.DataFrame) -> bool:
    """Whether two rows have two cells each, one of which starts as a number or a date does."""
    rows = ([cell_text(cell) for cell in row if cell != ""] for row in grid.head(1000).to_numpy())
    return sum(len(row) > 1 and any(re.match(r"\W?\d", cell) for cell in row) for row in rows) > 1


def _sheet(book: CalamineWorkbook, title: str) -> CalamineSheet:
    return book.get_sheet_by_name(title, load_merged_cells=True)


def _grid(book: CalamineWorkbook, title: str) -> pd.DataFrame:
    sheet = _sheet(book, title)
    grid = pd.DataFrame(sheet.to_python(skip_empty_area=False, preserve_errors=True), dtype=object).to_numpy(copy=True)
    # A unit's name may be merged down its rows. A title that is merged across is still one cell.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges:
        if top < grid.shape[0] and left < grid.shape[1]:
            grid[top : bottom + 1, left] = grid[top, left]
    first_column = sheet.start[1] if sheet.start else 0
    rows = pd.RangeIndex(1, len(grid) + 1, name="row")
    return pd.DataFrame(grid, rows, pd.RangeIndex(1, grid.shape[1] + 1), dtype=object).iloc[:, first_column:]


def _column(cells: np.ndarray, conventions: Conventions, name: str) -> pd.Series:
    is_number = np.array([isinstance(cell, int | float) for cell in cells])
    is_date = np.array([isinstance(cell, datetime.date) for cell in cells])
    rest = without_marks(_as_text(cells[~is_number & ~is_date]), conventions.missing)

    if is_date.any() and not is_number.any() and rest.null_count == len(rest):
        return pd.Series(cells).where(is_date).astype("datetime64[us]")
    if is_number.any() and not is_date.any():
        parsed = read_numbers(rest, conventions.notation, name)
        if parsed is not None and _codes_stay_apart(rest, parsed):
            floats = np.where(is_number, cells, np.nan).astype(float)
            floats[~is_number] = parsed
            floats = without_stated_numbers(floats, conventions)
            return pd.Series(floats.astype(np.int64) if are_whole(floats) else floats)
    if conventions.notation.decimal_marks() == [","]:
        # The column stays text, and a fit may yet read its numbers by the stated mark.
        cells = np.array([cell_text(cell).replace(".", ",") if type(cell) is float else cell for cell in cells], object)
    return read_column(_as_text(cells), conventions, name)


def _as_text(cells: np.ndarray) -> pa.Array:
    """Return the cells as text. An error, such as #DIV/0!, is a missing value."""
    return pa.array(["" if isinstance(cell, CellError) else cell_text(cell) for cell in cells], pa.string())


def _codes_stay_apart(texts: pa.Array, numbers: np.ndarray) -> bool:
    """Return whether these texts may be read as numbers without merging codes.

    Excel makes people store as text those codes that start with a zero, or that are longer than a float.
    """
    is_padded = any(re.fullmatch(r"0\d+", text) for text in texts.drop_null().to_pylist())
    return not is_padded and not (np.abs(numbers) >= LARGEST_EXACT).any()


def _refuse_formulas_without_values(
    content: bytes, book: CalamineWorkbook, title: str, table: pd.DataFrame, file: str
) -> None:
    """Refuse a table with formulas that were never computed.

    Programs other than spreadsheets save a formula with no value, or with 0 and a request to compute it.
    """
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    sheets = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if not any(b"<f" in sheet and _FORMULA_WITHOUT_VALUE.search(sheet) for sheet in sheets):
        return
    import openpyxl

    values = _sheet(book, title).to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)

    def value_of(cell: Any) -> Any:
        is_inside = cell.row <= len(values) and cell.column <= len(values[0])
        return values[cell.row - 1][cell.column - 1] if is_inside else None

    rows = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title].iter_rows()
    cells = (cell for row in rows for cell in row if cell.data_type == "f")
    formulas = {
        cell.coordinate: value_of(cell) for cell in cells if cell.row in table.index and cell.column in table.columns
    }
    was_never_computed = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") and not any(formulas.values())
    empty = [place for place, value in formulas.items() if value is None or was_never_computed]
    if empty:
        raise InputError(
            f"In {file}, the sheet {title!r} has {counted(len(empty), 'formula')} without a stored value "
            f"({listing(empty, 4)}). Open the workbook in a spreadsheet program and save it, which computes them."
        )
