"""The equations of Tran (2023), chapter 3, as functions on arrays. The metrics call these.

Every argument has a value per patient unless its docstring says otherwise. `time` and `event` are
already cut at the horizon, and `center` numbers the centers from 0. Results per center come in
that order.

All sums over time go through `RiskSets`, which sorts the patients once. At each distinct event
time u of a center, for any value x per patient:

    sets.at_risk(x)     the sum of x Y(u), over those still followed
    sets.failing(x)     the sum of x dN(u), over those who have the event then

and for any value y per event time:

    sets.total(y)       each center's sum of y over its event times
    sets.integral(y)    each patient's sum of y over the event times at which they are followed
    sets.lookup(y)      each patient's y at the last of those times

A caller that has the risk sets already may pass them as `sets`, which only saves the sorting.

Examples
--------
>>> import numpy as np
>>> from analysis_lib import estimators as est
>>> time, event, center = [1, 3, 1, 4, 4], [1, 1, 0, 1, 0], [0, 0, 1, 1, 1]
>>> expected = np.bincount(center, est.expected_events(time, event, risk=np.ones(5)))
>>> est.smr(np.bincount(center, event), expected).round(2)
array([2.73, 0.44])
>>> weight = est.class_weights(center, est.risk_classes(np.zeros(5)))
>>> hazard = est.weighted_hazard(time, event, center, weight)
>>> est.excess_survival(est.weighted_survival(hazard)).round(2)
array([-0.19,  0.19])

References
----------
Tran AH (2023). Evaluating a facility-profiling metric based on survival probability: application to
U.S. transplant centers. MS thesis, University of Pennsylvania.
"""

import numpy as np
from numpy.typing import ArrayLike

from analysis_lib.arrays import FloatArray, IntArray, ratio, renumbered
from analysis_lib.errors import InputError, require_choice, require_count
from analysis_lib.models.cox import TIES, PartialLikelihood
from analysis_lib.models.risk_sets import RiskSets

MAX_CLASSES = 1000  # the table of centers by classes must fit in memory


# Section 3.1: the standardized mortality ratio


def expected_events(
    time: ArrayLike,
    event: ArrayLike,
    risk: ArrayLike,
    ties: str = "efron",
    *,
    sets: RiskSets | None = None,
) -> FloatArray:
    """Each patient's expected events: the cumulative hazard over their follow-up (eq. 3.2).

    This is the event less its martingale residual (eq. 3.3 and 3.4), with one baseline hazard.

    Parameters
    ----------
    time, event, risk : array_like
        `risk` is the relative hazard, exp(b'x).
    ties : {"efron", "breslow"}, default "efron"
        Efron's lets tied events leave the risk set by degrees, as R does. Breslow's keeps it whole.
    sets : RiskSets, optional

    Returns
    -------
    ndarray, a value per patient, whose sum over a center is its E

    Examples
    --------
    >>> import analysis_lib as al
    >>> al.estimators.expected_events([1, 2, 3, 4], [1, 0, 1, 0], risk=[1, 1, 1, 1])
    array([0.25, 0.25, 0.75, 0.75])

    References
    ----------
    Tran (2023), eq. 3.2.
    """
    require_choice("ties", ties, TIES)
    sets = sets or _risk_sets(time, event)
    risk = np.asarray(risk, dtype=float)
    if ties == "efron":
        return PartialLikelihood(sets, ties, risk > 0).expected(risk)
    return risk * sets.integral(sets.events / sets.at_risk(risk))


def smr(observed: ArrayLike, expected: ArrayLike) -> FloatArray:
    """The standardized mortality ratio, O / E (eq. 3.1).

    Parameters
    ----------
    observed, expected : array_like, a count per center

    Returns
    -------
    ndarray, a value per center, which is NaN where no events are expected

    Examples
    --------
    >>> import analysis_lib as al
    >>> al.estimators.smr(observed=[4, 21], expected=[5, 12])
    array([0.8 , 1.75])

    References
    ----------
    Tran (2023), eq. 3.1.
    """
    return ratio(np.asarray(observed), np.asarray(expected))


def smr_standard_error(expected: ArrayLike) -> FloatArray:
    """The SMR's standard error if a center's count is Poisson with mean E (eq. 3.5).

    Parameters
    ----------
    expected : array_like, a count per center

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.5.
    """
    return ratio(1.0, np.sqrt(expected))


