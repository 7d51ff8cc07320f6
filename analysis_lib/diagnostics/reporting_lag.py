"""Whether the events of the last months before the data cut have yet to be reported.

Centers that report late then look better, and lower the benchmark for those that are prompt.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from analysis_lib.arrays import FloatArray
from analysis_lib.diagnostics.misfit import matters
from analysis_lib.findings import Finding, doubt
from analysis_lib.models.risk_sets import step_value
from analysis_lib.patients.benchmark import Benchmark

# The lengths in days of the last stretch before the cut. Each is compared with the year before it.
WINDOWS = (30, 60, 90, 120, 180, 270)
# A window must have under this share of its expected events. Care does not
# improve by so much within a year.
SHORTFALL = 0.8
# The level of each window's test. Over six windows, under 1% of prompt registries seem late.
EVIDENCE = 0.001


class Lag(NamedTuple):
    """The `last_day` up to which the events seem complete, as days since 1970, and the caution."""

    last_day: float
    finding: Finding


def reporting_lag(benchmark: Benchmark) -> Lag | None:
    outcome = benchmark.data.outcome
    calendar = outcome.dates
    if calendar is None or np.isnan(calendar.start).all() or not benchmark.can_be_searched():
        return None
    cut = calendar.cut
    if cut is None:
        cut = np.nanmax(calendar.start + outcome.full_time * calendar.unit)
    sets = outcome.pooled_sets
    risk = benchmark.data.completed[0].stratified_fit.risk
    steps = sets.hazard(risk)
    hazard = np.cumsum(steps)
    expected = risk * sets.integral(steps)
    exit_day = calendar.start + outcome.time * calendar.unit
    recent = np.flatnonzero(exit_day > cut - WINDOWS[-1] - 365)
    at_exit = sets.lookup(hazard)[recent]

    def in_the_last(days: float) -> tuple[int, FloatArray]:
        """The events observed in the last `days`, and each recent patient's expected events."""
        since = (cut - days - calendar.start[recent]) / calendar.unit
        part = risk[recent] * (at_exit - step_value(sets.time, hazard, since)).clip(0)
        observed = outcome.event[recent] & (outcome.time[recent] > since)
        return observed.sum(), np.minimum(part, expected[recent])

    # Given the events of a window and the year before it, those of the window are binomial.
    found = []
    for days in WINDOWS:
        seen, usual = in_the_last(days)
        with_year, usual_with_year = in_the_last(days + 365)
        if with_year <= seen or not usual.sum() > 0:
            continue
        p_value = special.bdtr(seen, with_year, min(usual.sum() / usual_with_year.sum(), 1))
        rate_before = (with_year - seen) / max(usual_with_year.sum() - usual.sum(), 1e-9)
        reported = seen / usual.sum() / min(rate_before, 1)
        if p_value < EVIDENCE and reported < SHORTFALL:
            found.append((p_value, days, reported, usual))
    if not found:
        return None
    _, days, reported, usual = min(found, key=lambda each: each[:2])

    # The missing events bias a late center's observed count, and a prompt one's expected count.
    missing = np.bincount(outcome.center[recent], usual, len(outcome.centers)) * (1 - reported)
    totals = outcome.per_center(expected)
    shift = np.maximum(missing, totals * missing.sum() / totals.sum())
    touched = matters(outcome, totals, shift) | matters(outcome, totals, -shift)
    last_day = np.floor(cut - 2 * days)  # a shortfall fades, so its start lies further back
    note = doubt(
        "events near the data cut seem to be reported late, which moves its result",
        "see the cautions",
        appealed=True,
    )
    finding = Finding(
        f"The last {days} days before the data cut have about {round(reported, 1):.0%} of the "
        "events expected, as if some centers report late. Those would look better, and the others "
        "worse",
        f"End follow-up earlier, with `period: {{to: {np.datetime64(int(last_day), 'D')}}}`.",
        centers=outcome.centers[touched],
        note=note,
    )
    return Lag(last_day, finding)
