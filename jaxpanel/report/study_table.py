"""Lays a tidy frame out as a table, with some of its columns down the side and others across the top."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from jaxpanel.errors import InputError, check_count, listing, unknown, warn
from jaxpanel.report.display import DIFFERENCE_SUFFIX, Display, no_statistic
from jaxpanel.report.table import Table, number

_NAMED = ("estimator", "parameter", "statistic", "")


def label(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def labels(values: pd.Series) -> pd.Series:
    """Each value's label, with all its digits if fewer would not tell it from another."""
    distinct = values.dropna().unique()
    write = label if len(set(map(label, distinct))) == len(distinct) else str
    return values.map(write, na_action="ignore").astype(object).fillna("")


class Wording(NamedTuple):
    """The user's own `labels`, for names and for values. With `math`, their $...$ are mathematics.

    elsewhere: what else the study has that a label may name, so that one dict serves all its tables and plots.
    """

    labels: Mapping[Any, str] = MappingProxyType({})
    math: bool = False
    elsewhere: Sequence[str] = ()

    def __call__(self, text: str) -> str:
        return next((str(own) for name, own in self.labels.items() if label(name) == text), text)

    @property
    def mathematics(self) -> list[str]:
        return [piece for own in self.labels.values() for piece in re.findall(r"\$[^$]+\$", str(own)) if self.math]

    def check(self, frame: pd.DataFrame, keys: Sequence[str]) -> None:
        """Each label must name something in these columns, and leave their values distinct."""
        if not isinstance(self.labels, Mapping):
            raise InputError("labels is a dict from a name or a value to its text, such as {'fe': 'Fixed effects'}.")
        values = {key: list(dict.fromkeys(labels(frame[key]))) for key in keys} if self.labels else {}
        known = dict.fromkeys(filter(None, [*keys, *itertools.chain(*values.values()), *self.elsewhere]))
        if strangers := [name for name in self.labels if label(name) not in known]:
            warn(f"A label is not used. {unknown('name', strangers[0], known)}")
        for key, texts in values.items():
            if len({self(text) for text in texts}) < len(texts):
                raise InputError(f"Two values of {key} would have the same label. Give each its own.")
        if any(str(own).count("$") % 2 for own in self.labels.values() if self.math):
            raise InputError("With math=True, the dollar signs of a label must come in pairs.")


class Figures(NamedTuple):
    """How numbers are written. digits and scale: for all statistics, or by statistic."""

    display_of: Callable[[str], Display]
    digits: int | Mapping[str, int] = 3
    scale: float | Mapping[str, float] = 1
    mcse: bool = False

    def scale_of(self, statistic: str) -> float:
        return _for_statistic(self.scale, statistic, 1)

    def text(self, row: Any) -> str:
        if self.display_of(row.statistic).is_count:
            return number(int(row.value))
        digits = _for_statistic(self.digits, row.statistic, 3)
        check_count("digits", digits, 0)
        value, error = (number(self.scale_of(row.statistic) * own, digits, True) for own in (row.value, row.mcse))
        return f"{value} ({error})" if self.mcse else value

    def notes(self, statistics: Sequence[str], wording: Wording) -> list[str]:
        scaled: dict[float, list[str]] = {}
        for name in statistics:
            if not self.display_of(name).is_count and self.scale_of(name) != 1:
                scaled.setdefault(self.scale_of(name), []).append(wording(name))
        return [f"Multiplied by {scale:,g}: {listing(names)}." for scale, names in scaled.items()]


def _for_statistic(given: Any, statistic: str, default: float) -> Any:
    """A difference is written as its statistic is."""
    if not isinstance(given, Mapping):
        return given
    return given.get(statistic, given.get(statistic.removesuffix(DIFFERENCE_SUFFIX), default))


