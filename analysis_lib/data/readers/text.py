"""Delimited text: CSV, TSV and the UNOS .DAT, plain or gzipped."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from analysis_lib.arrays import IntArray
from analysis_lib.data.readers.dialect import Dialect, decode_unmarked, open_bytes, sniff
from analysis_lib.data.readers.options import ReadOptions
from analysis_lib.data.readers.table import RawTable, locate, require_size
from analysis_lib.errors import InputError, listing

BLOCK = 1 << 22


def read_text(path: Path, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    dialect = sniff(path, wanted, options)
    found = locate(dialect.header, wanted)
    positions, blank = sorted(set(found.values())) or [0], []
    try:
        table = _parse(path, dialect, positions)
    except pa.ArrowInvalid:
        blank = _blank_lines(path, dialect)
        table = _parse(path, dialect, positions, on_misfit=lambda row: "skip")
    require_size(len(table), 0)
    first = dialect.skip + 1
    lines = np.delete(
        np.arange(first, first + len(table) + len(blank)), np.array(blank, int) - first
    )
    if dialect.quoted and _has_spanning_quotes(path, dialect, len(table) + len(blank)):
        _refuse_swallowed_rows(path, dialect, lines)
    result = RawTable(path, dialect.header, pd.Index(lines, name="line"), {}, dialect.decimal)
    for name, position in found.items():
        result.fetch[name] = partial(_strings, table[str(position)], name, result, dialect)
    return result


def _parse(
    path: Path,
    dialect: Dialect,
    positions: Sequence[int],
    on_misfit: Callable | None = None,
    encoding: str | None = None,
) -> pa.Table:
    """The columns as bytes, so that an unmarked encoding can be settled value by value."""
    names = [str(position) for position in positions]
    with open_bytes(path) as stream:
        return csv.read_csv(
            stream,
            csv.ReadOptions(
                column_names=[str(position) for position in range(len(dialect.header))],
                skip_rows=dialect.skip,
                block_size=BLOCK,
                encoding=encoding or dialect.encoding or "utf-8",
                use_threads=on_misfit is None,  # rows are numbered only without threads
            ),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char=dialect.quoted and '"',
                newlines_in_values=dialect.quoted,
                ignore_empty_lines=False,
                invalid_row_handler=on_misfit,
            ),
            csv.ConvertOptions(
                include_columns=names, column_types=dict.fromkeys(names, pa.binary())
            ),
        )


def _blank_lines(path: Path, dialect: Dialect) -> list[int]:
    """The lines that do not fit the header and hold nothing. Any other misfit is an error."""
    blank: list[int] = []
    misfits: list[csv.InvalidRow] = []

    def sort(row: csv.InvalidRow) -> str:
        if row.text.strip(" \t\x1a" + dialect.delimiter):
            misfits.append(row)
        else:
            blank.append(row.number)
        return "skip" if len(misfits) < 3 else "error"

    try:
        _parse(path, dialect, [0], sort, "latin-1" if dialect.encoding in (None, "utf-8") else None)
    except pa.ArrowInvalid as error:
        if not misfits:
            empty = "Empty CSV" in str(error) or "skip" in str(error)
            raise InputError(
                "The file has a header but no rows: it is empty."
                if empty
                else f"A line is longer than {BLOCK:,} bytes, or a quotation mark is never closed."
            ) from None
    if misfits:
        lines = listing(f"line {row.number} has {row.actual_columns}" for row in misfits)
        raise InputError(
            f"There should be {len(dialect.header)} fields in a line, but {lines}. The file may be "
            "truncated, have a note under the table, or have an unquoted delimiter in a value."
        )
    return blank


def _has_spanning_quotes(path: Path, dialect: Dialect, records: int) -> bool:
    """Whether the file has more lines than records, so that some quoted value spans lines."""
    breaks, last = 0, b""
    with open_bytes(path) as raw:
        stream = pa.transcoding_input_stream(raw, dialect.encoding or "utf-8", "utf-8")
        end = b""
        while block := stream.read(BLOCK):
            end = end or (b"\n" if b"\n" in block else b"\r")
            breaks += int(np.count_nonzero(np.frombuffer(block, np.uint8) == end[0]))
            last = block[-1:]
    return breaks + (last != end) > dialect.skip + records


def _refuse_swallowed_rows(path: Path, dialect: Dialect, lines: IntArray) -> None:
    """A note may span lines. A value that holds a whole row comes from a stray quotation mark."""
    width = len(dialect.header)
    row = rf"[\r\n]([^\r\n]*?\x{ord(dialect.delimiter):02x}){{{min(max(width - 1, 1), 200)}}}"
    for start in range(0, width, 25):
        table = _parse(path, dialect, range(start, min(start + 25, width)), lambda row: "skip")
        for position in table.column_names:
            if (
                first := pc.index(pc.match_substring_regex(table[position], row), True).as_py()
            ) >= 0:
                raise InputError(
                    f"A quotation mark in column {dialect.header[int(position)]!r}, line "
                    f"{lines[first]}, is not closed, so the rows after it would be lost."
                )


def _strings(
    column: pa.ChunkedArray, name: str, table: RawTable, dialect: Dialect, rows: IntArray
) -> pd.arrays.ArrowStringArray:
    if len(rows) < len(column):
        chosen = np.zeros(len(column), dtype=bool)
        chosen[rows] = True
        column = column.filter(pa.array(chosen))
    try:
        text = column.cast(pa.string())
    except pa.ArrowInvalid:
        encoded = column.combine_chunks().dictionary_encode()
        text = pa.array(_guess_code_page(encoded.dictionary.to_pylist(), name, table, dialect))
        text = text.take(encoded.indices)
    text = pc.utf8_trim_whitespace(text)
    if dialect.quoted and pc.any(pc.starts_with(text, '"')).as_py():  # a space before the quote
        text = pc.replace_substring_regex(text, r'^"\s*([^"]*?)\s*"$', r"\1")
    return pd.arrays.ArrowStringArray(text)


def _guess_code_page(
    values: list[bytes], name: str, table: RawTable, dialect: Dialect
) -> list[str]:
    texts = [decode_unmarked(value) for value in values]
    guessed = [text for text, raw in zip(texts, values, strict=True) if text.encode() != raw]
    setting = "name it under `read: {encoding: ...}`"
    if dialect.encoding or any(re.search(r"[^\x00-\x7f]{4}", text) for text in guessed):
        raise InputError(
            f"Column {name!r} has text that is not {dialect.encoding or 'UTF-8 or Western'}, "
            f"such as {guessed[0][:40]!r}. Find the file's encoding and {setting}."
        )
    table.notices.append(
        f"Column {name!r} is not UTF-8 and was read as Windows-1252, giving {guessed[0][:40]!r}. "
        f"If the file has another encoding, {setting}."
    )
    return texts
