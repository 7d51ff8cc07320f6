"""A patient's chance of the event, averaged over when their follow-up ends."""

import numpy as np
from scipy import fft

from analysis_lib.arrays import FloatArray, IntArray, chunks

DIGITS = 32  # the interpolation's error is about exp(-DIGITS)


def averaged_failure(
    risk: FloatArray, center: IntArray, hazard: FloatArray, mass: FloatArray, owner: IntArray
) -> FloatArray:
    """Per patient, the sum of `mass` x (1 - exp(-risk x `hazard`)) over their center's entries.

    Written out, that costs patients times entries. But within a center it is one smooth function
    of log risk, so it is computed at Chebyshev nodes and interpolated, to rounding error. The
    function is bounded for imaginary parts under pi/2, which sets the number of nodes.
    """
    log_risk = np.log(np.where(risk > 0, risk, risk.max() or 1.0))
    middle, half = (log_risk.max() + log_risk.min()) / 2, max(np.ptp(log_risk) / 2, 0.01)
    nodes = int(DIGITS / np.arcsinh(np.pi / 2 / half)) + 2
    at_nodes = np.exp(middle + half * np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes))
    values = [np.bincount(owner, mass * -np.expm1(-r * hazard), center.max() + 1) for r in at_nodes]
    coef = fft.dct(np.array(values, dtype=float), axis=0) / nodes
    position, result = (log_risk - middle) / half, np.empty(len(risk))
    for rows in chunks(len(risk), 16_384):
        # Clenshaw's recurrence, with each patient's own center's coefficients.
        x, own, later, latest = position[rows], center[rows], 0.0, 0.0
        for row in coef[:0:-1]:
            later, latest = row[own] + 2 * x * later - latest, later
        result[rows] = coef[0][own] / 2 + x * later - latest
    return np.clip(result, 0, 1) * (risk > 0)
