"""One chunk as a Parquet file: a row per replication, estimator and parameter, which any reader can open."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpanel.montecarlo.plan.grid import stat_column
from jaxpanel.montecarlo.plan.outputs import Output, unpack
from jaxpanel.montecarlo.store.memory import Chunk

_TYPES = {"bool": pa.bool_(), "int": pa.int64(), "float": pa.float64(), "str": pa.string()}
_METADATA_KEY = b"jaxpanel"
_CODE_COLUMN = "failure_code"


def write_chunk(path: Path, chunk: Chunk, settings: Mapping[str, Any], types: Mapping[str, str]) -> None:
    reps, every = chunk.stop - chunk.start, unpack(chunk.outputs, chunk.content)
    # An estimator that records stats alone still gets one run of rows.
    runs = [(draws, j) for draws in every for j in range(max(1, len(draws.output.parameters)))]
    blank = np.full(reps, np.nan)

    def repeated(labels: list[str]) -> pa.Array:
        distinct = list(dict.fromkeys(labels))
        codes = np.repeat(np.array([distinct.index(label) for label in labels], np.int32), reps)
        return pa.DictionaryArray.from_arrays(codes, distinct)

    columns = {}
    for name, value in settings.items():
        if types[name] == "str":
            columns[name] = repeated([str(value)] * len(runs))
        else:
            columns[name] = pa.repeat(pa.scalar(value, _TYPES[types[name]]), reps * len(runs))
    columns["rep"] = np.tile(np.arange(chunk.start, chunk.stop), len(runs))
    columns["estimator"] = repeated([draws.output.label for draws, _ in runs])
    columns["parameter"] = repeated([(draws.output.parameters or ("",))[j] for draws, j in runs])
    compressible = list(columns)
    for field in ("estimate", "se", "truth"):
        columns[field] = np.concatenate([getattr(d, field)[j] if d.output.parameters else blank for d, j in runs])
    columns["failed"] = np.concatenate([draws.failed for draws, _ in runs])
    stats = {name: stat_column(name, settings) for output in chunk.outputs for name in output.stats}
    for name, column in stats.items():
        columns[column] = np.concatenate(
            [d.stats[d.output.stats.index(name)] if name in d.output.stats else blank for d, _ in runs]
        )
    code_column = _CODE_COLUMN
    while code_column in columns:
        code_column += "_"
    columns[code_column] = np.concatenate([draws.codes for draws, _ in runs]).astype(np.int16)
    note = {
        "start": chunk.start,
        "stop": chunk.stop,
        # The levels stand apart, since format 2 ends an output with its reasons.
        "outputs": [output[:-1] for output in chunk.outputs],
        "interval_levels": [output.interval_level for output in chunk.outputs],
        "failures": chunk.failures,
        "stats": stats,
        "codes": code_column,
    }
    # Arrow would take a path with a colon for an address.
    with path.open("wb") as file:
        pq.write_table(
            pa.table(columns, metadata={_METADATA_KEY: json.dumps(note)}),
            file,
            compression="none",
            use_dictionary=[name for name in compressible if name != "rep"] + ["truth", code_column],
            column_encoding={"rep": "DELTA_BINARY_PACKED"},
            write_statistics=False,
            write_page_checksum=True,
        )


def columns_of(path: Path) -> pa.Schema:
    with path.open("rb") as file:
        return pq.read_schema(file).remove_metadata()


def write_columns(path: Path, columns: pa.Schema) -> None:
    with path.open("wb") as file:
        pq.write_table(columns.empty_table(), file)


def open_chunk(path: Path) -> Chunk:
    """Read a chunk's footer. A truncated file has none, and raises."""
    with path.open("rb") as file:
        note = json.loads(pq.read_schema(file).metadata[_METADATA_KEY])
    outputs = []
    for j, (label, is_test, parameters, has_se, stats, *rest) in enumerate(note["outputs"]):
        # Format 1 has no reasons.
        output = Output(label, is_test, tuple(parameters), has_se, tuple(stats), tuple(rest[0] if rest else ()))
        if "interval_levels" in note:
            output = output._replace(interval_level=note["interval_levels"][j])
        outputs.append(output)
    return Chunk(note["start"], note["stop"], tuple(outputs), tuple(note["failures"]), path)


def read_chunk(chunk: Chunk) -> np.ndarray:
    """The (width, reps) results of a chunk whose content is its path. A damaged page raises."""
    with open(chunk.content, "rb") as source, pq.ParquetFile(source, page_checksum_verification=True) as file:
        note = json.loads(file.schema_arrow.metadata[_METADATA_KEY])
        # Format 1 has no reasons, and so no codes.
        stats, codes = note["stats"], note.get("codes", "failed")
        table = file.read(["estimate", "se", "truth", codes, *stats.values()], use_threads=False)
    columns = {name: table[name].to_numpy().reshape(-1, chunk.stop - chunk.start) for name in table.column_names}
    rows, first = [], 0
    for output in chunk.outputs:
        p = len(output.parameters)
        rows.append(columns[codes][first : first + 1])
        rows += [columns[field][first : first + p] for field in ("estimate", "se", "truth")]
        rows += [columns[stats[name]][first : first + 1] for name in output.stats]
        first += max(1, p)
    return np.concatenate(rows, dtype=float)
