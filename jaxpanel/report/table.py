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
from typing import Any

import pandas as pd

from jaxpanel.errors import InputError
from jaxpanel.report.latex import as_latex
from jaxpanel.report.workbook import save_sheet

_SHEET_NAME = re.compile(r"(?!')[^\\/?*\[\]:\x00-\x1f]{1,31}(?<!')")
_NUMBER = re.compile(r"[(\[]?-?[\d.,]+(e[-+]?\d+)?[)\]]?\**")


@dataclass(frozen=True, repr=False)
class Table:
    """header: rows in which equal neighbours, under equal cells above, span. stubs: how many columns label rows.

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
        """Each repeats the rows' labels, and ends where the widest heading that it can hold does."""
        blocks, start, count = [], self.stubs, len(self.header[0])
        if count == start or len((whole := self._lines())[-1]) <= width:
            return [self._lines() if count == start else whole]
        ends = [[stop for _, _, stop in row] for row in self._spans()]

        def lines(stop: int) -> list[str]:
            header, body = ([[*r[: self.stubs], *r[start:stop]] for r in rows] for rows in (self.header, self.body))
            return replace(self, header=header, body=body)._lines()

        while start < count:
            most = start + 1
            while most < count and len(lines(most + 1)[-1]) <= width:
                most += 1
            stop = next(max(fitting) for own in ends if (fitting := [end for end in own if start < end <= most]))
            blocks.append(lines(stop))
            start = stop
        return blocks

    def _lines(self) -> list[str]:
        """The last is a rule, as wide as the table."""
        body = [[_one_line(cell) for cell in row] for row in self.body]
        spans = self._spans()
        widths = [max((len(row[j]) for row in body), default=0) for j in range(len(self.header[0]))]
        for row in reversed(spans):
            for text, start, stop in row:
                widths[stop - 1] += max(0, len(text) - self._span_width(widths, start, stop))
        lines = []
        for level, row in enumerate(spans):
            cells = []
            for text, start, stop in row:
                width = self._span_width(widths, start, stop)
                spanning = level < len(spans) - 1 and stop - start > 1 and text
                padded = f" {text} " if len(text) + 2 <= width else text
                cells.append(padded.center(width, "-") if spanning else self._aligned(text, start, width))
            lines.append("  ".join(cells))
        rule = "-" * self._span_width(widths, 0, len(widths))
        for i, cells in enumerate(body):
            lines += [rule] * (i == 0 or i in self.rules)
            lines.append("  ".join(self._aligned(text, j, widths[j]) for j, text in enumerate(cells)))
        return [line.rstrip() for line in [*lines, rule]]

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
        width, spans, latex = len(self.header[0]), self._spans(), self._escaping(_latex)
        lines = [f"% {_one_line(self.title)}"] if self.title else []
        lines += [rf"\begin{{tabular}}{{{'l' * self.stubs}{'r' * (width - self.stubs)}}}", r"\toprule"]
        for level, row in enumerate(spans):
            cells = [latex(t) if b - a == 1 else rf"\multicolumn{{{b - a}}}{{c}}{{{latex(t)}}}" for t, a, b in row]
            lines.append(" & ".join(cells) + r" \\")
            if level < len(spans) - 1:
                lines.append("".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for text, a, b in row if text))
        for i, texts in enumerate(self.body):
            lines += [r"\midrule"] * (i == 0 or i in self.rules)
            lines.append(" & ".join(map(latex, texts)) + r" \\")
        lines.append(r"\bottomrule")
        wrapped = [line for note in self.notes for line in textwrap.wrap(note, 90)]
        lines += [rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {latex(line)}}} \\" for line in wrapped]
        return "\n".join([*filter(None, lines), r"\end{tabular}"])

    def to_html(self) -> str:
        caption = f"<caption>{html.escape(self.title)}</caption>" if self.title else ""
        head = "".join(
            "<tr>"
            + "".join(f'<th colspan="{b - a}" style="text-align:center">{html.escape(text)}</th>' for text, a, b in row)
            + "</tr>"
            for row in self._spans()
        )
        body = "".join(
            ('<tr style="border-top:1px solid">' if i in self.rules else "<tr>")
            + "".join(
                f'<td style="text-align:{"left" if j < self.stubs else "right"}">{html.escape(text)}</td>'
                for j, text in enumerate(row)
            )
            + "</tr>"
            for i, row in enumerate(self.body)
        )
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
        top = [[self.title]] * bool(self.title) + list(self.header)
        book = Workbook()
        worksheet = book.active
        worksheet.title = sheet
        for i, row in enumerate([*top, *self.body, *([note] for note in self.notes)]):
            for j, text in enumerate(row):
                cell = worksheet.cell(i + 1, j + 1)
                plain = re.fullmatch(r"-?\d[\d,]*(\.\d+)?(e[-+]\d+)?", text)
                if plain and i >= len(top) and j >= self.stubs:
                    cell.value, decimals = float(text.replace(",", "")), re.sub(r"\d", "0", plain[1] or "")
                    cell.number_format = f"0{decimals}E+00" if plain[2] else f"#,##0{decimals}"
                elif text:
                    cell.value = _one_line(text)
                    cell.data_type, cell.quotePrefix = "s", True
                cell.font, cell.alignment = Font(bold=i < len(top)), Alignment("left" if j < self.stubs else "right")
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
        return lambda text: "".join(part if j % 2 else escape(part) for j, part in enumerate(pattern.split(text)))

    def _spans(self) -> list[list[tuple[str, int, int]]]:
        """Each header row as (text, first column, column after the last)."""
        spans = []
        for level, row in enumerate(self.header):
            last = level == len(self.header) - 1
            paths = [j if last or j < self.stubs else [r[j] for r in self.header[: level + 1]] for j in range(len(row))]
            groups = [[j for j, _ in group] for _, group in itertools.groupby(enumerate(paths), lambda item: item[1])]
            spans.append([(_one_line(row[group[0]]), group[0], group[-1] + 1) for group in groups])
        return spans

    @staticmethod
    def _span_width(widths: list[int], start: int, stop: int) -> int:
        return sum(widths[start:stop]) + 2 * (stop - start - 1)

    def _aligned(self, text: str, column: int, width: int) -> str:
        return text.ljust(width) if column < self.stubs else text.rjust(width)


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
    hidden = value and not tiny_as_zero and abs(value) < 10.0 ** (1 - digits)
    return f"{value:.{max(digits - 1, 1)}e}" if hidden or abs(value) >= 1e7 else f"{value:z.{digits}f}"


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
