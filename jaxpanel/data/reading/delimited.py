"""Reads CSV as people save it: any common separator or encoding, decimal commas, a title above the header."""

import codecs
import csv
import itertools
import math
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from charset_normalizer import from_bytes

from jaxpanel.data.reading.layout import YEAR, find_table
from jaxpanel.data.reading.numbers import contains, has_decimal_commas
from jaxpanel.data.reading.options import ReadOptions, with_notation
from jaxpanel.data.reading.text_columns import NA, Conventions, read_column, without_marks
from jaxpanel.errors import InputError

_NARROW = ["utf_8", "cp1252"]
# These have zero bytes among all the digits and separators of a table.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SEPARATORS = ",;\t| "
_SAMPLED_LINES = 200
_SAMPLED_BYTES = 10**6
_LONGEST_LINE = 2**22
_MOST_CELLS = 5 * 10**8


def read_delimited(content: bytes, file: str, options: ReadOptions) -> pd.DataFrame:
    text = _in_utf8(content, file, options.encoding).removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    if not text or text.isspace():
        raise InputError(f"{file} is empty. It needs a header row and one row per unit and period.")
    # Excel's way to state the separator. Its line stays, so that the others keep their numbers.
    declared = re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    lines = [line.decode(errors="ignore") for line in text[:_SAMPLED_BYTES].splitlines()[:_SAMPLED_LINES]]
    separator = declared[1].decode() if declared else max(_SEPARATORS, key=lambda mark: _regularity(lines, mark))

    names, cells = find_table(_grid(text, lines, separator, file), file, separator)
    columns = [pa.chunked_array(pa.array(column)) for _, column in cells.items()]
    notation = options.notation()
    if separator == "," and len(notation.decimal_marks()) > 1 and not _shows_decimal_commas(columns, text):
        notation = notation._replace(decimal=".")

    def is_quoted(word: str) -> bool:
        # A word that holds the separator is quoted by every program.
        return f'"{word}"'.encode() in text and separator not in word

    conventions = Conventions(notation, options.missing, is_quoted)
    # Arrow lets other threads run while it works on a column.
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        typed = list(pool.map(read_column, columns, itertools.repeat(conventions), names))
    frame = pd.concat(typed, axis=1).set_axis(names, axis=1).set_axis(cells.index)
    return with_notation(frame, notation)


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


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    return [row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if any(row)]


def _regularity(lines: list[str], separator: str) -> tuple[float, int]:
    """How well a separator cuts the lines into rows of one width; ties go to the more usual separator."""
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
    return weight * score, -_SEPARATORS.index(separator)


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it."""
    counts = Counter(len(row) for row in rows if len(row) > 1)
    width = max(counts, key=lambda width: (counts[width], width), default=1)
    return width, counts[width]


def _could_be_a_name(cell: str) -> bool:
    return re.search(rf"[^\W\d]|^$|^{YEAR}$", cell) is not None


def _grid(text: bytes, lines: list[str], separator: str, file: str) -> pd.DataFrame:
    """Every cell as text, titles and header included, by line number. A bare NA is a null."""
    width, _ = _usual_width(_rows(lines, separator))
    if separator == " " or any(re.search(f'(^|{re.escape(separator)}) +"', line) for line in lines):
        # Arrow takes a quotation mark for one only at the very start of a cell.
        quoted_or_spaces = rf'("[^"]*")|(?:^|(?<={re.escape(separator)})) +'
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
    """Those with more or fewer cells than the rest, back in their places. All get the width of the longest."""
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
    """It has taken all the lines after it for one cell, which the text then ends with."""
    for column in table.columns:
        cell = column[-1].as_py() or ""
        if re.search("[\r\n]", cell) and not text.rstrip().endswith(b'"'):
            raise InputError(f"In {file}, a quotation mark on line {len(table)} is never closed. Close or remove it.")


def _shows_decimal_commas(columns: list[pa.ChunkedArray], text: bytes) -> bool:
    """Whether some column of a comma-separated file has them, which it can only within quotation marks."""
    if b'"' not in text:
        return False
    with_commas = (column for column in columns if contains(column, ","))
    return any(has_decimal_commas(without_marks(pc.utf8_trim_whitespace(column))) for column in with_commas)
