"""Delimited text: CSV, TSV and the UNOS .DAT, plain or gzipped."""

import io
import re
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from csv import Error, reader
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from analysis_lib.app.readers.dialect import (
    HEAD_ROWS,
    HEADER_LIMIT,
    Dialect,
    dialect_of,
    split_rows,
)
from analysis_lib.app.readers.files import DataFile
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import (
    NOTE_ROWS,
    RawTable,
    could_be_too_long,
    locate,
    notes_below,
    require_size,
)
from analysis_lib.arrays import IntArray
from analysis_lib.documents import decode_unmarked
from analysis_lib.errors import InputError, listing, quoted
from analysis_lib.findings import notice

# Bytes read at a time. A line must fit in one block, and no real row comes near this length.
BLOCK = 1 << 22
_TAIL_BYTES = 1 << 16  # the end of a file, in which its footnotes are looked for
ROW_NAMES = notice(
    "Each row has one more field than the header, so the first was taken as its name, as R writes "
    "them",
    "If the header lacks a column's name instead, add it.",
)


def read_delimited(file: DataFile, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    dialect = dialect_of(file, wanted, options)
    found = locate(dialect.header, wanted)
    positions = sorted(set(found.values())) or [0]

    # Count the lines, and look for footnotes among the last.
    total_lines = 0
    last: list[list[str]] = []
    if dialect.quoted:
        total_lines, last = _survey(file, dialect)
    elif file.member or file.gzipped or could_be_too_long(file.path, len(dialect.header)):
        _survey(file, dialect)
    notes, notices = notes_below(last, len(dialect.header))

    # A line with another number of fields is skipped, if it is blank or a footnote.
    try:
        table = _parse(file, dialect, positions)
        skipped = []
    except pa.ArrowInvalid:
        if wanted and not found and total_lines > HEAD_ROWS:
            raise InputError(
                f"No header has the columns {quoted(wanted)}. {HEADER_LIMIT}"
            ) from None
        skipped = _misfit_lines(file, dialect, notes)
        table = _parse(file, dialect, positions, on_misfit=lambda row: "skip")
    require_size(len(table), 0)

    # Give each row the number of its line.
    first = dialect.skip + 1
    records = len(table) + len(skipped)
    lines = np.delete(np.arange(first, first + records), np.array(skipped, int) - first)
    is_data = lines < first + records - notes
    if total_lines > dialect.skip + records:  # some quoted value spans lines
        lines = _lines_after_breaks(file, dialect, lines)
    lines = lines[is_data]
    result = _raw_table(file, dialect, found, table[: len(lines)], pd.Index(lines, name="line"))
    result.notices += notices
    if dialect.row_names:
        result.notices.append(ROW_NAMES)
    if dialect.layout and not dialect.layout.member:
        result.layout = dialect.layout.path
    return result


def _raw_table(
    file: DataFile, dialect: Dialect, found: dict[str, int], table: pa.Table, index: pd.Index
) -> RawTable:
    result = RawTable(file.path, dialect.header, index, {}, dialect.decimal)
    for name, position in found.items():
        result.fetch[name] = partial(_strings, table[str(position)], name, result.notices, dialect)
    return result


def _parse(
    file: DataFile, dialect: Dialect, positions: Sequence[int], on_misfit: Callable | None = None
) -> pa.Table:
    with file.open() as stream:
        return csv.read_csv(stream, *_settings(dialect, positions, on_misfit))


def _settings(
    dialect: Dialect, positions: Sequence[int], on_misfit: Callable | None
) -> tuple[csv.ReadOptions, csv.ParseOptions, csv.ConvertOptions]:
    """Arrow's CSV options. Columns are read as bytes, so each value can be decoded on its own."""
    names = list(map(str, positions))
    return (
        csv.ReadOptions(
            column_names=list(map(str, range(len(dialect.header)))),
            skip_rows=dialect.skip,
            block_size=BLOCK,
            encoding=dialect.encoding or "utf-8",
            use_threads=on_misfit is None,  # rows are numbered only without threads
        ),
        csv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char=dialect.quoted and '"',
            newlines_in_values=dialect.quoted,
            ignore_empty_lines=False,
            invalid_row_handler=on_misfit,
        ),
        csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.binary())),
    )


