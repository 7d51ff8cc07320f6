"""Excess survival: a center's weighted survival minus the reference (Tran, section 3.2)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, ratio
from analysis_lib.data.cohort import Cohort
from analysis_lib.errors import InputError, require_choice
from analysis_lib.metrics.flags import (
    ENDS_EARLY,
    RULES,
    CenterTest,
    center_table,
    wald_test,
)
from analysis_lib.metrics.weighted_count import weighted_count_test
from analysis_lib.metrics.weighting import class_counts, class_weights, risk_classes

VARIANCES = ("huffer", "martingale", "estimating_equation")
REFERENCES = ("centers", "patients")


def excess_survival(
    cohort: Cohort,
    classes: int = 5,
    variance: str = "huffer",
    reference: str = "centers",
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> pd.DataFrame:
    """Each center's survival at the horizon under the population's case mix, minus the average.

    Parameters
    ----------
    classes : int
        The number of risk classes, cut at quantiles of the stratified model's score.
    variance : {"huffer", "martingale", "estimating_equation"}
        The estimator behind `se` (eq. 3.14, 3.13 and 3.15).
    reference : {"centers", "patients"}
        Whether the average counts each center once (eq. 3.11) or by its size.
    alpha : float
        The level of the two-sided test, and one minus the interval's coverage.
    rule : {"calibrated", "published"}
        A test of the weighted hazard as a weighted count of events, or the thesis's Wald test.
        Only the first declares a center with an empty class or short follow-up not evaluable.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}
        How the flags allow for testing many centers.

    Returns
    -------
    DataFrame, a row per center
        The shared columns, then `survival` and `empty_classes`. Positive estimates are better.
    """
    require_choice("variance", variance, VARIANCES)
    require_choice("rule", rule, RULES)
    shares = reference_shares(cohort, reference)
    risk_class = risk_classes(cohort.stratified_fit.score, classes)
    weights, sets = class_weights(cohort.center, risk_class), cohort.center_sets
    hazard = sets.total(sets.failing(weights) / sets.at_risk(weights))
    survival = np.exp(-hazard)
    average = shares @ survival
    own = survival**2 * _hazard_variance(cohort, weights, variance)
    se = np.sqrt((1 - 2 * shares) * own + shares**2 @ own)
    empty = (class_counts(cohort.center, risk_class) == 0).sum(axis=1)

    doubts = {"a risk class is empty": empty > 0, ENDS_EARLY: cohort.ends_early}
    if rule == "published":
        test = wald_test(survival - average, se, high_is_worse=False)
        not_evaluable = {"the standard error is zero": se == 0}
        remarks = doubts | {"no events, so the standard error is too small": hazard == 0}
    else:
        test, nothing = _calibrated_test(cohort, weights, risk_class, hazard, shares)
        not_evaluable, remarks = doubts | {"no events expected": nothing}, {}
    columns = {"survival": survival, "empty_classes": empty}
    return center_table(
        cohort, survival - average, se, test, alpha, adjust, columns, not_evaluable, remarks
    )


def reference_shares(cohort: Cohort, reference: str = "centers") -> FloatArray:
    """Each center's share in the average that it is compared with."""
    require_choice("reference", reference, REFERENCES)
    sizes = cohort.per_center() if reference == "patients" else np.ones(len(cohort.centers))
    return sizes / sizes.sum()


def weighted_survival(
    cohort: Cohort, classes: int = 5, times: ArrayLike | None = None
) -> pd.DataFrame:
    """Each center's weighted survival curve (Tran, eq. 3.9 and 3.10).

    Returns a row per time and a column per center. `times` defaults to 101 points from zero to
    the horizon. Multiply by `reference_shares` for the reference curve.
    """
    weights = class_weights(cohort.center, risk_classes(cohort.stratified_fit.score, classes))
    sets = cohort.center_sets
    hazard = curves(cohort, sets.failing(weights) / sets.at_risk(weights), times)
    return np.exp(-hazard)


