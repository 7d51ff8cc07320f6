"""A baseline hazard that suits tied times (Kalbfleisch and Prentice, section 4.3)."""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy import optimize, special

from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.models.mixtures import at_own_risk
from analysis_lib.models.risk_sets import RiskSets

SMALL = 0.25  # up to this hazard for the riskiest patient, a series of TERMS is exact to 1e-10
TERMS = 8
# A cumulative hazard that stands for certain failure: exp(-40) is below the rounding error of 1.
CERTAIN = 40
# Times are heavily tied if an event typically shares its time with this share of those at risk. It
# is a judgment: in such a step, a hazard and its probability differ by about 1%.
_HEAVY_TIES = 0.02
# The range in which `discrete_power` is sought. It is a judgment of how far ties can shrink the
# coefficients, and no correction is made outside it.
_POWERS = 0.8, 1.6
_LARGEST_SCORE = 50  # a model with a larger log risk is judged degenerate, and gets no correction


def discrete_hazard(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """The discrete-time baseline hazard, under which each step expects the events that it has.

    At each step it is the h for which 1 - exp(-risk h), summed over the risk set, equals the
    events. Breslow's estimate has risk h in place of that, and so expects too few events when many
    are tied. Most steps need only the risk set's sums of powers of the risk.
    """
    top = risk.max()
    risk = risk / top
    hazard = sets.hazard(risk)
    order = np.flatnonzero((sets.last_step < sets.size) & (risk > 0))
    order = order[np.argsort(sets.last_step[order], kind="stable")]
    # In this order a risk set is a run of patients, from its step to the end of its stratum.
    first = np.searchsorted(sets.last_step[order], np.arange(sets.size))
    end = np.searchsorted(sets.stratum[sets.last_step[order]], sets.stratum, side="right")
    small = (hazard * _riskiest(sets, risk) <= SMALL) & (hazard < 1e20)
    hazard[small] = _by_series(sets, risk, hazard, small)

    steps = np.flatnonzero(~small)
    sizes = (end - first)[steps]
    owner = np.repeat(np.arange(len(steps)), sizes)
    places = np.arange(len(owner)) + (first[steps] - (np.cumsum(sizes) - sizes))[owner]
    members = order[places]
    if sets.last_missed is not None:  # some of a run have yet to enter
        missed = sets.last_missed[members]
        entered = (missed == sets.size) | (missed < steps[owner])
        members = members[entered]
        owner = owner[entered]
    hazard[steps] = _by_patient(risk[members], owner, sets.events[steps], hazard[steps])
    return hazard / top


def heavily_tied(sets: RiskSets) -> bool:
    """Whether an event typically shares its time with over 2% of those at risk."""
    return bool(
        sets.events @ (sets.hazard() * (1 - 1 / sets.events)) > _HEAVY_TIES * sets.events.sum()
    )


def discrete_expected(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """Each patient's chances of the event, added over the steps at which they are at risk."""
    hazard = discrete_hazard(sets, risk)
    return sets.size * at_own_risk(
        risk, lambda r: sets.integral(-np.expm1(-r * hazard)) / sets.size
    )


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


def _riskiest(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """A bound on the highest risk in each risk set: the root of the sum of a high power."""
    return sets.at_risk(risk**TERMS) ** (1 / TERMS)


def _by_series(
    sets: RiskSets, risk: FloatArray, start: FloatArray, chosen: np.ndarray
) -> FloatArray:
    coef = [-1.0 * sets.events[chosen]]
    power = np.ones(len(risk))
    for k in range(1, TERMS + 1):
        power = power * -risk
        coef.append(-sets.at_risk(power)[chosen] / special.factorial(k))
    hazard = start[chosen]
    slope = polynomial.polyder(np.array(coef))
    for _ in range(4):
        value = polynomial.polyval(hazard, np.array(coef), tensor=False)
        hazard = hazard - value / polynomial.polyval(hazard, slope, tensor=False)
    return hazard


def _by_patient(
    risk: FloatArray, owner: IntArray, events: IntArray, hazard: FloatArray
) -> FloatArray:
    """Newton's method, which climbs to the root from Breslow's estimate."""
    everyone = np.bincount(owner, minlength=len(events)) <= events
    for _ in range(200):
        left = np.exp(-risk * hazard[owner])
        short = events - np.bincount(owner, 1 - left, len(events))
        step = np.where(
            everyone, 0, short / np.maximum(np.bincount(owner, risk * left, len(events)), 1e-300)
        )
        hazard = hazard + step
        if (np.abs(step) <= 1e-11 * hazard).all():
            break
    lowest = np.ones(len(events))
    np.minimum.at(lowest, owner, risk)
    return np.where(everyone, CERTAIN / lowest, hazard)
