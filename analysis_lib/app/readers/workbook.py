"""Excel and OpenDocument workbooks.

calamine reads a cell that shows an error as an empty one, and an empty date of death means alive.
So each format's error cells are first turned into their text, as a CSV export would have them.
"""

import io
import re
import struct
import zipfile
from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis_lib.app.readers.files import MAX_UNPACKED, DataFile
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import (
    NOTE_ROWS,
    RawTable,
    find_header,
    locate,
    notes_below,
    require_size,
)
from analysis_lib.app.readers.typed import typed_table
from analysis_lib.errors import InputError, quoted, suggestion
from analysis_lib.patients.coding import as_text
from analysis_lib.patients.numbers import decimal_mark

ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 42: "#N/A"}


def read_workbook(file: DataFile, wanted: Sequence[str] | None, options: ReadOptions) -> RawTable:
    from python_calamine import CalamineWorkbook

    with file.seekable() as stream:
        content = stream.read()
    zipped = content.startswith(b"PK")
    if not zipped and "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError("The workbook is protected by a password. Save a copy without one.")
    if not zipped and not re.search(rb"(?i)b\0o\0o\0k\0\0\0", content):
        raise InputError("This is an Office file in which no workbook is found.")
    candidates = []
    with CalamineWorkbook.from_filelike(_shown(content) if zipped else io.BytesIO(content)) as book:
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
                position, matches = find_header(head, wanted, options.header_row)
                candidates.append((matches, sheet.height, sheet, position))
    if not candidates:
        raise InputError("The workbook is empty.")
    # The table is on the sheet with the most wanted names, and then the most rows.
    matches, _, sheet, position = max(candidates, key=lambda c: c[:2])
    tied = [c[2].name for c in candidates if c[0] == matches]
    if matches and len(tied) > 1:
        raise InputError(
            f"The sheets {quoted(tied)} all have the study's columns. Choose one with "
            "`read: {sheet: ...}`."
        )
    cells = np.array(sheet.to_python(skip_empty_area=False), dtype=object)
    if not zipped:
        _show_xls_errors(content, sheet.name, cells)
    header = list(map(as_text, cells[position]))
    cells = cells[position + 1 :]
    last = [[as_text(cell) for cell in row] for row in cells[-NOTE_ROWS:]]
    notes, notices = notes_below(last, len(header))
    cells = cells[: len(cells) - notes]
    columns = {name: pd.Series(cells[:, k]) for name, k in locate(header, wanted).items()}
    table = typed_table(file.path, header, columns, len(cells), first_row=position + 2)
    table.decimal = decimal_mark(cell for cell in cells[:200].flat if isinstance(cell, str))
    table.notices = notices
    return table


def _shown(content: bytes) -> io.BytesIO:
    """A zipped workbook in which the error cells are text."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(copy, "w") as target:
        if sum(entry.file_size for entry in source.infolist()) > MAX_UNPACKED:
            raise InputError(
                f"It unpacks to over {MAX_UNPACKED >> 30} GB. Export the sheet as CSV."
            )
        for name in source.namelist():
            part = source.read(name)
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                part = _show_xlsx_errors(part)
            elif re.fullmatch(r"xl/worksheets/[^/]*\.bin", name):
                part = _show_xlsb_errors(part)
            elif name == "content.xml":
                part = _show_ods_errors(part)
            target.writestr(name, part)
    copy.seek(0)
    return copy


def _show_xlsx_errors(sheet: bytes) -> bytes:
    """Turn a sheet's error cells into text, and also any formula saved without its result."""
    sheet = re.sub(rb"""\st=(["'])e\1(?=[^<>]*>)""", b' t="str"', sheet)
    if not re.search(rb"<(\w+:)?f[ >]", sheet):
        return sheet
    formula = rb"<f\b(?:[^<>]*/>|[^<>]*>[^<]*</f>)"
    uncalculated = rb'<c (r="\w+")(?![^<>]* t="str")[^<>]*>' + formula + rb"(?:<v ?/>|<v></v>)?</c>"
    return re.sub(uncalculated, rb'<c \1 t="str"><v>#UNCALCULATED!</v></c>', sheet)


def _show_ods_errors(content: bytes) -> bytes:
    """Turn error cells into text. LibreOffice stores them with an empty value or a zero."""
    cell = rb'<table:table-cell ([^<>]*:value-type="error"[^<>]*)>\s*<text:p>([^<"]*)</text:p>'

    def as_string(found: re.Match[bytes]) -> bytes:
        others = re.sub(rb'\w+:(string-)?value(-type)?="[^"]*"', b"", found[1])
        value = b'office:value-type="string" office:string-value="%b"' % found[2]
        return b"<table:table-cell %b %b><text:p>%b</text:p>" % (others, value, found[2])

    return re.sub(cell, as_string, content)


def _show_xlsb_errors(sheet: bytes) -> bytes:
    """Turn error cells (records 3 and 11) into text cells (record 6), after [MS-XLSB] 2.4."""

    def number(at: int) -> tuple[int, int]:
        """The number at a position, in seven bits a byte, and the position after it."""
        if sheet[at] < 128:
            return sheet[at], at + 1
        higher, end = number(at + 1)
        return sheet[at] - 128 + 128 * higher, end

    parts = []
    copied = 0
    start = 0
    while start < len(sheet):
        kind, at = number(start)
        size, at = number(at)
        if kind in (3, 11):
            text = ERRORS.get(sheet[at + 8], "#NUM!")
            cell = sheet[at : at + 8] + struct.pack("<I", len(text)) + text.encode("utf-16-le")
            parts += [sheet[copied:start], bytes([6, len(cell)]), cell]
            copied = at + size
        start = at + size
    return b"".join([*parts, sheet[copied:]])


def _show_xls_errors(content: bytes, name: str, cells: np.ndarray) -> None:
    import xlrd

    with xlrd.open_workbook(file_contents=content, on_demand=True, logfile=io.StringIO()) as book:
        sheet = book.sheet_by_name(name)
        for column in range(min(sheet.ncols, cells.shape[1])):
            kinds = np.array(sheet.col_types(column, 0, min(sheet.nrows, len(cells))))
            for row in np.flatnonzero(kinds == xlrd.XL_CELL_ERROR):
                cells[row, column] = ERRORS.get(sheet.cell_value(row, column), "#NUM!")
