"""Whatever is given as data, as a pandas frame."""

import os
from typing import Any

import pandas as pd

from jaxpanel.errors import InputError


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        from jaxpanel.data.reading.files import read

        data = read(data)
    elif isinstance(data, dict):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        import narwhals

        try:
            data = narwhals.from_native(data).lazy().collect().to_pandas()
        except TypeError:
            raise InputError(
                f"The data must be a pandas or polars frame, or a file's path, not {type(data).__name__}."
            ) from None
    if not len(data):
        raise InputError("The data have no rows. Supply one row per unit and period.")
    return data
