"""Reads CSV as people save it: any common separator or encoding, decimal commas, a title above the header."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

import pandas as pd

from jaxpanel.data.reading.cleaning import YEAR
from jaxpanel.errors import InputError

_SEPARATORS = ",;\t| "
_LINES_SAMPLED = 200
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_cells(content: bytes, name: str) -> tuple[pd.DataFrame, str]:
    """Every cell as text, titles and header included, indexed by line number; and the separator."""
    text = _decode(content, name).replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\x00 \t\n")
    if not text.strip():
        raise InputError(f"{name} is empty. It needs a header row and one row per unit and period.")
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    lines = text.split("\n", _LINES_SAMPLED)[:_LINES_SAMPLED]
    separator = declared[1] if declared else max(_SEPARATORS, key=lambda candidate: _regularity(lines, candidate))
    # Room for the longest line, so that one with too many cells is reported and not cut short.
    width = max(line.count(separator) for line in text.split("\n")) + 1
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(f"Cannot read {name} as a table: {str(error).strip()}. Check its quotation marks.") from error
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="line")), separator


def _decode(content: bytes, name: str) -> str:
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    head = content[:1000]
    if not encodings and head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ("utf-8", "cp1252", "latin-1"):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if not re.search("[\x00-\x08]", text[:1000].rstrip("\x00")):
            return text
    raise InputError(f"{name} is not a text table. Save it as CSV, Parquet, Stata (.dta) or Excel (.xlsx).")


def _regularity(lines: list[str], separator: str) -> tuple[float, int]:
    """How well a separator cuts the lines into rows of one width; ties go to the more usual separator."""
    try:
        rows = list(itertools.islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), _LINES_SAMPLED))
    except csv.Error:
        return 0.0, 0
    widths = Counter(len(row) for row in rows if any(row))
    width, count = max(((w, c) for w, c in widths.items() if w > 1), key=lambda item: item[::-1], default=(1, 0))
    # Decimal commas also cut the data evenly, but never the header; and spaces are a last resort.
    has_header = any(
        len(row) >= width - 1 and len(row) > 1 and all(re.search(rf"[^\W\d]|^$|^{YEAR}$", cell) for cell in row)
        for row in rows[:30]
    )
    return count * (1 if has_header else 0.3) * (0.4 if separator == " " else 1), -_SEPARATORS.index(separator)
