"""The record as tables: a row for each figure, and a column for each condition."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from jaxpanel.errors import counted
from jaxpanel.report.table import Table
from jaxpanel.validity.cases import SIZE
from jaxpanel.validity.record import CONDITIONS

LEAST_SIZE = 0.03
MOST_SIZE = 0.08
_HEADINGS = {"time_effects": "time effects", "large": "large effects", "heteroskedastic": "heterosk."}
_MARKS = (
    f"!: outside {100 * LEAST_SIZE:.0f} to {100 * MOST_SIZE:.0f}%. c: a fit cautions in most replications. "
    "An empty cell is a condition that the method's assumptions rule out, and that its last column leaves out too."
)


def misses(record: pd.DataFrame) -> pd.Series:
    return (record["measure"] == SIZE) & ~record["rate"].between(LEAST_SIZE, MOST_SIZE)


def tables(record: pd.DataFrame, reps: int) -> Iterator[Table]:
    """For each n, the rates and the biases, with their Monte Carlo errors."""
    for n, part in record.groupby("n", sort=False):
        about = f"n = {n:,}, {counted(reps, 'replication')}"
        notes = [_MARKS, *_failures(part, reps)]
        yield rate_table(part, f"Size of 5% tests, in per cent (Monte Carlo error): {about}", notes, errors=True)
        estimates = part.dropna(subset="bias")
        if not estimates.empty:
            title = f"Bias, times 100 (Monte Carlo error): {about}"
            yield _table(estimates, lambda row: f"{100 * row.bias:.2f} ({100 * row.bias_mcse:.2f})", title, [])


def rate_table(record: pd.DataFrame, title: str, notes: list[str], errors: bool) -> Table:
    def cell(row: Any) -> str:
        marks = ""
        if row.missed:
            marks += "!"
        if row.cautioned > 0.5:
            marks += "c"
        text = f"{marks} {100 * row.rate:.1f}".strip()
        if errors:
            text += f" ({100 * row.rate_mcse:.1f})"
        return text

    return _table(record.assign(missed=misses(record)), cell, title, notes)


def _table(record: pd.DataFrame, cell: Callable[[Any], str], title: str, notes: list[str]) -> Table:
    conditions = [name for name in CONDITIONS if (record["condition"] == name).any()]
    body: list[list[str]] = []
    rules = []
    for (design, T), block in record.groupby(["design", "T"], sort=False):
        rules.append(len(body))
        body.append([f"{design}, T = {T}", *[""] * (1 + len(conditions))])
        for (estimator, measure, figure), line in block.groupby(["estimator", "measure", "figure"], sort=False):
            cells = {row.condition: cell(row) for row in line.itertuples()}
            what = ", ".join(filter(None, [figure, "" if measure == SIZE else measure]))
            body.append([f"  {estimator}", what, *(cells.get(name, "") for name in conditions)])
    header = ["estimator", "figure", *(_HEADINGS.get(name, name) for name in conditions)]
    return Table([header], body, stubs=2, title=title, notes=notes, rules=rules)


def _failures(record: pd.DataFrame, reps: int) -> list[str]:
    most = record.groupby("estimator", sort=False)["failed"].max()
    failed = ", ".join(f"{estimator} {count:,}" for estimator, count in most[most > 0].items())
    return [f"Replications that failed and are left out, at most, of {reps:,}: {failed}."] if failed else []
