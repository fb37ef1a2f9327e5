"""A table of text cells, written as plain text, Markdown, LaTeX, HTML or Excel. Users' text stays text in each."""

import html
import itertools
import math
import os
import re
import shutil
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.errors import InputError
from jaxpanel.report.latex import as_latex
from jaxpanel.report.workbook import save_sheet

_SHEET_NAME = re.compile(r"(?!')[^\\/?*\[\]:\x00-\x1f]{1,31}(?<!')")
_NUMBER = re.compile(r"[(\[]?-?[\d.,]+(e[-+]?\d+)?[)\]]?\**")
_PLAIN_NUMBER = re.compile(r"-?\d[\d,]*(?P<decimals>\.\d+)?(?P<exponent>e[-+]\d+)?")
_GAP = "  "


class _HeaderCell(NamedTuple):
    """A cell of the header, over the columns start..stop-1."""

    text: str
    start: int
    stop: int

    @property
    def columns(self) -> int:
        return self.stop - self.start

    def width(self, widths: Sequence[int]) -> int:
        """Return its room in plain text, given each column's."""
        return sum(widths[self.start : self.stop]) + len(_GAP) * (self.columns - 1)


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text under a header.

    header: rows in which equal neighbours, under equal cells above, span. stubs: how many columns label rows.
    rules: the rows of the body that have a line above them.
    mathematics: the pieces of text, such as $\\beta$, that LaTeX and Markdown are to typeset.
    """

    header: Sequence[Sequence[str]]
    body: Sequence[Sequence[str]]
    stubs: int = 1
    title: str = ""
    notes: Sequence[str] = ()
    rules: Sequence[int] = ()
    mathematics: Sequence[str] = ()

    def to_text(self, width: int | None = None) -> str:
        """With `width`, columns that do not fit continue below. Printing a table takes the terminal's."""
        blocks = [self._lines()] if width is None else self._blocks(width)
        room = min(max(len(blocks[0][-1]), 100), width or math.inf)
        notes = [textwrap.fill(_one_line(note), int(room)) for note in self.notes]
        title = textwrap.wrap(_one_line(self.title), width or len(self.title) + 1)
        return "\n".join([*title, "\n\n".join("\n".join(lines) for lines in blocks), *notes])

    def _blocks(self, width: int) -> list[list[str]]:
        """Return the lines of each block. It repeats the rows' labels, and splits as few headings as it can."""
        count = len(self.header[0])
        whole = self._lines()
        if count == self.stubs or len(whole[-1]) <= width:
            return [whole]
        ends_by_level = [[heading.stop for heading in row] for row in self._headings()]
        blocks = []
        start = self.stubs
        while start < count:
            farthest = start + 1
            while farthest < count and len(self._only(start, farthest + 1)._lines()[-1]) <= width:
                farthest += 1
            fitting_by_level = [[end for end in ends if start < end <= farthest] for ends in ends_by_level]
            stop = next(max(fitting) for fitting in fitting_by_level if fitting)
            blocks.append(self._only(start, stop)._lines())
            start = stop
        return blocks

    def _only(self, start: int, stop: int) -> "Table":
        """Return the rows' labels, and these columns."""

        def cut(rows: Sequence[Sequence[str]]) -> list[list[str]]:
            return [[*row[: self.stubs], *row[start:stop]] for row in rows]

        return replace(self, header=cut(self.header), body=cut(self.body))

    def _lines(self) -> list[str]:
        """Return the header and the body as plain text. The last line is a rule, as wide as the table."""
        body = [[_one_line(cell) for cell in row] for row in self.body]
        headings = self._headings()
        widths = [max((len(row[j]) for row in body), default=0) for j in range(len(self.header[0]))]
        # A heading that is too long widens its last column.
        for row in reversed(headings):
            for heading in row:
                widths[heading.stop - 1] += max(0, len(heading.text) - heading.width(widths))

        lines = [_GAP.join(self._heading_text(heading, widths) for heading in row) for row in headings]
        rule = "-" * _HeaderCell("", 0, len(widths)).width(widths)
        for i, cells in enumerate(body):
            if i == 0 or i in self.rules:
                lines.append(rule)
            lines.append(_GAP.join(self._aligned(text, j, widths[j]) for j, text in enumerate(cells)))
        return [line.rstrip() for line in [*lines, rule]]

    def _heading_text(self, heading: _HeaderCell, widths: Sequence[int]) -> str:
        width = heading.width(widths)
        if heading.columns == 1 or not heading.text:
            return self._aligned(heading.text, heading.start, width)
        has_room = len(heading.text) + 2 <= width
        text = f" {heading.text} " if has_room else heading.text
        return text.center(width, "-")

    def to_markdown(self) -> str:
        markdown = self._escaping(_markdown)
        head = [" ".join(filter(None, column)) for column in zip(*self.header, strict=True)]
        align = [":--" if j < self.stubs else "--:" for j in range(len(head))]
        rows = [list(map(markdown, head)), align, *(list(map(markdown, row)) for row in self.body)]
        grid = "\n".join("| " + " | ".join(row) + " |" for row in rows)
        title = [f"**{markdown(self.title)}**"] if self.title else []
        return "\n\n".join([*title, grid, *map(markdown, self.notes)])

    def to_latex(self) -> str:
        """A tabular for the booktabs package. Characters that pdfLaTeX lacks without others stay as they are."""
        width = len(self.header[0])
        latex = self._escaping(_latex)

        def heading_cell(heading: _HeaderCell) -> str:
            if heading.columns == 1:
                return latex(heading.text)
            return rf"\multicolumn{{{heading.columns}}}{{c}}{{{latex(heading.text)}}}"

        lines = [f"% {_one_line(self.title)}"] if self.title else []
        alignment = "l" * self.stubs + "r" * (width - self.stubs)
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
        for level, row in enumerate(self._headings(), 1):
            lines.append(" & ".join(map(heading_cell, row)) + r" \\")
            if level < len(self.header):
                lines.append("".join(rf"\cmidrule(lr){{{start + 1}-{stop}}}" for text, start, stop in row if text))
        for i, texts in enumerate(self.body):
            if i == 0 or i in self.rules:
                lines.append(r"\midrule")
            lines.append(" & ".join(map(latex, texts)) + r" \\")
        lines.append(r"\bottomrule")
        wrapped = [line for note in self.notes for line in textwrap.wrap(note, 90)]
        lines += [rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {latex(line)}}} \\" for line in wrapped]
        return "\n".join([*filter(None, lines), r"\end{tabular}"])

    def to_html(self) -> str:
        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        head = ""
        for headings in self._headings():
            head += "<tr>"
            for heading in headings:
                head += f'<th colspan="{heading.columns}" style="text-align:center">{html.escape(heading.text)}</th>'
            head += "</tr>"
        rows = []
        for i, texts in enumerate(self.body):
            opening = '<tr style="border-top:1px solid">' if i in self.rules else "<tr>"
            cells = [f'<td style="text-align:{self._side(j)}">{html.escape(text)}</td>' for j, text in enumerate(texts)]
            rows.append(f"{opening}{''.join(cells)}</tr>")
        body = "".join(rows)
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return f"<table>{caption}<thead>{head}</thead><tbody>{body}</tbody></table>{notes}"

    def to_excel(self, path: str | os.PathLike[str], sheet: str = "jaxpanel") -> None:
        """Write the table as a sheet of a workbook. It replaces a sheet of that name, and all others stay as they are.

        Plain figures become numbers; all else is text, and never a formula.
        """
        from openpyxl import Workbook
        from openpyxl.styles import Alignment, Font

        if not str(path).lower().endswith(".xlsx"):
            raise InputError(f"A workbook's name ends in .xlsx, and {path} does not.")
        if not isinstance(sheet, str) or not _SHEET_NAME.fullmatch(sheet):
            raise InputError(f"A sheet's name has 1 to 31 characters, and none of \\ / ? * [ ] :. Change {sheet!r}.")
        top = [[self.title], *self.header] if self.title else list(self.header)
        book = Workbook()
        worksheet = book.active
        worksheet.title = sheet
        for i, row in enumerate([*top, *self.body, *([note] for note in self.notes)]):
            for j, text in enumerate(row):
                cell = worksheet.cell(i + 1, j + 1)
                figure = _PLAIN_NUMBER.fullmatch(text)
                if figure and i >= len(top) and j >= self.stubs:
                    cell.value = float(text.replace(",", ""))
                    cell.number_format = _excel_format(figure)
                elif text:
                    cell.value = _one_line(text)
                    cell.data_type = "s"
                    cell.quotePrefix = True
                cell.font = Font(bold=i < len(top))
                cell.alignment = Alignment(self._side(j))
        for j, column in enumerate(zip(*self.header, *self.body, strict=True)):
            worksheet.column_dimensions[worksheet.cell(1, j + 1).column_letter].width = 3 + max(map(len, column))
        save_sheet(book, path)

    def __repr__(self) -> str:
        return self.to_text(terminal_width())

    _repr_html_ = to_html

    def _escaping(self, escape: Callable[[str], str]) -> Callable[[str], str]:
        if not self.mathematics:
            return escape
        pattern = re.compile(f"({'|'.join(map(re.escape, self.mathematics))})")

        def escape_around_mathematics(text: str) -> str:
            pieces = pattern.split(text)
            # Every second piece is one that the pattern matched.
            pieces[::2] = map(escape, pieces[::2])
            return "".join(pieces)

        return escape_around_mathematics

    def _headings(self) -> list[list[_HeaderCell]]:
        return [self._headings_at(level) for level in range(len(self.header))]

    def _headings_at(self, level: int) -> list[_HeaderCell]:
        def group_of(column: int) -> int | list[str]:
            if level == len(self.header) - 1 or column < self.stubs:
                return column  # these never span
            return [row[column] for row in self.header[: level + 1]]

        texts = self.header[level]
        groups = [list(columns) for _, columns in itertools.groupby(range(len(texts)), group_of)]
        return [_HeaderCell(_one_line(texts[columns[0]]), columns[0], columns[-1] + 1) for columns in groups]

    def _side(self, column: int) -> str:
        return "left" if column < self.stubs else "right"

    def _aligned(self, text: str, column: int, width: int) -> str:
        return text.ljust(width) if column < self.stubs else text.rjust(width)


