"""Plots of tidy frames. Each function draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpanel.errors import InputError, unknown
from jaxpanel.report.study_table import label, labels


def over_grid(
    summary: pd.DataFrame,
    settings: Sequence[str],
    statistic: str,
    parameter: str | None,
    x: str | None,
    ax: Axes | None,
) -> Axes:
    """A statistic against one setting, with bars of two Monte Carlo standard errors."""
    if statistic not in set(summary["statistic"]):
        raise unknown("plot", statistic, ["power", "distribution", *summary["statistic"].unique()])
    frame, parameter = _one_parameter(summary[summary["statistic"] == statistic], parameter)
    x = x or max(settings, key=lambda name: frame[name].nunique(), default="estimator")
    if x not in (*settings, "estimator"):
        raise unknown("setting", x, settings)
    ax = _axes(ax)
    for name, line in _series(frame, [s for s in ("estimator", *settings) if s != x]):
        numeric = pd.api.types.is_numeric_dtype(line[x])
        line = line.sort_values(x) if numeric else line
        places = line[x] if numeric else line[x].map(_text)
        ax.errorbar(places, line["value"], 2 * line["mcse"].fillna(0), marker="o", capsize=3, label=name)
    if "bias" in statistic:
        ax.axhline(0, color="grey", linewidth=0.8)
    return _finish(ax, x, f"{statistic} of {parameter}" if parameter else statistic)


def power_curves(curves: pd.DataFrame, settings: Sequence[str], parameter: str | None, ax: Axes | None) -> Axes:
    frame, parameter = _one_parameter(curves[curves["statistic"] == "power"], parameter)
    ax = _axes(ax)
    for name, line in _series(frame, ["estimator", *settings]):
        (drawn,) = ax.plot(line["offset"], line["value"], label=name)
        low, high = line["value"] - 2 * line["mcse"], line["value"] + 2 * line["mcse"]
        ax.fill_between(line["offset"], low, high, color=drawn.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylim(0, 1.02)
    return _finish(ax, f"null value of {parameter} less its true value", "rejection rate")


def distributions(draws: pd.DataFrame, settings: Sequence[str], parameter: str | None, ax: Axes | None) -> Axes:
    """Histograms of the estimates. Draws beyond the axis are counted in the legend."""
    frame, parameter = _one_parameter(draws[~draws["failed"].astype(bool)], parameter)
    ax = _axes(ax)
    edges = np.linspace(*_bulk(frame["estimate"]), 61)
    for name, part in _series(frame, ["estimator", *settings]):
        counts = np.histogram(part["estimate"], edges)[0]
        beyond = f" ({len(part) - counts.sum():,} beyond)" if counts.sum() < len(part) else ""
        ax.stairs(counts / (len(part) * np.diff(edges)), edges, label=name + beyond)
    for truth in frame["truth"].dropna().unique() if frame["truth"].nunique() <= 10 else ():
        ax.axvline(truth, color="grey", linewidth=0.8)
    return _finish(ax, f"estimate of {parameter}" if parameter else "test statistic", "density")


def unit_slopes(slopes: pd.Series, weights: pd.Series, average: float, ax: Axes | None) -> Axes:
    """Each unit's slope by rank, the trimmed units marked. Slopes beyond the axis sit on its edge."""
    ax, order = _axes(ax), np.argsort(slopes.to_numpy())
    low, high = _bulk(slopes)
    values, trimmed = slopes.to_numpy()[order], weights.to_numpy()[order] < 1
    for chosen, name, marker, size in ((~trimmed, "full weight", "o", 8), (trimmed, "trimmed", "x", 14)):
        if chosen.any():
            ax.scatter(
                np.flatnonzero(chosen),
                values[chosen].clip(low, high),
                size,
                marker=marker,
                linewidths=0.7,
                label=f"{name} ({chosen.sum():,})",
            )
    ax.axhline(average, color="black", linewidth=0.8, label="estimate")
    beyond = np.count_nonzero((values < low) | (values > high))
    return _finish(ax, "units, by slope" + f" ({beyond:,} drawn at the edge)" * bool(beyond), f"slope of {slopes.name}")


def coefficients(tidy: pd.DataFrame, ax: Axes | None) -> Axes:
    """Estimates with their confidence intervals."""
    ax = _axes(ax)
    reach = (tidy["conf_high"] - tidy["estimate"]).fillna(0)
    ax.errorbar(tidy["estimate"], tidy["term"].map(_text), xerr=reach, fmt="o", capsize=3)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.invert_yaxis()
    return _finish(ax, "estimate and 95% interval", "")


def against_published(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Our figures against the paper's, by verdict. The axes turn logarithmic away from zero."""
    ax, frame = _axes(ax), frame.dropna(subset=["published", "value"])
    if frame.empty:
        raise InputError("None of these cells has a published figure to plot against. Choose other cells.")
    for verdict, colour in (("not comparable", "lightgrey"), ("agrees", "tab:blue"), ("differs", "tab:red")):
        if len(part := frame[frame["verdict"] == verdict]):
            ax.scatter(part["published"], part["value"], 10, colour, label=f"{verdict} ({len(part):,})")
    ends = [frame["published"].min(), frame["published"].max()]
    ax.plot(ends, ends, color="black", linewidth=0.6)
    ax.set_xscale("symlog", linthresh=0.1)
    ax.set_yscale("symlog", linthresh=0.1)
    return _finish(ax, "published", "ours")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _text(value: Any) -> str:
    # Between dollar signs matplotlib would typeset a user's label as mathematics.
    return label(value).replace("$", r"\$")


def _bulk(values: pd.Series) -> tuple[float, float]:
    """A range that holds all but the far tails."""
    low, high = values.quantile([0.25, 0.75])
    reach = 3 * (high - low) or 1.0
    return max(low - reach, values.min() - reach / 50), min(high + reach, values.max() + reach / 50)


def _one_parameter(frame: pd.DataFrame, parameter: str | None) -> tuple[pd.DataFrame, str]:
    known = list(frame["parameter"].unique())
    if not known:
        raise InputError("There is nothing to plot: it takes estimates with a truth and standard errors.")
    if parameter is not None and parameter not in known:
        raise unknown("parameter", parameter, known)
    parameter = next((name for name in known if name != "const"), known[0]) if parameter is None else parameter
    return frame[frame["parameter"] == parameter], parameter


def _series(frame: pd.DataFrame, keys: Sequence[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    shown = [key for key in keys if key == "estimator" or frame[key].nunique(dropna=False) > 1]
    if not shown:
        yield "", frame
        return
    for values, part in frame.groupby([labels(frame[key]) for key in shown], sort=False):
        names = (_text(v) if key == "estimator" else f"{key}={_text(v)}" for key, v in zip(shown, values, strict=True))
        # A legend skips labels that start with an underscore.
        yield ", ".join(names).lstrip("_"), part


def _finish(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=_text(x), ylabel=_text(y))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False, fontsize="small")
    return ax
