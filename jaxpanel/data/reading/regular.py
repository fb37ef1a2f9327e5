"""A quicker way through a large text file that goes on as it begins: its floats are parsed at once, on all cores.

The first lines are read as any file is. Wherever the rest could be read otherwise than they show, this way is given
up, and the whole file is read so too. The result is the same.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxpanel.data.reading.delimited import columns_of, notation_for, table_in, typed_frame
from jaxpanel.data.reading.numbers import Notation, all_match, contains, looks_numeric, plain_floats
from jaxpanel.data.reading.options import ReadOptions
from jaxpanel.data.reading.text_columns import DECIMAL_CODE, MISSING_AMONG_NUMBERS, NA, Conventions, without_marks
from jaxpanel.errors import InputError

LEAST_BYTES = 10**6
SAMPLED_BYTES = 2**16
# Zero bytes, as in UTF-16 and in binary files, and spaces before a quotation mark.
_IRREGULAR = re.compile(rb'\0| "[^,;\t|\r\n]')


def read_regular(file: Path, options: ReadOptions) -> pd.DataFrame | None:
    """Read a large text file the quick way, or return None.

    It is None if the file is small, is no UTF-8 table with floats, or has something that its first lines do not show.
    """
    has_other_options = options._replace(decimal=None, thousands=None) != ReadOptions()
    if has_other_options or file.stat().st_size < LEAST_BYTES:
        return None
    with file.open("rb") as stream:
        start = stream.read(SAMPLED_BYTES).rpartition(b"\n")[0]
    if _IRREGULAR.search(start):
        return None
    try:
        start.decode()
        return _read(file, start, options)
    except (InputError, UnicodeError, pa.ArrowInvalid):
        return None


def _read(file: Path, start: bytes, options: ReadOptions) -> pd.DataFrame | None:
    (names, cells), separator = table_in(start, file.name)
    samples = columns_of(cells)
    notation = notation_for(samples, separator, options)
    decimal_marks = [_decimal_mark(sample, notation) for sample in samples]
    decimal = next(filter(None, decimal_marks), None)
    # Under a name that is a number, a repeated header would pass for a row.
    are_floats = [mark == decimal for mark in decimal_marks] & ~np.array(looks_numeric(pa.array(names)))
    has_one_line_a_row = cells.index[-1] == len(start.splitlines())
    if decimal is None or not are_floats.any() or separator == " " or not has_one_line_a_row:
        return None

    places = [str(place) for place in range(len(names))]
    types = [pa.float64() if is_float else pa.string() for is_float in are_floats]
    table = pyarrow.csv.read_csv(
        file,
        pyarrow.csv.ReadOptions(column_names=places, skip_rows=cells.index[0] - 1),
        # A line break in a later cell is read too, or else Arrow fails: it loses its place at the end of a block.
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in start, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            column_types=dict(zip(places, types, strict=True)),
            null_values=["", *MISSING_AMONG_NUMBERS],
            decimal_point=decimal,
        ),
    )
    texts = [column for column in table.columns if column.type == pa.string()]
    if _may_have_other_lines(table, texts):
        return None

    index = pd.RangeIndex(cells.index[0], cells.index[0] + len(table), name="line")
    frame = typed_frame(table.columns, names, index, Conventions(notation))
    words = [column for column, dtype in zip(table.columns, frame.dtypes, strict=True) if dtype.kind == "O"]
    if notation_for(words, separator, options) != notation:
        return None
    # Among words, NA may mean one thing in quotation marks and another without them.
    if any(pc.any(pc.equal(column, NA)).as_py() for column in words):
        return None
    return frame


def _decimal_mark(sample: pa.ChunkedArray, notation: Notation) -> str | None:
    """Return a column's decimal mark, if its first cells leave no doubt that it holds plain floats, and no codes."""
    cells = without_marks(sample)
    floats = plain_floats(cells, notation)
    if floats is None or not (np.floor(floats) < floats).any() or all_match(cells, DECIMAL_CODE):
        return None
    return "," if contains(cells, ",") else "."


def _may_have_other_lines(table: pa.Table, texts: list[pa.ChunkedArray]) -> bool:
    """Return whether there may be empty lines, footnotes, or lines that an open quotation mark has swallowed."""
    if any(re.search("[\r\n]", column[-1].as_py()) for column in texts):
        return True
    floats = [column for column in table.columns if column.type == pa.float64()]
    if not all(column.null_count for column in floats):
        return False
    lacks_floats = np.all([np.array(column.is_null()) for column in floats], axis=0)
    lacks_text = [np.array(pc.equal(pc.utf8_trim_whitespace(column.filter(lacks_floats)), "")) for column in texts]
    return bool(lacks_floats[-1] or (lacks_floats.any() and np.all(lacks_text, axis=0).any()))
