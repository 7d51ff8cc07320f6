"""Excess incidence: the thesis's metric for competing events (after Lee and Schaubel 2022)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib._arguments import checked
from analysis_lib.arrays import FloatArray, IntArray, ratio, renumbered
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_choice
from analysis_lib.estimators import class_weights, risk_classes
from analysis_lib.metrics.excess_survival import curves, reference_shares
from analysis_lib.metrics.flags import ENDS_EARLY, RULES, Measure
from analysis_lib.metrics.own_null import (
    against_average,
    averaged,
    excess_table,
    null_moments,
    own_null_test,
)
from analysis_lib.metrics.scope import require_scope
from analysis_lib.metrics.weighting import uncovered
from analysis_lib.models.risk_sets import RiskSets


@checked
def excess_incidence(
    cohort: Cohort,
    classes: int = 3,
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> pd.DataFrame:
    """Each center's cumulative incidence under everyone's case mix, minus the mean over centers.

    `classes` is the number for each of the two scores, the event's and the competing event's. The
    other arguments are those of `excess_survival`. The published rule is the Wald test.

    Returns
    -------
    DataFrame, a row per center
        The shared columns, then `competing`, a count, `incidence`, and `corrected`, to which the
        calibrated interval belongs. Positive estimates are worse.
    """
    require_choice("rule", rule, RULES)
    require_scope("excess_incidence", cohort)
    shares = reference_shares(cohort)
    everyone = cohort.any_event.pooled_sets
    average = _Incidence.of(cohort, everyone, np.ones(len(cohort)))
    own_times = np.isin(everyone.time, cohort.time[cohort.event])
    rival_times = np.isin(everyone.time, cohort.time[cohort.competing])
    values, variances, own, rival = [], [], [], []
    for data in cohort.judged_on:
        risk_class = crossed_classes(data, classes)
        weights, sets = class_weights(cohort.center, risk_class), cohort.any_event.center_sets
        fit = _Incidence.of(cohort, sets, weights)
        values.append(sets.total(fit.steps))
        variances.append(cohort.per_center((weights * fit.slopes) ** 2))
        own.append(null_moments(data, weights, risk_class, average.raises[own_times]))
        if rival_times.any():
            rival.append(null_moments(data.rival, weights, risk_class, average.lowers[rival_times]))
    estimate, se = against_average(np.array(values), np.array(variances), shares)

    # To first order, the event's hazard raises the incidence and the competing one lowers it.
    total, null, _ = averaged(own)
    seen, usual, noise = averaged(rival) if rival else np.zeros((3, len(total)))
    total = np.where(total > 0, np.maximum(total - (seen - usual), total / 10), 0)
    scale = float(total.sum() / null.sum())
    test, remarks = own_null_test(cohort, own, total, scale, shares, noise)
    overall = min(average.steps.sum(), 1 - 1e-9)
    spared = (1 - overall) ** (scale * null / (average.raises @ average.hazard))

    def added(factor: FloatArray) -> FloatArray:
        return spared - spared**factor

    test, remarks = test.mapped(added), remarks | uncovered(cohort.center, risk_class)
    limits = {ENDS_EARLY: cohort.ends_early, "no events expected": null == 0}
    columns = {
        "competing": cohort.per_center(cohort.competing),
        "incidence": np.mean(values, axis=0),
        "corrected": added(ratio(total, scale * null)),
    }
    measure = Measure("excess_incidence", "Excess incidence at {horizon}", 0, "share", True, rule)
    return excess_table(
        cohort, estimate, se, test, alpha, adjust, columns, limits, remarks, measure
    )


@checked
def crossed_classes(cohort: Cohort, classes: int = 3) -> IntArray:
    """The classes of the event's score, crossed with those of the competing event's."""
    own = risk_classes(cohort.stratified_fit.score, classes)
    if not cohort.competing.any():
        return own
    return renumbered(own * classes + risk_classes(cohort.rival.stratified_fit.score, classes))


@checked
def weighted_incidence(
    cohort: Cohort, classes: int = 3, times: ArrayLike | None = None
) -> pd.DataFrame:
    """Each center's weighted Aalen-Johansen curve, laid out as `weighted_survival` is."""
    require_scope("excess_incidence", cohort)
    weights = [class_weights(cohort.center, crossed_classes(c, classes)) for c in cohort.judged_on]
    steps = [_Incidence.of(cohort, cohort.any_event.center_sets, each).steps for each in weights]
    return curves(cohort.any_event, np.mean(steps, axis=0), times)


class _Incidence(NamedTuple):
    """The Aalen-Johansen estimate, over the times of either kind of event.

    `raises` and `lowers` are what a unit of the event's hazard, or of the competing one, does to
    the incidence at the horizon. `slopes` is its derivative in each patient's weight.
    """

    hazard: FloatArray
    steps: FloatArray
    raises: FloatArray
    lowers: FloatArray
    slopes: FloatArray

    @classmethod
    def of(cls, cohort: Cohort, sets: RiskSets, weights: FloatArray) -> "_Incidence":
        at_risk = sets.at_risk(weights)
        own, rival = (sets.failing(weights * k) / at_risk for k in (cohort.event, cohort.competing))
        before = sets.previous(sets.product_limit(own + rival), first=1.0)
        to_come = np.maximum(sets.cumulative(before * own, backwards=True) - before * own, 0)
        lowers = to_come / np.maximum(1 - own - rival, 1e-12)
        raises = before - lowers
        slopes = (
            cohort.event * sets.lookup(raises / at_risk)
            - cohort.competing * sets.lookup(lowers / at_risk)
            - sets.integral((raises * own - lowers * rival) / at_risk)
        )
        return cls(own, before * own, raises, lowers, slopes)
