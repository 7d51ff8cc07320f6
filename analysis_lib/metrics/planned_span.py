"""CUSUM thresholds for a planned span of monitoring, which hold however often the chart is read.

On the scale of its own expected events, a null chart is that of a unit Poisson process. So a
threshold depends only on the hazard ratio, the level, and the events expected over the span. Those
are projected anew each day from what was known on that day. Later data therefore never change an
earlier day's threshold, and a signal stays.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import RegularGridInterpolator

from analysis_lib.arrays import FloatArray, IntArray, bisect

# The chart heights at which the null distribution is tabulated. Higher ones are extrapolated.
HEIGHTS = np.linspace(0, 30, 1201)
# Beyond this share of the simulated peaks, too few are left, and the tail is taken as exponential.
TAIL = 0.01
# The fewest expected events in the table. A center that expects fewer gets this total's threshold.
SMALLEST_TOTAL = 0.02


class Plan(NamedTuple):
    """What sets each center's threshold on each day of a planned span.

    `total` is the expected events, as projected for the whole span. `lift` corrects for discrete
    time: a chart that moves once a day misses that much of each peak.
    """

    total: FloatArray
    lift: FloatArray
    hazard_ratio: float
    replicates: int
    seed: int

    @classmethod
    def of(
        cls,
        expected: FloatArray,
        opened: IntArray,
        by_age: FloatArray,
        days: int,
        hazard_ratio: float,
        replicates: int,
        seed: int,
    ) -> "Plan":
        """The plan for a span of `days`, from the events `expected` so far on each of them.

        A center is taken to go on treating patients at its average rate since the day that it
        `opened`. `by_age` is the cumulative baseline hazard by day of follow-up, up to the horizon.
        """
        age = np.arange(days) - opened[:, None]
        steady = np.cumsum(np.where(age >= 0, by_age[age.clip(0, len(by_age) - 1)], 0), axis=1)
        so_far = np.cumsum(expected, axis=1)
        total = so_far * steady[:, -1:] / steady[:, : so_far.shape[1]].clip(1e-12)
        in_a_day = np.cumsum(expected**2, axis=1) / so_far.clip(1e-300)
        lift = np.interp(in_a_day, *_lifts(hazard_ratio))
        return cls(np.maximum(total, so_far), lift, hazard_ratio, replicates, seed)

    def on(self, day: IntArray) -> "Plan":
        """The plan on one given day for each center."""
        own = np.arange(len(day)), day
        return self._replace(total=self.total[own], lift=self.lift[own])

    def p_values(self, chart: FloatArray) -> FloatArray:
        """The share of null charts that come as high as `chart` at some time in the span."""
        table = _null_table(self.hazard_ratio, self.replicates, self.seed)
        log_total = np.log(self.total.clip(SMALLEST_TOTAL))
        height = chart + self.lift
        longest = table.grid[0][-1]
        log_rate = table((np.minimum(log_total, longest), np.minimum(height, HEIGHTS[-1])))
        # Past the table, false signals come in proportion to the span, and to exp(-height).
        log_rate += (log_total - longest).clip(0) - (height - HEIGHTS[-1]).clip(0)
        return np.where(chart > 0, -np.expm1(-np.exp(log_rate)), 1.0)

    def thresholds(self, level: FloatArray) -> FloatArray:
        low = np.zeros(self.total.shape)
        return bisect(lambda height: self.p_values(height) < level, low, low + 1000, 50)[0]


@lru_cache(maxsize=8)
def _null_table(hazard_ratio: float, replicates: int, seed: int) -> RegularGridInterpolator:
    """The simulated null distribution of a chart's peak, by log expected events and by height.

    It is on the complementary log-log scale: log(-log(the chance of staying under the height)).
    """
    rng = np.random.default_rng(seed)
    jump = np.log(hazard_ratio)
    drift = 1 - hazard_ratio
    # A hundred times as long as a null chart takes to fall by 1, so that its start is forgotten.
    totals = np.geomspace(SMALLEST_TOTAL, np.clip(100 / -(jump + drift), 50, 1500), 120)
    chart = np.zeros(replicates)
    peak = np.zeros(replicates)
    rows = []
    for stretch in np.diff(totals, prepend=0):
        moving = np.arange(replicates)
        left = np.full(replicates, stretch)
        while len(moving):
            wait = rng.standard_exponential(len(moving))
            before = (chart[moving] + drift * np.minimum(wait, left)).clip(0)
            came = wait < left
            chart[moving] = after = (before + jump * came).clip(0)
            peak[moving] = np.maximum(peak[moving], np.maximum(before, after))
            moving = moving[came]
            left = (left - wait)[came]
        ordered = np.sort(peak)
        reached = 1 - np.searchsorted(ordered, HEIGHTS - 1e-9) / replicates
        far = ordered[-int(TAIL * replicates)]
        reached = np.where(far < HEIGHTS, TAIL * np.exp(far - HEIGHTS), reached)
        rows.append(np.log(-np.log1p(-reached.clip(max=1 - 1e-12))))
    return RegularGridInterpolator((np.log(totals), HEIGHTS), np.array(rows))


@lru_cache(maxsize=8)
def _lifts(hazard_ratio: float) -> tuple[FloatArray, FloatArray]:
    """The discrete-time correction of a chart's height, on a grid of events expected per day.

    It is the log of the factor by which daily steps make false signals rarer. Their rate has a
    closed form as a series over days (Siegmund 1985, chapter 8).
    """
    jump = np.log(hazard_ratio)
    in_a_day = np.geomspace(0.01, 30, 30)
    lifts = []
    for mean in in_a_day:
        days = np.arange(1, min(100 / (mean * jump**2), 2e5) + 10)
        # The number of events that leaves the chart level over so many days.
        even = np.floor(days * mean * (hazard_ratio - 1) / jump)
        low, high = np.outer(sorted([1, hazard_ratio]), days * mean)
        lifts.append(
            2 * (special.pdtrc(even, low) + special.pdtr(even, high)) @ (1 / days)
            + 2 * np.log(mean)
        )
    return in_a_day, np.subtract(lifts, lifts[0])
