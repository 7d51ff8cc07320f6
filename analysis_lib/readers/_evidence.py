"""How many cells it takes to settle the reading of others, such as their decimal mark."""

import numpy as np
from numpy.typing import ArrayLike

from analysis_lib.arrays import BoolArray

# Slips are rarer than this. Of honest cells, a tenth show their decimal mark when final zeros are
# dropped, and three fifths of dates show whether the day is first.
LEAST_SHARE = 1 / 20


def decides(clear: int, unclear: int) -> bool:
    """Whether so many cells that fit one reading only may settle those that fit either."""
    return clear >= max(2, LEAST_SHARE * unclear)


def rarer(one: ArrayLike, other: ArrayLike) -> BoolArray:
    """Of two kinds of cell that should not meet in a column, the one to name. It may be empty."""
    return min(np.asarray(one, dtype=bool), np.asarray(other, dtype=bool), key=np.count_nonzero)
