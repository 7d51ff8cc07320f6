"""Excess survival: a center's weighted survival minus the reference (Tran, section 3.2)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from analysis_lib import estimators
from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_choice
from analysis_lib.metrics.flags import ENDS_EARLY, CenterTest
from analysis_lib.metrics.metric import metric, require_scope
from analysis_lib.metrics.own_null import (
    Moments,
    against_average,
    averaged,
    excess_result,
    null_moments,
    own_null_test,
)
from analysis_lib.metrics.result import Notes, Result
from analysis_lib.metrics.weighting import score_weights

_VARIANCE_OF = {
    "huffer": estimators.huffer_variance,
    "martingale": estimators.martingale_variance,
    "estimating_equation": estimators.estimating_equation_variance,
}
VARIANCES = tuple(_VARIANCE_OF)
REFERENCES = ("centers", "patients")


@metric(
    label="Excess survival",
    question="With everyone's mix of risk, how far would its survival be from the average?",
    meaning="With everyone's mix of risk, its excess survival is {estimate}.",
    axis="Excess survival at {horizon}",
    null=0,
    unit="share",
    high_is_worse=False,
    written=(100, ".1f", " points"),
    known_by=("empty_classes",),
    order=2,
)
def excess_survival(
    cohort: Cohort,
    classes: int = 5,
    variance: str = "huffer",
    reference: str = "centers",
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> Result:
    """Excess survival: each center's survival under the whole cohort's case mix, less the average.

    Patients are weighted so that every center has the same mix of prognostic-score classes (Tran,
    section 3.2). The estimate is a difference in the probability of surviving to the horizon, and a
    positive one is better.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up from time 0, no competing events and no saved model.
    classes : int, default 5
        The number of risk classes, cut at quantiles of the stratified model's prognostic score.
    variance : {"huffer", "martingale", "estimating_equation"}, default "huffer"
        The estimator behind `se` (eq. 3.14, 3.13 and 3.15).
    reference : {"centers", "patients"}, default "centers"
        Whether the average counts each center once (eq. 3.11) or by its size.
    alpha : float, default 0.05
        The level of the two-sided test, and one minus the interval's coverage.
    rule : {"calibrated", "published"}, default "calibrated"
        A test of the weighted count of events against what the center's own patients would have, or
        the thesis's Wald test. Only the first declares a center with an empty class or short
        follow-up not evaluable.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for multiple testing. Any but "none" adds the column `alpha`, the level
        at which each center is tested.

    Returns
    -------
    DataFrame, a row per center
        `n`, `observed`, `estimate`, `se`, `lower`, `upper`, `p_value`, `flag` and `note`, as in
        every metric's table (see `smr`). Then the weighted `survival`, the number of
        `empty_classes`, and `corrected`: the estimate without the residual confounding within
        classes. The calibrated interval belongs to `corrected`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> table = al.excess_survival(cohort)
    >>> table.loc[["012", "Westmoor"], ["survival", "estimate", "flag"]].round(2)
              survival  estimate    flag
    center
    012           0.93      0.05  better
    Westmoor      0.77     -0.12   worse

    References
    ----------
    Tran AH (2023). Evaluating a facility-profiling metric based on survival probability:
    application to U.S. transplant centers. Master's thesis, University of Pennsylvania.
    """
    require_choice("variance", variance, VARIANCES)
    shares = reference_shares(cohort, reference)

    # The estimate: each center's weighted survival less the average, pooled over imputations.
    fits = [each.remember(_weighted, classes, variance) for each in cohort.judged_on]
    moments, variances, empties = zip(*fits, strict=True)
    each = estimators.weighted_survival([part.hazard for part in moments])
    estimate, se = against_average(each, estimators.survival_variance(each, variances), shares)
    survival = each.mean(axis=0)
    empty = np.max(empties, axis=0)

    # The test: its weighted hazard against what its own patients would have.
    test, null, notes = _calibrated_test(cohort, moments, survival, shares)

    not_evaluable = {"a risk class is empty": empty > 0, ENDS_EARLY: cohort.outcome.ends_early}
    if rule == "published":
        notes = {"no events, so the standard error is too small": survival == 1} | notes
    else:
        not_evaluable["no events expected"] = null == 0
    columns = {"survival": survival, "empty_classes": empty, "corrected": survival - np.exp(-null)}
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
    )


@checked
def reference_shares(cohort: Cohort, reference: str = "centers") -> FloatArray:
    """Each center's weight in the average survival that centers are compared with.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    reference : {"centers", "patients"}, default "centers"
        Whether the average counts each center once or by its size.

    Returns
    -------
    ndarray, a value per center, adding up to 1
    """
    require_choice("reference", reference, REFERENCES)
    sizes = cohort.per_center() if reference == "patients" else np.ones(len(cohort.centers))
    return sizes / sizes.sum()


@checked
def weighted_survival(
    cohort: Cohort, classes: int = 5, times: ArrayLike | None = None
) -> pd.DataFrame:
    """Each center's survival curve, weighted to the cohort's case mix (Tran, eq. 3.9 and 3.10).

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    classes : int, default 5
        The number of risk classes, cut at quantiles of the stratified model's prognostic score.
    times : array_like, optional
        Times from zero to the horizon. By default 101, evenly spaced.

    Returns
    -------
    DataFrame, a row per time and a column per center
        Its matrix product with `reference_shares` is the reference curve.
    """
    require_scope("weighted_survival", cohort)
    each = []
    for data in cohort.judged_on:
        steps = estimators.hazard_steps(cohort.center_sets, score_weights(data, classes)[1])
        each.append(estimators.weighted_survival(curves(cohort, steps, times)))
    return sum(each) / len(each)


def curves(cohort: Cohort, increments: FloatArray, times: ArrayLike | None) -> pd.DataFrame:
    """Running sums of increments at each center's event times: a row per time."""
    grid = np.linspace(0, cohort.horizon, 101) if times is None else np.array(times, float, ndmin=1)
    if not ((grid >= 0) & (grid <= cohort.horizon)).all():
        raise InputError(f"times must lie between 0 and the horizon, {cohort.horizon:g}.")
    sets = cohort.center_sets
    steps = sets.step_at(grid[:, None], np.arange(sets.strata)[None, :])
    values = sets.lookup(sets.cumulative(increments), steps)
    return pd.DataFrame(values, index=pd.Index(grid, name="time"), columns=cohort.centers)


