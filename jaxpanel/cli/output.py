"""Writes results in the format that the command line asked for."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpanel.errors import InputError
from jaxpanel.report.table import Table, to_csv


def write_tables(tables: Iterable[Table], format: str) -> None:
    print("\n\n".join(str(table) if format == "text" else getattr(table, f"to_{format}")() for table in tables))


def write_frame(frame: pd.DataFrame, format: str) -> None:
    if format == "csv":
        print(to_csv(frame), end="")
    else:
        write_json(frame.to_dict("records"))


def write_json(value: Any) -> None:
    print(json.dumps(_finite(value), indent=1, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_plot_file(path: Path | None) -> None:
    """Refuse before the work, not after it."""
    if path is not None and path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot needs a file that ends in .png, .pdf or .svg, not {path}.")
    if path is not None and not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent} for the plot. Create it first.")


def save_plot(path: Path, panels: Sequence[Callable[..., Any]]) -> None:
    """One figure, with each function drawing on axes of its own."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6 * len(panels), 4.5), layout="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(ax=ax)
    figure.savefig(path, dpi=150)


def save_figure(path: Path, draw: Callable[..., Any]) -> None:
    """For a function that lays out a whole figure."""
    from matplotlib.figure import Figure

    draw(figure=(figure := Figure(layout="constrained")))
    figure.savefig(path, dpi=150)
