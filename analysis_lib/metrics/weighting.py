"""Risk classes, and the weights that give every center the same mix of them."""

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, renumbered
from analysis_lib.data.cohort import Cohort
from analysis_lib.errors import InputError, require_count

MAX_CLASSES = 1000


def risk_classes(score: FloatArray, classes: int = 5) -> IntArray:
    """Cut scores at their quantiles, into classes numbered from 0.

    A score equal to a cut goes in the lower class, so equal scores share a class. Classes that
    this leaves empty in the whole cohort are dropped, and fewer than `classes` may remain.
    """
    require_count("classes", classes, 1)
    if classes > MAX_CLASSES:
        raise InputError(f"classes can be at most {MAX_CLASSES:,}, not {classes:,}.")
    # An interpolated quantile separates the same scores as the order statistic just below it.
    # Whole-number positions, and a margin for the last digits of b'x, keep rounding out of it.
    cuts = np.sort(score)[(len(score) - 1) * np.arange(1, classes) // classes]
    return renumbered(np.searchsorted(cuts + 1e-12, score))


def class_counts(center: IntArray, risk_class: IntArray) -> IntArray:
    """Patients by center and class, of shape (centers, classes)."""
    centers, classes = center.max() + 1, risk_class.max() + 1
    counts = np.bincount(center * classes + risk_class, minlength=centers * classes)
    return counts.reshape(centers, classes)


def cell_weights(counts: IntArray) -> FloatArray:
    """The weight of a patient in each center and class, zero where there is none."""
    share = counts.sum(axis=0) / counts.sum() * (counts > 0)
    share /= share.sum(axis=1, keepdims=True)
    return counts.sum(axis=1, keepdims=True) * share / np.maximum(counts, 1)


def class_weights(center: IntArray, risk_class: IntArray) -> FloatArray:
    """Weights that give every center the population's mix of risk classes (Tran, eq. 3.8).

    A center that lacks a class gets the mix of the classes that it has.
    """
    return cell_weights(class_counts(center, risk_class))[center, risk_class]


def score_weights(cohort: Cohort, classes: int = 5) -> tuple[IntArray, FloatArray]:
    """Each patient's class of the stratified model's score, and their weight."""
    risk_class = risk_classes(cohort.stratified_fit.score, classes)
    return risk_class, class_weights(cohort.center, risk_class)


def uncovered(center: IntArray, risk_class: IntArray) -> dict[str, BoolArray]:
    """The note for centers whose empty classes hold over a fifth of everyone."""
    counts = class_counts(center, risk_class)
    lacking = (counts == 0) @ counts.sum(axis=0) > 0.2 * len(center)
    return {"it lacks the risk classes of over a fifth of the patients: use fewer classes": lacking}


def class_table(cohort: Cohort, classes: int = 5) -> pd.DataFrame:
    """Patients by center and risk class, the classes numbered from 1 (lowest risk)."""
    counts = class_counts(cohort.center, risk_classes(cohort.stratified_fit.score, classes))
    names = pd.RangeIndex(1, counts.shape[1] + 1, name="risk class")
    return pd.DataFrame(counts, index=cohort.centers, columns=names)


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