def pivot(
    frame: pd.DataFrame,
    rows: Sequence[str],
    columns: Sequence[str],
    title: str = "",
    notes: Sequence[str] = (),
    wording: Wording = Wording(),  # noqa: B008
) -> Table:
    """Put the frame's `text` where its row and column labels cross, in order of first appearance."""
    down = list(zip(*(labels(frame[name]) for name in rows), strict=True)) or [("",)] * len(frame)
    across = list(zip(*(labels(frame[name]) for name in columns), strict=True))
    cells = dict(zip(zip(down, across, strict=True), frame["text"], strict=True))
    stubs, heads = _nested(down), _nested(across)
    header = [
        [*(wording(name) if level == len(columns) - 1 else "" for name in rows or [""])]
        + [f"{wording(column)} = " * (column not in _NAMED) + wording(head[level]) for head in heads]
        for level, column in enumerate(columns)
    ]
    body = [[*(wording(text) for text in stub), *(cells.get((stub, head), "") for head in heads)] for stub in stubs]
    return Table(header, body, max(len(rows), 1), title, notes, mathematics=wording.mathematics)


def _nested(labels: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """The distinct labels, with those that begin alike brought together."""
    first: dict[tuple[str, ...], int] = {}
    for parts in labels:
        for depth in range(len(parts)):
            first.setdefault(parts[: depth + 1], len(first))
    return sorted(set(labels), key=lambda parts: [first[parts[: depth + 1]] for depth in range(len(parts))])


def study_table(
    summary: pd.DataFrame,
    settings: Sequence[str],
    rows: Sequence[str] | None,
    columns: Sequence[str] | None,
    statistics: Sequence[str],
    parameters: Sequence[str] | None,
    figures: Figures,
    wording: Wording,
    title: str = "",
) -> Table:
    if summary.empty:
        raise InputError("The study holds no finished replication yet. Run it first.")
    rows, columns, parameters = ([x] if isinstance(x, str) else x for x in (rows, columns, parameters))
    statistics = [statistics] if isinstance(statistics, str) else statistics
    keys = [*settings, "estimator", "parameter", "statistic"]
    present = list(summary["statistic"].unique())
    for kind, wanted, known in (
        ("table dimension", [*(rows or ()), *(columns or ())], keys),
        ("statistic", statistics or (), present),
        ("statistic", [name for own in figures if isinstance(own, Mapping) for name in own], present),
        ("parameter", parameters or (), list(summary["parameter"].unique())),
    ):
        if strangers := [name for name in wanted if name not in known]:
            if known is present:
                raise no_statistic(strangers[0], figures.display_of(strangers[0]), known)
            raise unknown(kind, strangers[0], known)

    wording.check(summary, keys)
    failed = summary[(summary["statistic"] == "failed") & (summary["value"] > 0)]
    failed = failed.drop_duplicates([*settings, "estimator"]).groupby("estimator", sort=False)["value"].sum()
    frame = summary[summary["statistic"].isin(statistics)]
    if parameters is not None:
        frame = frame[frame["parameter"].isin([*parameters, ""])]
    across = [name for name in columns or () if name != "statistic"] + ["statistic"] * ("statistic" not in (rows or ()))
    down = [name for name in ([*settings, "estimator"] if rows is None else rows) if name not in across]
    varying = [name for name in keys if len(set(labels(frame[name])) - {""}) > 1]
    down += [name for name in varying if name not in down + across]

    frame = frame.assign(text=[figures.text(row) for row in frame.itertuples()])
    reps = summary.loc[summary["statistic"] == "reps", "value"]
    span = f"{reps.max():,.0f}" if reps.min() == reps.max() else f"{reps.min():,.0f} to {reps.max():,.0f}"
    notes = [f"{span} replications per cell." + " Monte Carlo standard errors in parentheses." * figures.mcse]
    notes += figures.notes(statistics, wording)
    if len(failed):
        notes.append(
            f"Failed and left out: {listing(f'{wording(name)} {count:,.0f}' for name, count in failed.items())}."
        )
    # Within a cell and estimator the statistics come in the order asked for.
    place = frame.groupby([labels(frame[name]) for name in keys[:-2]], sort=False).ngroup()
    frame = frame.iloc[
        (place * len(statistics) + frame["statistic"].map(list(statistics).index)).argsort(kind="stable")
    ]
    return pivot(frame.assign(**{"": "value"}), down, across or [""], title, notes, wording)
