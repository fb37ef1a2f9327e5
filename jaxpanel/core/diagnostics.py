"""Diagnostics with their labels, and how they are named among a result's `stats`.

A diagnostic called `j` puts its degrees of freedom under `j_df` and its p-value under `j_p_value`. Only this module
knows that convention, and it holds for plain numbers too.
"""

import re
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

_DF = "_df"
_P_VALUE = "_p_value"
# The stat by which a result says that its tests and intervals use a t distribution.
T_DF = "df_t"
# The stats that a comparison of fits shows unasked.
FIT_STATISTICS = ("r2", "r2_within", "n_clusters")


@dataclass(frozen=True)
class Diagnostic:
    """A figure for a result's `stats`, with the label that summaries print.

    `stats={"j": Diagnostic("Hansen's J", j, df=df, p_value=p)}` gives the stats `j`, `j_df` and `j_p_value`.

    Attributes:
        label: What a reader should see in place of the stat's name.
        value: The figure, or NaN where these data cannot give it.
        df: The degrees of freedom, if it is a test statistic that has any.
        p_value: Its p-value. A study also reports how often it rejects.
        count: Whether the value is a whole number, though held as a float.
    """

    label: str
    value: Any
    _: KW_ONLY
    df: Any = None
    p_value: Any = None
    count: bool = False


def degrees_of_freedom(df: Any) -> Diagnostic:
    """Those of a `Test`, for its stat `df`."""
    return Diagnostic("Degrees of freedom", df, count=True)


class Label(NamedTuple):
    text: str
    is_count: bool = False


class Line(NamedTuple):
    """A stat as one row of a summary. `tested` says that it has a p-value, even if that is None."""

    label: str
    value: Any
    df: Any
    p_value: Any
    tested: bool


def split_labels(stats: Mapping[str, Any]) -> tuple[OrderedDict[str, Any], dict[str, Label]]:
    """Every figure under its own name, and the labels of those that came in a `Diagnostic`."""
    figures: OrderedDict[str, Any] = OrderedDict()
    labels = {}
    for name, stat in stats.items():
        if not isinstance(stat, Diagnostic):
            figures[name] = stat
            continue
        figures[name] = stat.value
        labels[name] = Label(str(stat.label), is_count=bool(stat.count))
        if stat.df is not None:
            figures[name + _DF] = stat.df
            labels[name + _DF] = Label(f"{stat.label}, df", is_count=True)
        if stat.p_value is not None:
            figures[name + _P_VALUE] = stat.p_value
            labels[name + _P_VALUE] = Label(f"{stat.label}, p-value")
    return figures, labels


def plain_stats(stats: Mapping[str, Any], labels: Mapping[str, Label]) -> dict[str, Any]:
    """Python numbers: counts as int, and None for a figure that these data cannot give."""

    def plain(name: str, value: Any) -> Any:
        value = np.asarray(value).tolist()
        if not isinstance(value, float):
            return value
        if np.isnan(value):
            return None
        is_count = name in labels and labels[name].is_count
        return int(value) if is_count and value.is_integer() else value

    return {name: plain(name, value) for name, value in stats.items()}


def summary_lines(stats: Mapping[str, Any], labels: Mapping[str, str]) -> list[Line]:
    """One line per stat, with its degrees of freedom and p-value folded in. An array is only counted."""
    scalars = {name: f"{np.size(value)} values" if isinstance(value, list) else value for name, value in stats.items()}
    folded = {name + part for name in scalars for part in (_DF, _P_VALUE)}
    return [
        Line(
            labels.get(name, name),
            value,
            scalars.get(name + _DF),
            scalars.get(name + _P_VALUE),
            name + _P_VALUE in scalars,
        )
        for name, value in scalars.items()
        if name not in folded
    ]


def rejection_name(stat: str) -> str | None:
    """What a study calls the rejection rate of this stat; None unless it is a p-value."""
    return stat.removesuffix(_P_VALUE) + "_rejection" if stat.endswith(_P_VALUE) else None


def worded(sentence: str, stats: Mapping[str, Any]) -> str:
    """The sentence with each `{name}` or `{name:.2f}` of a stat replaced by its value. Other braces stay."""

    def figure(placeholder: re.Match[str]) -> str:
        value = stats.get(placeholder["name"], placeholder[0])
        if value is None:
            return "n/a"
        if not isinstance(value, int | float):
            return str(value)
        usual_format = ".4g" if isinstance(value, float) else ""
        return format(value, placeholder["format"] or usual_format)

    return re.sub(r"\{(?P<name>[^{}]+?)(?::(?P<format>,?(?:\.\d+)?[efg%]))?\}", figure, sentence)