def read_rows(
    file: DataFile, wanted: Sequence[str], options: ReadOptions, rows: IntArray
) -> RawTable:
    """Only some `rows`, in rising order, of a file that `read_delimited` has accepted."""
    dialect = dialect_of(file, wanted, options)
    found = locate(dialect.header, wanted)
    parts = []
    first = 0
    settings = _settings(dialect, sorted(set(found.values())), lambda row: "skip")
    with file.open() as stream:
        for batch in csv.open_csv(stream, *settings):
            low, high = np.searchsorted(rows, [first, first + len(batch)])
            parts.append(batch.take(rows[low:high] - first))
            first += len(batch)
            if high == len(rows):
                break
    return _raw_table(file, dialect, found, pa.Table.from_batches(parts), pd.RangeIndex(len(rows)))


def _misfit_lines(file: DataFile, dialect: Dialect, notes: int) -> list[int]:
    """The lines that do not fit the header and are blank, or among the last `notes` lines.

    Any other misfit is an error.
    """
    blank: list[int] = []
    misfits: list[csv.InvalidRow] = []

    def sort(row: csv.InvalidRow) -> str:
        if row.text.strip(" \t\x1a" + dialect.delimiter):
            misfits.append(row)
        else:
            blank.append(row.number)
        return "skip" if len(misfits) < 3 + notes else "error"

    if dialect.encoding in (None, "utf-8"):
        dialect = replace(dialect, encoding="latin-1")  # in which any misfit can be decoded
    try:
        fitting = len(_parse(file, dialect, [0], sort))
    except pa.ArrowInvalid as error:
        if not misfits:
            empty = "Empty CSV" in str(error) or "skip" in str(error)
            raise InputError(
                "The file has a header but no rows: it is empty."
                if empty
                else f"A line is longer than {BLOCK:,} bytes, or a quotation mark is never closed."
            ) from None
        raise _misfit_error(file, misfits, dialect, last=0) from None
    last = dialect.skip + fitting + len(blank) + len(misfits)
    wrong = [row for row in misfits if row.number <= last - notes]
    if wrong:
        raise _misfit_error(file, wrong, dialect, last)
    return blank + [row.number for row in misfits]


def _misfit_error(
    file: DataFile, misfits: list[csv.InvalidRow], dialect: Dialect, last: int
) -> InputError:
    first = misfits[0]
    width = len(dialect.header)
    if first.actual_columns > width:
        cause = f"A value may hold a {dialect.delimiter!r} without quotation marks around it."
    elif first.number == last and "\n" not in first.text:
        cause = "That is the last line. Unless it is a note to delete, the file is truncated."
    else:
        cause = "A value may hold a line break, or a quotation mark that is not closed."
    lines = listing(
        f"line {_line_of(row.number, file, dialect)} has {row.actual_columns}"
        for row in misfits[:3]
    )
    return InputError(f"There should be {width} fields in a line, but {lines}. {cause}")


def _line_of(record: int, file: DataFile, dialect: Dialect) -> int:
    """The line on which a record starts, which is a later one if values above it span lines."""
    if dialect.quoted:
        with file.open() as stream, suppress(Error):  # a value may be too long for this reader
            text = io.TextIOWrapper(stream, dialect.encoding or "latin-1", "replace", newline="")
            rows = reader(islice(text, dialect.skip, None), delimiter=dialect.delimiter)
            deque(islice(rows, record - dialect.skip - 1), maxlen=0)
            return dialect.skip + rows.line_num + 1
    return record


