"""What a test of counts allows for: an estimated model, imputed values and tied times."""

import numpy as np

from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.findings import Notes, doubt
from analysis_lib.models.rubin import between_imputations
from analysis_lib.models.ties import discrete_expected, discrete_power
from analysis_lib.patients.benchmark import DOUBTFUL, Benchmark

UNSURE_MODEL = doubt(
    "the risk model is too unsure for its case mix",
    "use fewer covariates, or more years of data",
    appealed=True,
)
UNSURE_GAPS = doubt("its missing values could move the verdict", "ask for them", appealed=True)
# Variance beyond that of the count itself, as a share of it. Up to this much turns 2.5% of false
# flags into at most 3.1%, and is ignored. The rest inflates the test's variance.
TOLERATED = 0.1
# A bias of this many standard deviations of a count has the same cost, and is ignored too.
SLIGHT_BIAS = 0.1


def imputation_variance(differences: FloatArray, variance: FloatArray) -> FloatArray:
    """Rubin's variance between imputations (axis 0), as a share of the `variance` within one."""
    return between_imputations(differences) / np.where(variance > 0, variance, 1)


def widening(
    model: FloatArray, gaps: FloatArray, doubtful: float = DOUBTFUL
) -> tuple[FloatArray, Notes]:
    """The variance inflation factor of a center's test, and the notes that go with it.

    `model` and `gaps` are the variances from the coefficients and from imputation, as shares of the
    count's own.
    """
    factor = 1 + np.maximum(model + gaps - TOLERATED, 0)
    return factor, {UNSURE_MODEL: model > doubtful, UNSURE_GAPS: gaps > DOUBTFUL}


def count_widening(benchmark: Benchmark) -> tuple[FloatArray, Notes]:
    """`widening` for a plain count of events against the benchmark."""
    totals = np.array(list(map(benchmark.data.outcome.per_center, benchmark.expected_each)))
    gaps = imputation_variance(totals, totals.mean(axis=0))
    return widening(benchmark.variance, gaps, benchmark.doubtful_variance)


def tie_bias(cohort: Cohort, expected: FloatArray) -> FloatArray:
    """The factor on each center's `expected` count that heavily tied times call for.

    A hazard that is proportional to risk expects too much of sick patients, who can have only one
    event in a long step. A tenth of the count's standard deviation is let pass.
    """
    if not cohort.benchmark.needs_tie_correction:
        return np.ones(len(expected))
    each = []
    for completed in cohort.judged_on:
        risk = completed.stratified_fit.risk
        power = discrete_power(cohort.center_sets, risk)
        each.append(cohort.per_center(discrete_expected(cohort.pooled_sets, risk**power)))
    gap = np.mean(each, axis=0) - expected
    passes = SLIGHT_BIAS * np.sqrt(expected)
    return 1 + (gap - gap.clip(-passes, passes)) / np.where(expected > 0, expected, 1)
