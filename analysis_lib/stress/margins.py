"""How near a flag is to being lost: its fragility index and its E-value."""

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, first_count, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.flags import mid_p_test
from analysis_lib.metrics.metric import Metric
from analysis_lib.metrics.result import Result
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

COMMON = 0.15  # above this risk, a hazard ratio overstates the risk ratio (VanderWeele and Ding)
# The binomial correction, 1 / sqrt(1 - risk), is unbounded as the risk nears 1. This cap
# keeps it under 3.2.
_HIGHEST_RISK = 0.9


def margins(cohort: Cohort, metric: Metric, result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """The fragility index and the E-value of each flagged center. `table` is that of the result.

    References
    ----------
    VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing the
    E-value. Annals of Internal Medicine.
    """
    flagged = result.flagged
    worse = result.test.worse[flagged]
    observed = result.observed[flagged].astype(float)
    # `nearest` is the end of the ratio's interval that lies nearer to 1.
    if cohort.timed:
        lower, upper = mid_p_test(observed, observed + 1).interval(result.level[flagged])
        nearest = np.where(worse, lower, upper) / result.null_counts[flagged]
        changes = _outcomes_to_change(cohort, metric, result)
    else:  # the table has the ratio of risks, and the counts at which a flag begins
        rows = table[flagged]
        nearest = np.where(worse, rows["lower"], rows["upper"])
        limit = np.where(worse, rows["limit_upper"], rows["limit_lower"])
        changes = np.ceil(np.abs(observed - limit * rows["expected"].to_numpy()))

    risk_ratio = np.where(worse, nearest, 1 / nearest.clip(1e-12)).clip(1)
    if cohort.timed and cohort.event.mean() > COMMON:
        risk_ratio = (1 - 0.5 ** np.sqrt(risk_ratio)) / (1 - 0.5 ** np.sqrt(1 / risk_ratio))
    e_value = risk_ratio + np.sqrt(risk_ratio * (risk_ratio - 1).clip(0))
    return pd.DataFrame({"outcomes_to_change": changes, "e_value": e_value}, table.index[flagged])


def _outcomes_to_change(cohort: Cohort, metric: Metric, result: Result) -> FloatArray:
    """The fewest outcomes that would have to change for each center to lose its flag.

    This is the fragility index. An event also ends a patient's exposure, so taking one away raises
    the expected count, and adding one lowers it. The patients who move it most are changed first.
    """
    flagged = result.flagged
    observed = result.observed[flagged]
    worse = result.test.worse[flagged]
    null = result.null_counts[flagged]
    sizes = cohort.per_center()

    # What one changed outcome does to the count, and what each patient's would do to the null.
    per_outcome = np.ones(len(null))
    exposure = np.zeros(len(cohort))
    scale = np.zeros(len(null))
    if metric.counts == "patients":  # a binomial count has less noise than a Poisson one
        risk = np.minimum(observed, null) / sizes[flagged]
        per_outcome /= np.sqrt(1 - risk.clip(max=_HIGHEST_RISK))
    else:
        benchmark = cohort.benchmark
        is_worse = result.test.worse[cohort.center]
        exposure = np.where(
            is_worse, benchmark.to_come * cohort.event, benchmark.expected * ~cohort.event
        )
        scale = np.nan_to_num(ratio(null, cohort.per_center(benchmark.expected)[flagged]))

    # Sort each center's patients by that, so that a running sum gives the effect of the first few.
    running = np.append(0, np.cumsum(exposure[np.lexsort([-exposure, cohort.center])]))
    first = (np.cumsum(sizes) - sizes)[flagged]

    def loses_flag(changed: FloatArray) -> BoolArray:
        last = first + np.minimum(changed.astype(int), sizes[flagged])
        moved = scale * (running[last] - running[first])
        fewer = upper_mid_p((observed - changed * per_outcome).clip(0), null + moved)
        more = lower_mid_p(observed + changed * per_outcome, (null - moved).clip(1e-12))
        return ~(2 * np.where(worse, fewer, more) < result.level[flagged])

    return first_count(loses_flag, np.zeros(len(null)), np.ceil(np.abs(observed - null)) + 1)
