"""Many columns at a few of a file's rows, without holding the whole file in memory."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from analysis_lib.arrays import IntArray
from analysis_lib.cohort.codebook import Codebook
from analysis_lib.readers import read_table
from analysis_lib.readers.options import ReadOptions
from analysis_lib.readers.table import RawTable

CELLS = 40_000_000  # that are held at once


def some_rows(
    table: RawTable, options: ReadOptions, names: Sequence[str], rows: IntArray
) -> Iterator[tuple[pd.Series, Codebook, str | None]]:
    """Other columns of the file behind `table`, each with its codebook and the decimal mark.

    `rows` are positions in `table`, where -1 gives a missing value.
    """
    wanted, places = np.unique(rows[rows >= 0], return_inverse=True)
    order = np.full(len(rows), -1)
    order[rows >= 0] = places
    step = max(CELLS // len(table.index), 1)
    for first in range(0, len(names), step):
        # The columns that were read before lead to the same header row and sheet.
        more = read_table(
            table.path, [*table.fetch, *(some := names[first : first + step])], options
        )
        for name in some:
            values = more.column(name, wanted).array.take(order, allow_fill=True)
            yield pd.Series(values, name=name), more.codebook(name), more.decimal