def log_smr(observed: ArrayLike, expected: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """The log of the SMR, and its standard error by the delta method (eq. 3.5).

    Parameters
    ----------
    observed, expected : array_like, a count per center

    Returns
    -------
    estimate, se : ndarray, a value per center, which is NaN without events

    References
    ----------
    Tran (2023), eq. 3.5.
    """
    estimate = np.where(np.asarray(observed) > 0, smr(observed, expected), np.nan)
    return np.log(estimate), smr_standard_error(expected) / estimate


def smr_z(observed: ArrayLike, expected: ArrayLike) -> FloatArray:
    """The thesis's test statistic for the SMR: its log over that log's standard error (eq. 3.6).

    Parameters
    ----------
    observed, expected : array_like, a count per center

    Returns
    -------
    ndarray, a value per center, which is NaN without events

    References
    ----------
    Tran (2023), eq. 3.6.
    """
    estimate, se = log_smr(observed, expected)
    return estimate / se


# Section 3.2: prognostic score-based weighting


def risk_classes(score: ArrayLike, classes: int = 5) -> IntArray:
    """Each patient's risk class, from cutting the prognostic score at its quantiles.

    Parameters
    ----------
    score : array_like
        b'x of eq. 3.7. A score equal to a cut goes in the lower class, so ties share a class.
    classes : int, default 5
        Fewer may remain, since a class that ties leave empty is dropped.

    Returns
    -------
    ndarray of int, a value per patient, from 0 for the lowest risk

    Examples
    --------
    >>> import analysis_lib as al
    >>> al.estimators.risk_classes([0.3, -1.2, 0.8, 0.1], classes=2).tolist()
    [1, 0, 1, 0]

    References
    ----------
    Tran (2023), eq. 3.7.
    """
    require_count("classes", classes, 1)
    if classes > MAX_CLASSES:
        raise InputError(f"classes can be at most {MAX_CLASSES:,}, not {classes:,}.")
    score = np.asarray(score, dtype=float)
    if np.isnan(score).any():
        raise InputError("Every patient needs a `score`, and some are NaN.")
    # An interpolated quantile separates the same scores as the order statistic just below it.
    # Whole-number positions, and a margin for the last digits of b'x, keep rounding out of it.
    cuts = np.sort(score)[(len(score) - 1) * np.arange(1, classes) // classes]
    return renumbered(np.searchsorted(cuts + 1e-12, score))


def class_counts(center: ArrayLike, risk_class: ArrayLike) -> IntArray:
    """The number of patients of each center j in each risk class r, n_jr.

    Parameters
    ----------
    center, risk_class : array_like of int

    Returns
    -------
    ndarray of shape (centers, classes)
    """
    center = _codes(center, "center")
    risk_class = _codes(risk_class, "risk_class")
    centers = center.max() + 1
    classes = risk_class.max() + 1
    counts = np.bincount(center * classes + risk_class, minlength=centers * classes)
    return counts.reshape(centers, classes)


def cell_weights(counts: ArrayLike) -> FloatArray:
    """The weight n_j p_r / n_jr of center j's patients in risk class r (eq. 3.8).

    p_r is the class's share of everyone. A center that lacks a class gets the mix of the others.

    Parameters
    ----------
    counts : array_like of shape (centers, classes), from `class_counts`

    Returns
    -------
    ndarray of shape (centers, classes)

    References
    ----------
    Tran (2023), eq. 3.8.
    """
    counts = np.asarray(counts)
    share = counts.sum(axis=0) / counts.sum() * (counts > 0)
    share /= share.sum(axis=1, keepdims=True)
    return counts.sum(axis=1, keepdims=True) * share / np.maximum(counts, 1)


def class_weights(center: ArrayLike, risk_class: ArrayLike) -> FloatArray:
    """Each patient's weight, which gives every center the same mix of risk classes (eq. 3.8).

    Parameters
    ----------
    center, risk_class : array_like of int

    Returns
    -------
    ndarray, a value per patient

    References
    ----------
    Tran (2023), eq. 3.8.
    """
    weights = cell_weights(class_counts(center, risk_class))
    return weights[np.asarray(center), np.asarray(risk_class)]


def hazard_steps(sets: RiskSets, weight: FloatArray) -> FloatArray:
    """The increments of the weighted Nelson-Aalen hazard: weighted events over weight at risk.

    Parameters
    ----------
    sets : RiskSets, stratified by center
    weight : ndarray

    Returns
    -------
    ndarray, a value per event time of each center: the integrand of eq. 3.9

    References
    ----------
    Tran (2023), eq. 3.9.
    """
    return sets.failing(weight) / sets.at_risk(weight)


def weighted_hazard(
    time: ArrayLike,
    event: ArrayLike,
    center: ArrayLike,
    weight: ArrayLike,
    *,
    sets: RiskSets | None = None,
) -> FloatArray:
    """Each center's weighted Nelson-Aalen cumulative hazard at the horizon (eq. 3.9).

    Parameters
    ----------
    time, event, center, weight : array_like
    sets : RiskSets, optional

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.9.
    """
    sets = sets or _risk_sets(time, event, center)
    w = np.asarray(weight, dtype=float)
    return sets.total(hazard_steps(sets, w))


def weighted_survival(hazard: ArrayLike) -> FloatArray:
    """Each center's weighted survival, exp(-hazard) (eq. 3.10).

    Parameters
    ----------
    hazard : array_like, a value per center, from `weighted_hazard`

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.10.
    """
    return np.exp(np.negative(hazard))


def excess_survival(survival: ArrayLike, shares: ArrayLike | None = None) -> FloatArray:
    """Each center's survival less the average over centers (eq. 3.11).

    Parameters
    ----------
    survival : array_like, a value per center
    shares : array_like, optional
        The centers' weights in the average. By default they are equal, as in the thesis.

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.11.
    """
    survival = np.asarray(survival, dtype=float)
    return survival - _shares(shares, len(survival)) @ survival


def survival_variance(survival: ArrayLike, hazard_variance: ArrayLike) -> FloatArray:
    """The variance of each center's weighted survival, by the delta method (eq. 3.12).

    Parameters
    ----------
    survival, hazard_variance : array_like, a value per center

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.12.
    """
    return np.square(survival) * np.asarray(hazard_variance)


def excess_variance(variance: ArrayLike, shares: ArrayLike | None = None) -> FloatArray:
    """The variance of each center's excess survival.

    The thesis stops at eq. 3.12. But the average is an estimate too, and includes the center.

    Parameters
    ----------
    variance : array_like, a value per center, from `survival_variance`
    shares : array_like, optional
        The centers' weights in the average. By default they are equal.

    Returns
    -------
    ndarray, a value per center
    """
    variance = np.asarray(variance, dtype=float)
    shares = _shares(shares, len(variance))
    return (1 - 2 * shares) * variance + shares**2 @ variance


def martingale_variance(
    time: ArrayLike,
    event: ArrayLike,
    center: ArrayLike,
    weight: ArrayLike,
    *,
    sets: RiskSets | None = None,
) -> FloatArray:
    """The weighted hazard's variance, from the weights of those who have the event (eq. 3.13).

    The thesis prints w for w squared, with which the result would depend on the weights' scale.

    Parameters
    ----------
    time, event, center, weight : array_like
    sets : RiskSets, optional

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.13.
    """
    sets = sets or _risk_sets(time, event, center)
    w = np.asarray(weight, dtype=float)
    return sets.total(sets.failing(w**2) / sets.at_risk(w) ** 2)


def huffer_variance(
    time: ArrayLike,
    event: ArrayLike,
    center: ArrayLike,
    weight: ArrayLike,
    *,
    sets: RiskSets | None = None,
) -> FloatArray:
    """The weighted hazard's variance, from the weights of all who are at risk (eq. 3.14).

    Parameters
    ----------
    time, event, center, weight : array_like
    sets : RiskSets, optional

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.14.
    """
    sets = sets or _risk_sets(time, event, center)
    w = np.asarray(weight, dtype=float)
    return sets.total(sets.at_risk(w**2) * sets.failing(w) / sets.at_risk(w) ** 3)


def estimating_equation_variance(
    time: ArrayLike,
    event: ArrayLike,
    center: ArrayLike,
    weight: ArrayLike,
    *,
    sets: RiskSets | None = None,
) -> FloatArray:
    """The weighted hazard's variance, from each patient's martingale residual (eq. 3.15).

    Parameters
    ----------
    time, event, center, weight : array_like
    sets : RiskSets, optional

    Returns
    -------
    ndarray, a value per center

    References
    ----------
    Tran (2023), eq. 3.15.
    """
    sets = sets or _risk_sets(time, event, center)
    w = np.asarray(weight, dtype=float)
    at_risk = sets.at_risk(w)
    steps = hazard_steps(sets, w)
    residual = sets.event * sets.lookup(1 / at_risk) - sets.integral(steps / at_risk)
    return np.bincount(np.asarray(center), (w * residual) ** 2).astype(float)


def _risk_sets(time: ArrayLike, event: ArrayLike, center: ArrayLike | None = None) -> RiskSets:
    time = np.asarray(time, dtype=float)
    event = np.asarray(event)
    if len({np.shape(each) for each in (time, event, center) if each is not None}) > 1:
        raise InputError("`time`, `event` and `center` must each have one value per patient.")
    if not (time >= 0).all() or not np.isin(event, (0, 1)).all():
        raise InputError("Every patient needs a `time` of zero or more, and an `event` of 0 or 1.")
    return RiskSets(time, event == 1, None if center is None else _codes(center, "center"))


def _codes(values: ArrayLike, name: str) -> IntArray:
    values = np.asarray(values)
    if values.dtype.kind not in "iu" or values.min() < 0:
        raise InputError(f"`{name}` must be whole numbers from 0, as pandas.factorize gives them.")
    return values.astype(np.intp, copy=False)


def _shares(shares: ArrayLike | None, centers: int) -> FloatArray:
    shares = np.ones(centers) if shares is None else np.asarray(shares, dtype=float)
    return shares / shares.sum()
