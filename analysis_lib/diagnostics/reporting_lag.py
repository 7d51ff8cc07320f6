"""Whether the events of the last months before the data cut have yet to be reported.

Centers that report late then look better, and lower the benchmark for those that are prompt.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from analysis_lib.arrays import FloatArray
from analysis_lib.diagnostics.misfit import matters
from analysis_lib.diagnostics.search import can_search
from analysis_lib.findings import Finding, doubt
from analysis_lib.models.risk_sets import step_value
from analysis_lib.patients.modelled import Modelled

# The lengths in days of the last stretch before the cut. Each is compared with the year before it.
WINDOWS = (30, 60, 90, 120, 180, 270)
# A window must have under this share of its expected events. It is a judgment that care does not
# improve by so much within a year.
SHORTFALL = 0.8
# The level of each window's test. Over six windows, under 1% of prompt registries seem late.
EVIDENCE = 0.001


class Lag(NamedTuple):
    """The `last_day` up to which the events seem complete, as days since 1970, and the caution."""

    last_day: float
    finding: Finding


def reporting_lag(cohort: Modelled) -> Lag | None:
    calendar = cohort.calendar
    if (
        not cohort.timed
        or calendar is None
        or np.isnan(calendar.start).all()
        or not can_search(cohort)
    ):
        return None
    cut = calendar.cut
    if cut is None:
        cut = np.nanmax(calendar.start + cohort.full_time * calendar.unit)
    sets = cohort.pooled_sets
    risk = cohort.completed[0].stratified_fit.risk
    hazard = np.cumsum(sets.hazard(risk))
    expected = risk * sets.integral(sets.hazard(risk))
    recent = np.flatnonzero(calendar.start + cohort.time * calendar.unit > cut - WINDOWS[-1] - 365)
    time = cohort.time[recent]
    whole = sets.lookup(hazard)[recent]

    def in_the_last(days: float) -> tuple[int, FloatArray]:
        """The events observed in the last `days`, and each recent patient's expected events."""
        since = (cut - days - calendar.start[recent]) / calendar.unit
        part = risk[recent] * (whole - step_value(sets.time, hazard, since)).clip(0)
        return (cohort.event[recent] & (time > since)).sum(), np.minimum(part, expected[recent])

    found = []
    for days in WINDOWS:
        (seen, usual) = in_the_last(days)
        (with_year, usual_with_year) = in_the_last(days + 365)
        if with_year > seen and (share := usual.sum() / usual_with_year.sum()) > 0:
            p_value = special.bdtr(seen, with_year, min(share, 1))
            rate_before = (with_year - seen) / max(usual_with_year.sum() - usual.sum(), 1e-9)
            reported = seen / usual.sum() / min(rate_before, 1)
            if p_value < EVIDENCE and reported < SHORTFALL:
                found.append((p_value, days, reported, usual))
    if not found:
        return None
    _, days, reported, usual = min(found, key=lambda each: each[:2])
    missing = np.bincount(cohort.center[recent], usual, len(cohort.centers)) * (1 - reported)
    totals = cohort.per_center(expected)
    # The missing events bias a late center's observed count, and a prompt one's expected count.
    shift = np.maximum(missing, totals * missing.sum() / totals.sum())
    touched = matters(cohort, totals, shift) | matters(cohort, totals, -shift)
    last_day = np.floor(cut - 2 * days)  # a shortfall fades, so its start lies further back
    note = doubt(
        "events near the data cut seem to be reported late, which moves its result",
        "see the cautions",
    )
    finding = Finding(
        f"The last {days} days before the data cut have about {round(reported, 1):.0%} of the "
        "events expected, as if some centers report late. Those would look better, and the others "
        "worse",
        f"End follow-up earlier, with `period: {{to: {np.datetime64(int(last_day), 'D')}}}`.",
        centers=cohort.centers[touched],
        note=note.replace_parts(undermines=()),  # the stress test judges the flag again instead
    )
    return Lag(last_day, finding)
