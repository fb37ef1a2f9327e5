"""A paper's tables as we compute them, beside the published figures."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxpanel.montecarlo.study import Study
from jaxpanel.papers.paper import Check, Paper
from jaxpanel.report.pivot import pivot
from jaxpanel.report.table import Table, number, terminal_width

_MARKS = {"differs": " !", "not comparable": " ~"}
# The labels of a table's rows, after any settings of the design.
_INNER_KEYS = ("n", "T", "parameter", "estimator", "statistic")
_LEGEND = "Ours (published). ! outside the tolerance; ~ not comparable."


@dataclass(frozen=True, repr=False, eq=False)
class ReplicatedTables:
    """frame: one row per figure, in the paper's units: the settings, our `value` and its `mcse`, the
    `published` figure, the `tolerance`, and a `verdict` (agrees, differs, not comparable, or empty if
    nothing is published) with its `reason`. study: the simulations behind it.
    """

    frame: pd.DataFrame
    study: Study | None
    notes: Sequence[str]
    checks: Sequence[Check]
    _paper: Paper

    def agreement(self) -> pd.DataFrame:
        """By table: how many figures were computed, compared, and found to agree."""
        verdict = self.frame["verdict"]
        flags = {"figures": True, "compared": verdict.isin(["agrees", "differs"]), "agree": verdict == "agrees"}
        counts = pd.DataFrame(flags).groupby(self.frame["table"], sort=False).sum().reset_index()
        return counts.assign(share=counts["agree"] / counts["compared"])

    def conclusion(self) -> list[str]:
        """The share that agrees, each property checked, and what the reader must know about the design."""
        compared, agree = self.agreement()[["compared", "agree"]].sum()
        lines = []
        if compared:
            percent = 1000 * agree // compared / 10  # rounded down, so that a miss never reads as 100%
            lines.append(f"{agree:,} of {compared:,} comparable figures agree with the paper ({percent:.1f}%).")
        return [*lines, *(f"{'Holds' if holds else 'FAILS'}: {claim}." for claim, holds in self.checks), *self.notes]

    def tables(self) -> list[Table]:
        return [self._table(str(name), part) for name, part in self.frame.groupby("table", sort=False)]

    def plot(self, *, ax: Any = None) -> Any:
        """Our figures against the published ones; returns the axes."""
        from jaxpanel.report import plots

        return plots.against_published(self.frame, ax)

    def __repr__(self) -> str:
        citation = textwrap.fill(self._paper.citation, terminal_width())
        ending = [textwrap.fill(line, terminal_width()) for line in self.conclusion()]
        return "\n\n".join([citation, *map(str, self.tables()), "\n".join(ending)])

    def _table(self, name: str, part: pd.DataFrame) -> Table:
        across = list(self._paper.across(name))
        labels = _labels_of(part, across)
        values = {key: set(labels[key]) - {""} for key in labels.columns if key not in across}
        varying = [key for key in values if len(values[key]) > 1]
        fixed = [f"{key} = {value}" for key in values if key not in varying for value in values[key]]
        settings = [key for key in varying if key not in _INNER_KEYS]
        down = [*settings, *(key for key in _INNER_KEYS if key in varying)]

        # Blocks of settings keep the paper's order. Within each, n and T rise.
        block = labels.groupby(settings, sort=False).ngroup() if settings else 0
        order = part.assign(block=block).sort_values(["block", "n", "T"], kind="stable").index
        texts = labels.assign(text=[_figure(row) for row in part.itertuples()]).loc[order]
        return pivot(texts, down, across, f"Table {name}: {', '.join(fixed)}", _notes_on(part))


def _labels_of(part: pd.DataFrame, across: Sequence[str]) -> pd.DataFrame:
    """Return, as text, the columns that say which figure each row is: those between `table` and `value`."""
    keys = part.iloc[:, 1 : part.columns.get_loc("value")]
    labels = keys.astype(str).where(keys.notna(), "").replace(r"\.0$", "", regex=True)
    if "option" in across:
        return labels
    # An option that an estimator has throughout the table says nothing in a heading.
    is_telling = labels.groupby("estimator")["option"].transform("nunique") > 1
    with_option = labels["estimator"] + " " + labels["option"].where(is_telling, "")
    return labels.assign(estimator=with_option.str.strip()).drop(columns="option")


def _notes_on(part: pd.DataFrame) -> list[str]:
    verdict = part["verdict"]
    notes = []
    if part["published"].notna().any():
        compared = verdict.isin(["agrees", "differs"]).sum()
        notes.append(f"{_LEGEND} {(verdict == 'agrees').sum()} of {compared} agree.")
    reasons = part.loc[verdict == "not comparable", "reason"].unique()
    return notes + [f"~ {reason}." for reason in reasons]


def _figure(row: Any) -> str:
    """Return our figure with the paper's beside it, in as many decimals as the paper prints."""
    digits = 2
    if not math.isnan(row.rounding):
        printed_decimals = round(-math.log10(2 * row.rounding))
        digits = min(4, max(1, printed_decimals))
    text = number(row.value, digits, tiny_as_zero=True)
    if not math.isnan(row.published):
        text += f" ({number(row.published, digits, tiny_as_zero=True)})"
    return text + _MARKS.get(row.verdict, "")
