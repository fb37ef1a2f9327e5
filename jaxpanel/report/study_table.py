"""A study's summary as a table: what it holds, where each dimension goes, and its notes."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import pandas as pd

from jaxpanel.errors import InputError, check_count, listing, unknown
from jaxpanel.report.display import DIFFERENCE_SUFFIX, Display, no_statistic
from jaxpanel.report.pivot import pivot
from jaxpanel.report.table import Table, number
from jaxpanel.report.wording import Wording, labels

Number = TypeVar("Number", bound=float)


class TableSelection(NamedTuple):
    """What a table holds, and where. The fields are the arguments of `Study.table`, with None for their defaults."""

    rows: Sequence[str] | None
    columns: Sequence[str] | None
    statistics: Sequence[str]
    parameters: Sequence[str] | None


class NumberFormat(NamedTuple):
    """How a table writes its figures.

    Attributes:
        display_of: From a statistic's name, how it is shown.
        digits: Decimals, for all statistics or by statistic.
        scale: A factor, for all statistics or by statistic.
        mcse: Whether the Monte Carlo error follows, in parentheses.
    """

    display_of: Callable[[str], Display]
    digits: int | Mapping[str, int] = 3
    scale: float | Mapping[str, float] = 1
    mcse: bool = False

    @property
    def named_statistics(self) -> list[str]:
        """Those that have digits or a scale of their own."""
        return [name for option in (self.digits, self.scale) if isinstance(option, Mapping) for name in option]

    def scale_of(self, statistic: str) -> float:
        """Return the factor by which a statistic is multiplied. A count never is."""
        if self.display_of(statistic).is_count:
            return 1
        return _option_for(statistic, self.scale, default=1)

    def text(self, statistic: str, value: float, mcse: float) -> str:
        """Return one cell of the table."""
        if self.display_of(statistic).is_count:
            return number(int(value))
        digits = _option_for(statistic, self.digits, default=3)
        check_count("digits", digits, 0)
        scale = self.scale_of(statistic)
        text = number(scale * value, digits, tiny_as_zero=True)
        if self.mcse:
            text += f" ({number(scale * mcse, digits, tiny_as_zero=True)})"
        return text


def _option_for(statistic: str, option: Number | Mapping[str, Number], default: Number) -> Number:
    """Return an option's value for one statistic. A difference without its own takes that of its statistic."""
    if not isinstance(option, Mapping):
        return option
    if statistic in option:
        return option[statistic]
    return option.get(statistic.removesuffix(DIFFERENCE_SUFFIX), default)


def study_table(
    summary: pd.DataFrame,
    settings: Sequence[str],
    selection: TableSelection,
    number_format: NumberFormat,
    wording: Wording,
    title: str = "",
) -> Table:
    """Lay out the frame of `Study.summary`, whose columns `settings` tell its cells apart."""
    if summary.empty:
        raise InputError("The study holds no finished replication yet. Run it first.")
    dimensions = [*settings, "estimator", "parameter", "statistic"]
    _check_names(summary, dimensions, selection, number_format)
    wording.check(summary, dimensions)

    frame = _selected_rows(summary, selection)
    across = _dimensions_across(selection)
    down = _dimensions_down(frame, settings, selection, across)
    figures = zip(frame["statistic"], frame["value"], frame["mcse"], strict=True)
    frame = frame.assign(text=[number_format.text(*figure) for figure in figures])
    frame = _in_table_order(frame, settings, selection.statistics)
    if not across:
        # A table needs a column, so the one figure of each row goes under the heading "value".
        frame = frame.assign(**{"": "value"})
        across = [""]

    notes = [
        _replications_note(summary, number_format.mcse),
        *_scale_notes(selection.statistics, number_format, wording),
        *_failure_notes(summary, settings, wording),
    ]
    return pivot(frame, down, across, title, notes, wording)


