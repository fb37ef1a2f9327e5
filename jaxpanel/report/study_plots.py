"""Plots of a study: a line per estimator, in styles that survive greyscale, in one panel or several."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpanel.errors import InputError, unknown
from jaxpanel.report.display import Display, no_statistic
from jaxpanel.report.plots import as_text, axes_or_new, bulk
from jaxpanel.report.wording import Wording, labels

# Lengths with no common factor, so that the combinations do not repeat soon.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#000000", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = ("o", "s", "^", "D", "v", "X", "P", "*")
_PANEL_WIDTH = 3.6
_PANEL_HEIGHT = 2.6
_INCHES_WITH_LEGEND = (7.2, 4.2)
_MOST_PANELS = 60
_MOST_TRUTHS = 10
_GUIDE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}

# The printed values, in some columns, that the rows of one panel or one line share.
Group = tuple[str, ...]


class PlotLayout(NamedTuple):
    """What a plot shows, and where.

    Attributes:
        settings: The frame's columns that tell cells apart.
        facets: One column, for a panel per value; or two, for panels down and across.
        parameter: The one to plot; by default the first that is not the constant.
        wording: The user's labels.
        ax: The axes for a plot without facets; by default new ones.
        figure: The figure for a plot with facets; by default a new one.
    """

    settings: Sequence[str]
    facets: Sequence[str] = ()
    parameter: str | None = None
    wording: Wording = Wording()
    ax: Axes | None = None
    figure: Figure | None = None

    def text(self, name: str) -> str:
        """Return what to show for a name or a value. Only the user's own labels may hold mathematics."""
        text = self.wording(name)
        if self.wording.math and text != name:
            return text
        return as_text(text)

    def caption(self, columns: Sequence[str], group: Group) -> str:
        """Return the name of a line or a panel, such as "fe, n = 100"."""
        parts = []
        for column, value in zip(columns, group, strict=True):
            if column in self.settings:
                parts.append(f"{self.text(column)} = {self.text(value)}")
            else:
                parts.append(self.text(value))
        return ", ".join(parts)


class _Style(NamedTuple):
    colour: str
    dashes: Any
    marker: str


# Draws one line's rows on some axes, under a name for the legend.
DrawLine = Callable[[Axes, pd.DataFrame, str, _Style], None]


def over_grid(
    summary: pd.DataFrame, layout: PlotLayout, statistic: str, display: Display, x: str | None, level: float
) -> Any:
    """Draw a statistic against the setting `x`, with bars of two Monte Carlo standard errors."""
    if statistic not in set(summary["statistic"]):
        raise no_statistic(statistic, display, ["power", "distribution", *summary["statistic"].unique()])
    frame, parameter = _rows_to_plot(summary, summary["statistic"] == statistic, layout)
    free_settings = [name for name in layout.settings if name not in layout.facets]
    if not x:
        x = max(free_settings, key=lambda name: frame[name].nunique(), default="estimator")
    if x not in (*free_settings, "estimator"):
        raise unknown("setting for x", x, free_settings)
    is_numeric = pd.api.types.is_numeric_dtype(frame[x]) and not pd.api.types.is_bool_dtype(frame[x])

    def draw(ax: Axes, rows: pd.DataFrame, name: str, style: _Style) -> None:
        if is_numeric:
            rows = rows.sort_values(x)
            places = rows[x]
        else:
            places = labels(rows[x]).map(layout.text)
        ax.errorbar(
            places,
            rows["value"],
            yerr=2 * rows["mcse"].fillna(0),
            capsize=3,
            label=name,
            color=style.colour,
            linestyle="none" if x == "estimator" else style.dashes,
            marker=style.marker,
            markersize=4.5,
        )

    y_title = layout.text(statistic)
    if parameter:
        y_title += f" of {layout.text(parameter)}"
    guide = None if display.nominal is None else display.nominal(level)
    return _draw_panels(frame, layout, draw, layout.text(x), y_title, guide=guide, x_column=x)


