"""Parquet and polars, as pandas frames with the types that they had in Arrow."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import dataset, parquet

from jaxpanel.data.reading.numbers import Notation
from jaxpanel.data.reading.text_columns import Conventions, read_column
from jaxpanel.errors import InputError


def with_arrow_types(frame: pd.DataFrame, schema: pa.Schema, original: Callable[[str], Any]) -> pd.DataFrame:
    """Undo what the way into pandas has changed. `original` gives a column as Arrow has it."""
    for field in schema:
        if field.name not in frame.columns:
            continue
        if pa.types.is_integer(field.type) and frame[field.name].dtype.kind == "f":
            # Beside a null, whole numbers became floats, in which long codes merge.
            nullable = pd.UInt64Dtype() if field.type == pa.uint64() else pd.Int64Dtype()
            frame[field.name] = nullable.__from_arrow__(original(field.name))
        elif any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()):
            # polars numbers a Categorical's levels as it meets them, so their order would follow that of the rows.
            levels = frame[field.name].cat
            frame[field.name] = levels.reorder_categories(levels.categories.sort_values())
    return frame


def read_parquet(source: Any, **options: Any) -> pd.DataFrame:
    stored = parquet.ParquetDataset(source, **options)
    return with_arrow_types(pd.read_parquet(source, **options), stored.schema, lambda name: stored.read([name])[name])


def read_partitions(folder: Path, check_size: Callable[[int, str], None]) -> pd.DataFrame:
    try:
        parts = list(dataset.dataset(folder, format="parquet", partitioning="hive").get_fragments())
        schemas = [part.physical_schema for part in parts]
    except pa.ArrowInvalid:
        parts = []
    if not parts:
        raise InputError(f"{folder} is a folder, and not one of Parquet files alone. Give the path of one file.")
    check_size(sum(os.path.getsize(part.path) for part in parts), folder.name)

    # Partitions are named in text. Arrow would make one number of 007 and 7.
    names = dict.fromkeys(name for part in parts for name in dataset.get_partition_keys(part.partition_expression))
    keys = pa.schema([(name, pa.string()) for name in names if name not in schemas[0].names])
    # The first file alone would settle the columns, and those that only later files have would be lost.
    schema = pa.unify_schemas([*schemas, keys], promote_options="permissive").remove_metadata()
    frame = read_parquet(folder, schema=schema, partitioning=dataset.partitioning(keys, flavor="hive"))
    for name in keys.names:
        cells = pa.array(frame[name], pa.string(), from_pandas=True).fill_null("")
        frame[name] = read_column(cells, Conventions(Notation(), missing=()), name).array
    return frame
