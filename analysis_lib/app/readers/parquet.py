"""Parquet: one file, or a folder of parts as Spark, Arrow and DuckDB write them."""

import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from analysis_lib.app.readers.files import DataFile, parts_of
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import RawTable, locate, require_size
from analysis_lib.app.readers.typed import typed_table, widened
from analysis_lib.errors import InputError

NULL_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL")


def read_parquet(file: DataFile, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    from pyarrow import parquet

    parts = _parts(file.path) if file.path.is_dir() else {file: {}}
    header: dict[str, None] = {}
    tables = []
    rows = 0
    for part, keys in parts.items():
        with part.seekable() as content, parquet.ParquetFile(content) as stored:
            names = stored.schema_arrow.names
            length = stored.metadata.num_rows
            rows += length
            require_size(rows, len(names))
            found = locate([name.strip() for name in names], wanted)
            columns = stored.read([names[k] for k in set(found.values())])
        columns = {name: _plain(columns[name]) for name in columns.column_names}
        for key in keys.keys() - set(names):
            columns[key] = pa.repeat(pa.scalar(keys[key], pa.string()), length)
        tables.append(pa.table(columns))
        header |= dict.fromkeys([*names, *keys])
    try:
        data = pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(f"Its parts store one column in different types ({error}).") from None
    names = list(header)
    found = locate([name.strip() for name in names], wanted)
    columns = {name: _series(data[names[k]]) for name, k in found.items()}
    return typed_table(file.path, names, columns, rows)


def _parts(folder: Path) -> dict[DataFile, dict[str, str | None]]:
    """Each part, with the columns that its path gives. They stay text, so `007` keeps its zeros."""
    if (folder / "_delta_log").exists():
        raise InputError("This is a Delta table, which keeps deleted rows. Export it as Parquet.")
    parts: dict[DataFile, dict[str, str | None]] = {}
    for path in parts_of(folder):
        pairs = re.findall("([^/=]*)=([^/]*)", path.relative_to(folder).parent.as_posix())
        parts[DataFile(path)] = {
            unquote(key): None if value in NULL_PARTITION else unquote(value)
            for key, value in pairs
        }
    if not parts:
        raise InputError("This is a folder, and holds no Parquet files. Name the data file in it.")
    return parts


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_float32(column.type):
        return pa.array(widened(np.asarray(column)), from_pandas=True)
    return column


def _series(column: pa.ChunkedArray) -> pd.Series:
    """An Arrow column for pandas. Integers with missing values stay exact, as long ids need."""
    if pa.types.is_nested(column.type):
        return pd.Series(column.to_pylist(), dtype=object).map(str, na_action="ignore")
    if pa.types.is_integer(column.type):
        whole = pd.UInt64Dtype() if pa.types.is_uint64(column.type) else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: whole)
    return column.to_pandas(date_as_object=False)
