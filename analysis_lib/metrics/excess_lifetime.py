"""Excess lifetime: the time that a center's patients gain or lose by the horizon."""

import numpy as np
import pandas as pd

from analysis_lib._arguments import checked
from analysis_lib.arrays import FloatArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_choice
from analysis_lib.estimators import hazard_steps
from analysis_lib.metrics.excess_survival import reference_shares
from analysis_lib.metrics.flags import ENDS_EARLY, RULES, Measure
from analysis_lib.metrics.own_null import (
    against_average,
    averaged,
    excess_table,
    null_moments,
    own_null_test,
)
from analysis_lib.metrics.scope import require_scope
from analysis_lib.metrics.weighting import score_weights, uncovered
from analysis_lib.models.risk_sets import RiskSets, step_value


@checked
def excess_lifetime(
    cohort: Cohort,
    classes: int = 5,
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> pd.DataFrame:
    """The area under each center's weighted survival curve, minus the mean over centers.

    The arguments are those of `excess_survival`. The published rule is the Wald test.

    Returns
    -------
    DataFrame, a row per center
        The shared columns, in the cohort's unit of time, then `lifetime`, the area itself, and
        `corrected`, to which the calibrated interval belongs. Positive estimates are better.
    """
    require_choice("rule", rule, RULES)
    require_scope("excess_lifetime", cohort)
    shares, pooled = reference_shares(cohort), cohort.pooled_sets
    at_stake = _areas(pooled, pooled.hazard(), cohort.horizon)[1]  # what an event then costs
    areas, variances, moments = [], [], []
    for data in cohort.judged_on:
        risk_class, weights = score_weights(data, classes)
        area, variance = _weighted_area(cohort, weights)
        areas.append(area)
        variances.append(variance)
        moments.append(null_moments(data, weights, risk_class, at_stake))
    estimate, se = against_average(np.array(areas), np.array(variances), shares)

    total, null, _ = averaged(moments)
    scale = float(total.sum() / null.sum()) if null.any() else 1.0
    test, remarks = own_null_test(cohort, moments, total, scale or 1.0, shares)
    # To put a factor on the null in units of time, the null takes the shape of the cohort's hazard.
    middles = (np.arange(200) + 0.5) / 200 * cohort.horizon
    shape = step_value(pooled.time, np.cumsum(pooled.hazard()), middles)
    null_hazard = np.outer(shape, ratio(scale * null, at_stake @ pooled.hazard()))

    def gained(factor: FloatArray) -> FloatArray:
        return cohort.horizon * (np.exp(-factor * null_hazard) - np.exp(-null_hazard)).mean(axis=0)

    test, remarks = test.mapped(gained), remarks | uncovered(cohort.center, risk_class)
    limits = {ENDS_EARLY: cohort.ends_early, "no events expected": null == 0}
    columns = {"lifetime": np.mean(areas, axis=0), "corrected": gained(ratio(total, scale * null))}
    unit = cohort.time_unit or "units of time"
    measure = Measure("excess_lifetime", f"Excess lifetime in {unit}", 0, unit, False, rule)
    return excess_table(
        cohort, estimate, se, test, alpha, adjust, columns, limits, remarks, measure
    )


def _areas(sets: RiskSets, hazard: FloatArray, horizon: float) -> tuple[FloatArray, FloatArray]:
    """The area under each stratum's exp(-hazard) curve, and at each step the area still to come."""
    ends = np.where(np.diff(sets.stratum, append=-1) == 0, np.roll(sets.time, -1), horizon)
    widths = ends - sets.time
    pieces = np.exp(-sets.cumulative(hazard)) * widths
    return horizon - sets.total(widths - pieces), sets.cumulative(pieces, backwards=True)


def _weighted_area(cohort: Cohort, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each center's area, and the sum of its squared derivatives in the patients' log weights."""
    sets = cohort.center_sets
    at_risk = sets.at_risk(weights)
    hazard = hazard_steps(sets, weights)
    area, to_come = _areas(sets, hazard, cohort.horizon)
    cost = to_come / at_risk
    slope = cohort.event * sets.lookup(cost) - sets.integral(cost * hazard)
    return area, cohort.per_center((weights * slope) ** 2)
