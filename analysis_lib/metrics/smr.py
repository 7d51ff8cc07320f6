"""The standardized mortality ratio: observed over expected events."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis_lib import estimators
from analysis_lib.arguments import checked
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_choice
from analysis_lib.metrics.doubts import (
    _TINY_CENTERS,
    _doubtful_share,
    _overstated,
    coefficient_variance,
    imputation_variance,
    tie_bias,
    widening,
)
from analysis_lib.metrics.flags import (
    NO_PUBLISHED_TEST,
    RULES,
    Measure,
    center_table,
    ratio_test,
    wald_test,
)
from analysis_lib.metrics.funnel import _funnel_table
from analysis_lib.metrics.scope import require_scope
from analysis_lib.models.cox import TIES
from analysis_lib.models.risk_sets import step_value

BENCHMARKS = ("stratified", "pooled")


def benchmark_risk(cohort: Cohort, benchmark: str) -> FloatArray:
    """Each patient's relative hazard, or odds, under the benchmark's coefficients."""
    require_choice("benchmark", benchmark, BENCHMARKS)
    if benchmark == "pooled" and cohort._has_given_model:
        key = "a `benchmark_model`" if cohort.benchmark_model else "`predicted_risk`"
        raise InputError(f"With {key}, that model is the benchmark, not a pooled one.")
    return cohort.pooled_fit.risk if benchmark == "pooled" else cohort._risk


def benchmark_hazard(
    cohort: Cohort, times: FloatArray, benchmark: str = "stratified"
) -> FloatArray:
    """The cumulative baseline hazard at some times: Breslow's, or the saved model's."""
    risk = benchmark_risk(cohort, benchmark)
    sets = cohort.pooled_sets
    if cohort.benchmark_model:
        return cohort.benchmark_model.baseline.at(times)
    return step_value(sets.time, np.cumsum(sets.hazard(risk)), times)


def hazard_missed(cohort: Cohort) -> FloatArray:
    """The cumulative baseline hazard at each patient's entry: zero, unless they enter late."""
    if cohort.entry is None:
        return np.zeros(len(cohort))
    return np.where(cohort.entry > 0, benchmark_hazard(cohort, cohort.entry), 0)


@checked
def expected_events(
    cohort: Cohort, benchmark: str = "stratified", ties: str | None = None
) -> FloatArray:
    """Each patient's expected number of events under the benchmark (Tran, eq. 3.2 and 3.4).

    It is the cumulative hazard over the patient's own follow-up, from the saved model if the cohort
    has one. For a binary outcome it is the probability of the event under the logistic model, with
    one intercept at which the probabilities add up to the events. With `predicted_risk` it is that
    column, unchanged.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    benchmark : {"stratified", "pooled"}, default "stratified"
        Whether the coefficients come from the model that is stratified by center, or from the one
        that ignores centers. A saved model or `predicted_risk` takes the place of the first, and
        rules out the second.
    ties : {"efron", "breslow"}, optional
        How the baseline hazard treats tied times, by default as the cohort does. The coefficients
        do not change. "breslow" is for checking by hand, so it always describes the one data set of
        `cohort.frame()` and `cohort.stratified_fit.risk`.

    Returns
    -------
    ndarray, a value per patient
        A center's sum is the `expected` of `smr`. After a neutral imputation each value is a mean
        over the completed data sets.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> cohort.per_center(al.expected_events(cohort))[:3].round(1)
    array([ 7.9, 43.8, 19.6])
    """
    if ties is not None:
        require_choice("ties", ties, TIES)
    if len(cohort.judged_on) > 1 and ties != "breslow":
        return np.mean(
            [expected_events(data, benchmark, ties) for data in cohort.judged_on], axis=0
        )
    model = cohort.benchmark_model
    if model:
        hazard = model.baseline.at(cohort.time, None if ties == "breslow" else cohort.event)
        return benchmark_risk(cohort, benchmark) * (hazard - hazard_missed(cohort))
    risk = benchmark_risk(cohort, benchmark)
    return cohort._predicted.copy() if cohort.predicted_risk else cohort.expected_under(risk, ties)


def expected_each(cohort: Cohort, benchmark: str = "stratified") -> list[FloatArray]:
    """`expected_events` in each data set on which the centers are judged."""
    return [expected_events(data, benchmark) for data in cohort.judged_on]


@checked
def expected_survival(cohort: Cohort, benchmark: str = "stratified") -> pd.Series:
    """Each center's mean survival at the horizon, if its patients had the benchmark's hazard.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times, and no competing events.
    benchmark : {"stratified", "pooled"}, default "stratified"
        Whether the coefficients come from the model that is stratified by center, or from the one
        that ignores centers.

    Returns
    -------
    Series, a value per center
    """
    if cohort.full_competing is not None:
        require_scope("expected_survival", cohort)
    horizon = np.array([cohort.horizon])
    hazards = [
        benchmark_risk(c, benchmark) * benchmark_hazard(c, horizon, benchmark)
        for c in cohort.judged_on
    ]
    survival = np.exp(np.negative(hazards)).mean(axis=0)
    mean = cohort.per_center(survival) / cohort.per_center()
    return cohort.by_center(mean, "expected_survival")