def _weighted(cohort: Cohort, classes: int, variance: str) -> tuple[Moments, FloatArray, IntArray]:
    """Each center's weighted hazard with its null, its variance, and its empty classes."""
    risk_class, weights = score_weights(cohort, classes)
    patients = cohort.time, cohort.event, cohort.center, weights
    return (
        null_moments(cohort, weights, risk_class),
        _VARIANCE_OF[variance](*patients, sets=cohort.center_sets),
        (estimators.class_counts(cohort.center, risk_class) == 0).sum(axis=1),
    )


def _calibrated_test(
    cohort: Cohort, moments: Sequence[Moments], survival: FloatArray, shares: FloatArray
) -> tuple[CenterTest, FloatArray, Notes]:
    """The calibrated test of excess survival, each center's null hazard, and the test's notes."""
    _, null, noise = averaged(moments)
    # Scale the nulls so that their average survival is the reference. exp(-hazard) overstates
    # survival by about half the hazard's variance.
    seen = null - noise / 2
    scale = optimize.brentq(lambda c: shares @ (np.exp(-c * seen) - survival), 0, 1e9, xtol=1e-14)
    test, notes = own_null_test(cohort, moments, -np.log(survival), scale, shares)
    null = scale * null
    return test.mapped(lambda factor: np.exp(-factor * null) - np.exp(-null)), null, notes
