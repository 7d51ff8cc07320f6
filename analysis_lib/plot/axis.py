"""An axis as plain numbers, for placing things in shares of a panel's width or height."""

from typing import Any, NamedTuple

import numpy as np

from analysis_lib.arrays import FloatArray


class Axis(NamedTuple):
    label: str
    low: float
    high: float

    def share(self, values: Any) -> FloatArray:
        """How far along the axis the values lie, from 0 to 1."""
        return (np.asarray(values, dtype=float) - self.low) / ((self.high - self.low) or 1)

    def ticks(self, most: int = 5) -> list[tuple[float, str]]:
        """Round values, each with its place in percent."""
        rough = ((self.high - self.low) or 1) / most
        steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
        # A step may be a little short, so that five years and a day still get a tick a year.
        step = steps[steps >= rough * 0.999][0]
        values = np.arange(np.ceil(self.low / step - 1e-9), self.high / step + 1e-9) * step
        return [(round(100 * float(self.share(v)), 2), f"{v:z.10g}") for v in values]
