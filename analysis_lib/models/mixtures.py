"""A patient's chance of the event, averaged over when their follow-up ends."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.models.risk_sets import RiskSets

DIGITS = 32  # the interpolation's error is about exp(-DIGITS)


def at_own_risk(risk: FloatArray, chance: Callable[[float], np.ndarray]) -> FloatArray:
    """A function of relative risk, `chance`, evaluated at each patient's risk by interpolation.

    Direct evaluation would cost patients times event times. But the function is smooth in log risk,
    so it is computed at a few dozen Chebyshev nodes and interpolated, to rounding error. It is
    bounded for imaginary parts under pi/2, which sets the number of nodes.
    """
    nodes, weight_of = _interpolation(risk, DIGITS)
    total = np.zeros(len(risk))
    weights = np.zeros(len(risk))
    for k, node in enumerate(nodes):
        weight = weight_of(slice(None), k)
        weights += weight
        total += weight * chance(node)
    return np.clip(total / weights, 0, 1) * (risk > 0)


def _interpolation(risk: FloatArray, digits: float) -> tuple[FloatArray, Callable]:
    """Chebyshev nodes for the risks, and the barycentric weights of some patients at some nodes."""
    log_risk = np.log(np.where(risk > 0, risk, risk.max() or 1.0))
    middle = (log_risk.max() + log_risk.min()) / 2
    half = max(np.ptp(log_risk) / 2, 0.01)
    count = int(digits / np.arcsinh(np.pi / 2 / half)) + 2
    angles = np.pi * (np.arange(count) + 0.5) / count
    position = (log_risk - middle) / half
    tops = (-1) ** np.arange(count) * np.sin(angles)
    places = np.cos(angles)
    return np.exp(middle + half * places), lambda i, k: tops[k] / (position[i] - places[k] + 1e-150)


def averaged_incidence(
    risks: FloatArray,
    hazards: FloatArray,
    center: IntArray,
    steps: IntArray,
    mass: FloatArray,
    owner: IntArray,
) -> FloatArray:
    """Each patient's cumulative incidence, averaged over their center's censoring distribution.

    Follow-up in center `owner` ends after `steps` with the probability `mass`. `risks` and
    `hazards` have a row for the event and one for the competing event. The incidence is
    interpolated in both risks, as in `at_own_risk`.
    """
    (own, own_weights), (rival, rival_weights) = (_interpolation(r, 0.7 * DIGITS) for r in risks)
    shape = center.max() + 1, hazards.shape[1] + 1
    ends = sparse.csr_array((mass, (owner, steps)), shape=shape)[:, 1:]
    at_nodes = np.empty((shape[0], len(own), len(rival) + 1))
    for k, node in enumerate(own):  # the last column is for patients with no competing risk
        first = node * hazards[0][:, None]
        both = first + np.outer(hazards[1], np.append(rival, 0))
        share = -np.expm1(-both) * first / np.maximum(both, 1e-300)
        at_nodes[:, k] = ends @ np.cumsum(np.exp(both - both.cumsum(axis=0)) * share, axis=0)
    chance = np.empty(len(center))
    order = np.argsort(center, kind="stable")
    for grid, rows in zip(at_nodes, np.split(order, np.cumsum(np.bincount(center))), strict=False):
        one, other = (
            weights(rows[:, None], slice(None)) for weights in (own_weights, rival_weights)
        )
        values = (one / one.sum(axis=1, keepdims=True)) @ grid
        with_rival = (values[:, :-1] * other).sum(axis=1) / other.sum(axis=1)
        chance[rows] = np.where(risks[1][rows] > 0, with_rival, values[:, -1])
    return np.clip(chance, 0, 1) * (risks[0] > 0)


def averaged_failure(
    risk: FloatArray, center: IntArray, hazard: FloatArray, mass: FloatArray, owner: IntArray
) -> FloatArray:
    """Each patient's probability of the event, averaged over their center's censoring.

    Follow-up in center `owner` ends at the cumulative baseline `hazard` with probability `mass`.
    """
    size = center.max() + 1
    return at_own_risk(
        risk, lambda r: np.bincount(owner, mass * -np.expm1(-r * hazard), size)[center]
    )


def failure_until(
    risk: FloatArray, sets: RiskSets, hazard: FloatArray, weight: FloatArray, last: IntArray
) -> FloatArray:
    """Each patient's probabilities of failing at each step up to `last`, summed with `weight`."""
    before = sets.previous(hazard)

    def chance(r: float) -> FloatArray:
        drop = np.exp(-r * before) * -np.expm1(-r * (hazard - before))
        return sets.lookup(sets.cumulative(weight * drop), last)

    return at_own_risk(risk, chance)
