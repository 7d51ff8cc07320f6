"""Many columns at a few of a file's rows, without holding the whole file in memory."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.files import DataFile, identify
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import RawTable
from analysis_lib.app.readers.text import read_rows
from analysis_lib.arrays import IntArray
from analysis_lib.errors import InputError
from analysis_lib.patients.codebook import Codebook

# The most cells to hold at once, which is about 320 MB at eight bytes each.
CELLS = 40_000_000


def some_rows(
    table: RawTable, options: ReadOptions, names: Sequence[str], rows: IntArray
) -> Iterator[tuple[pd.Series, Codebook, str | None]]:
    """Other columns of the file behind `table`, each with its codebook and the decimal mark.

    `rows` are positions in `table`, where -1 gives a missing value.
    """
    wanted = np.unique(rows[rows >= 0])
    order = pd.Index(wanted).get_indexer(rows)
    file, form = identify(DataFile(table.path))
    step = max(CELLS // (len(wanted) if form == "text" else len(table.index)), 1)
    for first in range(0, len(names), step):
        some = names[first : first + step]
        asked = [*table.fetch, *some]  # those from before lead to the same header row and sheet
        if form == "text":
            more = read_rows(file, asked, options, wanted)
            at = np.arange(len(wanted))
        else:
            more = read_table(table.path, asked, options)
            at = wanted
        for name in some:
            try:
                values = more.column(name, at).array.take(order, allow_fill=True)
            except InputError:  # its text cannot be decoded, so no study could use it either
                continue
            yield pd.Series(values, name=name), more.codebook(name), more.decimal
