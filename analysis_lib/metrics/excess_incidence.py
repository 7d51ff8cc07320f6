"""Excess incidence: the thesis's metric for competing events (after Lee and Schaubel 2022)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, IntArray, ratio, renumbered
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_choice
from analysis_lib.estimators import class_weights, risk_classes
from analysis_lib.metrics.doubts import FEWER_COMPETING, _competing_flags
from analysis_lib.metrics.excess_survival import curves, reference_shares
from analysis_lib.metrics.flags import ENDS_EARLY, RULES, Measure
from analysis_lib.metrics.funnel import _seen_first
from analysis_lib.metrics.own_null import (
    Moments,
    against_average,
    averaged,
    excess_table,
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
    """Excess incidence: each center's case-mix weighted cumulative incidence, less the average.

    It takes the place of excess survival when another event competes (after Lee and Schaubel 2022).
    The incidence is the Aalen-Johansen estimate at the horizon, and a positive excess is worse.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up from time 0, and no saved model. It need not have competing events.
    classes : int, default 3
        The number of risk classes for each of two scores, the event's and the competing event's.
    alpha : float, default 0.05
        The level of the two-sided test, and one minus the interval's coverage.
    rule : {"calibrated", "published"}, default "calibrated"
        A test against what the center's own patients would have, or the Wald test.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for multiple testing. Any but "none" adds the column `alpha`, the level
        at which each center is tested.

    Returns
    -------
    DataFrame, a row per center
        `n`, `observed`, `estimate`, `se`, `lower`, `upper`, `p_value`, `flag` and `note`, as in
        every metric's table (see `smr`). Then the number of `competing` events, the weighted
        `incidence`, and `corrected`: the estimate without the residual confounding within classes.
        The calibrated interval belongs to `corrected`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> table = al.excess_incidence(cohort)
    >>> table.loc[["012", "Westmoor"], ["incidence", "estimate", "flag"]].round(2)
              incidence  estimate    flag
    center
    012            0.07     -0.05  better
    Westmoor       0.23      0.12   worse
    """
    require_choice("rule", rule, RULES)
    require_scope("excess_incidence", cohort)
    shares = reference_shares(cohort)
    values = []
    variances = []
    moments = []
    for data in cohort.judged_on:
        risk_class = crossed_classes(data, classes)
        weights = class_weights(cohort.center, risk_class)
        sets = cohort.any_event.center_sets
        fit = _Incidence.of(cohort, sets, weights)
        values.append(sets.total(fit.steps))
        variances.append(cohort.per_center((weights * fit.slopes) ** 2))
        moments.append(_share_with_event(data, weights, risk_class))
    estimate, se = against_average(np.array(values), np.array(variances), shares)

    (seen, null, _) = averaged(moments)
    incidence = np.mean(values, axis=0)
    scale = float(seen.sum() / null.sum())
    test, remarks = own_null_test(cohort, moments, seen, scale, shares)
    # Censoring hides some events, so the null share is scaled up by incidence over share seen.
    stretch = np.where(seen > 0, ratio(incidence, seen), incidence.sum() / seen.sum())
    usual = np.minimum(scale * null * stretch, 1)

    def added(factor: FloatArray) -> FloatArray:
        return np.minimum(factor * usual, 1) - usual

    test = test.mapped(added)
    remarks = remarks | uncovered(cohort.center, risk_class)
    remarks[FEWER_COMPETING] = _competing_flags(cohort)[1]
    limits = {ENDS_EARLY: cohort.ends_early, "no events expected": null == 0}
    columns = {
        "competing": cohort.per_center(cohort.competing),
        "incidence": incidence,
        "corrected": added(ratio(seen, scale * null)),
    }
    measure = Measure("excess_incidence", "Excess incidence at {horizon}", 0, "share", True, rule)
    return excess_table(
        cohort, estimate, se, test, alpha, adjust, columns, limits, remarks, measure
    )


@checked
def crossed_classes(cohort: Cohort, classes: int = 3) -> IntArray:
    """Each patient's joint risk class, from the scores for the event and for the competing event.

    Parameters
    ----------
    cohort : Cohort
        Without competing events, only the event's score is used.
    classes : int, default 3
        The number of classes into which each score is cut.

    Returns
    -------
    ndarray of int, a value per patient
        The combinations that occur are numbered from 0.
    """
    own = risk_classes(cohort.stratified_fit.score, classes)
    if not cohort.competing.any():
        return own
    return renumbered(own * classes + risk_classes(cohort.rival.stratified_fit.score, classes))


@checked
def weighted_incidence(
    cohort: Cohort, classes: int = 3, times: ArrayLike | None = None
) -> pd.DataFrame:
    """Each center's Aalen-Johansen cumulative incidence curve, weighted to the cohort's case mix.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    classes : int, default 3
        The number of risk classes for each of two scores, the event's and the competing event's.
    times : array_like, optional
        Times from zero to the horizon. By default 101, evenly spaced.

    Returns
    -------
    DataFrame, a row per time and a column per center
    """
    require_scope("excess_incidence", cohort)
    weights = [class_weights(cohort.center, crossed_classes(c, classes)) for c in cohort.judged_on]
    steps = [_Incidence.of(cohort, cohort.any_event.center_sets, each).steps for each in weights]
    return curves(cohort.any_event, np.mean(steps, axis=0), times)


def _share_with_event(cohort: Cohort, weights: FloatArray, risk_class: IntArray) -> Moments:
    """Each center's weighted share of patients seen to have the event, and its null moments.

    Under the null a patient has the benchmark's hazards of both events, and their center's
    follow-up. The chances are scaled so that each class expects the events that it has.
    """
    risk = cohort.stratified_fit.risk
    rival_risk = cohort.rival.stratified_fit.risk if cohort.competing.any() else None
    chance = _seen_first(cohort, cohort, [risk, rival_risk], [[risk], [rival_risk]], "calibrated")
    fit = ratio(np.bincount(risk_class, cohort.event), np.bincount(risk_class, chance))
    chance = np.minimum(chance * np.nan_to_num(fit)[risk_class], 1 - 1e-6)
    share = weights / cohort.per_center()[cohort.center]
    shape = (len(fit), len(cohort.centers))
    cell = risk_class * shape[1] + cohort.center
    mean, variance = (
        np.bincount(cell, part, np.prod(shape)).reshape(shape).astype(float)
        for part in (share * chance, share**2 * chance * (1 - chance))
    )
    return Moments(cohort.per_center(share * cohort.event), mean, variance)


class _Incidence(NamedTuple):
    """The Aalen-Johansen estimate, over the times of either kind of event.

    `slopes` is the derivative of the incidence at the horizon in each patient's weight.
    """

    steps: FloatArray
    slopes: FloatArray

    @classmethod
    def of(cls, cohort: Cohort, sets: RiskSets, weights: FloatArray) -> "_Incidence":
        at_risk = sets.at_risk(weights)
        own, rival = (sets.failing(weights * k) / at_risk for k in (cohort.event, cohort.competing))
        before = sets.previous(sets.product_limit(own + rival), first=1.0)
        to_come = np.maximum(sets.cumulative(before * own, backwards=True) - before * own, 0)
        # What a unit of the competing hazard, or of the event's, does to the incidence.
        lowers = to_come / np.maximum(1 - own - rival, 1e-12)
        raises = before - lowers
        slopes = (
            cohort.event * sets.lookup(raises / at_risk)
            - cohort.competing * sets.lookup(lowers / at_risk)
            - sets.integral((raises * own - lowers * rival) / at_risk)
        )
        return cls(before * own, slopes)
