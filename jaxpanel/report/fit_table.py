"""Tables of one fit, and of several side by side."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.core.diagnostics import Line
from jaxpanel.report.table import Table, number


def fit_table(
    title: str,
    tidy: pd.DataFrame,
    effects: pd.DataFrame | None,
    lines: Sequence[Line],
    notes: Sequence[str],
    digits: int,
    letter: str,
) -> Table:
    """`letter` heads the test statistics: t or z. A test has no coefficients, and gives only its `lines`."""
    if tidy.empty:
        rows = []
        for line in lines:
            rows.append([_heading(line), number(line.value, digits)])
            if line.tested:
                rows.append([f"{line.label}, p-value", number(line.p_value, digits)])
        return Table([["", "value"]], rows, 1, title, notes)
    body = [_coefficient_row(row, digits) for row in tidy.itertuples()]
    rules = [len(body)]
    if effects is not None:
        periods = zip(effects.index, effects["estimate"], effects["std_error"], strict=True)
        body += [
            [f"{effects.index.name} {label}", number(b, digits), number(se, digits), *[""] * 4]
            for label, b, se in periods
        ]
        rules.append(len(body))
    for line in lines:
        p_value = number(line.p_value, 3, tiny_as_zero=True) if line.tested else ""
        body.append([_heading(line), number(line.value, digits), "", "", p_value, "", ""])
    return Table([["term", "estimate", "std. error", letter, "p", "2.5%", "97.5%"]], body, 1, title, notes, rules)


def _coefficient_row(row: Any, digits: int) -> list[str]:
    return [
        row.term,
        number(row.estimate, digits),
        number(row.std_error, digits),
        number(row.statistic, 2, tiny_as_zero=True),
        number(row.p_value, 3, tiny_as_zero=True),
        number(row.conf_low, digits),
        number(row.conf_high, digits),
    ]


def _heading(line: Line) -> str:
    return line.label if line.df is None else f"{line.label} ({number(line.df)} df)"


class TermRow(NamedTuple):
    """A term of a comparison. estimates: for each fit, its row of `tidy()`, or None if it lacks the term."""

    label: str
    estimates: Sequence[Any]


def comparison_table(
    headings: Sequence[str],
    terms: Sequence[TermRow],
    stats: Sequence[tuple[str, Sequence[Any]]],
    notes: Sequence[str],
    digits: int,
    stars: bool,
) -> Table:
    """Each fit's estimates over their standard errors, then one row per stat."""
    body = []
    for label, estimates in terms:
        body.append([label, *("" if row is None else _marked(row, digits, stars) for row in estimates)])
        body.append(["", *("" if row is None else f"({number(row.std_error, digits)})" for row in estimates)])
    rules = [len(body)]
    body += [[name, *(number(value, digits) for value in values)] for name, values in stats]
    legend = "Standard errors in parentheses."
    if stars:
        legend += " * p < 0.1, ** p < 0.05, *** p < 0.01."
    return Table([["", *headings]], body, 1, "", [legend, *notes], rules)


def _marked(row: Any, digits: int, stars: bool) -> str:
    """The estimate, with any stars. A missing p-value is below no level, and so gets none."""
    text = number(row.estimate, digits)
    if stars:
        text += "*" * sum(row.p_value < level for level in (0.1, 0.05, 0.01))
    return text
