"""A cohort's risk classes and weights, and how well they balance its centers."""

import numpy as np
import pandas as pd

from analysis_lib._arguments import checked
from analysis_lib._findings import doubt
from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.estimators import cell_weights as cell_weights
from analysis_lib.estimators import class_counts, class_weights, risk_classes


@checked
def score_weights(cohort: Cohort, classes: int = 5) -> tuple[IntArray, FloatArray]:
    """Each patient's class of the stratified model's score, and their weight."""
    risk_class = risk_classes(cohort.stratified_fit.score, classes)
    return risk_class, class_weights(cohort.center, risk_class)


def uncovered(center: IntArray, risk_class: IntArray) -> dict[str, BoolArray]:
    """The note for centers whose empty classes hold over a fifth of everyone."""
    counts = class_counts(center, risk_class)
    lacking = (counts == 0) @ counts.sum(axis=0) > 0.2 * len(center)
    cause = "it lacks the risk classes of over a fifth of the patients"
    return {doubt(cause, "use fewer classes"): lacking}


@checked
def class_table(cohort: Cohort, classes: int = 5) -> pd.DataFrame:
    """Patients by center and risk class, the classes numbered from 1 (lowest risk)."""
    counts = class_counts(cohort.center, risk_classes(cohort.stratified_fit.score, classes))
    names = pd.RangeIndex(1, counts.shape[1] + 1, name="risk class")
    return pd.DataFrame(counts, index=cohort.centers, columns=names)


@checked
def balance(cohort: Cohort, classes: int = 5) -> pd.DataFrame:
    """How far the centers' case mix lies from the cohort's, before and after weighting.

    For the prognostic score and each term of the model: the mean over centers of the absolute
    difference between the center's mean and the cohort's, in standard deviations.
    """
    score, (_, weights) = cohort.stratified_fit.score, score_weights(cohort, classes)
    sizes = cohort.per_center()
    rows = [
        [
            np.abs(cohort.per_center(w * values) / sizes).mean() / (values.std() or 1)
            for w in (1, weights)
        ]
        for values in [score, *cohort.design.matrix.T]
    ]
    return pd.DataFrame(
        rows, index=["Prognostic score", *cohort.design.names], columns=["before", "after"]
    )
