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
_LEGEND = "Ours (published). ! outside the tolerance; ~ not comparable."


@dataclass(frozen=True, repr=False, eq=False)
class Replication:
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
        citation, *ending = (
            textwrap.fill(text, terminal_width()) for text in (self._paper.citation, *self.conclusion())
        )
        return "\n\n".join([citation, *map(str, self.tables()), "\n".join(ending)])

    def _table(self, name: str, part: pd.DataFrame) -> Table:
        keys = list(part.columns[1 : list(part.columns).index("value")])
        across = list(self._paper.across(name))
        labels = part[keys].astype(str).where(part[keys].notna(), "").replace(r"\.0$", "", regex=True)
        if "option" not in across:
            # An option that an estimator has throughout the table says nothing in a heading.
            telling = labels.groupby("estimator")["option"].transform("nunique") > 1
            labels["estimator"] = (labels["estimator"] + " " + labels["option"].where(telling, "")).str.strip()
            keys.remove("option")
        varying = [key for key in keys if len(set(labels[key]) - {""}) > 1]
        fixed = [f"{key} = {value}" for key in keys if key not in varying + across for value in set(labels[key]) - {""}]
        settings = [key for key in varying if key not in (*across, "n", "T", "estimator", "parameter", "statistic")]
        down = [
            key
            for key in (*settings, "n", "T", "parameter", "estimator", "statistic")
            if key in varying and key not in across
        ]
        order = part.assign(block=labels.groupby(settings, sort=False).ngroup() if settings else 0)
        order = order.sort_values(["block", "n", "T"], kind="stable").index
        texts = labels.assign(text=[_figure(row) for row in part.itertuples()]).loc[order]
        compared = part["verdict"].isin(["agrees", "differs"]).sum()
        notes = [f"{_LEGEND} {(part['verdict'] == 'agrees').sum()} of {compared} agree."] * bool(
            part["published"].notna().any()
        )
        notes += [f"~ {reason}." for reason in part.loc[part["verdict"] == "not comparable", "reason"].unique()]
        return pivot(texts, down, across, f"Table {name}: {', '.join(fixed)}", notes)


def _figure(row: Any) -> str:
    digits = 2 if math.isnan(row.rounding) else min(4, max(1, round(-math.log10(2 * row.rounding))))
    theirs = "" if math.isnan(row.published) else f" ({number(row.published, digits, True)})"
    return number(row.value, digits, True) + theirs + _MARKS.get(row.verdict, "")
