"""Formats that store a type with each value: Excel, Parquet, SAS, Stata and SPSS."""

import datetime
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.arrays import IntArray
from analysis_lib.data.coding import as_text
from analysis_lib.data.readers.numbers import decimal_mark
from analysis_lib.data.readers.options import ReadOptions
from analysis_lib.data.readers.table import TEXT, RawTable, find_header, locate, require_size
from analysis_lib.errors import InputError, quoted, suggestion

STATISTICAL = {
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
}


def read_excel(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    from python_calamine import CalamineWorkbook

    candidates = []
    with CalamineWorkbook.from_path(path) as book:
        if options.sheet is not None and options.sheet not in book.sheet_names:
            raise InputError(
                f"There is no sheet {options.sheet!r}. "
                + suggestion(options.sheet, book.sheet_names)
            )
        for name in [options.sheet] if options.sheet else book.sheet_names:
            sheet = book.get_sheet_by_name(name)
            require_size(sheet.height, sheet.width)
            head = [list(map(str, row)) for row in sheet.to_python(False, nrows=200)]
            if head:
                position, matches = find_header(head, wanted)
                position = min(options.header_row or position + 1, len(head)) - 1
                candidates.append((matches, sheet.height, sheet, position))
    if not candidates:
        raise InputError("The workbook is empty.")
    matches, _, sheet, position = max(candidates, key=lambda c: c[:2])
    rivals = [c[2].name for c in candidates if c[0] == matches]
    if matches and len(rivals) > 1:
        raise InputError(
            f"The sheets {quoted(rivals)} all have the study's columns. Choose one with "
            "`read: {sheet: ...}`."
        )
    top, *body = sheet.to_python(skip_empty_area=False)[position:]
    header = [as_text(cell) for cell in top]
    cells = np.array(body, dtype=object).reshape(len(body), len(header))
    columns = {name: pd.Series(cells[:, k]) for name, k in locate(header, wanted).items()}
    table = _table(path, header, columns, len(body), first_row=position + 2)
    table.decimal = decimal_mark(cell for cell in cells[:200].flat if isinstance(cell, str))
    return table


def read_parquet(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        stored = file.schema_arrow.names
        require_size(file.metadata.num_rows, len(stored))
        found = locate([name.strip() for name in stored], wanted)
        data = file.read([stored[k] for k in set(found.values())])
        columns = {
            name: data[stored[k]].to_pandas(date_as_object=False) for name, k in found.items()
        }
        return _table(path, stored, columns, file.metadata.num_rows)


def read_statistical(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    import pyreadstat

    kind = STATISTICAL[path.suffix.lower()]
    read = partial(getattr(pyreadstat, f"read_{kind}"), str(path), encoding=options.encoding)
    meta = read(metadataonly=True)[1]
    stored, promised = meta.column_names, meta.number_rows
    require_size(promised or 0, len(stored))
    found = locate(stored, wanted)
    names = [stored[k] for k in set(found.values())] or stored[:1]
    notices = []
    try:
        frame, meta = read(usecols=names)
    except UnicodeDecodeError:
        if options.encoding:
            raise
        frame, meta = read(usecols=names, encoding="windows-1252")
        notices.append(
            "The file's text was read as Windows-1252; `read: {encoding: ...}` changes that."
        )
    if len(frame) < (promised or 0) or (kind == "xport" and path.stat().st_size % 80):
        raise InputError(f"The file is truncated: it breaks off after {len(frame):,} rows.")
    table = _table(path, stored, {name: frame[stored[k]] for name, k in found.items()}, len(frame))
    table.notices = notices
    for name, k in found.items():
        labels = meta.variable_value_labels.get(stored[k], {})
        table.labels[name] = {as_text(code): label.strip() for code, label in labels.items()}
    return table


def _table(
    path: Path, header: list[str], columns: dict[str, pd.Series], rows: int, first_row: int = 1
) -> RawTable:
    index = pd.RangeIndex(first_row, first_row + rows, name="row")
    return RawTable(path, header, index, {name: partial(_take, c) for name, c in columns.items()})


def _take(column: pd.Series, rows: IntArray) -> pd.api.extensions.ExtensionArray:
    """Numbers and dates as they are, and anything else as text."""
    column = column.iloc[rows]
    if types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None).array
    if types.is_timedelta64_dtype(column):
        return column.array
    if types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
        return column.array
    codes, values = pd.factorize(column)
    return pd.array([_cell(value) for value in values], dtype=TEXT).take(codes, allow_fill=True)


def _cell(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, float):
        text = as_text(value)
        # A stored 1.234 must not be mistaken for a typed 1.234, which may mean a thousand.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return (
        value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value).strip()
    )
