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
CERTAIN = 40  # a cumulative hazard that leaves nobody


def discrete_hazard(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """At each step, the h for which the sum of 1 - exp(-risk h) over the risk set is its events.

    Breslow's estimate solves the same with risk h in place of 1 - exp(-risk h), and so expects too
    few events when many are tied. Most steps need only the risk set's sums of powers of the risk.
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
        members, owner = members[entered], owner[entered]
    hazard[steps] = _by_patient(risk[members], owner, sets.events[steps], hazard[steps])
    return hazard / top


def heavily_tied(sets: RiskSets) -> bool:
    """Whether an event typically shares its time with over 2% of those at risk."""
    return bool(sets.events @ (sets.hazard() * (1 - 1 / sets.events)) > 0.02 * sets.events.sum())


def discrete_expected(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """Each patient's chances of the event, added over the steps at which they are at risk."""
    hazard = discrete_hazard(sets, risk)
    return sets.size * at_own_risk(
        risk, lambda r: sets.integral(-np.expm1(-r * hazard)) / sets.size
    )


def discrete_power(sets: RiskSets, risk: FloatArray) -> float:
    """The power of the risks under which `discrete_expected` leaves no trend in the score.

    Efron's and Breslow's approximations both pull the coefficients towards zero.
    """
    score = np.log(np.where(risk > 0, risk, 1))
    if not 0 < np.abs(score).max() < 50:
        return 1.0

    @cache
    def trend(power: float) -> float:
        return float(score @ (sets.event - discrete_expected(sets, risk**power)))

    return optimize.brentq(trend, 0.8, 1.6, xtol=1e-4) if trend(0.8) > 0 > trend(1.6) else 1.0


def _riskiest(sets: RiskSets, risk: FloatArray) -> FloatArray:
    """A bound on the highest risk in each risk set: the root of the sum of a high power."""
    return sets.at_risk(risk**TERMS) ** (1 / TERMS)


def _by_series(
    sets: RiskSets, risk: FloatArray, start: FloatArray, chosen: np.ndarray
) -> FloatArray:
    coef, power = [-1.0 * sets.events[chosen]], np.ones(len(risk))
    for k in range(1, TERMS + 1):
        power = power * -risk
        coef.append(-sets.at_risk(power)[chosen] / special.factorial(k))
    hazard, slope = start[chosen], polynomial.polyder(np.array(coef))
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
