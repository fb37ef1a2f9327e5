"""Lays a tidy frame out as a table, with some of its columns down the side and others across the top."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxpanel.errors import InputError, listing, unknown
from jaxpanel.report.table import Table, number

_USUAL = ("bias", "rmse", "size", "rejection", "power", "size_adjusted_power")
_COUNTS = ("failed", "reps")
_NAMED = ("estimator", "parameter", "statistic", "")


def label(value: Any) -> str:
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def labels(values: pd.Series) -> pd.Series:
    """Each value's label, with all its digits if fewer would not tell it from another."""
    distinct = values.dropna().unique()
    write = label if len(set(map(label, distinct))) == len(distinct) else str
    return values.map(write, na_action="ignore").astype(object).fillna("")


def pivot(
    frame: pd.DataFrame, rows: Sequence[str], columns: Sequence[str], title: str = "", notes: Sequence[str] = ()
) -> Table:
    """Put the frame's `text` where its row and column labels cross, in order of first appearance."""
    down = list(zip(*(labels(frame[name]) for name in rows), strict=True)) or [("",)] * len(frame)
    across = list(zip(*(labels(frame[name]) for name in columns), strict=True))
    cells = dict(zip(zip(down, across, strict=True), frame["text"], strict=True))
    stubs, heads = _nested(down), _nested(across)
    header = [
        [*(name if level == len(columns) - 1 else "" for name in rows or [""])]
        + [head[level] if column in _NAMED else f"{column} = {head[level]}" for head in heads]
        for level, column in enumerate(columns)
    ]
    body = [[*stub, *(cells.get((stub, head), "") for head in heads)] for stub in stubs]
    return Table(header, body, max(len(rows), 1), title, notes)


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
    statistics: Sequence[str] | None,
    parameters: Sequence[str] | None,
    digits: int,
    mcse: bool,
) -> Table:
    if summary.empty:
        raise InputError("The study holds no finished replication yet. Run it first.")
    rows, columns, statistics, parameters = (
        [x] if isinstance(x, str) else x for x in (rows, columns, statistics, parameters)
    )
    keys = [*settings, "estimator", "parameter", "statistic"]
    present = list(summary["statistic"].unique())
    for kind, wanted, known in (
        ("table dimension", [*(rows or ()), *(columns or ())], keys),
        ("statistic", statistics or (), present),
        ("parameter", parameters or (), list(summary["parameter"].unique())),
    ):
        if strangers := [name for name in wanted if name not in known]:
            raise unknown(kind, strangers[0], known)

    failed = summary[(summary["statistic"] == "failed") & (summary["value"] > 0)]
    failed = failed.drop_duplicates([*settings, "estimator"]).groupby("estimator", sort=False)["value"].sum()
    if statistics is None:
        statistics = [name for name in _USUAL if name in present]
        without = not summary["estimator"].isin(summary.loc[summary["statistic"].isin(_USUAL), "estimator"]).all()
        statistics += [name for name in ("mean", "sd") if without and name in present] + ["failed"] * (len(failed) > 0)
    frame = summary[summary["statistic"].isin(statistics)]
    if parameters is not None:
        frame = frame[frame["parameter"].isin([*parameters, ""])]
    across = [name for name in columns or () if name != "statistic"] + ["statistic"] * ("statistic" not in (rows or ()))
    down = [name for name in ([*settings, "estimator"] if rows is None else rows) if name not in across]
    varying = [name for name in keys if len(set(labels(frame[name])) - {""}) > 1]
    down += [name for name in varying if name not in down + across]

    frame = frame.assign(text=[_figure(row, digits, mcse) for row in frame.itertuples()])
    reps = summary.loc[summary["statistic"] == "reps", "value"]
    span = f"{reps.max():,.0f}" if reps.min() == reps.max() else f"{reps.min():,.0f} to {reps.max():,.0f}"
    notes = [f"{span} replications per cell." + " Monte Carlo standard errors in parentheses." * mcse]
    if len(failed):
        notes.append(f"Failed and left out: {listing(f'{name} {count:,.0f}' for name, count in failed.items())}.")
    # Within a cell and estimator the statistics come in the order asked for.
    place = frame.groupby([labels(frame[name]) for name in keys[:-2]], sort=False).ngroup()
    frame = frame.iloc[
        (place * len(statistics) + frame["statistic"].map(list(statistics).index)).argsort(kind="stable")
    ]
    return pivot(frame.assign(**{"": "value"}), down, across or [""], notes=notes)


def _figure(row: Any, digits: int, mcse: bool) -> str:
    if row.statistic in _COUNTS:
        return number(int(row.value))
    error = f" ({number(row.mcse, digits, True)})" if mcse else ""
    return number(row.value, digits, True) + error
