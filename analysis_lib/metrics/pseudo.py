"""Benchmarking by pseudo-observations: the method that Putter et al. (2022) compare against.

It assumes that every center has the same follow-up, and flags too often when they do not.
"""

from functools import partial

import numpy as np
from scipy import special

from analysis_lib.arrays import FloatArray, IntArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, require_count
from analysis_lib.findings import doubt
from analysis_lib.metrics.flags import (
    NEVER_REACHES,
    bootstrap_test,
    critical_value,
)
from analysis_lib.metrics.metric import metric
from analysis_lib.metrics.result import Notes, Result, cohort_result
from analysis_lib.models.logistic import fit_quasi_logistic
from analysis_lib.patients.design import Design
from analysis_lib.replication import Runner

UNEVEN = doubt(
    "it has more censoring than the others, which this method does not allow for", "use the funnel"
)
_LEAST_EXPECTED = 5  # with fewer events a center without any is too often flagged as better
# A center whose censored share exceeds the cohort's by this gets a note.
_MORE_CENSORED = 0.15


def pseudo_values(cohort: Cohort) -> FloatArray:
    """Each patient's jackknife pseudo-value of the Kaplan-Meier survival S at the horizon.

    It is n S, less n - 1 times the estimate without that patient.
    """
    sets = cohort.pooled_sets
    n = len(cohort)
    at_risk = sets.at_risk(np.ones(n))
    others = np.maximum(at_risk - 1, 1)
    # Leaving a patient out changes only the steps at which they were at risk.
    before = np.append(1.0, np.cumprod(np.maximum(1 - sets.events / others, 0)))
    after = np.append(np.cumprod((1 - sets.events / at_risk)[::-1])[::-1], 1.0)
    steps = (sets.last_step + 1) % (sets.size + 1)
    failed = before[steps - 1] * (1 - (sets.events - 1) / others)[steps - 1]
    return n * after[0] - (n - 1) * np.where(cohort.event, failed, before[steps]) * after[steps]


def _predicted(design: Design, values: FloatArray) -> FloatArray:
    if not 0 < values[design.can_fail].mean() < 1:
        raise InputError("Nobody survives to the horizon, so there is no survival to model.")
    coef = fit_quasi_logistic(design.matrix[design.can_fail], values[design.can_fail], design.names)
    return np.where(design.can_fail, special.expit(coef[0] + design.matrix @ coef[1:]), 1.0)


def _resampled_sums(
    residuals: FloatArray, spread: FloatArray, center: IntArray, rng: np.random.Generator
) -> FloatArray:
    return np.bincount(
        center, spread * residuals[rng.integers(len(center), size=len(center))]
    ).astype(float)


@metric(
    label="Pseudo-observations",
    question="Is its Kaplan-Meier survival within the range predicted for its patients?",
    estimate="Survival minus that predicted",
    null=0,
    unit="share",
    high_is_worse=False,
    counts=None,
    known_by=("survival", "predicted"),
    order=7,
)
def pseudo_observations(
    cohort: Cohort,
    bootstrap: int = 1000,
    seed: int = 0,
    *,
    alpha: float = 0.05,
    adjust: str = "none",
    runner: Runner | None = None,
) -> Result:
    """Benchmarking by pseudo-observations: each center's survival less that predicted for it.

    A center's survival is its Kaplan-Meier estimate at the horizon. The prediction is from a
    logistic model of the jackknife pseudo-observations, and its interval from resampling that
    model's Pearson residuals. The method assumes that all centers have the same censoring.

    Parameters
    ----------
    cohort : Cohort
        It needs follow-up times, with no competing events or delayed entry.
    bootstrap : int, default 1000
        The number of resamples of the residuals.
    seed : int, default 0
        The seed of the resamples.
    alpha : float, default 0.05
        The level of the two-sided test, and one minus the interval's coverage.
    adjust : {"none", "bonferroni", "benjamini-hochberg", "empirical-null"}, default "none"
        How the flags allow for testing many centers.
    runner : Runner, optional
        Where the resamples run. By default, in this process.

    Returns
    -------
    DataFrame, a row per center
        The shared columns, then `survival`, `predicted` and `z`. Positive estimates are better.

    References
    ----------
    Putter H, et al. (2022). Benchmarking survival outcomes: a funnel plot for survival data.
    Statistical Methods in Medical Research. doi:10.1177/09622802221084130
    """
    require_count("bootstrap", bootstrap, 2)

    # Model the pseudo-values, and resample that model's residuals within each center's size.
    values = pseudo_values(cohort)
    sets = cohort.center_sets
    fitted = np.mean([_predicted(each.design, values) for each in cohort.judged_on], axis=0)
    spread = np.sqrt(fitted * (1 - fitted))
    sizes = cohort.per_center()
    residuals = np.nan_to_num(ratio(values - fitted, spread))
    task = partial(_resampled_sums, residuals, spread, cohort.center)
    noise = (runner or Runner(workers=1)).run(task, bootstrap, seed, "Residuals").stacked() / sizes

    # Set each center's Kaplan-Meier survival against its mean prediction.
    last = sets.step_at(np.full(sets.strata, cohort.horizon), np.arange(sets.strata))
    survival = 1 - sets.lookup(1 - sets.kaplan_meier(), last)
    predicted = cohort.per_center(fitted) / sizes
    estimate = survival - predicted
    se = noise.std(axis=0, ddof=1)
    low, high = np.quantile(noise, [0.025, 0.975], axis=0)
    z = ratio(estimate - (low + high) / 2, (high - low) / 2) * critical_value(0.05)
    test = bootstrap_test(estimate - noise, null=0, high_is_worse=False)
    columns = {"survival": survival, "predicted": predicted, "z": z}
    not_evaluable: Notes = {NEVER_REACHES: cohort.outcome.never_reaches_horizon}
    too_few = f"it expects fewer than {_LEAST_EXPECTED} events, too few for this method"
    not_evaluable[doubt(too_few, "use the funnel")] = sizes * (1 - predicted) < _LEAST_EXPECTED
    notes: Notes = {
        UNEVEN: cohort.per_center(cohort.lost) / sizes > cohort.lost.mean() + _MORE_CENSORED
    }
    return cohort_result(
        cohort,
        estimate=estimate,
        se=se,
        test=test,
        alpha=alpha,
        adjust=adjust,
        columns=columns,
        not_evaluable=not_evaluable,
        notes=notes,
        facts={"replicates_per_center": bootstrap},
    )
