"""Reads a sheet of an Excel workbook. A cell that holds a number keeps it, whatever the text around it looks like."""

import io
from typing import Any

import numpy as np
import pandas as pd

from jaxpanel.data.reading.cleaning import table_from_cells
from jaxpanel.errors import InputError, listing, warn


def read_workbook(content: bytes, name: str, sheet: str | int | None, engine: str) -> pd.DataFrame:
    try:
        if engine == "xlrd":
            sheets = _old_sheets(content)
        else:
            sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine=engine)
    except ImportError:
        raise InputError(f'{name} needs {engine}. In the project\'s folder, run: pip install ".[excel]"') from None
    if sheet is None:
        sheet = max(sheets, key=lambda title: sheets[title].size)
        if sum(cells.size > 0 for cells in sheets.values()) > 1:
            warn(f"{name} has several sheets ({listing(sheets)}). The largest, {sheet!r}, was read.")
    elif sheet not in sheets and not (str(sheet).isdigit() and int(sheet) < len(sheets)):
        raise InputError(f"{name} has no sheet {sheet!r}. Choose from: {listing(sheets)}.")
    cells = sheets[sheet] if sheet in sheets else list(sheets.values())[int(sheet)]
    cells = cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="row"))
    numbers = cells.map(lambda cell: cell if type(cell) in (int, float) else np.nan).astype(float)
    return table_from_cells(cells.map(str, na_action="ignore").astype(object), name, numbers=numbers)


def _old_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    """pandas is giving up xlrd, so it is called directly."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() else cell.value
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    return {sheet.name: pd.DataFrame([list(map(value, row)) for row in sheet], dtype=object) for sheet in book.sheets()}
