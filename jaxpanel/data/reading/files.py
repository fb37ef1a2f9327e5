"""Opens a data file by its content: CSV and its relatives, Parquet, Stata or Excel."""

import gzip
import io
import os
import re
import zipfile
from pathlib import Path

import pandas as pd
import pyarrow as pa

from jaxpanel.data.examples import read_example
from jaxpanel.data.reading.numbers import DecimalMark, ThousandsMark, read_numbers
from jaxpanel.data.reading.options import MissingMarks, ReadOptions, has_notation, notation_of
from jaxpanel.data.reading.stata import read_stata
from jaxpanel.errors import InputError, listing

MOST_BYTES = 2 * 10**9
_FOR_TEXT = ("decimal", "thousands", "missing")
# What an archive may hold beside its data.
_NO_DATA = re.compile(r"/$|^__MACOSX|metadata|readme|\.DS_Store", re.IGNORECASE)


def read(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    labels: bool = False,
    decimal: DecimalMark | None = None,
    thousands: ThousandsMark | None = None,
    encoding: str | None = None,
    missing: MissingMarks | None = None,
) -> pd.DataFrame:
    """Read a table. A text file's rows are indexed by line number. "example:NAME" names a shipped data set.

    Args:
        path: CSV or other delimited text, Parquet (a file or a partitioned folder), Stata or Excel.
        sheet: Of a workbook, by name or from 0. It is needed if several visible sheets hold data.
        labels: Have a Stata file's value labels name the dummies of `C(column)`. The values stay numbers.
        decimal: "." or ",", for a column such as 1,234 that could be read either way.
        thousands: The other way to settle that.
        encoding: Of text that is not in UTF-8, UTF-16 or Windows-1252; or of a file from before Stata 14.
        missing: Cells that are missing in every column, such as `["-", -999]`. Words are then missing only if they
            are listed here, so `missing=[]` keeps a category called NA.
    """
    frame = read_table(path, ReadOptions(sheet, labels, decimal, thousands, encoding, missing))
    refuse_ambiguous_numbers(frame)
    return frame


def refuse_ambiguous_numbers(frame: pd.DataFrame) -> None:
    """Refuse the columns that the reader left as text because their numbers can be read in two ways."""
    if not has_notation(frame):
        return
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) == "string":
            read_numbers(pa.array(column, pa.large_string(), from_pandas=True), notation_of(frame), str(name))


def read_table(path: str | os.PathLike[str], options: ReadOptions) -> pd.DataFrame:
    """As `read`, but numbers that could be read in two ways stay text, and are refused only when they are used."""
    options = options.checked()
    if str(path).startswith("example:"):
        options.allow_only((), str(path), "a shipped data set")
        return read_example(str(path).removeprefix("example:"))
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    try:
        if file.is_dir():
            return _read_folder(file, options)
        _check_size(file.stat().st_size, file.name)
        return _read_file(file, options)
    except (InputError, MemoryError):
        raise
    except UnicodeError as error:
        raise InputError(
            f"{file.name} is not in the encoding {options.encoding or 'cp1252'}. Name the right one with encoding= "
            "(--encoding)."
        ) from error
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot read {file.name}: {cause}. If it is damaged, save it again.") from error


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name} holds more than {MOST_BYTES / 1e9:g} GB. Read the columns you need with pandas or "
            "polars, and pass the frame."
        )


def _read_file(file: Path, options: ReadOptions) -> pd.DataFrame:
    from jaxpanel.data.reading.regular import read_regular

    frame = read_regular(file, options)
    if frame is not None:
        return frame
    content, name = _unpacked(file.read_bytes(), file.name)
    return _parse(content, name, options)


def _read_folder(folder: Path, options: ReadOptions) -> pd.DataFrame:
    from jaxpanel.data.reading.arrow import read_partitions

    options.allow_only((), folder.name, "a folder")
    return read_partitions(folder, _check_size)


def _unpacked(content: bytes, name: str) -> tuple[bytes, str]:
    """Return the one file in an archive, and its name; or anything else as it is."""
    if content.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
        _check_size(len(content), name)
        name = name.removesuffix(".gz")
    if not content.startswith(b"PK\x03\x04") or _is_workbook(content, name):
        return content, name
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.namelist()
    if len(members) > 1:
        members = [member for member in members if not _NO_DATA.search(member)]
    if len(members) != 1:
        raise InputError(f"{name} is an archive of {listing(archive.namelist(), 4)}. Unpack it, and give one file.")
    return archive.read(members[0]), members[0]


def _is_workbook(content: bytes, name: str) -> bool:
    if not content.startswith(b"PK\x03\x04"):
        return content.startswith(b"\xd0\xcf\x11\xe0")
    archive = zipfile.ZipFile(io.BytesIO(content))
    _check_size(sum(member.file_size for member in archive.infolist()), name)
    return "[Content_Types].xml" in archive.namelist()


def _parse(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    """Read content by its format. A reader is imported only when needed, so that a fit from a frame need not wait."""
    if _is_workbook(content, name):
        from jaxpanel.data.reading.workbooks import read_workbook

        options.allow_only(("sheet", *_FOR_TEXT), name, "an Excel workbook")
        return read_workbook(content, name, options)
    if content.startswith(b"<stata_dta>") or name.lower().endswith(".dta"):
        options.allow_only(("labels", "encoding"), name, "a Stata file")
        return read_stata(content, name, options)
    if content.startswith(b"PAR1"):
        from jaxpanel.data.reading.arrow import read_parquet

        options.allow_only((), name, "a Parquet file")
        return read_parquet(pa.BufferReader(content))
    from jaxpanel.data.reading.delimited import read_delimited

    options.allow_only(("encoding", *_FOR_TEXT), name, "a text file")
    return read_delimited(content, name, options)
