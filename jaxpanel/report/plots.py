"""Plots of fits and of replications. Each function draws on the axes it is given, or on new ones, and returns them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpanel.errors import InputError
from jaxpanel.report.wording import label


def unit_slopes(slopes: pd.Series, weights: pd.Series, average: float, ax: Axes | None) -> Axes:
    """Each unit's slope by rank, the trimmed units marked. Slopes beyond the axis sit on its edge."""
    ax = axes_or_new(ax)
    order = np.argsort(slopes.to_numpy())
    low, high = bulk(slopes)
    values = slopes.to_numpy()[order]
    trimmed = weights.to_numpy()[order] < 1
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
    x_label = "units, by slope"
    if beyond:
        x_label += f" ({beyond:,} drawn at the edge)"
    return _finish(ax, x_label, f"slope of {slopes.name}")


def coefficients(tidy: pd.DataFrame, ax: Axes | None) -> Axes:
    """Estimates with their confidence intervals. One without a standard error has no bar."""
    ax = axes_or_new(ax)
    reach = tidy["conf_high"] - tidy["estimate"]
    ax.errorbar(tidy["estimate"], tidy["term"].map(as_text), xerr=reach, fmt="o", capsize=3)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.invert_yaxis()
    return _finish(ax, "estimate and 95% interval", "")


def against_published(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Our figures against the paper's, by verdict. The axes turn logarithmic away from zero."""
    ax = axes_or_new(ax)
    frame = frame.dropna(subset=["published", "value"])
    if frame.empty:
        raise InputError("None of these cells has a published figure to plot against. Choose other cells.")
    for verdict, colour in (("not comparable", "lightgrey"), ("agrees", "tab:blue"), ("differs", "tab:red")):
        part = frame[frame["verdict"] == verdict]
        if not part.empty:
            ax.scatter(part["published"], part["value"], 10, colour, label=f"{verdict} ({len(part):,})")
    ends = [frame["published"].min(), frame["published"].max()]
    ax.plot(ends, ends, color="black", linewidth=0.6)
    ax.set_xscale("symlog", linthresh=0.1)
    ax.set_yscale("symlog", linthresh=0.1)
    return _finish(ax, "published", "ours")


def axes_or_new(ax: Axes | None, inches: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=inches, layout="constrained")[1]


def as_text(value: Any) -> str:
    # Between dollar signs matplotlib would typeset a user's label as mathematics.
    return label(value).replace("$", r"\$")


def bulk(values: pd.Series) -> tuple[float, float]:
    """A range that holds all but the far tails."""
    low, high = values.quantile([0.25, 0.75])
    reach = 3 * (high - low) or 1.0
    return max(low - reach, values.min() - reach / 50), min(high + reach, values.max() + reach / 50)


def _finish(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=as_text(x), ylabel=as_text(y))
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False, fontsize="small")
    return ax
