"""How many unambiguous cells it takes to decide how a column's ambiguous cells are read."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arrays import BoolArray
from analysis_lib.findings import Finding
from analysis_lib.patients.coding import about_cells, reject

# Unambiguous cells must be at least this share of the ambiguous ones. Typing errors are rarer than
# that. In correct data the share is higher: a tenth of three-decimal numbers show their decimal
# mark once final zeros are dropped, and three fifths of dates show whether the day is first.
LEAST_SHARE = 1 / 20
_FEWEST_CELLS = 2  # a single cell may be a typing error


def decides(clear: int, unclear: int) -> bool:
    """Whether there are enough unambiguous (`clear`) cells to decide the ambiguous ones."""
    return clear >= max(_FEWEST_CELLS, LEAST_SHARE * unclear)


def settled_by_few(
    column: pd.Series, clear: BoolArray | pd.Series, kind: str, setting: str, plausible: bool
) -> Finding:
    """The caution that a few `clear` cells, of some `kind`, settled how a column is read.

    They are too few to decide against other evidence, so an implausible reading is an error.
    """
    advice = f"Mend them if they are slips. {setting}"
    if not plausible:
        reject(column, clear, f"too few {kind} to settle how its others are read", advice)
    cause = f"Column {column.name!r} has only a few {kind}, and its others were read likewise"
    return about_cells(column, clear, cause, advice)


def rarer(one: ArrayLike, other: ArrayLike) -> BoolArray:
    """The mask with fewer cells, of two kinds that should not share a column. It may be empty."""
    return min(np.asarray(one, dtype=bool), np.asarray(other, dtype=bool), key=np.count_nonzero)
