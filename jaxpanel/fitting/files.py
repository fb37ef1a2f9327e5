"""Opens a data file by its content: CSV and its relatives, Parquet, Stata or Excel."""

import gzip
import io
import os
import zipfile
from pathlib import Path

import pandas as pd

from jaxpanel.errors import InputError, listing, warn
from jaxpanel.fitting.cleaning import table_from_cells
from jaxpanel.fitting.delimited import read_cells
from jaxpanel.fitting.examples import example

MOST_BYTES = 2 * 10**9


def read(path: str | os.PathLike[str], *, sheet: str | int | None = None) -> pd.DataFrame:
    """Read a table. A text file's rows are indexed by line number. "example:NAME" names a shipped data set.

    sheet: of a workbook, by name or from 0; by default the one with the most cells.
    """
    if str(path).startswith("example:"):
        return example(str(path).removeprefix("example:"))
    file = Path(path).expanduser()
    if not file.exists() or file.is_dir():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    _check_size(file.stat().st_size, file.name)
    try:
        return _parse(file.read_bytes(), file.name, sheet)
    except InputError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot read {file.name}: {cause}. If it is damaged, save it again.") from error


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} holds more than {MOST_BYTES / 1e9:g} GB. Read the columns you need with pandas or "
            "polars, and pass the frame."
        )


def _parse(content: bytes, name: str, sheet: str | int | None) -> pd.DataFrame:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
        _check_size(len(content), name)
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(sum(member.file_size for member in archive.infolist()), name)
        if "[Content_Types].xml" in archive.namelist():
            return _workbook(content, name, sheet)
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"{name} is an archive of {listing(members, 4)}. Unpack it, and give one file.")
        content, name = archive.read(members[0]), members[0]
    if sheet is not None:
        raise InputError(f"{name} is not an Excel workbook, so it has no sheets. Leave sheet out.")
    if content.startswith(b"PAR1"):
        return pd.read_parquet(io.BytesIO(content))
    if content.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        # Labelled values stay numbers, as they are in Stata's own regressions.
        return pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    cells, separator = read_cells(content, name)
    return table_from_cells(cells, name, separator)


def _workbook(content: bytes, name: str, sheet: str | int | None) -> pd.DataFrame:
    try:
        sheets = pd.read_excel(io.BytesIO(content), None, header=None, dtype=str, na_filter=False, engine="openpyxl")
    except ImportError:
        raise InputError('Excel files need openpyxl. In the project\'s folder, run: pip install ".[excel]"') from None
    if sheet is None:
        sheet = max(sheets, key=lambda title: sheets[title].size)
        if sum(cells.size > 0 for cells in sheets.values()) > 1:
            warn(f"{name} has several sheets ({listing(sheets)}). The largest, {sheet!r}, was read.")
    elif sheet not in sheets and not (isinstance(sheet, int) and 0 <= sheet < len(sheets)):
        raise InputError(f"{name} has no sheet {sheet!r}. Choose from: {listing(sheets)}.")
    cells = sheets[sheet] if sheet in sheets else list(sheets.values())[int(sheet)]
    return table_from_cells(cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="row")), name)
