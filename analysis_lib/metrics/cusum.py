"""CUSUM charts, which watch each center day by day (Biswas and Kalbfleisch 2008)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib._arguments import checked
from analysis_lib.arrays import FloatArray, IntArray, chunks
from analysis_lib.cohort import coding
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_between, require_count
from analysis_lib.metrics.doubts import COARSE_TIMES
from analysis_lib.metrics.flags import WORSE, CenterTest, Measure, center_table, mid_p_test
from analysis_lib.metrics.smr import (
    benchmark_hazard,
    benchmark_risk,
    expected_each,
    extra_variance,
    hazard_missed,
)
from analysis_lib.models.ties import heavily_tied

TAIL = 20  # beyond this many of the highest simulated peaks, the tail is taken to be exponential
LONGEST = 100 * 366


class Days(NamedTuple):
    """The events seen and expected on each date, of shape (centers, dates)."""

    dates: pd.DatetimeIndex
    observed: FloatArray
    expected: FloatArray


@checked
def cusum(
    cohort: Cohort,
    hazard_ratio: float = 2,
    *,
    alpha: float = 0.05,
    adjust: str = "none",
    replicates: int = 4000,
    seed: int = 0,
) -> pd.DataFrame:
    """Whether, and when, each center's one-sided chart signalled a rise in its hazard.

    Parameters
    ----------
    hazard_ratio : float
        The rise that the chart is quickest to find.
    alpha : float
        The share of null charts that signal at some time in the period. The test is one-sided.
    replicates, seed
        The null charts that are simulated for each center, from its own patients and dates.

    Returns
    -------
    DataFrame, a row per center
        The shared columns, in which `estimate` and its interval are for O - E over the whole
        period, and a signal is the flag `worse`. Then `expected`, `peak`, `threshold` and
        `first_signal`.
    """
    require_between("hazard_ratio", hazard_ratio, 1)
    require_count("replicates", replicates, 10 * TAIL)
    require_count("seed", seed, 0)
    days, rng = daily_events(cohort), np.random.default_rng(seed)
    chart = one_sided(days.observed, days.expected, hazard_ratio)
    peak = chart.max(axis=1)
    observed, expected = days.observed.sum(axis=1), days.expected.sum(axis=1)
    null = np.sort([_null_peaks(own, hazard_ratio, replicates, rng) for own in days.expected])

    reached = (null >= peak[:, None]).sum(axis=1)
    beyond = TAIL * np.exp(np.minimum(null[:, -TAIL] - peak, 0))
    p_value = np.where(reached < TAIL, beyond, reached) / replicates
    totals = mid_p_test(observed, expected).mapped(lambda mean: mean - expected)
    remarks = extra_variance(cohort, expected_each(cohort))[1]
    if heavily_tied(cohort.pooled_sets):
        remarks[COARSE_TIMES] = np.ones(len(peak), dtype=bool)
    table = center_table(
        cohort,
        observed - expected,
        np.sqrt(expected),
        CenterTest(p_value, np.ones(len(peak), dtype=bool), totals.interval),
        alpha,
        adjust,
        {"expected": expected, "peak": peak},
        {"no events expected": expected == 0},
        remarks,
        Measure("cusum", "Observed minus expected {events}", 0, "events"),
    )
    allowed = np.broadcast_to(table.get("alpha", alpha), len(table)) * replicates
    threshold = null[np.arange(len(null)), -np.maximum(np.ceil(allowed - 1e-9).astype(int), TAIL)]
    threshold += np.log(np.maximum(TAIL / allowed, 1))
    first = days.dates[(chart > threshold[:, None]).argmax(axis=1)]
    return table.assign(threshold=threshold, first_signal=first.where(table["flag"] == WORSE))


@checked
def cusum_charts(cohort: Cohort, hazard_ratio: float = 2) -> dict[str, pd.DataFrame]:
    """The `o_minus_e` and the `one_sided` charts, with a row per date and a column per center."""
    require_between("hazard_ratio", hazard_ratio, 1)
    dates, observed, expected = daily_events(cohort)
    charts = {
        "o_minus_e": np.cumsum(observed - expected, axis=1),
        "one_sided": one_sided(observed, expected, hazard_ratio),
    }
    return {name: pd.DataFrame(chart.T, dates, cohort.centers) for name, chart in charts.items()}


def one_sided(observed: FloatArray, expected: FloatArray, hazard_ratio: float) -> FloatArray:
    """G = max(0, G + the day's log likelihood ratio), which is a sum less its lowest so far."""
    running = np.cumsum(np.log(hazard_ratio) * observed - (hazard_ratio - 1) * expected, axis=-1)
    return running - np.minimum(np.minimum.accumulate(running, axis=-1), 0)


def why_no_chart(cohort: Cohort, with_rows: bool = True) -> str:
    """The reason, or nothing. Example rows are for the analyst, and not for a report."""
    if cohort.calendar is None or not cohort.timed:
        return "A CUSUM chart needs follow-up times and dates: give the study `start`, or `dates`."
    start = pd.Series(cohort.calendar.start, cohort.row_labels)
    if start.isna().any():
        rows = coding.rows(start, start.isna()) if with_rows else "some rows"
        return f"A CUSUM chart needs every start date, and there is none in {rows}."
    if np.ptp(start) + cohort.horizon * cohort.calendar.unit > LONGEST:
        odd = (start - start.median()).abs() > LONGEST / 4
        rows = coding.rows(start, odd) if with_rows else "some rows"
        where = f"See the dates in {rows}" if odd.any() else "See `time_unit`"
        return f"A CUSUM chart would span over a century. {where}."
    return ""


@checked
def daily_events(cohort: Cohort) -> Days:
    if why := why_no_chart(cohort):
        raise InputError(why)
    assert cohort.calendar
    origin, unit = cohort.calendar.start.min(), cohort.calendar.unit
    start = (cohort.calendar.start - origin).astype(np.intp)
    followed = np.ceil(cohort.time * unit - 1e-6).astype(np.intp)
    shape = len(cohort.centers), int((start + followed).max()) + 1
    observed, expected = np.zeros(shape), np.zeros(shape)
    np.add.at(observed, (cohort.center[cohort.event], (start + followed)[cohort.event]), 1)
    for data in cohort.judged_on:
        _add_expected(expected, data, start, followed, unit)
    dates = pd.to_datetime(origin + np.arange(shape[1]), unit="D").rename("date")
    first = int(np.argmax((observed + expected).any(axis=0))) if cohort.entry is not None else 0
    return Days(dates[first:], observed[:, first:], expected[:, first:] / len(cohort.judged_on))


def _add_expected(
    expected: FloatArray, cohort: Cohort, start: IntArray, followed: IntArray, unit: float
) -> None:
    """Spread each patient's cumulative hazard over their days. Days that add none are skipped."""
    by_day = benchmark_hazard(cohort, (np.arange(followed.max() + 1) + 1e-6) / unit)
    offsets = np.flatnonzero(np.diff(by_day, prepend=0) > 0)
    risk, low = benchmark_risk(cohort, "stratified"), hazard_missed(cohort)
    high, order = benchmark_hazard(cohort, cohort.time), np.argsort(cohort.center, kind="stable")
    if cohort.benchmark_model:  # whose hazard may be Efron's
        high = cohort.benchmark_model.baseline.at(cohort.time, cohort.event)
    for own, patients in zip(
        expected, np.split(order, np.cumsum(cohort.per_center())), strict=False
    ):
        for rows in (patients[part, None] for part in chunks(len(patients), 256)):
            steps = np.diff(by_day[offsets].clip(low[rows], high[rows]), prepend=low[rows])
            dates = (start[rows] + offsets).ravel()
            own += np.bincount(dates, (risk[rows] * steps).ravel(), len(own))[: len(own)]


def _null_peaks(
    expected: FloatArray, hazard_ratio: float, replicates: int, rng: np.random.Generator
) -> FloatArray:
    """The peaks of charts whose events arrive as expected. A chart peaks on a day with an event."""
    by_day, peaks = np.append(0, np.cumsum(expected)), []
    most = int(by_day[-1] + 6 * np.sqrt(by_day[-1]) + 6)
    gained, cost = np.log(hazard_ratio) * np.arange(most + 1), (hazard_ratio - 1) * by_day
    for part in chunks(replicates, 200_000 // most + 1):
        arrivals = rng.standard_exponential((len(range(replicates)[part]), most)).cumsum(axis=1)
        day = np.searchsorted(by_day[:-1], arrivals, side="right")
        lowest = np.minimum.accumulate(gained[:-1] - cost[day - 1], axis=1)
        chart = gained[1:] - cost[day] - lowest
        peaks.append(chart.max(axis=1, initial=0, where=arrivals < by_day[-1]))
    return np.concatenate(peaks)
