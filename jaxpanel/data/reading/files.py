"""Opens a data file by its content: CSV and its relatives, Parquet, Stata or Excel."""

import gzip
import io
import os
import zipfile
from pathlib import Path

import pandas as pd

from jaxpanel.data.examples import example
from jaxpanel.data.reading.cleaning import table_from_cells
from jaxpanel.data.reading.delimited import read_cells
from jaxpanel.data.reading.stata import read_stata
from jaxpanel.data.reading.workbooks import read_workbook
from jaxpanel.errors import InputError, listing

MOST_BYTES = 2 * 10**9


def read(path: str | os.PathLike[str], *, sheet: str | int | None = None, labels: bool = False) -> pd.DataFrame:
    """Read a table. A text file's rows are indexed by line number. "example:NAME" names a shipped data set.

    Args:
        path: CSV or other delimited text, Parquet, Stata or Excel.
        sheet: Of a workbook, by name or from 0; by default the one with the most cells.
        labels: Have a Stata file's value labels name the dummies of `C(column)`. The values stay numbers.
    """
    if str(path).startswith("example:"):
        _refuse_options(str(path), sheet, labels)
        return example(str(path).removeprefix("example:"))
    file = Path(path).expanduser()
    if not file.exists() or file.is_dir():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    _check_size(file.stat().st_size, file.name)
    try:
        return _parse(file.read_bytes(), file.name, sheet, labels)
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


def _refuse_options(name: str, sheet: str | int | None = None, labels: bool = False) -> None:
    if sheet is not None:
        raise InputError(f"{name} is not an Excel workbook, so it has no sheets. Leave sheet out.")
    if labels:
        raise InputError(f"{name} is not a Stata file, so it has no value labels. Leave labels out.")


def _parse(content: bytes, name: str, sheet: str | int | None, labels: bool) -> pd.DataFrame:
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
        _check_size(len(content), name)
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_size(sum(member.file_size for member in archive.infolist()), name)
        if "[Content_Types].xml" in archive.namelist():
            _refuse_options(name, labels=labels)
            return read_workbook(content, name, sheet, "openpyxl")
        members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
        if len(members) != 1:
            raise InputError(f"{name} is an archive of {listing(members, 4)}. Unpack it, and give one file.")
        content, name = archive.read(members[0]), members[0]
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        _refuse_options(name, labels=labels)
        if "EncryptedPackage".encode("utf-16-le") in content:
            raise InputError(f"{name} is encrypted. Save it without a password.")
        return read_workbook(content, name, sheet, "xlrd")
    if content.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        _refuse_options(name, sheet)
        return read_stata(content, name, labels)
    _refuse_options(name, sheet, labels)
    if content.startswith(b"PAR1"):
        return pd.read_parquet(io.BytesIO(content))
    cells, separator = read_cells(content, name)
    return table_from_cells(cells, name, separator)
