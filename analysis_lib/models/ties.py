"""A baseline hazard that suits tied times."""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize, special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.models.mixtures import at_own_risk
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.models.roots import find_roots

SMALL = 0.25  # up to this hazard for the riskiest patient, a series of TERMS is exact to 1e-10
TERMS = 8
# A cumulative hazard that stands for certain failure: exp(-40) is below the rounding error of 1.
CERTAIN = 40
# Times are heavily tied if an event typically shares its time with this share of those at risk. In
# such a step, a hazard and its probability differ by about 1%.
_HEAVY_TIES = 0.02
# The range in which `discrete_power` is sought, which is how far ties can shrink the coefficients.
# No correction is made outside it.
_POWERS = 0.8, 1.6
_LARGEST_SCORE = 50  # a model with a larger log risk is judged degenerate, and gets no correction
_TOLERANCE = 1e-11  # as a share of the hazard


def discrete_hazard(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """The discrete-time baseline hazard, under which each step expects the events that it has.

    At each step it is the h for which 1 - exp(-risk h), summed over the risk set, equals the
    events. Breslow's estimate has risk h in place of that, and so expects too few events when many
    are tied.

    References
    ----------
    Kalbfleisch JD, Prentice RL (2002). The Statistical Analysis of Failure Time Data, 2nd edition,
    section 4.3.
    """
    # Risks of at most 1 have powers that cannot overflow.
    highest = risk.max()
    risk = risk / highest
    hazard = sets.hazard(risk)
    # The root of the sum of a high power bounds the highest risk in each risk set.
    riskiest = sets.at_risk(risk**TERMS) ** (1 / TERMS)
    # Where every patient's hazard is small, as at most steps, a series saves a sum over patients.
    small = (hazard * riskiest <= SMALL) & (hazard < 1e20)
    hazard[small] = _by_series(sets, risk, small, hazard[small])
    hazard[~small] = _by_patient(sets, risk, np.flatnonzero(~small), hazard[~small])
    return hazard / highest


def heavily_tied(sets: RiskSets) -> bool:
    """Whether an event typically shares its time with over 2% of those at risk."""
    share_tied = sets.hazard() * (1 - 1 / sets.events)
    return bool(sets.events @ share_tied > _HEAVY_TIES * sets.events.sum())


def discrete_expected(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """Each patient's probabilities of the event, added over the steps at which they are at risk."""
    hazard = discrete_hazard(sets, risk)
    # `at_own_risk` takes values up to 1, so it is given the mean over the steps.
    mean = at_own_risk(risk, lambda r: sets.integral(-np.expm1(-r * hazard)) / sets.size)
    return sets.size * mean


def discrete_power(sets: RiskSets, risk: FloatArray) -> float:
    """The factor on the coefficients that undoes their shrinkage under heavy ties.

    Efron's and Breslow's approximations both pull the coefficients towards zero. The factor is the
    power of the risks under which the residuals of `discrete_expected` have no trend in the score.
    """
    score = np.log(np.where(risk > 0, risk, 1))
    if not 0 < np.abs(score).max() < _LARGEST_SCORE:
        return 1.0

    @cache
    def trend(power: float) -> float:
        return float(score @ (sets.event - discrete_expected(sets, risk**power)))

    low, high = _POWERS
    return optimize.brentq(trend, low, high, xtol=1e-4) if trend(low) > 0 > trend(high) else 1.0


def _by_series(
    sets: RiskSets, risk: FloatArray, steps: BoolArray, breslow: FloatArray
) -> FloatArray:
    """The hazard at some steps, from Taylor's series of exp(-risk h).

    The events less those expected are then a polynomial in h.
    """
    sums = [sets.events[steps].astype(float)]
    power = np.ones(len(risk))
    for k in range(1, TERMS + 1):
        power *= -risk
        sums.append(sets.at_risk(power)[steps] / special.factorial(k))
    shortfall = np.array(sums)
    slope = -polynomial.polyder(shortfall)

    def equation(hazard: FloatArray) -> tuple[np.ndarray, np.ndarray]:
        return (
            polynomial.polyval(hazard, shortfall, tensor=False),
            polynomial.polyval(hazard, slope, tensor=False),
        )

    return find_roots(equation, breslow, 0, 2 * breslow, _TOLERANCE * breslow)[0]


def _by_patient(
    sets: RiskSets, risk: FloatArray, steps: IntArray, breslow: FloatArray
) -> FloatArray:
    """The hazard at some steps, from a sum over the patients of each risk set."""
    patient, owner = _members(sets, risk > 0, steps)
    risk = risk[patient]
    events = sets.events[steps]
    # Under the hazard `certain`, even the patient with the lowest risk fails.
    lowest = np.ones(len(steps))
    np.minimum.at(lowest, owner, risk)
    certain = np.log(CERTAIN / lowest)
    # That is the answer where all who are at risk do fail.
    all_fail = np.bincount(owner, minlength=len(steps)) <= events
    low = np.where(all_fail, certain, -CERTAIN)

    def equation(log_hazard: FloatArray) -> tuple[np.ndarray, np.ndarray]:
        hazard = risk * np.exp(log_hazard)[owner]
        survival = np.exp(-hazard)
        expected = np.bincount(owner, 1 - survival, len(steps))
        return events - expected, np.bincount(owner, hazard * survival, len(steps))

    return np.exp(find_roots(equation, np.log(breslow), low, certain, _TOLERANCE)[0])


def _members(sets: RiskSets, can_fail: BoolArray, steps: IntArray) -> tuple[IntArray, IntArray]:
    """Every patient at risk at each of the `steps`, and that step's position among them."""
    # A patient is at risk over a run of steps. It starts with their stratum, or after their entry.
    patients = np.flatnonzero(can_fail & (sets.last_step < sets.size))
    last = sets.last_step[patients]
    first = np.searchsorted(sets.stratum, sets.stratum)[last]
    if sets.last_missed is not None:
        missed = sets.last_missed[patients]
        first = np.where(missed < sets.size, missed + 1, first)
    # List each patient once for each of the chosen steps in their run.
    end = np.searchsorted(steps, last, side="right")
    count = end - np.searchsorted(steps, first)
    return np.repeat(patients, count), np.arange(count.sum()) + np.repeat(
        end - count.cumsum(), count
    )
