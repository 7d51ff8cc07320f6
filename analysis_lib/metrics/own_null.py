"""The calibrated test of a center's weighted hazard, against what its own patients would have.

Under that null a patient's hazard is their relative risk times the Breslow baseline of their risk
class. The weighted hazard less its null mean is then a martingale, whatever the case mix or the
censoring.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib import estimators
from analysis_lib.arrays import BoolArray, FloatArray, IntArray, ratio
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.metrics.doubts import _doubtful_share, imputation_variance, widening
from analysis_lib.metrics.flags import CenterTest, Measure, center_table, rubin_error, wald_test
from analysis_lib.metrics.smr import expected_each, model_variance
from analysis_lib.metrics.weighted_count import weighted_count_test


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
    exits = cohort.exit_sets
    pooled = cohort.pooled_sets
    risk = cohort.stratified_fit.risk
    at_risk = exits.at_risk(weights)
    place = np.searchsorted(pooled.time, exits.time, side="right")

    def between_exits(increments: FloatArray) -> FloatArray:
        running = np.append(0, np.cumsum(increments))[place]
        return running - exits.previous(running)

    mean = []
    variance = []
    for k in range(risk_class.max() + 1):
        member = (risk_class == k).astype(float)
        increments = np.nan_to_num(ratio(pooled.failing(member), pooled.at_risk(member * risk)))
        once = twice = between_exits(increments)
        if worth is not None:
            once = between_exits(increments * worth)
            twice = between_exits(increments * worth**2)
        weighted = member * risk * weights
        mean.append(exits.total(once * exits.at_risk(weighted) / at_risk))
        variance.append(exits.total(twice * exits.at_risk(weighted * weights) / at_risk**2))
    sets = cohort.center_sets
    if worth is None:
        hazard = estimators.weighted_hazard(
            cohort.time, cohort.event, cohort.center, weights, sets=sets
        )
    else:
        worth = worth[np.searchsorted(pooled.time, sets.time)]
        hazard = sets.total(worth * estimators.hazard_steps(sets, weights))
    return Moments(hazard, np.array(mean), np.array(variance))


def own_null_test(
    cohort: Cohort,
    each: Sequence[Moments],
    total: FloatArray,
    scale: float,
    shares: FloatArray,
    other_noise: FloatArray | float = 0.0,
) -> tuple[CenterTest, dict[str, BoolArray]]:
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
    wider, remarks = widening(
        model_variance(cohort, expected_each(cohort)), gaps, _doubtful_share(cohort)
    )
    wider += np.fmax(reference, 0) + np.nan_to_num(ratio(other_noise, noise))

    mean[:, null == 0] = variance[:, null == 0] = 1.0  # placeholders: these are not judged
    jump = ratio(variance, mean)
    jump = np.where(mean > 0, jump, np.nanmax(jump, axis=0)) * wider
    return weighted_count_test(total, scale * mean / jump, jump), remarks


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


def excess_table(
    cohort: Cohort,
    estimate: FloatArray,
    se: FloatArray,
    test: CenterTest,
    alpha: float,
    adjust: str,
    columns: Mapping[str, np.ndarray],
    limits: Mapping[str, BoolArray],
    remarks: Mapping[str, BoolArray],
    measure: Measure,
) -> pd.DataFrame:
    """The table of a metric that is a difference from the average.

    `limits` are the reasons why a center is not evaluable. Under the published rule the Wald test
    replaces `test`, and those reasons become notes.
    """
    if measure.rule == "published":
        test = wald_test(estimate, se, high_is_worse=measure.high_is_worse)
        limits, remarks = {"the standard error is zero": se == 0}, {**limits, **remarks}
    return center_table(
        cohort, estimate, se, test, alpha, adjust, columns, limits, remarks, measure
    )
