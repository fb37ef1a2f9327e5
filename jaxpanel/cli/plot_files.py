"""The file of `--plot`: checks its name, and saves a figure to it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxpanel.errors import InputError

_DOTS_PER_INCH = 150


def check_path(path: Path | None) -> None:
    """Refuse a file that cannot be written. Commands call this first, so that no work is lost."""
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot needs a file that ends in .png, .pdf or .svg, not {path}.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent} for the plot. Create it first.")


def save_panels(path: Path, panels: Sequence[Callable[..., Any]]) -> None:
    """Save a row of panels. Each of `panels` is a function that draws on the axes `ax`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * len(panels), 4.5), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for draw, ax in zip(panels, axes, strict=True):
        draw(ax=ax)
    figure.savefig(path, dpi=_DOTS_PER_INCH)


def save_figure(path: Path, draw: Callable[..., Any]) -> None:
    """Save what `draw` lays out on the empty `figure` that it is given."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure=figure)
    figure.savefig(path, dpi=_DOTS_PER_INCH)
