"""The array types that the library passes around, and a few helpers for them."""

from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import ThreadpoolController

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_thread_pools = cache(ThreadpoolController)


def freeze(*arrays: np.ndarray) -> None:
    """Make arrays read-only, so that results cached from them stay true."""
    for array in arrays:
        array.flags.writeable = False


def ratio(numerator: np.ndarray | float, denominator: np.ndarray | float) -> FloatArray:
    """Divide elementwise, with NaN where the denominator is zero."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def sd_from_quartiles(lower: Any, upper: Any) -> Any:
    """The standard deviation of a normal variable with these quartiles."""
    return (upper - lower) / 1.35


def chunks(length: int, size: int = 1024) -> Iterator[slice]:
    """Slices that cover `length` rows, small enough for temporary arrays to stay in CPU cache."""
    return (slice(start, start + size) for start in range(0, length, size))


def spread_sample(values: np.ndarray, most: int = 2000) -> np.ndarray:
    """A systematic sample of at most `most` rows, for a check that needs no more."""
    return values[:: len(values) // most + 1]


def group_sums(
    group: IntArray, weights: FloatArray, rows: FloatArray, groups: int | None = None
) -> FloatArray:
    """The weighted sum of a matrix's `rows` in each group. The groups are numbered from 0."""
    # A sparse matrix holds each row's weight in the row of its group.
    shape = (groups or group.max() + 1, len(group))
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), shape) @ rows


def renumbered(codes: IntArray) -> IntArray:
    """The codes renumbered from 0, in the same order, skipping those that no row has."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def bisect(
    is_past: Callable[[FloatArray], BoolArray], start: FloatArray, end: FloatArray, steps: int
) -> tuple[FloatArray, FloatArray]:
    """Bisection on many intervals at once, each around the point where `is_past` turns true."""
    for _ in range(steps):
        middle = (start + end) / 2
        past = is_past(middle)
        start = np.where(past, start, middle)
        end = np.where(past, middle, end)
    return start, end


def first_count(
    is_past: Callable[[FloatArray], BoolArray], low: FloatArray, high: FloatArray
) -> FloatArray:
    """The smallest integers above `low` where `is_past` is true. It must be true at `high`."""
    # Bisect until each interval is shorter than 1. Its end then rounds up to the answer.
    steps = int(np.log2(np.nanmax(high - low, initial=1))) + 1
    _, end = bisect(lambda count: is_past(np.ceil(count)), low, high, steps)
    return np.ceil(end)


def one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run with one BLAS thread.

    On matrices this narrow more threads are slower, and they make the last digits depend on the
    number of cores.
    """

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
