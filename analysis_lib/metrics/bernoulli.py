"""The result for a count of patients, each of whom has a probability of their own to be counted."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from analysis_lib.arrays import BoolArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.findings import Notes
from analysis_lib.metrics.allowances import UNSURE_GAPS, imputation_variance
from analysis_lib.metrics.flags import CenterTest, critical_value, wald_test
from analysis_lib.metrics.poisson_binomial import PoissonBinomial, exact_test
from analysis_lib.metrics.result import Columns, Result, cohort_result
from analysis_lib.patients.benchmark import DOUBTFUL

NOBODY_LOST = "no center lost anyone"


def bernoulli_result(
    cohort: Cohort,
    probabilities: ArrayLike,
    happened: BoolArray,
    notes: Notes,
    counted: str = "events",
    **settings: Any,
) -> Result:
    """Observed over expected, from who had the outcome (`happened`) and who was likely to.

    `probabilities` has a row for each data set in `cohort.judged_on`. The calibrated rule has the
    exact test, and the published one its normal approximation.
    """
    each = np.asarray(probabilities)
    probability = each.mean(axis=0).clip(0, 1)
    observed = cohort.per_center(happened)
    expected = cohort.per_center(probability)
    variance = cohort.per_center(probability * (1 - probability))
    estimate = ratio(observed, expected)
    se = ratio(np.sqrt(variance), expected)

    if settings["rule"] == "published":
        null = None
        test = wald_test(estimate, se, null=1)
    else:
        null = PoissonBinomial(probability, cohort.center)
        test = exact_test(null, probability, cohort.center, observed)
        test = test.mapped(lambda count: ratio(count, expected))
    if NOBODY_LOST in notes:  # no losses, and none expected, count as a ratio of 1
        estimate = np.ones(len(expected))
        se = np.zeros(len(expected))
        test = CenterTest(estimate, se > 0, lambda level: (estimate, estimate))

    # A center of the effective size, whose patients all had the overall share, has the same se.
    share = happened.mean() or probability.mean()
    columns = {
        "expected": expected,
        "variance": variance,
        "z": ratio(observed - expected, np.sqrt(variance)),
        "effective_n": ratio(expected**2 * (1 - share), variance * share),
    }
    gaps = imputation_variance(np.array(list(map(cohort.per_center, each))), variance)
    return cohort_result(
        cohort,
        observed=observed,
        estimate=estimate,
        se=se,
        test=test,
        test_name="poisson-binomial" if null else "normal",
        columns=columns,
        final_columns=partial(_limits, null),
        not_evaluable={
            f"no {counted} expected": (expected == 0) & np.isnan(estimate),
            "the risk model leaves its count no room to vary": (variance == 0) & (expected > 0),
        },
        notes=notes | {UNSURE_GAPS: gaps > DOUBTFUL},
        **settings,
    )


def _limits(null: PoissonBinomial | None, result: Result) -> Columns:
    """The funnel's limits at each center, exact or else normal, and the classes that they make."""
    bonferroni = result.alpha / max(np.isfinite(result.p_value).sum(), 1)
    strict = np.minimum(result.level, bonferroni)
    columns = {}
    for name, level in {"limit": result.level, "strict": strict}.items():
        if null is None:
            limits = 1 + np.outer([-1, 1], critical_value(level) * result.se)
        else:
            limits = ratio(np.array(null.limits(level)), result.columns["expected"])
        columns[f"{name}_lower"], columns[f"{name}_upper"] = limits
    performance = result.flag.mask(result.p_value < strict, "clearly " + result.flag)
    return columns | {"performance": performance}
