"""One chunk as a Parquet file: a row per replication, estimator and parameter, which any reader can open."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxpanel.montecarlo.plan.grid import stat_column
from jaxpanel.montecarlo.plan.outputs import Draws, Output, unpack
from jaxpanel.montecarlo.store.memory import Chunk

_TYPES = {"bool": pa.bool_(), "int": pa.int64(), "float": pa.float64(), "str": pa.string()}
_METADATA_KEY = b"jaxpanel"
_CODE_COLUMN = "failure_code"
_FIGURES = ("estimate", "se", "truth")


class _Run(NamedTuple):
    """The rows of one parameter of one output: one for each of the chunk's replications."""

    draws: Draws
    # None for an estimator that records stats alone.
    position: int | None

    @property
    def parameter(self) -> str:
        return "" if self.position is None else self.draws.output.parameters[self.position]

    def figure(self, field: str) -> np.ndarray:
        if self.position is None:
            return self._blank()
        return getattr(self.draws, field)[self.position]

    def stat(self, name: str) -> np.ndarray:
        names = self.draws.output.stats
        return self.draws.stats[names.index(name)] if name in names else self._blank()

    def _blank(self) -> np.ndarray:
        return np.full(len(self.draws.codes), np.nan)


def _runs_of(chunk: Chunk) -> Iterator[_Run]:
    for draws in unpack(chunk.outputs, chunk.content):
        if not draws.output.parameters:
            yield _Run(draws, None)
        for position in range(len(draws.output.parameters)):
            yield _Run(draws, position)


def _label_column(labels: list[str], reps: int) -> pa.Array:
    """Return a column with each label `reps` times."""
    distinct = list(dict.fromkeys(labels))
    codes = np.array([distinct.index(label) for label in labels], np.int32)
    return pa.DictionaryArray.from_arrays(np.repeat(codes, reps), distinct)


def write_chunk(path: Path, chunk: Chunk, settings: Mapping[str, Any], types: Mapping[str, str]) -> None:
    reps = chunk.stop - chunk.start
    runs = list(_runs_of(chunk))

    columns = {}
    for name, value in settings.items():
        if types[name] == "str":
            columns[name] = _label_column([str(value)] * len(runs), reps)
        else:
            columns[name] = pa.repeat(pa.scalar(value, _TYPES[types[name]]), reps * len(runs))
    columns["rep"] = np.tile(np.arange(chunk.start, chunk.stop), len(runs))
    columns["estimator"] = _label_column([run.draws.output.label for run in runs], reps)
    columns["parameter"] = _label_column([run.parameter for run in runs], reps)
    for field in _FIGURES:
        columns[field] = np.concatenate([run.figure(field) for run in runs])
    columns["failed"] = np.concatenate([run.draws.failed for run in runs])
    stats = {name: stat_column(name, settings) for output in chunk.outputs for name in output.stats}
    for name, column in stats.items():
        columns[column] = np.concatenate([run.stat(name) for run in runs])
    code_column = _CODE_COLUMN
    while code_column in columns:
        code_column += "_"
    columns[code_column] = np.concatenate([run.draws.codes for run in runs]).astype(np.int16)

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
            use_dictionary=[*settings, "estimator", "parameter", "truth", code_column],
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
        stats = note["stats"]
        # Format 1 has no reasons, and so no codes.
        code_column = note.get("codes", "failed")
        table = file.read([*_FIGURES, code_column, *stats.values()], use_threads=False)
    # Each column as (runs, reps).
    columns = {name: table[name].to_numpy().reshape(-1, chunk.stop - chunk.start) for name in table.column_names}
    rows = []
    first_run = 0
    for output in chunk.outputs:
        count = len(output.parameters)
        # An output's codes and stats are the same in each of its runs.
        one_run = slice(first_run, first_run + 1)
        all_runs = slice(first_run, first_run + count)
        rows.append(columns[code_column][one_run])
        rows += [columns[field][all_runs] for field in _FIGURES]
        rows += [columns[stats[name]][one_run] for name in output.stats]
        first_run += max(1, count)
    return np.concatenate(rows, dtype=float)
