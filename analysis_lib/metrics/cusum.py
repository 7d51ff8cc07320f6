"""CUSUM charts, which watch each center day by day (Biswas and Kalbfleisch 2008)."""

from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, IntArray, chunks
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_between, require_count
from analysis_lib.findings import doubt
from analysis_lib.metrics.allowances import UNSURE_MODEL, count_widening
from analysis_lib.metrics.flags import CenterTest, mid_p_test
from analysis_lib.metrics.metric import metric
from analysis_lib.metrics.planned_span import Plan
from analysis_lib.metrics.result import Columns, Notes, Result, cohort_result
from analysis_lib.metrics.scope import COMPETING, DELAYED, SAVED
from analysis_lib.patients import coding
from analysis_lib.patients.calendar import as_day

# Beyond this many of the highest simulated peaks the tail is taken to be exponential, since fewer
# peaks would give too noisy a p-value.
TAIL = 20
# The most days that a chart may span. More than a century means a wrong date or unit.
LONGEST = 100 * 366
# A center gets a note if a saved model's error would multiply its rate of false signals by more
# than this.
_TOO_OFTEN = 1.5
_USUAL_ALPHA = 0.05  # that note is worked out at the default level, whatever `alpha` is
_ONE_LOOK = (
    "The CUSUM's thresholds are for one look at these data. If it is rerun as data arrive, it "
    "gives more false signals, unless the monitoring has a planned end."
)
_PLANNED = (
    "The CUSUM's thresholds hold for monitoring up to {:%Y-%m-%d}, however often it is rerun."
)
_PAST_THE_SPAN = doubt(
    "its data go on past the planned monitoring, and the chart does not judge those days",
    "plan a new span",
)
# From each center's level to its threshold, and to the first day on which its chart passes that.
_Limits = Callable[[FloatArray], tuple[FloatArray, IntArray]]


class Days(NamedTuple):
    """The observed and expected events of each center on each calendar date."""

    dates: pd.DatetimeIndex
    observed: FloatArray
    expected: FloatArray