def curves(cohort: Cohort, increments: FloatArray, times: ArrayLike | None) -> pd.DataFrame:
    """Running sums of increments at each center's event times: a row per time."""
    grid = np.linspace(0, cohort.horizon, 101) if times is None else np.array(times, float, ndmin=1)
    if not ((grid >= 0) & (grid <= cohort.horizon)).all():
        raise InputError(f"times must lie between 0 and the horizon, {cohort.horizon:g}.")
    sets = cohort.center_sets
    steps = sets.step_at(grid[:, None], np.arange(sets.strata)[None, :])
    values = sets.lookup(sets.cumulative(increments), steps)
    return pd.DataFrame(values, index=pd.Index(grid, name="time"), columns=cohort.centers)


def _hazard_variance(cohort: Cohort, weights: FloatArray, variance: str) -> FloatArray:
    sets = cohort.center_sets
    at_risk, failing = sets.at_risk(weights), sets.failing(weights)
    if variance == "huffer":
        return sets.total(sets.at_risk(weights**2) * failing / at_risk**3)
    if variance == "martingale":
        return sets.total(sets.failing(weights**2) / at_risk**2)
    residual = cohort.event * sets.lookup(1 / at_risk) - sets.integral(failing / at_risk**2)
    return cohort.per_center((weights * residual) ** 2)


def _calibrated_test(
    cohort: Cohort,
    weights: FloatArray,
    risk_class: IntArray,
    hazard: FloatArray,
    shares: FloatArray,
) -> tuple[CenterTest, BoolArray]:
    """Test each weighted hazard as a weighted count. Also say which centers expect no events."""
    mean, variance, class_survival = _null_moments(cohort, weights, risk_class)
    nothing, sizes = mean.sum(axis=0) == 0, cohort.per_center()
    # The weights fix each center's mix of classes, so the spread between classes is not noise.
    typical = cohort.per_center(weights * class_survival[risk_class]) / sizes
    offsets = weights * (class_survival[risk_class] / typical[cohort.center] - 1)
    between = cohort.per_center(offsets**2) / sizes**2
    variance *= np.fmax(1 - ratio(between, variance.sum(axis=0)), 0.25)
    # exp(-hazard) overstates survival by about half its variance, and so does the reference.
    null = -np.log(shares @ np.exp(-hazard)) + shares @ variance.sum(axis=0) / 2

    mean[:, nothing] = variance[:, nothing] = 1.0  # placeholders: these centers are not judged
    jump = ratio(variance, mean)
    jump = np.where(mean > 0, jump, np.nanmax(jump, axis=0))
    test = weighted_count_test(hazard, null * mean / mean.sum(axis=0) / jump, jump)
    return test.mapped(lambda factor: np.exp(-factor * null) - np.exp(-null)), nothing


def _null_moments(
    cohort: Cohort, weights: FloatArray, risk_class: IntArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each class's part in the mean and variance of each center's hazard, and its survival.

    The first two have the shape (classes, centers) and assume the cohort's own class hazards. A
    center's risk set changes only when a patient leaves, so the sums run over those exits.
    """
    exits, pooled = cohort.exit_sets, cohort.pooled_sets
    at_risk, place = exits.at_risk(weights), np.searchsorted(pooled.time, exits.time, side="right")
    mean, variance, survival = [], [], []
    for k in range(risk_class.max() + 1):
        member = (risk_class == k).astype(float)
        increments = pooled.failing(member) / np.maximum(pooled.at_risk(member), 1)
        hazard = np.append(0, np.cumsum(increments))[place]
        hazard -= exits.previous(hazard)
        mean.append(exits.total(hazard * exits.at_risk(member * weights) / at_risk))
        variance.append(exits.total(hazard * exits.at_risk(member * weights**2) / at_risk**2))
        survival.append(np.exp(-increments.sum()))
    return np.array(mean), np.array(variance), np.array(survival)
