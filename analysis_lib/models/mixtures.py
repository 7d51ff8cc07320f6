"""A patient's probability of the event, averaged over when their follow-up ends."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from analysis_lib.arrays import FloatArray, IntArray
from analysis_lib.models.risk_sets import RiskSets

DIGITS = 32  # the interpolation's error is about exp(-DIGITS)


def at_own_risk(risk: FloatArray, chance: Callable[[float], np.ndarray]) -> FloatArray:
    """A function of relative risk, `chance`, evaluated at each patient's risk by interpolation.

    Direct evaluation would cost patients times event times. But the function is smooth in log risk,
    so it is computed at a few dozen Chebyshev nodes and interpolated, to rounding error.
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
    """Chebyshev nodes for the risks, and a function for the weights of some patients at some nodes.

    References
    ----------
    Berrut JP, Trefethen LN (2004). Barycentric Lagrange interpolation. SIAM Review 46, 501-517.
    """
    # Put the log risks on a scale from -1 to 1. A risk of zero is left to the caller.
    log_risk = np.log(np.where(risk > 0, risk, risk.max() or 1.0))
    middle = (log_risk.max() + log_risk.min()) / 2
    half_range = max(np.ptp(log_risk) / 2, 0.01)
    position = (log_risk - middle) / half_range
    # The function is bounded for imaginary parts under pi/2, which sets the number of nodes.
    count = int(digits / np.arcsinh(np.pi / 2 / half_range)) + 2
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = np.cos(angles)
    barycentric = (-1) ** np.arange(count) * np.sin(angles)
    return (
        np.exp(middle + half_range * nodes),
        lambda rows, k: barycentric[k] / (position[rows] - nodes[k] + 1e-150),
    )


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
    risk, competing_risk = risks
    nodes, weight_of = _interpolation(risk, 0.7 * DIGITS)
    competing_nodes, competing_weight_of = _interpolation(competing_risk, 0.7 * DIGITS)
    # A last node is for the patients who have no competing risk.
    competing_hazard = np.outer(hazards[1], np.append(competing_nodes, 0))
    shape = center.max() + 1, hazards.shape[1] + 1
    ends = sparse.csr_array((mass, (owner, steps)), shape=shape)[:, 1:]
    # Find each center's average incidence at each pair of nodes.
    at_nodes = []
    for node in nodes:
        hazard = node * hazards[0][:, None]
        either = hazard + competing_hazard
        survival_before = np.exp(either - either.cumsum(axis=0))
        fails = -np.expm1(-either) * hazard / np.maximum(either, 1e-300)
        at_nodes.append(ends @ np.cumsum(survival_before * fails, axis=0))
    # In each center, interpolate in the event's risk, and then in the competing event's.
    incidence = np.empty(len(center))
    by_center = np.split(np.argsort(center, kind="stable"), np.cumsum(np.bincount(center))[:-1])
    for grid, rows in zip(np.stack(at_nodes, axis=1), by_center, strict=True):
        weights = weight_of(rows[:, None], slice(None))
        values = weights / weights.sum(axis=1, keepdims=True) @ grid
        weights = competing_weight_of(rows[:, None], slice(None))
        with_competing = (values[:, :-1] * weights).sum(axis=1) / weights.sum(axis=1)
        incidence[rows] = np.where(competing_risk[rows] > 0, with_competing, values[:, -1])
    return np.clip(incidence, 0, 1) * (risk > 0)


def averaged_failure(
    risk: FloatArray, center: IntArray, hazard: FloatArray, mass: FloatArray, owner: IntArray
) -> FloatArray:
    """Each patient's probability of the event, averaged over their center's censoring.

    Follow-up in center `owner` ends at the cumulative baseline `hazard` with probability `mass`.

    References
    ----------
    Putter H, et al. (2022). Benchmarking survival outcomes: a funnel plot for survival data.
    Statistical Methods in Medical Research, doi:10.1177/09622802221084130.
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

    def probability(r: float) -> FloatArray:
        # To fail at a step is to survive until it, and then not through it.
        fails = np.exp(-r * before) * -np.expm1(-r * (hazard - before))
        return sets.lookup(sets.cumulative(weight * fails), last)

    return at_own_risk(risk, probability)
