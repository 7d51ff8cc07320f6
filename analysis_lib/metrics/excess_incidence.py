"""Excess incidence: the thesis's metric for competing events (after Lee and Schaubel 2022)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, IntArray, ratio, renumbered
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.estimators import class_weights, risk_classes
from analysis_lib.metrics.doubts import FEWER_COMPETING, competing_flags
from analysis_lib.metrics.event_chance import seen_first
from analysis_lib.metrics.excess_survival import curves, reference_shares
from analysis_lib.metrics.flags import ENDS_EARLY
from analysis_lib.metrics.metric import metric, require_scope
from analysis_lib.metrics.own_null import (
    Moments,
    against_average,
    averaged,
    excess_result,
    own_null_test,
)
from analysis_lib.metrics.result import Result
from analysis_lib.metrics.scope import COMPETING
from analysis_lib.metrics.weighting import uncovered


@metric(
    label="Excess incidence",
    question="With everyone's mix of risk, how far would its incidence be from the average?",
    meaning="With everyone's mix of risk, its excess incidence is {estimate}.",
    axis="Excess incidence at {horizon}",
    null=0,
    unit="share",
    written=(100, ".1f", " points"),
    supports=(COMPETING,),
    counts="patients",
    known_by=("incidence",),
    holds={"competing": "other count"},
    run_names={"classes": "incidence_classes"},
    order=8,
)
def excess_incidence(
    cohort: Cohort,
    classes: int = 3,
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> Result:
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

    References
    ----------
    Lee Y, Schaubel DE (2022). Facility profiling under competing risks using multivariate
    prognostic scores. Statistical Methods in Medical Research.
    """
    shares = reference_shares(cohort)

    # The estimate: each center's weighted incidence less the average, pooled over imputations.
    values = []
    variances = []
    moments = []
    for data in cohort.judged_on:
        risk_class = crossed_classes(data, classes)
        weights = class_weights(cohort.center, risk_class)
        steps, slopes = _aalen_johansen(cohort, weights)
        values.append(cohort.data.any_event.outcome.center_sets.total(steps))
        variances.append(cohort.per_center((weights * slopes) ** 2))
        moments.append(_share_with_event(data, weights, risk_class))
    estimate, se = against_average(np.array(values), np.array(variances), shares)

    # The test: its weighted share seen to have the event, against its own patients' chances.
    seen, null, _ = averaged(moments)
    incidence = np.mean(values, axis=0)
    scale = float(seen.sum() / null.sum())
    test, notes = own_null_test(cohort, moments, seen, scale, shares)
    # Censoring hides some events, so the null share is scaled up by incidence over share seen.
    stretch = np.where(seen > 0, ratio(incidence, seen), incidence.sum() / seen.sum())
    usual = np.minimum(scale * null * stretch, 1)

    def added(factor: FloatArray) -> FloatArray:
        return np.minimum(factor * usual, 1) - usual

    test = test.mapped(added)
    notes |= uncovered(cohort.center, risk_class)
    notes[FEWER_COMPETING] = competing_flags(cohort)[1]
    not_evaluable = {ENDS_EARLY: cohort.outcome.ends_early, "no events expected": null == 0}
    columns = {
        "competing": cohort.per_center(cohort.competing),
        "incidence": incidence,
        "corrected": added(ratio(seen, scale * null)),
    }
    return excess_result(
        cohort,
        high_is_worse=True,
        estimate=estimate,
        se=se,
        test=test,
        alpha=alpha,
        rule=rule,
        adjust=adjust,
        columns=columns,
        not_evaluable=not_evaluable,
        notes=notes,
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
    return renumbered(own * classes + risk_classes(cohort.data.rival.stratified_fit.score, classes))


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
    steps = [_aalen_johansen(cohort, each)[0] for each in weights]
    return curves(cohort.with_data(cohort.data.any_event), np.mean(steps, axis=0), times)


def _share_with_event(cohort: Cohort, weights: FloatArray, risk_class: IntArray) -> Moments:
    """Each center's weighted share of patients seen to have the event, and its null moments.

    Under the null a patient has the benchmark's hazards of both events, and their center's
    follow-up. The probabilities are scaled so that each class expects the events that it has.
    """
    risks = [cohort.stratified_fit.risk]
    if cohort.competing.any():
        risks.append(cohort.data.rival.stratified_fit.risk)
    probability = seen_first(cohort, cohort.data, risks, [[risk] for risk in risks], "calibrated")
    factor = ratio(np.bincount(risk_class, cohort.event), np.bincount(risk_class, probability))
    probability = np.minimum(probability * np.nan_to_num(factor)[risk_class], 1 - 1e-6)

    share = weights / cohort.per_center()[cohort.center]
    mean, variance = np.zeros((2, len(factor), len(cohort.centers)))
    np.add.at(mean, (risk_class, cohort.center), share * probability)
    np.add.at(variance, (risk_class, cohort.center), share**2 * probability * (1 - probability))
    return Moments(cohort.per_center(share * cohort.event), mean, variance)


def _aalen_johansen(cohort: Cohort, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The steps of each center's incidence, over the times of either kind of event, and its slopes.

    A slope is the derivative of the incidence at the horizon in one patient's weight.
    """
    sets = cohort.data.any_event.outcome.center_sets
    at_risk = sets.at_risk(weights)
    own = sets.failing(weights * cohort.event) / at_risk
    rival = sets.failing(weights * cohort.competing) / at_risk
    # The survival just before each step, and the incidence that is still to come after it.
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
    return before * own, slopes