def _check_names(
    summary: pd.DataFrame, dimensions: Sequence[str], selection: TableSelection, number_format: NumberFormat
) -> None:
    """Refuse a dimension, statistic or parameter that the summary does not have."""
    for name in [*(selection.rows or ()), *(selection.columns or ())]:
        if name not in dimensions:
            raise unknown("table dimension", name, dimensions)
    statistics = list(summary["statistic"].unique())
    for name in [*selection.statistics, *number_format.named_statistics]:
        if name not in statistics:
            raise no_statistic(name, number_format.display_of(name), statistics)
    parameters = list(summary["parameter"].unique())
    for name in selection.parameters or ():
        if name not in parameters:
            raise unknown("parameter", name, parameters)


def _selected_rows(summary: pd.DataFrame, selection: TableSelection) -> pd.DataFrame:
    frame = summary[summary["statistic"].isin(selection.statistics)]
    if selection.parameters is None:
        return frame
    # Tests and diagnostics belong to no parameter, and stay.
    return frame[frame["parameter"].isin([*selection.parameters, ""])]


def _dimensions_across(selection: TableSelection) -> list[str]:
    """Return the dimensions of the header. The statistic is the innermost, unless it was put in the rows."""
    across = [name for name in selection.columns or () if name != "statistic"]
    if "statistic" not in (selection.rows or ()):
        across.append("statistic")
    return across


def _dimensions_down(
    frame: pd.DataFrame, settings: Sequence[str], selection: TableSelection, across: Sequence[str]
) -> list[str]:
    """Return the dimensions of the rows: those asked for, then any other that varies, so that no figures collide."""
    asked_for = [*settings, "estimator"] if selection.rows is None else selection.rows
    down = [name for name in asked_for if name not in across]
    for name in [*settings, "estimator", "parameter", "statistic"]:
        varies = len(set(labels(frame[name])) - {""}) > 1
        if varies and name not in down and name not in across:
            down.append(name)
    return down


def _in_table_order(frame: pd.DataFrame, settings: Sequence[str], statistics: Sequence[str]) -> pd.DataFrame:
    """Sort the rows of each cell and estimator into the order of `statistics`."""
    group = frame.groupby([labels(frame[name]) for name in [*settings, "estimator"]], sort=False).ngroup()
    place_in_group = frame["statistic"].map(list(statistics).index)
    place = group * len(statistics) + place_in_group
    return frame.iloc[place.argsort(kind="stable")]


def _replications_note(summary: pd.DataFrame, with_mcse: bool) -> str:
    reps = summary.loc[summary["statistic"] == "reps", "value"]
    if reps.min() == reps.max():
        note = f"{reps.max():,.0f} replications per cell."
    else:
        note = f"{reps.min():,.0f} to {reps.max():,.0f} replications per cell."
    if with_mcse:
        note += " Monte Carlo standard errors in parentheses."
    return note


def _scale_notes(statistics: Sequence[str], number_format: NumberFormat, wording: Wording) -> list[str]:
    """Return a note for each factor other than 1, naming the statistics that it multiplies."""
    names_by_scale: dict[float, list[str]] = {}
    for statistic in statistics:
        scale = number_format.scale_of(statistic)
        if scale != 1:
            names_by_scale.setdefault(scale, []).append(wording(statistic))
    return [f"Multiplied by {scale:,g}: {listing(names)}." for scale, names in names_by_scale.items()]


def _failure_notes(summary: pd.DataFrame, settings: Sequence[str], wording: Wording) -> list[str]:
    """Return a note with each estimator's failures over all cells, if there are any."""
    failures = summary[(summary["statistic"] == "failed") & (summary["value"] > 0)]
    if failures.empty:
        return []
    # The summary repeats a cell's count for each parameter.
    by_cell = failures.drop_duplicates([*settings, "estimator"])
    totals = by_cell.groupby("estimator", sort=False)["value"].sum()
    counts = [f"{wording(estimator)} {total:,.0f}" for estimator, total in totals.items()]
    return [f"Failed and left out: {listing(counts)}."]
