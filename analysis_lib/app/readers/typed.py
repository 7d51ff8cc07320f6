"""A common form for the columns of formats that store types, such as Parquet, SAS and Excel."""

import datetime
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.readers.table import RawTable
from analysis_lib.arrays import IntArray
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.coding import as_text
from analysis_lib.patients.numbers import TEXT


def typed_table(
    path: Path, header: list[str], columns: dict[str, pd.Series], rows: int, first_row: int = 1
) -> RawTable:
    table = RawTable(path, header, pd.RangeIndex(first_row, first_row + rows, name="row"), {})
    for name, column in columns.items():
        cells = column.dropna().unique() if column.dtype == object else []
        mixed = any(isinstance(cell, str) and cell.strip("+- ")[:1].isdigit() for cell in cells)
        table.fetch[name] = partial(_take, column, mixed)
        if not mixed and {int, float, Decimal} & set(map(type, cells)):
            table.codebooks[name] = Codebook(holds="number")
    return table


def widened(values: np.ndarray) -> np.ndarray:
    """Single-precision numbers as the decimals that were typed: 99.9, and not 99.900002."""
    distinct, codes = np.unique(values.astype(np.float32), return_inverse=True)
    return np.where(distinct % 1 == 0, distinct, distinct.astype(str).astype(float))[codes]


def _take(column: pd.Series, mixed: bool, rows: IntArray) -> pd.api.extensions.ExtensionArray:
    """Numbers and dates as they are, and anything else as text.

    A `mixed` column has numbers that were typed as text.
    """
    column = column.iloc[rows]
    if types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None).array
    if column.dtype.kind in "iufm":  # numbers and durations
        return column.array
    codes, values = pd.factorize(column)
    cells = [_cell(value, mixed) for value in values]
    return pd.array(cells, dtype=TEXT).take(codes, allow_fill=True)


def _cell(value: object, mixed: bool) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if not isinstance(value, float | Decimal):
        return str(value).strip()
    text = as_text(value)
    if mixed and text[-4:-3] == "." and "e" not in text:
        return text + "0"  # a stored 1.234 is not a typed 1.234, which may mean a thousand
    return text
