"""An axis as plain numbers, for placing things in shares of a panel's width or height."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from analysis_lib.arrays import FloatArray


class Axis(NamedTuple):
    label: str
    low: float
    high: float

    def share(self, values: Any) -> FloatArray:
        """How far along the axis the values lie, from 0 to 1."""
        return (np.asarray(values, dtype=float) - self.low) / ((self.high - self.low) or 1)

    def ticks(self, most: int = 6) -> list[tuple[float, str]]:
        """Round values, each with its place in percent."""
        values = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        places = zip((100 * self.share(values)).round(2), values, strict=True)
        return [(place, f"{value:z.10g}") for place, value in places if 0 <= place <= 100]
