"""Prints results in the format of `--format`. This imports pandas, so a command imports it only when it runs."""

import json
import math
from collections.abc import Callable, Iterable

import pandas as pd

from jaxpanel.report.table import Table, to_csv

# These hold a tidy frame, for programs. The other formats hold laid-out tables, for readers.
FRAME_FORMATS = ("csv", "json")
_TABLE_WRITERS: dict[str, Callable[[Table], str]] = {
    "text": str,
    "markdown": Table.to_markdown,
    "latex": Table.to_latex,
}


def write_tables(tables: Iterable[Table], format: str) -> None:
    """Print tables as text, markdown or latex."""
    print("\n\n".join(_TABLE_WRITERS[format](table) for table in tables))


def write_frame(frame: pd.DataFrame, format: str) -> None:
    """Print a frame as csv or json."""
    if format == "csv":
        print(to_csv(frame), end="")
    else:
        write_json(frame.to_dict("records"))


def write_json(value: object) -> None:
    print(json.dumps(_nulls_for_non_finite(value), indent=1, allow_nan=False))


def _nulls_for_non_finite(value: object) -> object:
    """Replace NaN and infinity, which JSON lacks, by None at any depth."""
    if isinstance(value, dict):
        return {key: _nulls_for_non_finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_nulls_for_non_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
