"""The array types that the library passes around, and three helpers for them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]


def freeze(*arrays: np.ndarray) -> None:
    """Make arrays read-only, so that results cached from them stay true."""
    for array in arrays:
        array.flags.writeable = False


def ratio(numerator: np.ndarray | float, denominator: np.ndarray | float) -> FloatArray:
    """Divide elementwise, with NaN where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def chunks(length: int, size: int = 1024) -> Iterator[slice]:
    """Slices of rows. Temporaries this small stay in the cache, where whole ones would not."""
    return (slice(start, start + size) for start in range(0, length, size))
