"""The calibrated test of a center's weighted hazard, against what its own patients would have.

Under that null a patient's hazard is their relative risk times the Breslow baseline of their risk
class. The weighted hazard less its null mean is then a martingale, whatever the case mix or the
censoring.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from analysis_lib import estimators
from analysis_lib.arrays import FloatArray, IntArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.findings import doubt
from analysis_lib.metrics.allowances import imputation_variance, widening
from analysis_lib.metrics.doubts import LOSS_TRACKS_RISK, doubts
from analysis_lib.metrics.flags import CenterTest, rubin_error, wald_test
from analysis_lib.metrics.result import Notes, Result, cohort_result
from analysis_lib.metrics.weighted_count import weighted_count_test

_READ_CORRECTED = doubt(
    LOSS_TRACKS_RISK.cause,
    f"{LOSS_TRACKS_RISK.remedy}, and read `corrected` in place of `estimate`",
    appealed=True,
)


class Moments(NamedTuple):
    """Each center's weighted `hazard`, and its null `mean` and `variance` by risk class.

    The last two have the shape (classes, centers).
    """

    hazard: FloatArray
    mean: FloatArray
    variance: FloatArray


def null_moments(
    cohort: Cohort, weights: FloatArray, risk_class: IntArray, worth: FloatArray | None = None
) -> Moments:
    """Each center's weighted hazard, with its mean and variance under the null.

    `worth` weights the hazard's increment at each of the cohort's event times. A center's risk set
    changes only when a patient leaves, so the sums run over those exits.
    """
    outcome = cohort.outcome
    exits = outcome.exit_sets
    pooled = outcome.pooled_sets
    risk = cohort.stratified_fit.risk
    at_risk = exits.at_risk(weights)
    mean = []
    variance = []
    for k in range(risk_class.max() + 1):
        # The class's own Breslow hazard, over all centers. The variance has the worth squared.
        member = (risk_class == k).astype(float)
        increments = np.nan_to_num(ratio(pooled.failing(member), pooled.at_risk(member * risk)))
        once = twice = outcome.between_exits(increments)
        if worth is not None:
            once = outcome.between_exits(increments * worth)
            twice = outcome.between_exits(increments * worth**2)
        # Each of the center's patients in the class adds their share of the weight at risk.
        weighted = member * risk * weights
        mean.append(exits.total(once * exits.at_risk(weighted) / at_risk))
        variance.append(exits.total(twice * exits.at_risk(weighted * weights) / at_risk**2))
    sets = cohort.center_sets
    steps = estimators.hazard_steps(sets, weights)
    if worth is not None:
        steps *= worth[np.searchsorted(pooled.time, sets.time)]
    return Moments(sets.total(steps), np.array(mean), np.array(variance))


def own_null_test(
    cohort: Cohort,
    each: Sequence[Moments],
    total: FloatArray,
    scale: float,
    shares: FloatArray,
    other_noise: FloatArray | float = 0.0,
) -> tuple[CenterTest, Notes]:
    """The test of each center's `total` as a weighted count, and the notes that go with it.

    The interval is for a factor on the null mean. `each` has the moments in each imputed data set,
    `scale` multiplies their means, and `shares` are the centers' weights in the reference.
    """
    mean = np.concatenate([part.mean for part in each]) / len(each)
    variance = np.concatenate([part.variance for part in each]) / len(each)
    null = mean.sum(axis=0)
    noise = variance.sum(axis=0)
    # The reference is estimated too, and can be less precise than a large center's own estimate.
    reference = ratio(shares**2 @ noise - 2 * shares * noise, noise)
    gaps = imputation_variance(np.array([m.hazard - m.mean.sum(axis=0) for m in each]), noise)
    wider, notes = widening(cohort.benchmark.variance, gaps, cohort.benchmark.doubtful_variance)
    wider += np.fmax(reference, 0) + np.nan_to_num(ratio(other_noise, noise))

    mean[:, null == 0] = variance[:, null == 0] = 1.0  # placeholders: these are not judged
    # In each class the total is taken as a Poisson count of jumps, whose size gives its variance.
    jump = ratio(variance, mean)
    jump = np.where(mean > 0, jump, np.nanmax(jump, axis=0)) * wider
    return weighted_count_test(total, scale * mean / jump, jump), notes


def averaged(each: Sequence[Moments]) -> Moments:
    """The moments, averaged over the imputations and summed over the risk classes."""
    parts = [(part.hazard, part.mean.sum(axis=0), part.variance.sum(axis=0)) for part in each]
    return Moments(*np.mean(parts, axis=0))


def against_average(
    values: FloatArray, variances: FloatArray, shares: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each center's value less the average, and its standard error. Rows are imputations."""
    errors = np.sqrt([estimators.excess_variance(each, shares) for each in variances])
    differences = np.array([estimators.excess_survival(each, shares) for each in values])
    return differences.mean(axis=0), rubin_error(differences, errors)


def excess_result(cohort: Cohort, high_is_worse: bool, **fields: Any) -> Result:
    """`cohort_result` for a metric that is a difference from the average.

    Under the published rule the Wald test replaces `test`, and the reasons why a center is not
    evaluable become notes. Losses that track risk bias `estimate`, so their note names `corrected`.
    """
    if fields["rule"] == "published":
        fields["test"] = wald_test(fields["estimate"], fields["se"], 0, high_is_worse)
        fields["notes"] = fields["not_evaluable"] | fields["notes"]
        fields["not_evaluable"] = {"the standard error is zero": fields["se"] == 0}

    def shared_notes() -> Notes:
        found = doubts(cohort).items()
        return {_READ_CORRECTED if note == LOSS_TRACKS_RISK else note: mask for note, mask in found}

    return replace(cohort_result(cohort, **fields), shared_notes=shared_notes)
