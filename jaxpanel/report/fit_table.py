"""Tables of one fit, and of several side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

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
    if tidy.empty:
        rows = []
        for line in lines:
            rows.append([_heading(line), number(line.value, digits)])
            if line.tested:
                rows.append([f"{line.label}, p-value", number(line.p_value, digits)])
        return Table([["", "value"]], rows, 1, title, notes)
    body = [
        [row.term, *(number(v, digits) for v in (row.estimate, row.std_error)), number(row.statistic, 2, True),
         number(row.p_value, 3, True), *(number(v, digits) for v in (row.conf_low, row.conf_high))]
        for row in tidy.itertuples()
    ]  # fmt: skip
    rules = [len(body)]
    if effects is not None:
        periods = zip(effects.index, effects["estimate"], effects["std_error"], strict=True)
        body += [
            [f"{effects.index.name} {label}", number(b, digits), number(se, digits), *[""] * 4]
            for label, b, se in periods
        ]
        rules.append(len(body))
    for line in lines:
        p_value = number(line.p_value, 3, True) if line.tested else ""
        body.append([_heading(line), number(line.value, digits), "", "", p_value, "", ""])
    return Table([["term", "estimate", "std. error", letter, "p", "2.5%", "97.5%"]], body, 1, title, notes, rules)


def _heading(line: Line) -> str:
    return line.label if line.df is None else f"{line.label} ({number(line.df)} df)"


def comparison_table(
    fits: Mapping[str, pd.DataFrame], stats: Mapping[str, Sequence[Any]], notes: Sequence[str], digits: int, stars: bool
) -> Table:
    """Each fit's estimates over their standard errors, then one row per stat."""
    indexed = [tidy.set_index("term") for tidy in fits.values()]
    body = []
    for term in dict.fromkeys(term for tidy in indexed for term in tidy.index):
        found: list[Any] = [tidy.loc[term] if term in tidy.index else None for tidy in indexed]
        marks = [
            "" if row is None or not stars else "*" * sum(row.p_value < cut for cut in (0.1, 0.05, 0.01))
            for row in found
        ]
        body.append(
            [
                term,
                *(
                    "" if row is None else number(row.estimate, digits) + mark
                    for row, mark in zip(found, marks, strict=True)
                ),
            ]
        )
        body.append(["", *("" if row is None else f"({number(row.std_error, digits)})" for row in found)])
    rules = [len(body)]
    body += [[name, *(number(value, digits) for value in values)] for name, values in stats.items()]
    legend = "Standard errors in parentheses." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
    return Table([["", *fits]], body, 1, "", [legend, *notes], rules)