def model_variance(cohort: Cohort, expected: Sequence[FloatArray]) -> FloatArray:
    """The variance that the estimated coefficients add to O - E, as a share of E.

    It is `coefficient_variance`, averaged over the imputations. `expected` is from `expected_each`.
    """
    return np.mean(list(map(coefficient_variance, cohort.judged_on, expected)), axis=0)


def extra_variance(
    cohort: Cohort, expected: Sequence[FloatArray], benchmark: str = "stratified"
) -> tuple[FloatArray, dict[str, BoolArray]]:
    """The variance inflation factor of each center's count, and the notes that go with it.

    `expected` is from `expected_each`. A pooled model adds no variance: it is fitted to the
    differences between centers too, and so narrows them.
    """
    totals = np.array([cohort.per_center(each) for each in expected])
    model = np.zeros(len(cohort.centers))
    if benchmark == "stratified":
        model = model_variance(cohort, expected)
    return widening(
        model, imputation_variance(totals, totals.mean(axis=0)), _doubtful_share(cohort)
    )


@checked
def smr(
    cohort: Cohort,
    benchmark: str = "stratified",
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> pd.DataFrame:
    """The standardized mortality ratio (SMR): each center's observed over its expected events.

    This is indirect standardization (Tran, eq. 3.1): the expected events are those of the center's
    own patients under the benchmark. A ratio above 1 is worse. For a binary outcome each patient's
    probability comes from a logistic model, or from `predicted_risk` as it stands.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    benchmark : {"stratified", "pooled"}, default "stratified"
        Whether the coefficients come from the model that is stratified by center, or from the one
        that ignores centers. The thesis uses the pooled one, in which centers can confound the
        coefficients (He and Schaubel 2014, section 2.1). A saved model or `predicted_risk` takes
        the place of the first, and rules out the second.
    alpha : float, default 0.05
        The level of the two-sided test, and one minus the interval's coverage.
    rule : {"calibrated", "published"}, default "calibrated"
        The Poisson mid-p test, or the thesis's normal test of log SMR (eq. 3.5 and 3.6). For a
        binary outcome, the exact Poisson-binomial mid-p test, or its normal approximation.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for multiple testing. Any but "none" adds the column `alpha`, the level
        at which each center is tested.

    Returns
    -------
    DataFrame, a row per center
        Every metric's table begins with the same columns: `n` patients and their `observed` events;
        the `estimate`, its `se` and its interval, `lower` to `upper`; `p_value`; `flag`, which is
        "better", "as expected", "worse" or "not evaluable"; and `note`, with any reservations about
        that center's result.

        The SMR adds `expected` and `z`. Under both rules `se` is 1 / sqrt(expected), and `z` is the
        thesis's statistic, which is undefined without events. Where the calibrated test needs them,
        `widening` is its variance inflation factor and `tie_correction` the factor on its null
        mean. For a binary outcome `se`, `z` and the further columns are those of `funnel`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.smr(cohort).loc[["012", "Westmoor"], ["estimate", "lower", "upper", "flag"]].round(2)
              estimate  lower  upper    flag
    center
    012           0.55   0.36   0.80  better
    Westmoor      2.09   1.63   2.64   worse
    """
    require_choice("rule", rule, RULES)
    observed = cohort.per_center(cohort.event)
    each = expected_each(cohort, benchmark)
    expected = cohort.per_center(np.mean(each, axis=0))
    wider, remarks = extra_variance(cohort, each, benchmark)
    risk = benchmark_risk(cohort, benchmark)
    measure = Measure("smr", "SMR", 1, rule=rule)
    if not cohort.timed:
        if benchmark == "stratified" and not cohort.predicted_risk:
            remarks[_TINY_CENTERS] = _overstated(cohort, risk)
        settings = alpha, rule, adjust, remarks, risk, measure
        return _funnel_table(cohort, each, cohort.event, *settings)
    estimate = estimators.smr(observed, expected)
    se = estimators.smr_standard_error(expected)
    columns = {"expected": expected, "z": estimators.smr_z(observed, expected)}
    if rule == "published":
        test = wald_test(*estimators.log_smr(observed, expected)).mapped(np.exp)
        remarks[NO_PUBLISHED_TEST] = observed == 0
    else:
        allowances = {"widening": wider, "tie_correction": tie_bias(cohort, expected)}
        test = ratio_test(observed / wider, expected * allowances["tie_correction"] / wider)
        columns |= {name: factor for name, factor in allowances.items() if (factor != 1).any()}
    not_evaluable = {"no events expected": expected == 0}
    return center_table(
        cohort, estimate, se, test, alpha, adjust, columns, not_evaluable, remarks, measure, risk
    )