def _survey(file: DataFile, dialect: Dialect) -> tuple[int, list[list[str]]]:
    """The number of lines, and the cells of the last few. Too many lines stop it at once."""
    breaks = 0
    tail = b""
    end = b""
    with file.open() as raw:
        stream = pa.transcoding_input_stream(raw, dialect.encoding or "utf-8", "utf-8")
        for block in iter(lambda: stream.read(BLOCK), b""):
            end = end or (b"\n" if b"\n" in block else b"\r")
            breaks += int(np.count_nonzero(np.frombuffer(block, np.uint8) == end[0]))
            require_size(breaks - dialect.skip, 0)
            tail = (tail + block[-_TAIL_BYTES:])[-_TAIL_BYTES:]
    last = [decode_unmarked(line) for line in tail.splitlines()[1:][-NOTE_ROWS:]]
    rows = []
    for line in last:
        if line.count('"') % 2:  # part of a value that spans lines, so not a footnote
            rows.append(dialect.header)
        elif '"' in line:
            rows += split_rows(line, dialect.delimiter, 1)[0]
        else:
            rows.append(line.strip("\x1a").split(dialect.delimiter))
    return breaks + (tail[-1:] != end), rows


def _lines_after_breaks(file: DataFile, dialect: Dialect, lines: IntArray) -> IntArray:
    """Each row's line, counting the line breaks in the values above it.

    A value that contains a whole row is refused, since that means a stray quotation mark.
    """
    width = len(dialect.header)
    row = rf"[\r\n]([^\r\n]*?\x{ord(dialect.delimiter):02x}){{{min(max(width - 1, 1), 200)}}}"
    for start in range(0, width, 25):
        table = _parse(file, dialect, range(start, min(start + 25, width)), lambda row: "skip")
        for position in table.column_names:
            first = pc.index(pc.match_substring_regex(table[position], row), True).as_py()
            if first >= 0:
                raise InputError(
                    f"A quotation mark in column {dialect.header[int(position)]!r}, line "
                    f"{lines[first]}, is not closed, so the rows after it would be lost."
                )
            breaks = pc.count_substring_regex(table[position], r"\r\n?|\n").to_numpy()
            lines = lines + np.cumsum(breaks) - breaks
    return lines


def _strings(
    column: pa.ChunkedArray, name: str, notices: list[str], dialect: Dialect, rows: IntArray
) -> pd.arrays.ArrowStringArray:
    if len(rows) < len(column):
        chosen = np.zeros(len(column), dtype=bool)
        chosen[rows] = True
        column = column.filter(chosen)
    try:
        text = column.cast(pa.string())
    except pa.ArrowInvalid:
        encoded = column.combine_chunks().dictionary_encode()
        text = pa.array(_guess_code_page(encoded.dictionary.to_pylist(), name, notices, dialect))
        text = text.take(encoded.indices)
    text = pc.utf8_trim_whitespace(text)
    if dialect.quoted and pc.any(pc.starts_with(text, '"')).as_py():  # a space before the quote
        text = pc.replace_substring_regex(text, r'^"\s*([^"]*?)\s*"$', r"\1")
    return pd.arrays.ArrowStringArray(text)


def _guess_code_page(
    values: list[bytes], name: str, notices: list[str], dialect: Dialect
) -> list[str]:
    texts = [decode_unmarked(value) for value in values]
    guessed = [text for text, raw in zip(texts, values, strict=True) if text.encode() != raw]
    setting = "name it under `read: {encoding: ...}`"
    if dialect.encoding or any(re.search(r"[^\x00-\x7f]{4}", text) for text in guessed):
        raise InputError(
            f"Column {name!r} has text that is not {dialect.encoding or 'UTF-8 or Western'}, "
            f"such as {guessed[0][:40]!r}. Find the file's encoding and {setting}."
        )
    notices.append(
        notice(
            f"Column {name!r} is not UTF-8 and was read as Windows-1252",
            f"If the file has another encoding, {setting}.",
            values=repr(guessed[0][:40]),
        )
    )
    return texts