@metric(
    label="CUSUM",
    question="Was there a time when its events came faster, or slower, than chance would explain?",
    estimate="Observed minus expected events",
    axis="Observed minus expected {events}",
    null=0,
    unit="events",
    written=(1, ".1f", ""),
    supports=(SAVED, DELAYED, COMPETING),
    counts=None,
    known_by=("peak",),
    not_options=("replicates",),
    notebook="cusum",
    order=10,
)
def cusum(
    cohort: Cohort,
    hazard_ratio: float = 2,
    *,
    alpha: float = 0.05,
    adjust: str = "none",
    replicates: int = 4000,
    seed: int = 0,
    until: object = None,
) -> Result:
    """Risk-adjusted CUSUM monitoring: whether, and when, each center's chart signalled a change.

    The one-sided chart adds up each day's log likelihood ratio, and never falls below zero (Biswas
    and Kalbfleisch 2008). Its threshold is found by simulation.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times and every patient's `start` date.
    hazard_ratio : float, default 2
        The change that the chart is quickest to find. Under 1 it watches for an improvement.
    alpha : float, default 0.05
        The probability of a false signal at some time in the period. The test is one-sided.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for multiple testing. Any but "none" adds the column `alpha`, the level
        at which each center is tested.
    replicates : int, default 4000
        The null charts that are simulated for each center, from its own patients and dates. With a
        planned end, all centers share five times as many.
    seed : int, default 0
        The seed of that simulation.
    until : date, optional
        The last day of the planned monitoring, by default the cohort's `monitor_until`. The
        thresholds then hold however often the chart is rerun. Without it they are for one look.

    Returns
    -------
    DataFrame, a row per center
        `n`, `observed`, `estimate`, `se`, `lower`, `upper`, `p_value`, `flag` and `note`, as in
        every metric's table (see `smr`). `estimate` and its interval are for O - E over the whole
        period. A signal is the flag "worse", or "better" if the chart watches for an improvement.
        Then `expected`, the chart's `peak`, its `threshold`, and the date of the `first_signal`.
        `attrs["span"]` says in a sentence what the thresholds hold for.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> patients["date"] = al.examples.liver_registry()["Transplanted"]
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", start="date")
    >>> al.cusum(cohort, replicates=500).loc[["012", "Westmoor"], ["peak", "flag"]].round(1)
              peak         flag
    center
    012        2.4  as expected
    Westmoor  15.5        worse

    References
    ----------
    Biswas P, Kalbfleisch JD (2008). A risk-adjusted CUSUM in continuous time based on the Cox
    model. Statistics in Medicine.
    """
    _require_a_change(hazard_ratio)
    require_count("replicates", replicates, 10 * TAIL)
    require_count("seed", seed, 0)
    days = cohort.remember(_by_day)
    until = cohort.outcome.monitor_until if until is None else until
    chart = one_sided(days.observed, days.expected, hazard_ratio)
    observed = days.observed.sum(axis=1)
    expected = days.expected.sum(axis=1)
    notes = Notes()
    span = _ONE_LOOK
    if until is None:
        p_value, limits = _for_one_look(
            cohort.remember(_null, hazard_ratio, replicates, seed), chart
        )
    else:
        last = pd.Timestamp(as_day(until, "until", last=True), unit="D")
        chart = chart[:, days.dates <= last]
        span = _PLANNED.format(last)
        plan = _plan(cohort, days, last, hazard_ratio, 5 * replicates, seed)
        p_value, limits = _for_a_span(plan, chart)
        later = (days.observed + days.expected)[:, days.dates > last]
        notes[_PAST_THE_SPAN] = later.sum(axis=1) > 0
    usual_threshold, _ = limits(np.full(len(chart), _USUAL_ALPHA))
    notes |= _doubts(cohort, hazard_ratio, expected, usual_threshold)

    def signals(result: Result) -> Columns:
        threshold, first = limits(result.level)
        return {"threshold": threshold, "first_signal": days.dates[first].where(result.flagged)}

    # The flag is the chart's signal, while the interval is for O - E over the whole period.
    totals = mid_p_test(observed, expected).mapped(lambda mean: mean - expected)
    return cohort_result(
        cohort,
        estimate=observed - expected,
        se=np.sqrt(expected),
        test=CenterTest(p_value, np.full(len(chart), hazard_ratio > 1), totals.interval),
        alpha=alpha,
        adjust=adjust,
        columns={"expected": expected, "peak": chart.max(axis=1)},
        final_columns=signals,
        not_evaluable={"no events expected": expected == 0},
        notes=notes,
        facts={"span": span, "hazard_ratio": hazard_ratio},
    )


def _require_a_change(hazard_ratio: float) -> None:
    require_between("hazard_ratio", hazard_ratio, 0)
    if hazard_ratio == 1:
        raise InputError(
            "hazard_ratio must be above 1, for a rise, or under 1, for an improvement."
        )


def _null(cohort: Cohort, hazard_ratio: float, replicates: int, seed: int) -> FloatArray:
    """The sorted peaks of each center's null charts."""
    rng = np.random.default_rng(seed)
    expected = cohort.remember(_by_day).expected
    return np.sort([_null_peaks(own, hazard_ratio, replicates, rng) for own in expected])


def _for_one_look(null: FloatArray, chart: FloatArray) -> tuple[FloatArray, _Limits]:
    """P-values and thresholds for one look, from the sorted peaks of each center's null charts."""
    replicates = null.shape[1]
    peak = chart.max(axis=1)
    reached = (null >= peak[:, None]).sum(axis=1)
    # Among the few highest peaks, an exponential tail takes the place of the count.
    beyond = TAIL * np.exp(np.minimum(null[:, -TAIL] - peak, 0))

    def limits(level: FloatArray) -> tuple[FloatArray, IntArray]:
        allowed = level * replicates
        rank = np.maximum(np.ceil(allowed - 1e-9).astype(int), TAIL)
        threshold = null[np.arange(len(null)), -rank] + np.log(np.maximum(TAIL / allowed, 1))
        return threshold, (chart > threshold[:, None]).argmax(axis=1)

    return np.where(reached < TAIL, beyond, reached) / replicates, limits