def _excel_format(figure: re.Match[str]) -> str:
    """Return the number format under which a spreadsheet shows the figure as it was written."""
    decimals = re.sub(r"\d", "0", figure["decimals"] or "")
    return f"0{decimals}E+00" if figure["exponent"] else f"#,##0{decimals}"


def terminal_width() -> int:
    return shutil.get_terminal_size((120, 0)).columns


def number(value: Any, digits: int = 4, tiny_as_zero: bool = False) -> str:
    """A figure for a table: `digits` decimals, or scientific notation where those would hide it."""
    if isinstance(value, str | bool):
        return str(value)
    if isinstance(value, int):
        return f"{value:,}"
    if value is None or math.isnan(value):
        return "n/a"
    is_tiny = 0 < abs(value) < 10.0 ** (1 - digits)
    if (is_tiny and not tiny_as_zero) or abs(value) >= 1e7:
        return f"{value:.{max(digits - 1, 1)}e}"
    return f"{value:z.{digits}f}"


def to_csv(frame: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula is marked as text by an apostrophe."""

    def inert(value: Any) -> Any:
        runs = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
        return "'" + value if runs and not _NUMBER.fullmatch(value) else value

    texts = {name: frame[name].map(inert) for name in frame if not pd.api.types.is_numeric_dtype(frame[name])}
    return frame.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\n")


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def _markdown(text: str) -> str:
    # An underscore inside a word, as in log_wage, starts no emphasis.
    escaped = re.sub(r"[\\`*\[\]|$~]|(?<![^\W_])_|_(?![^\W_])", lambda m: "\\" + m[0], _one_line(text))
    return html.escape(escaped, quote=False)


def _latex(text: str) -> str:
    escaped = as_latex(_one_line(text))
    if _NUMBER.fullmatch(text):
        return re.sub(r"(?<!e)-", "$-$", escaped)
    # After a line break, a star would be read as part of the break.
    return "{}" + escaped if escaped.startswith("*") else escaped
