"""Reads CSV as people save it: any common separator or encoding, decimal commas, a title above the header."""

import codecs
import csv
import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from charset_normalizer import from_bytes

from jaxpanel.data.reading.layout import TableInGrid, find_table
from jaxpanel.data.reading.numbers import Notation, contains, has_decimal_commas, looks_numeric
from jaxpanel.data.reading.options import ReadOptions, with_notation
from jaxpanel.data.reading.separators import separator_of, width_of
from jaxpanel.data.reading.text_columns import NA, Conventions, read_column, without_marks
from jaxpanel.errors import InputError

_NARROW = ["utf_8", "cp1252"]
# These have zero bytes among all the digits and separators of a table.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SAMPLED_LINES = 200
_SAMPLED_BYTES = 10**6
_LONGEST_LINE = 2**22
_MOST_CELLS = 5 * 10**8


def read_delimited(content: bytes, file: str, options: ReadOptions) -> pd.DataFrame:
    text = _in_utf8(content, file, options.encoding)
    (names, cells), separator = table_in(text, file)
    columns = columns_of(cells)

    def is_quoted(word: str) -> bool:
        # A word that holds the separator is quoted by every program.
        return f'"{word}"'.encode() in text and separator not in word

    conventions = Conventions(notation_for(columns, separator, options), options.missing, is_quoted)
    return typed_frame(columns, names, cells.index, conventions)


def table_in(text: bytes, file: str) -> tuple[TableInGrid, str]:
    """Return the table in a UTF-8 text, with every cell as text; and its separator."""
    text = text.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if not text or text.isspace():
        raise InputError(f"{file} is empty. It needs a header row and one row per unit and period.")
    # Excel's way to state the separator. Its line stays, so that the others keep their numbers.
    declared = re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    lines = [line.decode(errors="ignore") for line in text[:_SAMPLED_BYTES].splitlines()[:_SAMPLED_LINES]]
    separator = declared[1].decode() if declared else separator_of(lines)
    return find_table(_grid(text, lines, separator, file), file, separator), separator


def columns_of(cells: pd.DataFrame) -> list[pa.ChunkedArray]:
    return [pa.chunked_array(pa.array(column)) for _, column in cells.items()]


def notation_for(columns: list[pa.ChunkedArray], separator: str, options: ReadOptions) -> Notation:
    """Return how the columns write their numbers.

    In a comma-separated file the decimal mark is a point, unless some column shows it to be a comma.
    """
    notation = options.notation()
    if separator != "," or len(notation.decimal_marks()) == 1:
        return notation
    with_commas = (column for column in columns if _may_be_numbers(column) and contains(column, ","))
    if any(has_decimal_commas(without_marks(pc.utf8_trim_whitespace(column))) for column in with_commas):
        return notation
    return notation._replace(decimal=".")


def typed_frame(
    columns: list[pa.ChunkedArray], names: list[str], index: pd.Index, conventions: Conventions
) -> pd.DataFrame:
    """Return a typed frame, from columns of text and any that the parser has already read as floats."""

    def typed(column: pa.ChunkedArray, name: str) -> pd.Series:
        return column.to_pandas() if column.type == pa.float64() else read_column(column, conventions, name)

    # Arrow lets other threads run while it works on a column.
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        frame = pd.concat(pool.map(typed, columns, names), axis=1)
    return with_notation(frame.set_axis(names, axis=1).set_axis(index), conventions.notation)


def _in_utf8(content: bytes, file: str, encoding: str | None) -> bytes:
    if encoding is not None:
        return content.decode(encoding).encode()
    head = content[:1000].rstrip(b"\0")
    encodings = _WIDE if head.count(0) > len(head) / 8 else _NARROW
    # A table is no prose, so no reading is ruled out for how it looks, and valid UTF-8 always wins.
    matches = from_bytes(content, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False)
    if not matches:
        raise InputError(
            f"{file} is not a text table in UTF-8, UTF-16 or Windows-1252. If it is text, name its encoding, as in "
            "encoding='cp1250' (--encoding). Else save it as CSV, Parquet, Stata (.dta) or Excel (.xlsx)."
        )
    is_utf8 = any("utf_8" in match.could_be_from_charset for match in matches)
    return content if is_utf8 else str(matches.best()).encode()


def _grid(text: bytes, lines: list[str], separator: str, file: str) -> pd.DataFrame:
    """Return every cell as text, titles and header included, by line number. A bare NA is a null."""
    width = width_of(lines, separator)
    if separator == " " or any(re.search(f'(^|{re.escape(separator)}) +"', line) for line in lines):
        # Arrow takes a quotation mark for one only at the very start of a cell.
        quoted_or_spaces = rf'("[^"]*")|(?:^|(?<=[\r{re.escape(separator)}])) +'
        text = re.sub(quoted_or_spaces.encode(), rb"\1", text, flags=re.MULTILINE)
    odd_lines: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd_lines[row.number] = row.text
        return "skip"

    names = [str(place) for place in range(width)]
    table = pyarrow.csv.read_csv(
        pa.py_buffer(text),
        # On one thread, Arrow knows the numbers of the lines.
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=_LONGEST_LINE),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=b'"' in text,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[NA],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
            check_utf8=False,
        ),
    )
    if odd_lines:
        table = _with_odd_lines(table, odd_lines, separator, file)
    _refuse_an_open_quotation(table, text, file)
    grid = table.to_pandas(types_mapper=pd.ArrowDtype)
    return grid.set_axis(pd.RangeIndex(1, len(grid) + 1, name="line"))


def _with_odd_lines(table: pa.Table, odd_lines: dict[int, str], separator: str, file: str) -> pa.Table:
    """Return the table with the lines of another width back in their places. All get the width of the longest."""
    try:
        rows = [next(csv.reader([line], delimiter=separator), []) for line in odd_lines.values()]
    except csv.Error as error:
        raise InputError(f"Cannot read {file} as a table: {error}. Check its quotation marks.") from error
    width = max(table.num_columns, *map(len, rows))
    length = len(table) + len(rows)
    if width * length > _MOST_CELLS:
        raise InputError(
            f"One line of {file} has {width:,} cells, and most have {table.num_columns}. Remove that line."
        )

    odd_places = np.array(list(odd_lines)) - 1
    order = np.argsort(np.concatenate([np.delete(np.arange(length), odd_places), odd_places]), kind="stable")
    columns = []
    for place in range(width):
        usual = table.column(place).chunks if place < table.num_columns else [pa.repeat("", len(table))]
        odd = pa.array([row[place] if place < len(row) else "" for row in rows])
        columns.append(pa.chunked_array([*usual, odd], pa.string()).take(order))
    return pa.table(columns, [str(place) for place in range(width)])


def _refuse_an_open_quotation(table: pa.Table, text: bytes, file: str) -> None:
    """Refuse a quotation that is never closed. The parser has taken all later lines for one cell."""
    for column in table.columns:
        cell = column[-1].as_py() or ""
        if re.search("[\r\n]", cell) and not text.rstrip().endswith(b'"'):
            raise InputError(f"In {file}, a quotation mark on line {len(table)} is never closed. Close or remove it.")


def _may_be_numbers(column: pa.ChunkedArray) -> bool:
    """Return whether a column's first cells look numeric, which spares a pass over a column of words."""
    first_cells = without_marks(pc.utf8_trim_whitespace(column.slice(0, _SAMPLED_LINES)))
    return pc.all(looks_numeric(first_cells)).as_py() is not False
