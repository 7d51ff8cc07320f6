"""What every reader returns, and how the names in a study find a file's columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.arrays import IntArray
from analysis_lib.errors import InputError, quoted
from analysis_lib.findings import notice
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.coding import folded
from analysis_lib.patients.numbers import TEXT

# These two limits are far above any registry's size. They stop a wrong file before it fills memory.
MAX_ROWS = 50_000_000
MAX_COLUMNS = 20_000
NOTE_ROWS = 40  # how far from the end of a table its footnotes are looked for
_WORDS = (  # how a footnote begins, or a word beside a space
    r"(?i)^(notes?|source|confidential|totals?|end)\b|^[*#(©]|^[^\W\d]+[:=]"
    r"|[^\W\d]{2}.* | .*[^\W\d]{3}"
)
Fetch = Callable[[IntArray], pd.api.extensions.ExtensionArray | np.ndarray]
# One wanted name may also occur in a title or a cell, so it takes two to identify the header.
_NAMES_IN_HEADER = 2
# A header may leave some columns unnamed, but a title fills far fewer.
_NEARLY_FULL = 0.7


@dataclass
class RawTable:
    """The wanted columns of a file, not yet interpreted.

    Attributes
    ----------
    header : every column name in the file
    index : the number that a user sees beside each row
    fetch : for each wanted name that was found, a function from row positions to values
        Rows are converted on demand, so that those which a study excludes cost nothing.
    decimal : the decimal mark, when the file shows it
    codebooks : for each name, what the file says about its values; `labels` has only the labels
    layout : the other file that was read for the header, if any
    """

    path: Path
    header: list[str]
    index: pd.Index
    fetch: dict[str, Fetch]
    decimal: str | None = "."
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    layout: Path | None = None

    def codebook(self, name: str) -> Codebook:
        return self.codebooks.get(name) or Codebook(self.labels.get(name, {}))

    def column(self, name: str, rows: IntArray) -> pd.Series:
        return pd.Series(self.fetch[name](rows), index=self.index[rows], name=name)

    def filled_rows(self) -> IntArray:
        """The positions of the rows that have a value in any wanted column."""
        empty = np.arange(len(self.index))
        for name in self.fetch:
            if len(empty):
                values = self.column(name, empty)
                blank = values.fillna("") == "" if values.dtype == TEXT else values.isna()
                empty = empty[blank]
        return np.delete(np.arange(len(self.index)), empty)


def header_key(name: str) -> str:
    return folded(name.replace("_", " "))


def locate(header: Sequence[str], wanted: Sequence[str] | None) -> dict[str, int]:
    """The position of each wanted name that is present, whatever its letter case and spacing."""
    require_size(0, len(header))
    positions: dict[str, list[int]] = {}
    for position, name in enumerate(header):
        positions.setdefault(header_key(name), []).append(position)
    found = {}
    for name in [name for name in header if name] if wanted is None else wanted:
        alike = positions.get(header_key(name), [])
        matches = [position for position in alike if header[position] == name] or alike
        if len(matches) > 1:
            raise InputError(
                f"Column {name!r} appears more than once in the header, as "
                f"{quoted(header[k] for k in matches)}. Rename one of them."
            )
        if matches:
            found[name] = matches[0]
    return found


def find_header(
    rows: Sequence[Sequence[str]], wanted: Sequence[str] | None, header_row: int | None = None
) -> tuple[int, int]:
    """Which of the first rows is the header, and the most wanted names that any row has.

    Unless the study gives its `header_row`, it is the row with those names. Failing that, it is the
    first that is nearly as full as any, which a title is not.
    """
    names = set(map(header_key, wanted or ()))
    matches = [len(names.intersection(map(header_key, row))) for row in rows]
    most = max(matches) if max(matches) >= _NAMES_IN_HEADER else 0
    if header_row:
        return min(header_row, len(rows)) - 1, most
    if most:
        return matches.index(most), most
    filled = np.array([sum(bool(cell.strip()) for cell in row) for row in rows])
    return int(np.argmax(filled >= _NEARLY_FULL * filled.max())), 0


def notes_below(last: Sequence[Sequence[str]], width: int) -> tuple[int, list[str]]:
    """How many of the `last` rows are footnotes or blank, and a caution that quotes them.

    A footnote is words in a row that is otherwise empty. Commas may have split it into a few cells.
    """
    notes: list[str] = []
    count = 0
    for row in reversed(last if width > 2 else []):
        cells = [cell for cell in row if cell.strip()]
        prose = len(row) < width and all(cell.startswith(" ") for cell in cells[1:])
        if cells and not ((len(cells) == 1 or prose) and re.search(_WORDS, cells[0].strip())):
            break
        count += 1
        if cells:
            notes.insert(0, ",".join(cells))
    if not notes:
        return 0, []
    return count, [notice("Text under the table was passed over", values=quoted(notes, 3))]


def could_be_too_long(path: Path, columns: int) -> bool:
    """Whether a text file is large enough to hold more than `MAX_ROWS` full rows."""
    return path.stat().st_size > MAX_ROWS * columns


def require_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        found = "too many rows" if rows > MAX_ROWS else f"{columns:,} columns"
        raise InputError(
            f"The file has {found}; the limit is {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns."
        )
