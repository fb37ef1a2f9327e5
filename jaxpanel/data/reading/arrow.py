"""Arrow's tables, as from Parquet and polars, as pandas frames with the same types."""

import pandas as pd
import pyarrow as pa


def from_arrow(table: pa.Table) -> pd.DataFrame:
    # Beside a null, whole numbers would become floats, in which long codes merge.
    nullable = {
        column.type: pd.api.types.pandas_dtype(str(column.type).replace("uint", "UInt").replace("int", "Int"))
        for column in table.columns
        if column.null_count and pa.types.is_integer(column.type)
    }
    frame = table.to_pandas(types_mapper=nullable.get, date_as_object=False)
    for field in table.schema:
        # polars numbers a Categorical's levels as it meets them, so their order would follow that of the rows.
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
            levels = frame[field.name].cat.categories
            frame[field.name] = frame[field.name].cat.reorder_categories(levels.sort_values())
    return frame
