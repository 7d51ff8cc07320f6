"""How near a flag is to being lost: its fragility index and its E-value."""

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, first_count, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.flags import WORSE, mid_p_test
from analysis_lib.metrics.peers import poisson_null
from analysis_lib.metrics.smr import benchmark_hazard, benchmark_risk, expected_events
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

COMMON = 0.15  # above this risk, a hazard ratio overstates the risk ratio (VanderWeele and Ding)
OF_SHARES = ("funnel", "excess_incidence")  # these count patients, and not events per exposure
# The binomial correction, 1 / sqrt(1 - risk), is unbounded as the risk nears 1. This cap is a
# judgment, which keeps it under 3.2.
_HIGHEST_RISK = 0.9


def margins(cohort: Cohort, flagged: pd.DataFrame, level: FloatArray) -> dict[str, pd.Series]:
    """The fragility index and the E-value of each flagged row of a metric's table."""
    worse = (flagged["flag"] == WORSE).to_numpy()
    observed = flagged["observed"].to_numpy(float)
    if cohort.timed:
        null = poisson_null(flagged).to_numpy()
        nearest = np.where(worse, *mid_p_test(observed, observed + 1).interval(level)) / null
        changes = _outcomes_to_change(cohort, flagged, null, level)
    else:  # the table has the ratio of risks, and the counts at which a flag begins
        nearest = np.where(worse, flagged["lower"], flagged["upper"])
        limit = np.where(worse, flagged["limit_upper"], flagged["limit_lower"])
        changes = np.ceil(np.abs(observed - limit * flagged["expected"].to_numpy()))
    strength = np.where(worse, nearest, 1 / nearest.clip(1e-12)).clip(1)
    if cohort.timed and cohort.event.mean() > COMMON:
        strength = (1 - 0.5 ** np.sqrt(strength)) / (1 - 0.5 ** np.sqrt(1 / strength))
    return {
        "outcomes_to_change": pd.Series(changes, flagged.index),
        "e_value": pd.Series(strength + np.sqrt(strength * (strength - 1).clip(0)), flagged.index),
    }


def _outcomes_to_change(
    cohort: Cohort, flagged: pd.DataFrame, null: FloatArray, level: FloatArray
) -> FloatArray:
    """The fewest outcomes that would have to change for each center to lose its flag.

    This is the fragility index. An event also ends a patient's exposure, so taking one away raises
    the expected count, and adding one lowers it. The patients who move it most are changed first.
    """
    observed = flagged["observed"].to_numpy(float)
    worse = (flagged["flag"] == WORSE).to_numpy()
    centers = cohort.centers.get_indexer(flagged.index)
    per_outcome = np.ones(len(null))
    exposure = np.zeros(len(cohort))
    scale = np.zeros(len(null))
    if flagged.attrs["metric"] in OF_SHARES:  # a binomial count has less noise than a Poisson one
        per_outcome /= np.sqrt(
            1 - (np.minimum(observed, null) / flagged["n"].to_numpy()).clip(max=_HIGHEST_RISK)
        )
    else:
        expected = expected_events(cohort)
        side = np.zeros(len(cohort.centers), dtype=bool)
        side[centers] = worse
        hazard = benchmark_hazard(cohort, np.append(cohort.time, cohort.horizon))
        to_come = benchmark_risk(cohort, "stratified") * (hazard[-1] - hazard[:-1])
        exposure = np.where(side[cohort.center], to_come * cohort.event, expected * ~cohort.event)
        scale = np.nan_to_num(ratio(null, cohort.per_center(expected)[centers]))
    running = np.append(0, np.cumsum(exposure[np.lexsort([-exposure, cohort.center])]))
    sizes = cohort.per_center()
    first = (np.cumsum(sizes) - sizes)[centers]

    def loses_flag(changed: FloatArray) -> BoolArray:
        moved = scale * (
            running[first + np.minimum(changed.astype(int), sizes[centers])] - running[first]
        )
        fewer = upper_mid_p((observed - changed * per_outcome).clip(0), null + moved)
        more = lower_mid_p(observed + changed * per_outcome, (null - moved).clip(1e-12))
        return ~(2 * np.where(worse, fewer, more) < level)

    return first_count(loses_flag, np.zeros(len(null)), np.ceil(np.abs(observed - null)) + 1)
