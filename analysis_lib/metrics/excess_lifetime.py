"""Excess lifetime: the time that a center's patients gain or lose by the horizon."""

import numpy as np

from analysis_lib.arrays import FloatArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.estimators import hazard_steps
from analysis_lib.metrics.excess_survival import reference_shares
from analysis_lib.metrics.flags import ENDS_EARLY
from analysis_lib.metrics.metric import metric
from analysis_lib.metrics.own_null import (
    against_average,
    averaged,
    excess_result,
    null_moments,
    own_null_test,
)
from analysis_lib.metrics.result import Result
from analysis_lib.metrics.weighting import score_weights, uncovered
from analysis_lib.models.risk_sets import RiskSets, step_value


@metric(
    label="Excess lifetime",
    question="With everyone's mix of risk, how much time would its patients gain by the horizon?",
    meaning="With everyone's mix of risk, the gain{by_horizon} is {estimate} {unit}.",
    null=0,
    unit="time",
    high_is_worse=False,
    written=(1, "journal", ""),
    known_by=("lifetime",),
    notebook="excess_lifetime",
    order=9,
)
def excess_lifetime(
    cohort: Cohort,
    classes: int = 5,
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> Result:
    """Excess lifetime: each center's case-mix weighted restricted mean survival, less the average.

    The restricted mean is the area under `weighted_survival` up to the horizon. The estimate is in
    the cohort's unit of time, and a positive one is better.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up from time 0, no competing events and no saved model.
    classes : int, default 5
        The number of risk classes, cut at quantiles of the stratified model's prognostic score.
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
        every metric's table (see `smr`). Then `lifetime`, the restricted mean itself, and
        `corrected`: the estimate without the residual confounding within classes. The calibrated
        interval belongs to `corrected`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.excess_lifetime(cohort).loc[["012", "Westmoor"], ["estimate", "flag"]].round(1)
              estimate    flag
    center
    012           12.1  better
    Westmoor     -34.6   worse

    References
    ----------
    Tran AH (2023). Evaluating a facility-profiling metric based on survival probability:
    application to U.S. transplant centers. Master's thesis, University of Pennsylvania.
    """
    shares = reference_shares(cohort)
    pooled = cohort.pooled_sets
    at_stake = _areas(pooled, pooled.hazard(), cohort.horizon)[1]  # the lifetime an event costs

    # The estimate: each center's weighted area less the average, pooled over imputations.
    areas = []
    variances = []
    moments = []
    for data in cohort.judged_on:
        risk_class, weights = score_weights(data, classes)
        area, variance = _weighted_area(cohort, weights)
        areas.append(area)
        variances.append(variance)
        moments.append(null_moments(data, weights, risk_class, at_stake))
    estimate, se = against_average(np.array(areas), np.array(variances), shares)

    # The test: the lifetime that its events cost, against what its own patients would lose.
    total, null, _ = averaged(moments)
    scale = float(total.sum() / null.sum()) if null.any() else 1.0
    test, notes = own_null_test(cohort, moments, total, scale or 1.0, shares)
    # The test's interval is for a factor on the null hazard. To turn it into units of time, that
    # hazard is given the shape of the cohort's.
    middles = (np.arange(200) + 0.5) / 200 * cohort.horizon
    shape = step_value(pooled.time, np.cumsum(pooled.hazard()), middles)
    null_hazard = np.outer(shape, ratio(scale * null, at_stake @ pooled.hazard()))

    def gained(factor: FloatArray) -> FloatArray:
        return cohort.horizon * (np.exp(-factor * null_hazard) - np.exp(-null_hazard)).mean(axis=0)

    test = test.mapped(gained)
    notes |= uncovered(cohort.center, risk_class)
    not_evaluable = {ENDS_EARLY: cohort.outcome.ends_early, "no events expected": null == 0}
    columns = {"lifetime": np.mean(areas, axis=0), "corrected": gained(ratio(total, scale * null))}
    unit = cohort.time_unit or "units of time"
    return excess_result(
        cohort,
        high_is_worse=False,
        estimate=estimate,
        se=se,
        test=test,
        alpha=alpha,
        rule=rule,
        adjust=adjust,
        columns=columns,
        not_evaluable=not_evaluable,
        notes=notes,
        facts={"label": f"Excess lifetime in {unit}", "unit": unit},
    )


def _areas(sets: RiskSets, hazard: FloatArray, horizon: float) -> tuple[FloatArray, FloatArray]:
    """The area under each stratum's exp(-hazard) curve, and at each step the area still to come."""
    ends = np.where(np.diff(sets.stratum, append=-1) == 0, np.roll(sets.time, -1), horizon)
    widths = ends - sets.time
    pieces = np.exp(-sets.cumulative(hazard)) * widths
    return horizon - sets.total(widths - pieces), sets.cumulative(pieces, backwards=True)


def _weighted_area(cohort: Cohort, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each center's restricted mean survival, and its infinitesimal jackknife variance."""
    sets = cohort.center_sets
    at_risk = sets.at_risk(weights)
    hazard = hazard_steps(sets, weights)
    area, to_come = _areas(sets, hazard, cohort.horizon)
    cost = to_come / at_risk
    slope = cohort.event * sets.lookup(cost) - sets.integral(cost * hazard)
    return area, cohort.per_center((weights * slope) ** 2)
