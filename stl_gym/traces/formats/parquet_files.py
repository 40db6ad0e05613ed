"""Parquet files. A struct's fields are columns such as `pose.x`, and a list is a vector."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from stl_gym.errors import InputError
from stl_gym.traces.formats.array_files import enforce_loaded
from stl_gym.traces.formats.tables import Table, read_table
from stl_gym.traces.recording import ROWS_SAMPLED, Query, Recording, enforce_size

_UNNAMED_INDEX = "__index_level_0__"


def read_parquet(path: Path, query: Query) -> Recording:
    with pq.ParquetFile(path) as file:
        rows = file.metadata.num_rows
        enforce_size(rows, len(query.signals))
        if not rows:
            raise InputError("There are no samples in the file.")
        schema, indexes = _flat(file.schema_arrow.empty_table()).schema, _indexes(file)
        stored = {"" if name == _UNNAMED_INDEX else name: name for name in schema.names}
        ranges = {one["name"]: one for one in indexes if isinstance(one, dict) and one["name"]}

        def load(name: str, count: int = rows) -> np.ndarray:
            if name in ranges:  # pandas stores an even index as three numbers.
                return ranges[name]["start"] + ranges[name]["step"] * np.arange(count)
            _enforce_column(file.metadata, stored[name])
            batches = file.iter_batches(count, columns=[stored[name]], use_threads=False)
            table = pa.Table.from_batches(list(batches) if count == rows else [next(batches)])
            return _array(name, _flat(table)[stored[name]].combine_chunks())

        def head(name: str) -> np.ndarray:
            kind = pa.int64() if name in ranges else schema.field(stored[name]).type
            is_plain = not (pa.types.is_nested(kind) or pa.types.is_binary(kind))
            return load(name, min(rows, ROWS_SAMPLED)) if is_plain else np.zeros(0)

        names = sorted([*ranges, *stored], key=lambda one: stored.get(one, one) not in indexes)
        return read_table(Table(names, load, head), query)


def _indexes(file: Any) -> list[Any]:
    written = (file.schema_arrow.metadata or {}).get(b"pandas")
    return json.loads(written).get("index_columns", []) if written else []


def _flat(table: Any) -> Any:
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    return table


def _enforce_column(metadata: Any, name: str) -> None:
    paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
    leaves = [i for i, path in enumerate(paths) if f"{path}.".startswith(f"{name}.")]
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [group.column(i) for group in groups for i in leaves]
    enforce_size(metadata.num_rows, sum(one.num_values for one in chunks) // metadata.num_rows)
    enforce_loaded(sum(one.total_uncompressed_size for one in chunks))


def _array(name: str, column: Any) -> np.ndarray:
    kind = column.type
    if pa.types.is_nested(kind):
        if column.null_count or pc.count_distinct(pc.list_value_length(column)).as_py() != 1:
            raise InputError(f"The lists in the column {name!r} are not all of one length.")
        entries = _array(name, column.flatten())
        return entries.reshape(len(column), -1, *entries.shape[1:])
    if pa.types.is_decimal(kind) or (pa.types.is_boolean(kind) and column.null_count):
        column = column.cast(pa.float64())
    return column.to_numpy(zero_copy_only=False)
