"""Lays a tidy frame out as a table, with some of its columns down the side and others across the top."""

from collections.abc import Sequence

import pandas as pd

from jaxpanel.report.table import Table
from jaxpanel.report.wording import Wording, labels

# Where a row or a column of the table lies: one label for each of the frame's columns on that side.
Position = tuple[str, ...]

# Their values speak for themselves in a heading. A setting's does not, and reads "n = 100".
_SELF_EXPLANATORY = ("estimator", "parameter", "statistic", "")


def pivot(
    frame: pd.DataFrame,
    rows: Sequence[str],
    columns: Sequence[str],
    title: str = "",
    notes: Sequence[str] = (),
    wording: Wording = Wording(),  # noqa: B008
) -> Table:
    """Put the frame's `text` where its labels in `rows` and in `columns` cross, in order of first appearance."""
    down = _positions(frame, rows)
    across = _positions(frame, columns)
    text_at = dict(zip(zip(down, across, strict=True), frame["text"], strict=True))
    table_columns = _nested(across)

    body = []
    for row in _nested(down):
        stub = [wording(text) for text in row]
        cells = [text_at.get((row, column), "") for column in table_columns]
        body.append(stub + cells)

    stub_titles = [wording(name) for name in rows or [""]]
    header = []
    for level, name in enumerate(columns):
        is_last = level == len(columns) - 1
        corner = stub_titles if is_last else [""] * len(stub_titles)
        headings = [_heading(name, column[level], wording) for column in table_columns]
        header.append(corner + headings)
    return Table(header, body, len(stub_titles), title, notes, mathematics=wording.mathematics)


def _positions(frame: pd.DataFrame, names: Sequence[str]) -> list[Position]:
    """Return each row's labels in these columns; with no columns, one blank label."""
    if not names:
        return [("",)] * len(frame)
    return list(zip(*(labels(frame[name]) for name in names), strict=True))


def _heading(name: str, value: str, wording: Wording) -> str:
    if name in _SELF_EXPLANATORY:
        return wording(value)
    return f"{wording(name)} = {wording(value)}"


def _nested(positions: list[Position]) -> list[Position]:
    """Return the distinct positions in order of first appearance, with those that begin alike brought together."""
    rank_of: dict[Position, int] = {}
    for position in positions:
        for prefix in _prefixes(position):
            rank_of.setdefault(prefix, len(rank_of))
    return sorted(set(positions), key=lambda position: [rank_of[prefix] for prefix in _prefixes(position)])


def _prefixes(position: Position) -> list[Position]:
    return [position[:length] for length in range(1, len(position) + 1)]
