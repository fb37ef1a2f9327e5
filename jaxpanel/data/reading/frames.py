"""Whatever is given as data, as a pandas frame."""

import os
from collections.abc import Collection
from typing import Any, Protocol

import pandas as pd

from jaxpanel.data.reading.files import read_table
from jaxpanel.data.reading.options import ReadOptions
from jaxpanel.errors import InputError, check_choice


class Frame(Protocol):
    """A frame of pandas or polars, or another that narwhals reads."""

    @property
    def columns(self) -> Any: ...


# A file's path, a frame, or a dict of columns.
DataSource = str | os.PathLike[str] | Frame | dict[Any, Any]


def as_frame(data: Any, **reading: Any) -> pd.DataFrame:
    """Return the data as a pandas frame with at least one row. `reading` has the options of `read`, for a file."""
    for name in reading:
        check_choice("argument", name, ReadOptions._fields)
    options = ReadOptions(**reading)
    if isinstance(data, str | os.PathLike):
        frame = read_table(data, options)
    else:
        options.allow_only((), "The table", "already in memory")
        frame = _in_pandas(data)
    if not len(frame):
        raise InputError("The data have no rows. Supply one row per unit and period.")
    return frame


def _in_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, dict):
        return pd.DataFrame(data)
    import narwhals

    from jaxpanel.data.reading.arrow import with_arrow_types

    try:
        collected = narwhals.from_native(data).lazy().collect()
    except TypeError:
        raise InputError(
            f"The data must be a pandas or polars frame, or a file's path, not {type(data).__name__}."
        ) from None
    table = collected.to_arrow()
    return with_arrow_types(collected.to_pandas(), table.schema, table.column)


def take_reading_options(data: Any, options: dict[str, Any], claimed: Collection[str] = ()) -> dict[str, Any]:
    """For a file, remove the arguments of `read` from the options, but for the `claimed`, and return them."""
    if not isinstance(data, str | os.PathLike):
        return {}
    return {name: options.pop(name) for name in ReadOptions._fields if name in options and name not in claimed}
