"""Plots of a study: a line per estimator, in styles that survive greyscale, in one panel or several."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpanel.errors import InputError, unknown
from jaxpanel.report.display import Display, no_statistic
from jaxpanel.report.plots import as_text, axes_or_new, bulk
from jaxpanel.report.wording import Wording, labels

# Lengths with no common factor, so that the combinations do not repeat soon.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = ("o", "s", "^", "D", "v", "X", "P", "*")
_PANEL_INCHES, _MOST_PANELS = (3.6, 2.6), 60
_INCHES_WITH_LEGEND = 7.2, 4.2
_GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


class Layout(NamedTuple):
    """facets: a panel for each value of one setting; or of two, down and across. They fill `figure`; else use `ax`."""

    settings: Sequence[str]
    facets: Sequence[str] = ()
    parameter: str | None = None
    wording: Wording = Wording()
    ax: Axes | None = None
    figure: Any = None

    def text(self, name: str) -> str:
        own = self.wording(name)
        return own if self.wording.math and own != name else as_text(own)

    def naming(self, keys: Sequence[str], values: Sequence[str]) -> str:
        pairs = zip(keys, values, strict=True)
        return ", ".join(f"{self.text(key)} = " * (key in self.settings) + self.text(value) for key, value in pairs)


def over_grid(
    summary: pd.DataFrame, layout: Layout, statistic: str, display: Display, x: str | None, level: float
) -> Any:
    """A statistic against one setting, with bars of two Monte Carlo standard errors."""
    if statistic not in set(summary["statistic"]):
        raise no_statistic(statistic, display, ["power", "distribution", *summary["statistic"].unique()])
    frame, parameter = _chosen(summary, summary["statistic"] == statistic, layout)
    free = [name for name in layout.settings if name not in layout.facets]
    x = x or max(free, key=lambda name: frame[name].nunique(), default="estimator")
    if x not in (*free, "estimator"):
        raise unknown("setting for x", x, free)
    numeric = pd.api.types.is_numeric_dtype(frame[x]) and not pd.api.types.is_bool_dtype(frame[x])
    guide = None if display.nominal is None else display.nominal(level)

    def draw(ax: Axes, line: pd.DataFrame, name: str, style: dict[str, Any]) -> None:
        line = line.sort_values(x) if numeric else line
        places = line[x] if numeric else labels(line[x]).map(layout.text)
        style |= {"linestyle": "none"} if x == "estimator" else {}
        ax.errorbar(places, line["value"], 2 * line["mcse"].fillna(0), capsize=3, label=name, **style)

    title = layout.text(statistic) + f" of {layout.text(parameter)}" * bool(parameter)
    return _panels(frame, layout, draw, (layout.text(x), title), guide, x)


def power_curves(curves: pd.DataFrame, layout: Layout, level: float) -> Any:
    frame, parameter = _chosen(curves, curves["statistic"] == "power", layout)

    def draw(ax: Axes, line: pd.DataFrame, name: str, style: dict[str, Any]) -> None:
        ax.plot(line["offset"], line["value"], label=name, color=style["color"], linestyle=style["linestyle"])
        low, high = line["value"] - 2 * line["mcse"], line["value"] + 2 * line["mcse"]
        ax.fill_between(line["offset"], low, high, color=style["color"], alpha=0.15, linewidth=0)
        ax.set_ylim(0, 1.02)

    titles = f"null value of {layout.text(parameter)} less its true value", "rejection rate"
    return _panels(frame, layout, draw, titles, level)


def distributions(draws: pd.DataFrame, layout: Layout) -> Any:
    """Histograms of the estimates. Draws beyond the axis are counted in the legend."""
    frame, parameter = _chosen(draws, ~draws["failed"].astype(bool), layout)
    facets = [name for name in layout.facets if name in frame]
    bins = [(own.index, np.linspace(*bulk(own["estimate"]), 61)) for own in _groups(frame, facets).values()]

    def draw(ax: Axes, part: pd.DataFrame, name: str, style: dict[str, Any]) -> None:
        edges = next(own for rows, own in bins if part.index[0] in rows)
        counts = np.histogram(part["estimate"], edges)[0]
        beyond = f" ({len(part) - counts.sum():,} beyond)" if counts.sum() < len(part) else ""
        line = {key: style[key] for key in ("color", "linestyle")}
        ax.stairs(counts / (len(part) * np.diff(edges)), edges, label=name + beyond, linewidth=1.3, **line)
        for truth in part["truth"].dropna().unique() if part["truth"].nunique() <= 10 else ():
            ax.axvline(truth, **_GUIDE)

    titles = f"estimate of {layout.text(parameter)}" if parameter else "test statistic", "density"
    return _panels(frame, layout, draw, titles, None)


def _chosen(frame: pd.DataFrame, wanted: pd.Series, layout: Layout) -> tuple[pd.DataFrame, str]:
    """The wanted rows of one parameter, and its name."""
    keys = [key for key in (*layout.settings, "estimator", "parameter", "statistic") if key in frame]
    layout.wording.check(frame, keys)
    frame, parameter = frame[wanted], layout.parameter
    if not (known := list(frame["parameter"].unique())):
        raise InputError("There is nothing to plot: it takes estimates with a truth and standard errors.")
    if parameter is not None and parameter not in known:
        raise unknown("parameter", parameter, known)
    parameter = next((name for name in known if name != "const"), known[0]) if parameter is None else parameter
    return frame[frame["parameter"] == parameter], parameter


def _groups(frame: pd.DataFrame, keys: Sequence[str]) -> dict[tuple[str, ...], pd.DataFrame]:
    return dict(iter(frame.groupby([labels(frame[key]) for key in keys], sort=False))) if keys else {(): frame}


def _panels(
    frame: pd.DataFrame,
    layout: Layout,
    draw: Callable[[Axes, pd.DataFrame, str, dict[str, Any]], None],
    titles: tuple[str, str],
    guide: float | None,
    along: str | None = None,
) -> Any:
    """Draws each line in its panel; a line has one style in all. Returns the axes, or with facets an array of them."""
    others = [key for key in ("estimator", *layout.settings) if key not in (along, *layout.facets)]
    for key in layout.facets:
        if key not in (*layout.settings, "estimator") or key == along:
            raise unknown("facet", key, others)
    panels = _groups(frame, layout.facets)
    keys = [key for key in others if key == "estimator" or any(own[key].nunique(False) > 1 for own in panels.values())]
    looks = zip(*map(itertools.cycle, (_COLOURS, _DASHES, _MARKERS)), strict=True)
    styles = dict(zip(_groups(frame, keys), looks, strict=False))
    grid, axes = _axes_for(list(panels), layout)
    for (values, panel), ax in zip(panels.items(), axes, strict=True):
        for line, part in _groups(panel, keys).items():
            style = dict(zip(("color", "linestyle", "marker"), styles[line], strict=True), markersize=4.5)
            # A legend skips labels that start with an underscore.
            draw(ax, part, layout.naming(keys, line).lstrip("_"), style)
        if guide is not None:
            ax.axhline(guide, **_GUIDE)
        if layout.facets:
            ax.set_title(layout.naming(layout.facets, values), fontsize="medium")
            if isinstance(ticks := ax.xaxis.get_major_locator(), MaxNLocator):
                ticks.set_params(nbins=5)
    lines = {name: line for ax in axes for line, name in zip(*ax.get_legend_handles_labels(), strict=True)}
    own_legends = not layout.facets or len(lines) > len(styles)
    for ax in axes:
        if own_legends and ax.get_legend_handles_labels()[1]:
            ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), handlelength=3)
    if not layout.facets:
        axes[0].set(xlabel=titles[0], ylabel=titles[1])
        return axes[0]
    figure = axes[0].figure
    figure.supxlabel(titles[0], fontsize="medium")
    figure.supylabel(titles[1], fontsize="medium")
    if lines and not own_legends:
        place: Any = {"loc": "outside upper center", "ncols": min(len(lines), 2 * grid.shape[1])}
        figure.legend(list(lines.values()), list(lines), frameon=False, handlelength=3, **place)
    return grid


def _axes_for(panels: list[tuple[str, ...]], layout: Layout) -> tuple[Any, list[Axes]]:
    """The array of all axes, and each panel's own."""
    if not layout.facets:
        return None, [axes_or_new(layout.ax, _INCHES_WITH_LEGEND)]
    if layout.ax is not None or len(layout.facets) > 2 or len(panels) > _MOST_PANELS:
        raise InputError(f"facet takes one or two settings, for up to {_MOST_PANELS} panels, and no ax.")
    if len(layout.facets) == 2:
        down, across = (list(dict.fromkeys(values)) for values in zip(*panels, strict=True))
        places = [(down.index(row), across.index(column)) for row, column in panels]
    else:
        places = [
            divmod(j, len(panels) if len(panels) < 4 else math.ceil(len(panels) ** 0.5)) for j in range(len(panels))
        ]
    rows, columns = np.max(places, 0) + 1
    figure = layout.figure
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(layout="constrained")
    figure.set_size_inches(columns * _PANEL_INCHES[0] + 0.5, rows * _PANEL_INCHES[1] + 0.8)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for place in set(np.ndindex(rows, columns)) - set(places):
        grid[place].set_visible(False)
    return grid, [grid[place] for place in places]