def power_curves(curves: pd.DataFrame, layout: PlotLayout, level: float) -> Any:
    """Draw the frame of `Study.power_curve`, with bands of two Monte Carlo standard errors."""
    frame, parameter = _rows_to_plot(curves, curves["statistic"] == "power", layout)

    def draw(ax: Axes, rows: pd.DataFrame, name: str, style: _Style) -> None:
        ax.plot(rows["offset"], rows["value"], label=name, color=style.colour, linestyle=style.dashes)
        low = rows["value"] - 2 * rows["mcse"]
        high = rows["value"] + 2 * rows["mcse"]
        ax.fill_between(rows["offset"], low, high, color=style.colour, alpha=0.15, linewidth=0)
        ax.set_ylim(0, 1.02)

    x_title = f"null value of {layout.text(parameter)} less its true value"
    return _draw_panels(frame, layout, draw, x_title, "rejection rate", guide=level)


def distributions(draws: pd.DataFrame, layout: PlotLayout) -> Any:
    """Draw histograms of the estimates. Draws beyond the axis are counted in the legend."""
    frame, parameter = _rows_to_plot(draws, ~draws["failed"].astype(bool), layout)
    facets = [name for name in layout.facets if name in frame]
    # The histograms of a panel share their bins.
    bins_by_panel = [
        (panel.index, np.linspace(*bulk(panel["estimate"]), 61)) for panel in _groups(frame, facets).values()
    ]

    def draw(ax: Axes, rows: pd.DataFrame, name: str, style: _Style) -> None:
        edges = next(edges for panel_index, edges in bins_by_panel if rows.index[0] in panel_index)
        counts, _ = np.histogram(rows["estimate"], edges)
        beyond = len(rows) - counts.sum()
        if beyond:
            name += f" ({beyond:,} beyond)"
        density = counts / (len(rows) * np.diff(edges))
        ax.stairs(density, edges, label=name, linewidth=1.3, color=style.colour, linestyle=style.dashes)
        truths = rows["truth"].dropna().unique()
        if len(truths) <= _MOST_TRUTHS:
            for truth in truths:
                ax.axvline(truth, **_GUIDE)

    x_title = f"estimate of {layout.text(parameter)}" if parameter else "test statistic"
    return _draw_panels(frame, layout, draw, x_title, "density")


def _rows_to_plot(frame: pd.DataFrame, is_wanted: pd.Series, layout: PlotLayout) -> tuple[pd.DataFrame, str]:
    """Return the wanted rows of the layout's parameter, and that parameter's name."""
    columns = [name for name in (*layout.settings, "estimator", "parameter", "statistic") if name in frame]
    layout.wording.check(frame, columns)
    frame = frame[is_wanted]
    parameters = list(frame["parameter"].unique())
    if not parameters:
        raise InputError("There is nothing to plot: it takes estimates with a truth and standard errors.")
    parameter = layout.parameter
    if parameter is None:
        parameter = next((name for name in parameters if name != "const"), parameters[0])
    elif parameter not in parameters:
        raise unknown("parameter", parameter, parameters)
    return frame[frame["parameter"] == parameter], parameter


def _groups(frame: pd.DataFrame, columns: Sequence[str]) -> dict[Group, pd.DataFrame]:
    """Split the rows by their printed values in these columns, in order of first appearance."""
    if not columns:
        return {(): frame}
    return dict(iter(frame.groupby([labels(frame[name]) for name in columns], sort=False)))