def _plan(
    cohort: Cohort, days: Days, last: pd.Timestamp, hazard_ratio: float, replicates: int, seed: int
) -> Plan:
    calendar = cohort.outcome.calendar
    assert calendar
    first = days.dates[0]
    length = (last - first).days + 1
    if not 0 < length < LONGEST:
        raise InputError(
            f"The monitoring is to end on {last:%Y-%m-%d}, but the data begin on {first:%Y-%m-%d}."
        )
    opened = pd.Series(calendar.start).groupby(cohort.center).min().to_numpy(np.intp)
    ages = np.arange(np.ceil(cohort.horizon * calendar.unit) + 1) + 1e-6
    by_age = cohort.benchmark.hazard(np.minimum(ages / calendar.unit, cohort.horizon))
    opened -= (first - pd.Timestamp(0)).days
    return Plan.of(
        days.expected[:, :length], opened, by_age, length, hazard_ratio, replicates, seed
    )


def _for_a_span(plan: Plan, chart: FloatArray) -> tuple[FloatArray, _Limits]:
    """P-values and thresholds for a planned span, in which each day has its own threshold."""
    daily = plan.p_values(chart)

    def limits(level: FloatArray) -> tuple[FloatArray, IntArray]:
        """The threshold on the day of the first signal, and that day.

        Without a signal it is the latest threshold or, if the peak is above that, the one on the
        day of the peak.
        """
        signals = daily < level[:, None]
        today = np.full(len(chart), chart.shape[1] - 1)
        first = signals.argmax(axis=1)
        was_higher = chart.max(axis=1) > plan.on(today).thresholds(level)
        day = np.select([signals.any(axis=1), was_higher], [first, chart.argmax(axis=1)], today)
        return plan.on(day).thresholds(level), first

    return daily.min(axis=1), limits


def _doubts(
    cohort: Cohort, hazard_ratio: float, expected: FloatArray, threshold: FloatArray
) -> Notes:
    """The notes on an imprecise risk model, for which a CUSUM's threshold makes no allowance."""
    _, notes = count_widening(cohort.benchmark)
    if cohort.benchmark.is_given:
        # The log of the rate of false signals rises by this much for each unit of error in log E.
        divergence = hazard_ratio * np.log(hazard_ratio) - hazard_ratio + 1
        leverage = threshold * (hazard_ratio - 1) / divergence
        error = cohort.benchmark.variance / expected.clip(1e-300)
        notes[UNSURE_MODEL] = leverage**2 * error / 2 > np.log(_TOO_OFTEN)
    return notes


@checked
def cusum_charts(cohort: Cohort, hazard_ratio: float = 2) -> dict[str, pd.DataFrame]:
    """Each center's O - E chart and one-sided CUSUM chart, day by day.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times and every patient's `start` date.
    hazard_ratio : float, default 2
        The change that the one-sided chart is quickest to find. Under 1 it is an improvement.

    Returns
    -------
    dict of DataFrame, each with a row per date and a column per center
        "o_minus_e" is the running sum of observed less expected events, and "one_sided" is the
        chart that `cusum` tests.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> patients["date"] = al.examples.liver_registry()["Transplanted"]
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", start="date")
    >>> al.cusum_charts(cohort)["one_sided"][["012", "Westmoor"]].max().round(1).tolist()
    [2.4, 15.5]
    """
    _require_a_change(hazard_ratio)
    dates, observed, expected = cohort.remember(_by_day)
    charts = {
        "o_minus_e": np.cumsum(observed - expected, axis=1),
        "one_sided": one_sided(observed, expected, hazard_ratio),
    }
    return {name: pd.DataFrame(chart.T, dates, cohort.centers) for name, chart in charts.items()}


def one_sided(observed: FloatArray, expected: FloatArray, hazard_ratio: float) -> FloatArray:
    """The one-sided CUSUM, G = max(0, G + the day's log likelihood ratio).

    It is computed as the running sum less its lowest value so far.
    """
    running = np.cumsum(np.log(hazard_ratio) * observed - (hazard_ratio - 1) * expected, axis=-1)
    return running - np.minimum(np.minimum.accumulate(running, axis=-1), 0)


