"""The standardized mortality ratio: observed over expected events."""

import numpy as np
import pandas as pd

from analysis_lib import estimators
from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import require_choice
from analysis_lib.metrics.allowances import count_widening, tie_bias
from analysis_lib.metrics.bernoulli import bernoulli_result
from analysis_lib.metrics.flags import (
    NO_PUBLISHED_TEST,
    ratio_test,
    wald_test,
)
from analysis_lib.metrics.metric import metric, require_scope
from analysis_lib.metrics.result import Columns, Result, cohort_result
from analysis_lib.metrics.scope import BINARY, COMPETING, DELAYED, SAVED
from analysis_lib.models.cox import TIES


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
    model = cohort.benchmark.named(benchmark)
    if ties == "breslow":
        return model.expected_under(ties)
    return np.mean([model.on(data).expected_under(ties) for data in cohort.data.judged_on], axis=0)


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
    model = cohort.benchmark.named(benchmark)
    horizon = np.array([cohort.horizon])
    hazards = [each.risk * each.hazard(horizon) for each in map(model.on, cohort.data.judged_on)]
    survival = estimators.weighted_survival(hazards).mean(axis=0)
    mean = cohort.per_center(survival) / cohort.per_center()
    return cohort.by_center(mean, "expected_survival")


@metric(
    label="SMR",
    question="Did its own patients have more events than they would have had elsewhere?",
    meaning="It had {estimate} times the {events} expected of its own {patients}.",
    supports=(SAVED, DELAYED, COMPETING, BINARY),
    known_by=("expected", "z"),
    order=1,
)
def smr(
    cohort: Cohort,
    benchmark: str = "stratified",
    *,
    alpha: float = 0.05,
    rule: str = "calibrated",
    adjust: str = "none",
) -> Result:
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

    References
    ----------
    Tran AH (2023). Evaluating a facility-profiling metric based on survival probability:
    application to U.S. transplant centers. Master's thesis, University of Pennsylvania.
    He K, Schaubel DE (2014). Methods for comparing center-specific survival outcomes using direct
    standardization. Statistics in Medicine. doi:10.1002/sim.6089
    """
    model = cohort.benchmark.named(benchmark)
    widening, notes = count_widening(model)
    settings: Columns = {"alpha": alpha, "rule": rule, "adjust": adjust, "risk": model.risk}
    if not cohort.timed:
        return bernoulli_result(cohort, model.expected_each, cohort.event, notes, **settings)

    observed = cohort.per_center(cohort.event)
    expected = cohort.per_center(model.expected)
    columns = {"expected": expected, "z": estimators.smr_z(observed, expected)}
    if rule == "published":
        test = wald_test(*estimators.log_smr(observed, expected)).mapped(np.exp)
        notes[NO_PUBLISHED_TEST] = observed == 0
    else:
        # Dividing both counts by a factor multiplies the variance of their ratio by it.
        tie_correction = tie_bias(cohort, expected)
        test = ratio_test(observed / widening, expected * tie_correction / widening)
        settings["test_name"] = "mid-p"
        for name, factor in {"widening": widening, "tie_correction": tie_correction}.items():
            if (factor != 1).any():
                columns[name] = factor
    return cohort_result(
        cohort,
        estimate=estimators.smr(observed, expected),
        se=estimators.smr_standard_error(expected),
        test=test,
        columns=columns,
        not_evaluable={"no events expected": expected == 0},
        notes=notes,
        **settings,
    )
