"""A cohort's risk classes and weights, and how well they balance its centers."""

import numpy as np
import pandas as pd

from analysis_lib.arguments import checked
from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.estimators import cell_weights as cell_weights
from analysis_lib.estimators import class_counts, class_weights, risk_classes
from analysis_lib.findings import doubt

# A center that has no patients like this share of the cohort gets a note, since its estimate is
# then for another population than the others'.
_MOST_UNCOVERED = 0.2


@checked
def score_weights(cohort: Cohort, classes: int = 5) -> tuple[IntArray, FloatArray]:
    """Each patient's risk class, and the weight that gives their center the cohort's case mix.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    classes : int, default 5
        The number of risk classes, cut at quantiles of the stratified model's prognostic score.

    Returns
    -------
    risk_class, weights : ndarray, a value per patient
        The classes are numbered from 0, for the lowest risk.

    References
    ----------
    Tran AH (2023). Evaluating a facility-profiling metric based on survival probability:
    application to U.S. transplant centers. Master's thesis, University of Pennsylvania.
    """
    risk_class = risk_classes(cohort.stratified_fit.score, classes)
    return risk_class, class_weights(cohort.center, risk_class)


def uncovered(center: IntArray, risk_class: IntArray) -> dict[str, BoolArray]:
    """The centers whose empty risk classes hold over a fifth of all patients.

    Parameters
    ----------
    center, risk_class : ndarray of int, a value per patient, numbered from 0

    Returns
    -------
    dict
        One item: the note that such centers get, and a boolean array with a value per center.
    """
    counts = class_counts(center, risk_class)
    lacking = (counts == 0) @ counts.sum(axis=0) > _MOST_UNCOVERED * len(center)
    cause = "it lacks the risk classes of over a fifth of the patients"
    return {doubt(cause, "use fewer classes", appealed=True): lacking}


@checked
def class_table(cohort: Cohort, classes: int = 5) -> pd.DataFrame:
    """The number of patients in each center and risk class.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    classes : int, default 5
        The number of risk classes, cut at quantiles of the stratified model's prognostic score.

    Returns
    -------
    DataFrame, a row per center and a column per class
        The classes are numbered from 1, for the lowest risk.
    """
    counts = class_counts(cohort.center, risk_classes(cohort.stratified_fit.score, classes))
    names = pd.RangeIndex(1, counts.shape[1] + 1, name="risk class")
    return pd.DataFrame(counts, index=cohort.centers, columns=names)


@checked
def balance(cohort: Cohort, classes: int = 5) -> pd.DataFrame:
    """Covariate balance: how far centers' case mix is from the cohort's, weighted and unweighted.

    Parameters
    ----------
    cohort : Cohort
        The patients and their risk model.
    classes : int, default 5
        The number of risk classes, cut at quantiles of the stratified model's prognostic score.

    Returns
    -------
    DataFrame, a row for the prognostic score and for each term of the model
        `before` and `after` weighting: the absolute standardized difference between a center's mean
        and the cohort's, averaged over centers.
    """
    score = cohort.stratified_fit.score
    (_, weights) = score_weights(cohort, classes)
    sizes = cohort.per_center()
    rows = []
    for values in [score, *cohort.design.matrix.T]:  # each has a mean of zero in the cohort
        means = [cohort.per_center(values) / sizes, cohort.per_center(weights * values) / sizes]
        rows.append(np.abs(means).mean(axis=1) / (values.std() or 1))
    return pd.DataFrame(
        rows, index=["Prognostic score", *cohort.design.names], columns=["before", "after"]
    )