def why_no_chart(cohort: Cohort, with_rows: bool = True) -> str:
    """The reason why a cohort can have no CUSUM chart, or an empty string if it can.

    `with_rows` adds example rows, which are for the analyst and not for a report.
    """
    calendar = cohort.outcome.dates
    if calendar is None:
        return "A CUSUM chart needs follow-up times and dates: give the study `start`, or `dates`."
    start = pd.Series(calendar.start, cohort.row_labels)
    if start.isna().any():
        rows = coding.rows(start, start.isna()) if with_rows else "some rows"
        return f"A CUSUM chart needs every start date, and there is none in {rows}."
    if np.ptp(start) + cohort.horizon * calendar.unit > LONGEST:
        odd = (start - start.median()).abs() > LONGEST / 4
        rows = coding.rows(start, odd) if with_rows else "some rows"
        where = f"See the dates in {rows}" if odd.any() else "See `time_unit`"
        return f"A CUSUM chart would span over a century. {where}."
    return ""


@checked
def daily_events(cohort: Cohort) -> Days:
    """The observed and expected events of each center on each calendar date.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times and every patient's `start` date.

    Returns
    -------
    Days
        A named tuple of `dates`, and the arrays `observed` and `expected`, of shape (centers,
        dates).
    """
    return deepcopy(cohort.remember(_by_day))


def _by_day(cohort: Cohort) -> Days:
    why = why_no_chart(cohort)
    if why:
        raise InputError(why)
    calendar = cohort.outcome.calendar
    assert calendar
    origin = calendar.start.min()
    unit = calendar.unit
    start = (calendar.start - origin).astype(np.intp)
    followed = np.ceil(cohort.time * unit - 1e-6).astype(np.intp)
    shape = len(cohort.centers), int((start + followed).max()) + 1
    observed = np.zeros(shape)
    expected = np.zeros(shape)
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
    by_day = cohort.benchmark.hazard((np.arange(followed.max() + 1) + 1e-6) / unit)
    offsets = np.flatnonzero(np.diff(by_day, prepend=0) > 0)
    risk = cohort.benchmark.risk
    at_entry = cohort.benchmark.hazard_at_entry()
    at_exit = cohort.benchmark.hazard_at_exit()
    by_center = np.split(np.argsort(cohort.center, kind="stable"), np.cumsum(cohort.per_center()))
    for own, patients in zip(expected, by_center, strict=False):
        for part in chunks(len(patients), 256):
            # A row per patient and a column per day of follow-up, which is then put on its date.
            rows = patients[part, None]
            so_far = by_day[offsets].clip(at_entry[rows], at_exit[rows])
            steps = risk[rows] * np.diff(so_far, prepend=at_entry[rows])
            own += np.bincount((start[rows] + offsets).ravel(), steps.ravel(), len(own))[: len(own)]


def _null_peaks(
    expected: FloatArray, hazard_ratio: float, replicates: int, rng: np.random.Generator
) -> FloatArray:
    """The peaks of simulated null charts, whose events are Poisson with the `expected` means.

    A chart for a rise peaks on a day with an event. One for an improvement peaks on the day before
    an event, or on the last.
    """
    by_day = np.append(0, np.cumsum(expected))
    peaks = []
    most = int(by_day[-1] + 6 * np.sqrt(by_day[-1]) + 6)
    gained = np.log(hazard_ratio) * np.arange(most + 1)
    cost = (hazard_ratio - 1) * by_day
    for part in chunks(replicates, 200_000 // most + 1):
        # On the scale of the expected events, the null events are a unit Poisson process.
        arrivals = rng.standard_exponential((len(range(replicates)[part]), most)).cumsum(axis=1)
        day = np.searchsorted(by_day[:-1], arrivals, side="right")
        # The chart is the running log likelihood ratio, less its lowest value so far.
        if hazard_ratio < 1:
            lowest = np.minimum.accumulate(np.minimum(gained[1:] - cost[day], 0), axis=1)
            before = gained[:-1] - cost[np.where(arrivals < by_day[-1], day - 1, -1)]
            before[:, 1:] -= lowest[:, :-1]
            peaks.append(before.max(axis=1) + 1e-9)  # the margin keeps ties, as of no event at all
            continue
        lowest = np.minimum.accumulate(gained[:-1] - cost[day - 1], axis=1)
        chart = gained[1:] - cost[day] - lowest
        peaks.append(chart.max(axis=1, initial=0, where=arrivals < by_day[-1]))
    return np.concatenate(peaks)
