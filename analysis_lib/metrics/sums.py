"""How strongly the counts of a published table suggest that one row is the sum of some others."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from analysis_lib.arrays import FloatArray, IntArray, sd_from_quartiles

NEAR = 0.02  # a total may be this far from its parts, since publishers leave a few centers out
_INEXACT = 0.05  # the prior probability of that, in each column
# A count that was worked out from a rounded rate is less exact than its digits. These are its
# relative error, and the prior probability of each.
_FURTHER_ERRORS = {0: 0.85, 0.003: 0.15}
# A row withheld for its few events has about these shares of the counts of the lowest rows shown.
_WITHHELD_SHARES = (0.55, 0.8, 0.8)


class Table(NamedTuple):
    """Rows of observed events, expected events and patients, with NaN where one is withheld."""

    counts: FloatArray
    unit: FloatArray  # to which each column is rounded
    small: FloatArray  # the likely value of a cell that was withheld for being small
    large: FloatArray  # the most that a withheld cell is likely to be
    mix: float  # the SD, over rows, of the log of the patients per expected event

    @classmethod
    def of(cls, counts: FloatArray) -> "Table":
        counts = counts.clip(max=1e12)  # more would overflow
        shown = pd.DataFrame(counts).where(counts > 0)
        digits = np.rint(shown.fillna(0) * 1e4).to_numpy(np.int64)
        unit = np.gcd.reduce(digits).clip(1) / 1e4
        lowest = shown.nsmallest(len(shown) // 5 + 2, 0)
        per_event = lowest.div(lowest[0], axis=0).median().fillna(1).to_numpy()
        small = np.nan_to_num(shown[0].min()) * per_event * _WITHHELD_SHARES
        quartiles = np.log(shown[2] / shown[1]).quantile([0.25, 0.75])
        mix = np.nan_to_num(sd_from_quartiles(*quartiles))
        return cls(counts, unit, small, 2 * shown.median().fillna(0).to_numpy(), mix)

    def rows(self, rows: IntArray) -> "Table":
        return self._replace(counts=self.counts[rows])

    @property
    def size(self) -> FloatArray:
        """Each row's expected events, or a guess at them."""
        observed, expected, _ = self.counts.T
        return np.nan_to_num(np.where(np.isnan(expected), observed, expected), nan=self.small[1])

    @property
    def tallies(self) -> FloatArray:
        """What each row adds to a sum: its three counts, whether each is withheld, and one row."""
        counts = self.counts
        return np.column_stack([np.nan_to_num(counts), np.isnan(counts), np.ones(len(counts))])

    def between(self, start: IntArray, stop: IntArray | int) -> FloatArray:
        """The sum of the `tallies` from row `start` to just before row `stop`."""
        running = np.cumsum(np.pad(self.tallies, [(1, 0), (0, 0)]), axis=0)
        return running[stop] - running[start]

    def evidence(self, totals: FloatArray, tally: FloatArray, spread: FloatArray) -> FloatArray:
        """The log of the likelihood ratio that `totals` are the sum of the rows in `tally`.

        If they are not, their expected events could have fallen anywhere within `spread`.
        """
        known, withheld, parts = np.split(tally, [3, 6], axis=-1)
        gap = totals - known
        unit = self.unit

        # 1. If they are, the gap is the withheld parts plus the errors of rounding, and is about
        #    normal. Whole numbers of events or patients are exact. The guess at a withheld part is
        #    off by a half, and by a fifth in all parts alike.
        is_rounded = (unit != 1) | [False, True, False]
        rounding = is_rounded * (parts + 1) * unit**2 / 12
        guessing = self.small**2 * (withheld / 4 + withheld**2 / 25)
        off = np.abs(gap - withheld * self.small)
        exact = np.zeros(gap.shape)
        for error, share in _FURTHER_ERRORS.items():
            sd = np.sqrt(rounding + guessing + is_rounded * (error * totals) ** 2).clip(1e-9)
            exact += share * (ndtr((unit / 2 - off) / sd) - ndtr((-unit / 2 - off) / sd))

        # 2. Now and then it is only near, or has large parts withheld.
        least = -NEAR * totals
        most = NEAR * totals + withheld * self.large
        inexact = ((least <= gap) & (gap <= most)) * unit / (most - least + unit)
        if_total = (1 - _INEXACT) * exact + _INEXACT * inexact

        # 3. If they are not, the events are Poisson about the expected ones, and the patients vary
        #    with the case mix. Take each density at its peak, which favours an ordinary row.
        observed, expected, patients = np.moveaxis(totals, -1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            of_patients = patients * (np.sqrt(2 * np.pi) * self.mix + unit[1] / expected)
            spreads = np.broadcast_arrays(np.sqrt(2 * np.pi * observed), spread, of_patients)
            if_ordinary = np.fmin(unit / np.stack(spreads, axis=-1), 1)
            evidence = np.nansum(np.log(if_total / if_ordinary), axis=-1)
        return np.where(np.isnan(observed) & np.isnan(expected), -np.inf, evidence)
