"""Working out how a text file was saved, from its first lines."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from html.parser import HTMLParser
from itertools import islice
from pathlib import Path

from analysis_lib.app.readers.files import DataFile
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import find_header
from analysis_lib.documents import decode, decode_unmarked, marked_encoding
from analysis_lib.errors import InputError
from analysis_lib.patients.numbers import decimal_mark

# The dialect is inferred from this much of a file: enough to get past any title to the first rows.
HEAD_BYTES = 1 << 20
HEAD_ROWS = 200
HEADER_LIMIT = f"The header must be among the first {HEAD_ROWS} lines, so delete any longer title."
# A layout only lists column names, so this is far more than a real one needs.
MAX_LAYOUT_BYTES = 1 << 25
# Half the bytes of Latin text in UTF-16 are zero, and none in other encodings. This lies midway.
_ZEROS_IN_UTF16 = 1 / 4
_SPLIT_BY_CHANCE = 2  # a stray comma can split a line into this many columns, but seldom more


@dataclass(frozen=True)
class Dialect:
    """How a text file is written: its encoding (None if unmarked), delimiter, header and so on.

    `skip` is the number of lines above the data.
    """

    encoding: str | None
    delimiter: str
    header: list[str]
    skip: int
    quoted: bool
    decimal: str | None
    layout: DataFile | None = None
    row_names: bool = False


def dialect_of(file: DataFile, wanted: Sequence[str] | None, options: ReadOptions) -> Dialect:
    text, encoding = _head(file, options.encoding)
    if not text.strip():
        raise InputError("The file is empty.")
    layout = layout_file(file, options)
    if layout:
        header = layout_names(layout)
        return Dialect(encoding, options.delimiter or "\t", header, 0, False, ".", layout)

    # Try each delimiter. The best finds the most wanted names, then fits the most rows, and then
    # gives the most columns.
    scores: dict[str, tuple[int, int, int]] = {}
    splits = {}
    for delimiter in options.delimiter or ",;\t| ":
        if delimiter == " " and any(
            matches or width > _SPLIT_BY_CHANCE for matches, _, width in scores.values()
        ):
            break  # a space is R's default, and otherwise the last resort
        rows, ends = split_rows(text, delimiter, HEAD_ROWS)
        if rows:
            position, matches = find_header(rows, wanted, options.header_row)
            rows = rows[position:]
            width = len(rows[0])
            fitting = sum(len(row) - width in (0, 1) for row in rows) if width > 1 else 0
            scores[delimiter] = (matches, fitting, width)
            splits[delimiter] = (rows, ends[position])
    if not scores:
        raise InputError("The file is not a table: its first lines cannot be split into columns.")
    delimiter = max(scores, key=lambda each: scores[each])
    rows, skip = splits[delimiter]
    matches = scores[delimiter][0]
    if file.name.lower().endswith((".dat", ".dat.gz")) and wanted and not matches:
        raise InputError(
            "The file has no header, and there is no .htm layout of the same name beside it. "
            "Put it there, or name it under `read: {layout: ...}`."
        )

    # The rows may all have one more field than the header.
    header = [name.strip() for name in rows[0]]
    body = [row for row in rows[1:] if any(row)]
    row_names = False
    if body and all(len(row) == len(header) + 1 for row in body):
        if not any(row[-1].strip() for row in body):
            header.append("")  # every row but the header ends in a delimiter
        elif len({row[0] for row in body}) == len(body):
            header.insert(0, "")
            row_names = True  # as R's write.table does
    decimal = decimal_mark(cell.strip() for row in body for cell in row[:100])
    if not decimal and delimiter != ";" and not any("," in "".join(row) for row in body):
        decimal = "."
    return Dialect(encoding, delimiter, header, skip, True, decimal, row_names=row_names)


def _head(file: DataFile, declared: str | None) -> tuple[str, str | None]:
    raw = file.head(HEAD_BYTES)
    encoding = marked_encoding(raw) or declared
    if encoding is None and raw.count(0) > len(raw) * _ZEROS_IN_UTF16:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    if encoding:
        text = raw.decode(encoding, errors="replace").lstrip("\ufeff")
    else:
        text = decode_unmarked(raw if len(raw) < HEAD_BYTES else raw.rstrip(bytes(range(128, 256))))
    if "\0" in text:
        raise InputError("The file is not text, nor in any other format that is read.")
    if len(raw) == HEAD_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1]
        if not text:
            raise InputError(f"The first line is longer than the limit of {HEAD_BYTES:,} bytes.")
    return text, encoding


def split_rows(text: str, delimiter: str, most: int) -> tuple[list[list[str]], list[int]]:
    """The first records, and the line on which each ends."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = []
    ends = []
    try:
        for row in islice(reader, most):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # an unclosed quote: the full read says where
    return rows, ends


def layout_file(file: DataFile, options: ReadOptions) -> DataFile | None:
    """The .htm file that names the columns of a headerless UNOS .DAT file."""
    if options.layout:
        return DataFile(Path(options.layout))
    stem = re.fullmatch(r"(.*)\.dat(\.gz)?", file.name.lower())
    if not stem:
        return None
    names = (f"{stem[1]}.htm", f"{stem[1]}.html")
    return next((other for other in file.neighbours() if other.name.lower() in names), None)


class _Cells(HTMLParser):
    """The text of every table cell, row by row. SAS often leaves cells unclosed."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = [[]]
        self.inside = False

    def handle_starttag(self, tag: str, attrs: object) -> None:
        if tag == "tr":
            self.rows.append([])
            self.inside = False
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.inside = True

    def handle_endtag(self, tag: str) -> None:
        self.inside &= tag not in ("td", "th", "tr", "table")

    def handle_data(self, data: str) -> None:
        if self.inside:
            self.rows[-1][-1] += data


def layout_names(file: DataFile) -> list[str]:
    """The LABEL column of a STAR layout, which holds the variables' names in file order."""
    if not file.path.is_file():
        raise InputError(f"The layout {str(file.path)!r} does not exist.")
    parser = _Cells()
    parser.feed(decode(file.head(MAX_LAYOUT_BYTES)))
    names = []
    heading = None
    for row in parser.rows:
        upper = [cell.strip().upper() for cell in row]
        if "LABEL" in upper:
            heading = upper
        elif heading and len(row) == len(heading):
            names.append(row[heading.index("LABEL")].strip())
    if not names:
        raise InputError(f"The layout {file.name!r} has no table with a LABEL column.")
    return names
