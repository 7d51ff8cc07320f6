"""Newton's method on many equations at once, safeguarded by bisection."""

from collections.abc import Callable

import numpy as np

from analysis_lib.arrays import FloatArray

# A limit on the iterations, with room to spare: bisection alone would need about 50.
MOST_STEPS = 200


def find_roots(
    equation: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    start: FloatArray,
    low: FloatArray | float,
    high: FloatArray | float,
    tolerance: FloatArray | float,
) -> tuple[FloatArray, FloatArray, bool]:
    """The points between `low` and `high` at which rising functions reach their targets.

    Parameters
    ----------
    equation : callable
        For a guess at each root, it gives each target less its function, and the function's slope.
    start, low, high, tolerance : a value per equation

    Returns
    -------
    The roots, the slopes at the last guess, and whether all came within `tolerance`.

    References
    ----------
    Press WH, et al. (2007). Numerical Recipes, 3rd edition, section 9.4.
    """
    root = np.clip(start, low, high)
    for _ in range(MOST_STEPS):
        shortfall, slope = equation(root)
        # Each guess narrows the bracket from its own side.
        low = np.where(shortfall > 0, root, low)
        high = np.where(shortfall < 0, root, high)
        # Take Newton's step. If it leaves the bracket, go to the bracket's middle instead.
        step = shortfall / np.fmax(slope, 1e-300)
        root = root + step
        arrived = np.abs(step) < tolerance
        root = np.where(arrived | ((low < root) & (root < high)), root, (low + high) / 2)
        if (arrived | (high - low < tolerance)).all():
            return root, slope, True
    return root, slope, False