def _draw_panels(
    frame: pd.DataFrame,
    layout: PlotLayout,
    draw: DrawLine,
    x_title: str,
    y_title: str,
    *,
    guide: float | None = None,
    x_column: str | None = None,
) -> Any:
    """Draw each line in its panel, with a level line at `guide`. Return the axes, or with facets an array of them."""
    free_columns = [name for name in ("estimator", *layout.settings) if name not in (x_column, *layout.facets)]
    for name in layout.facets:
        if name not in (*layout.settings, "estimator") or name == x_column:
            raise unknown("facet", name, free_columns)
    panels = _groups(frame, layout.facets)
    line_columns = [name for name in free_columns if name == "estimator" or _varies_within(name, panels.values())]
    # A line has the same style in every panel.
    styles = {line: _style(place) for place, line in enumerate(_groups(frame, line_columns))}

    def draw_panel(ax: Axes, panel: pd.DataFrame) -> None:
        for line, rows in _groups(panel, line_columns).items():
            # A legend skips labels that start with an underscore.
            name = layout.caption(line_columns, line).lstrip("_")
            draw(ax, rows, name, styles[line])
        if guide is not None:
            ax.axhline(guide, **_GUIDE)

    if not layout.facets:
        ax = axes_or_new(layout.ax, _INCHES_WITH_LEGEND)
        draw_panel(ax, frame)
        _legend_beside(ax)
        ax.set(xlabel=x_title, ylabel=y_title)
        return ax

    grid, axes = _facet_axes(list(panels), layout)
    for (group, panel), ax in zip(panels.items(), axes, strict=True):
        draw_panel(ax, panel)
        ax.set_title(layout.caption(layout.facets, group), fontsize="medium")
        ticks = ax.xaxis.get_major_locator()
        if isinstance(ticks, MaxNLocator):
            ticks.set_params(nbins=5)
    figure = axes[0].figure
    figure.supxlabel(x_title, fontsize="medium")
    figure.supylabel(y_title, fontsize="medium")
    _facet_legends(axes, line_count=len(styles), most_columns=2 * grid.shape[1])
    return grid


def _varies_within(column: str, panels: Iterable[pd.DataFrame]) -> bool:
    return any(panel[column].nunique(dropna=False) > 1 for panel in panels)


def _style(place: int) -> _Style:
    return _Style(_COLOURS[place % len(_COLOURS)], _DASHES[place % len(_DASHES)], _MARKERS[place % len(_MARKERS)])


def _legend_beside(ax: Axes) -> None:
    _, names = ax.get_legend_handles_labels()
    if names:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), handlelength=3)


def _facet_legends(axes: Sequence[Axes], line_count: int, most_columns: int) -> None:
    """Put one legend above all panels, or one beside each if a line's name differs between them."""
    handle_of: dict[str, Artist] = {}
    for ax in axes:
        handles, names = ax.get_legend_handles_labels()
        handle_of.update(zip(names, handles, strict=True))
    if len(handle_of) > line_count:
        for ax in axes:
            _legend_beside(ax)
    elif handle_of:
        placement: dict[str, Any] = {"loc": "outside upper center", "ncols": min(len(handle_of), most_columns)}
        axes[0].figure.legend(list(handle_of.values()), list(handle_of), frameon=False, handlelength=3, **placement)


def _facet_axes(panels: Sequence[Group], layout: PlotLayout) -> tuple[np.ndarray, list[Axes]]:
    """Return the grid of all axes, with those that no panel uses hidden, and the axes of each panel."""
    if layout.ax is not None or len(layout.facets) > 2 or len(panels) > _MOST_PANELS:
        raise InputError(f"facet takes one or two settings, for up to {_MOST_PANELS} panels, and no ax.")
    places = _grid_places(panels, layout.facets)
    rows, columns = np.max(places, axis=0) + 1
    figure = layout.figure
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(layout="constrained")
    figure.set_size_inches(columns * _PANEL_WIDTH + 0.5, rows * _PANEL_HEIGHT + 0.8)
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    for place, ax in np.ndenumerate(grid):
        ax.set_visible(place in places)
    return grid, [grid[place] for place in places]


def _grid_places(panels: Sequence[Group], facets: Sequence[str]) -> list[tuple[int, int]]:
    """Return each panel's row and column. Those of a single facet fill one row, or from four on, a square."""
    if len(facets) == 2:
        down = list(dict.fromkeys(row for row, _ in panels))
        across = list(dict.fromkeys(column for _, column in panels))
        return [(down.index(row), across.index(column)) for row, column in panels]
    count = len(panels)
    width = count if count < 4 else math.ceil(count**0.5)
    return [divmod(place, width) for place in range(count)]
