"""CUSUM thresholds for a planned span of monitoring, which hold however often the chart is read.

On the scale of its own expected events, a null chart is that of a unit Poisson process. So a
threshold depends only on the hazard ratio, the level, and the events expected over the span. Those
are projected anew each day from what was known on that day. Later data therefore never change an
earlier day's threshold, and a signal stays.

There are three parts. `Plan.of` projects each center's expected events. `null_table` simulates how
high a chart in continuous time comes by chance. `_daily_correction` allows for the peaks that a
chart misses because it moves only once a day.

References
----------
Biswas P, Kalbfleisch JD (2008). A risk-adjusted CUSUM in continuous time based on the Cox model.
Statistics in Medicine 27, 3382-3406.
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
# The expected events per day at which the correction for daily steps is tabulated.
DAILY_MEANS = np.geomspace(0.01, 30, 30)


class Plan(NamedTuple):
    """What sets each center's threshold on each day of a planned span.

    Attributes
    ----------
    total : array of shape (centers, days so far)
        The expected events, as projected for the whole span.
    correction : array of the same shape
        How much higher the chart's peaks would be in continuous time.
    table
        The `null_table` of the chart's hazard ratio.
    """

    total: FloatArray
    correction: FloatArray
    table: RegularGridInterpolator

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
        # A center that treats one patient a day has one at each day of follow-up, up to its own
        # age. So the events that it expects on a day are the cumulative hazard at that age.
        age = np.arange(days) - opened[:, None]
        steady_daily = np.where(age >= 0, by_age.take(age, mode="clip"), 0)
        steady = np.cumsum(steady_daily, axis=1)
        # The real center's expected events are taken to grow as that steady center's do.
        so_far = np.cumsum(expected, axis=1)
        total = so_far * steady[:, -1:] / steady[:, : so_far.shape[1]].clip(1e-12)
        # A typical day's expected events are a mean in which each day counts by its own.
        daily_mean = np.cumsum(expected**2, axis=1) / so_far.clip(1e-300)
        correction = np.interp(daily_mean, DAILY_MEANS, _daily_correction(hazard_ratio))
        return cls(
            np.maximum(total, so_far), correction, null_table(hazard_ratio, replicates, seed)
        )

    def on(self, day: IntArray) -> "Plan":
        """The plan on one given day for each center."""
        center = np.arange(len(day))
        return self._replace(total=self.total[center, day], correction=self.correction[center, day])

    def p_values(self, chart: FloatArray) -> FloatArray:
        """The share of null charts that come as high as `chart` at some time in the span."""
        log_total = np.log(self.total.clip(SMALLEST_TOTAL))
        height = chart + self.correction
        # Read the table at its nearest point.
        nearest_total = np.minimum(log_total, self.table.grid[0][-1])
        nearest_height = np.minimum(height, HEIGHTS[-1])
        log_hazard = self.table((nearest_total, nearest_height))
        # Past the table, false signals come in proportion to the span, and to exp(-height).
        log_hazard += (log_total - nearest_total) - (height - nearest_height)
        return np.where(chart > 0, -np.expm1(-np.exp(log_hazard)), 1.0)

    def thresholds(self, level: FloatArray) -> FloatArray:
        """The heights at which the p-value falls to `level`."""
        low = np.zeros(self.total.shape)
        return bisect(lambda height: self.p_values(height) < level, low, low + 1000, 50)[0]


@lru_cache(maxsize=8)
def null_table(hazard_ratio: float, replicates: int, seed: int) -> RegularGridInterpolator:
    """The simulated null distribution of a chart's peak, by log expected events and by height.

    It holds the log cumulative hazard of a false signal: log(-log P(the peak stays lower)).
    """
    rng = np.random.default_rng(seed)
    # A chart jumps at each event, and drifts the other way as expected events accrue.
    jump = np.log(hazard_ratio)
    drift = 1 - hazard_ratio
    # A hundred times as long as a null chart takes to fall by 1, so that its start is forgotten.
    longest = np.clip(100 / -(jump + drift), 50, 1500)
    totals = np.geomspace(SMALLEST_TOTAL, longest, 120)
    chart = np.zeros(replicates)
    peak = np.zeros(replicates)
    rows = []
    for stretch in np.diff(totals, prepend=0):
        # Move every chart on to the next total, one event at a time.
        moving = np.arange(replicates)
        time_left = np.full(replicates, stretch)
        while len(moving):
            wait = rng.standard_exponential(len(moving))
            has_event = wait < time_left
            before = (chart[moving] + drift * np.minimum(wait, time_left)).clip(0)
            after = (before + jump * has_event).clip(0)
            chart[moving] = after
            peak[moving] = np.maximum(peak[moving], np.maximum(before, after))
            # A chart with no further event has reached the total.
            moving = moving[has_event]
            time_left = (time_left - wait)[has_event]
        # Find the share of the peaks that reach each height, with an exponential tail.
        ordered = np.sort(peak)
        reached = 1 - np.searchsorted(ordered, HEIGHTS - 1e-9) / replicates
        tail_start = ordered[-int(TAIL * replicates)]
        reached = np.where(tail_start < HEIGHTS, TAIL * np.exp(tail_start - HEIGHTS), reached)
        rows.append(np.log(-np.log1p(-reached.clip(max=1 - 1e-12))))
    return RegularGridInterpolator((np.log(totals), HEIGHTS), rows)


@lru_cache(maxsize=8)
def _daily_correction(hazard_ratio: float) -> FloatArray:
    """The discrete-time correction of a chart's height, at each of the `DAILY_MEANS`.

    It is the log of the factor by which daily steps make false signals rarer. Their rate has a
    closed form as a series over days.

    References
    ----------
    Siegmund D (1985). Sequential Analysis: Tests and Confidence Intervals, chapter 8.
    """
    jump = np.log(hazard_ratio)
    log_factors = []
    for mean in DAILY_MEANS:
        days = np.arange(1, min(100 / (mean * jump**2), 2e5) + 10)
        expected = days * mean
        # This number of events leaves the chart level over so many days.
        level_count = np.floor(expected * (hazard_ratio - 1) / jump)
        # The series adds the probabilities that a count points to the wrong one of the two hazards.
        too_many = special.pdtrc(level_count, expected * min(hazard_ratio, 1))
        too_few = special.pdtr(level_count, expected * max(hazard_ratio, 1))
        log_factors.append(2 * (np.sum((too_many + too_few) / days) + np.log(mean)))
    # At the lowest mean, the chart is as good as continuous.
    return np.subtract(log_factors, log_factors[0])
