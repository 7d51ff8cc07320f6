"""The standardized rate ratio: direct standardization (He and Schaubel 2014)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, chunks, one_thread, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_choice
from analysis_lib.metrics.allowances import count_widening, tie_bias
from analysis_lib.metrics.excess_survival import curves
from analysis_lib.metrics.flags import (
    ENDS_EARLY,
    NO_PUBLISHED_TEST,
    ratio_test,
    rubin_error,
    wald_test,
)
from analysis_lib.metrics.metric import metric, require_scope
from analysis_lib.metrics.result import Notes, Result, cohort_result
from analysis_lib.metrics.scope import COMPETING
from analysis_lib.metrics.smr import expected_events
from analysis_lib.models.risk_sets import step_value

VARIANCES = ("full", "fast")
EXHAUSTED = "nobody is left at risk at the horizon, so the test covers the time before"


@metric(
    label="SRR",
    question="If it treated everyone, would there be more events than there were?",
    meaning="Its rates, applied to all {patients}, give {estimate} times as many {events}.",
    axis="SRR at {horizon}",
    supports=(COMPETING,),
    run_names={"variance": "srr_variance"},
    notebook="direct_standardization",
    order=3,
)
def srr(
    cohort: Cohort,
    variance: str = "full",
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> Result:
    """The standardized rate ratio (SRR), which compares centers by direct standardization.

    It is the number of events that the whole cohort would have under a center's hazard, over the
    number that it had (He and Schaubel 2014, eq. 4). A ratio above 1 is worse. It is taken at the
    cohort's horizon, and `cohort.with_horizon(t)` gives any other.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up from time 0, and no saved model.
    variance : {"full", "fast"}, default "full"
        Whether `se` allows for the estimated coefficients (eq. 6-8) or not (eq. 9-10).
    alpha : float, default 0.05
        The level of the two-sided test, and one minus the interval's coverage.
    rule : {"calibrated", "published"}, default "calibrated"
        The Poisson mid-p test of an effective count, or the paper's Wald test.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for multiple testing. Any but "none" adds the column `alpha`, the level
        at which each center is tested.

    Returns
    -------
    DataFrame, a row per center
        `n`, `observed`, `estimate`, `se`, `lower`, `upper`, `p_value`, `flag` and `note`, as in
        every metric's table (see `smr`).

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.srr(cohort).loc[["012", "Westmoor"], ["estimate", "se", "flag"]].round(2)
              estimate    se    flag
    center
    012           0.55  0.11  better
    Westmoor      2.07  0.23   worse

    References
    ----------
    He K, Schaubel DE (2014). Methods for comparing center-specific survival outcomes using direct
    standardization. Statistics in Medicine. doi:10.1002/sim.6089
    """
    require_choice("variance", variance, VARIANCES)
    each = np.array([_estimate(completed) for completed in cohort.judged_on])
    errors = [
        _standard_error(c, e, variance == "full")
        for c, e in zip(cohort.judged_on, each, strict=True)
    ]
    estimate = each.mean(axis=0)
    se = rubin_error(each, np.array(errors))
    wider, notes = count_widening(cohort.benchmark)
    early: Notes = {ENDS_EARLY: cohort.outcome.ends_early}
    if rule == "published":
        test = wald_test(estimate, se, null=1)
        not_evaluable = {}
        notes = early | {NO_PUBLISHED_TEST: estimate == 0} | notes
    else:
        count, mean, covered = effective_counts(cohort, estimate)
        test = ratio_test(count / wider, mean / wider)
        not_evaluable = early | {"no events expected": np.isnan(test.p_value)}
        notes = {EXHAUSTED: (covered < cohort.event.sum()) & ~cohort.outcome.ends_early} | notes
    return cohort_result(
        cohort,
        estimate=estimate,
        se=se,
        test=test,
        alpha=alpha,
        rule=rule,
        adjust=adjust,
        not_evaluable=not_evaluable,
        notes=notes,
    )


@checked
def srr_over_time(cohort: Cohort, times: ArrayLike | None = None) -> pd.DataFrame:
    """Each center's standardized rate ratio as a function of follow-up time, SRR(t).

    The coefficients are those of the fit up to the horizon, at every time.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    times : array_like, optional
        Times from zero to the horizon. By default 101, evenly spaced.

    Returns
    -------
    DataFrame, a row per time and a column per center
        It is NaN before the cohort's first event.
    """
    require_scope("srr", cohort)
    increments = np.mean([_expected_in_cohort(each) for each in cohort.judged_on], axis=0)
    expected = curves(cohort, increments, times)
    pooled = cohort.pooled_sets
    observed = step_value(
        pooled.time, np.cumsum(pooled.events, dtype=float), expected.index.to_numpy()
    )
    return expected.mul(ratio(1.0, observed), axis=0)


def _estimate(cohort: Cohort) -> FloatArray:
    return cohort.center_sets.total(_expected_in_cohort(cohort)) / cohort.event.sum()


def _expected_in_cohort(cohort: Cohort) -> FloatArray:
    """At each center's event times, its baseline hazard times the whole cohort's risk (eq. 5)."""
    risk = cohort.stratified_fit.risk
    sets = cohort.center_sets
    pooled = cohort.pooled_sets
    everyone = pooled.at_risk(risk)[np.searchsorted(pooled.time, sets.time)]
    return everyone * sets.hazard(risk)


@one_thread
def _standard_error(cohort: Cohort, estimate: FloatArray, full: bool) -> FloatArray:
    """The SRR's standard error from its influence function, without a patients-by-centers matrix.

    Patient i's influence on center j is `own` (if i in j) + r_i L_j(time_i) + slopes_j . terms_i.
    L_j steps only at j's events, so its squares and products are sums over the pooled risk sets.
    """
    fit = cohort.stratified_fit
    sets = cohort.center_sets
    pooled = cohort.pooled_sets
    risk = fit.risk
    design = cohort.design.matrix
    center = cohort.center
    place = np.searchsorted(pooled.time, sets.time)
    at_risk = sets.at_risk(risk)
    hazard = sets.events / at_risk
    scale = pooled.at_risk(risk)[place] / at_risk

    # Each part of the influence. A block is a matrix of patients' terms, with the centers' slopes.
    own = cohort.event * sets.lookup(scale) - risk * sets.integral(scale * hazard)

    blocks = [(cohort.event[:, None].astype(float), -estimate[:, None])]
    if full and design.shape[1]:
        gap = pooled.at_risk(risk, design)[place] - scale[:, None] * sets.at_risk(risk, design)
        gradient = np.column_stack([sets.total(hazard * column) for column in gap.T])
        blocks.append((fit.likelihood.score_residuals(design, risk), gradient @ fit.covariance))

    # Sum the squared influence over all patients: first r L squared, then the blocks with r L and
    # with each other, and last all that involves `own`.
    cumulative = sets.cumulative(hazard)
    total = sets.total(
        (cumulative**2 - (cumulative - hazard) ** 2) * pooled.at_risk(risk**2)[place]
    )
    shared = risk * sets.lookup(cumulative)
    for terms, slopes in blocks:
        products = np.einsum("sk,sk->s", pooled.at_risk(risk, terms)[place], slopes[sets.stratum])
        total += 2 * sets.total(hazard * products)
        for other_terms, other_slopes in blocks:
            total += (slopes @ (terms.T @ other_terms) * other_slopes).sum(axis=1)
        for rows in chunks(len(risk)):
            shared[rows] += np.einsum("ik,ik->i", terms[rows], slopes[center[rows]])
    total += cohort.per_center(own * (own + 2 * shared))
    return np.sqrt(np.maximum(total, 0)) / cohort.event.sum()


def effective_counts(
    cohort: Cohort, estimate: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The SRR rescaled to a Poisson count, and that count's mean under the null.

    The third result is how many of the cohort's events fall while the center has someone at risk.
    """
    unit, covered = np.mean([_count_unit(each) for each in cohort.judged_on], axis=0)
    mean = covered / unit
    if cohort.outcome.heavily_tied:  # the SRR's hazards are Breslow's
        each = [expected_events(data, ties="breslow") for data in cohort.judged_on]
        mean *= tie_bias(cohort, cohort.per_center(np.mean(each, axis=0)))
    return estimate * cohort.event.sum() / unit, mean, covered


def _count_unit(cohort: Cohort) -> tuple[FloatArray, FloatArray]:
    """The cohort's events that one of a center's stands for, and those that the center covers."""
    outcome = cohort.outcome
    risk = cohort.stratified_fit.risk
    pooled = outcome.pooled_sets
    exits = outcome.exit_sets
    at_risk = exits.at_risk(risk)
    covered = exits.total(outcome.between_exits(pooled.events) * (at_risk > 0))
    # An event stands for the cohort's risk over the center's. Average that over the covered events.
    everyone = outcome.between_exits(pooled.events * pooled.at_risk(risk))
    return ratio(exits.total(everyone / np.where(at_risk > 0, at_risk, np.inf)), covered), covered


def point_estimate(cohort: Cohort) -> FloatArray:
    return np.mean([_estimate(each) for each in cohort.judged_on], axis=0)
