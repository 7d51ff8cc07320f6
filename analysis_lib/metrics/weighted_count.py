"""A test for a weighted count: a sum over classes of a jump size times a Poisson count."""

from collections.abc import Callable

import numpy as np
from scipy import special

from analysis_lib.arrays import FloatArray, bisect
from analysis_lib.metrics.flags import CenterTest, Interval, critical_value


def weighted_count_test(total: FloatArray, events: FloatArray, jump: FloatArray) -> CenterTest:
    """Test each center's `total`, with an interval for the factor on all its expected counts.

    The tails are Barndorff-Nielsen's saddlepoint approximation. With equal jumps it is close to
    the Poisson mid-p, and at a total of zero it is replaced by exactly that. Unequal jumps skew
    the total more than any one Poisson count is skewed, which is why that cannot stand in.

    Parameters
    ----------
    total : array of shape (centers,)
    events, jump : arrays of shape (classes, centers)
        The expected number of events under the null, and what each adds to the total. Jumps are
        positive, and every center expects some events.

    References
    ----------
    Barndorff-Nielsen OE (1986). Inference on full or partial parameters based on the standardized
    signed log likelihood ratio. Biometrika 73, 307-322.
    """
    none = total == 0
    expected = events.sum(axis=0)
    total = np.where(none, 1.0, total)

    def at(saddle: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The factor under which `saddle` is the saddlepoint, and the total's z-score then."""
        # Tilt the counts, and scale them so that their mean total is the one that was seen.
        exponent = saddle * jump
        tilted = events * np.exp(exponent)
        factor = total / (tilted * jump).sum(axis=0)
        variance = factor * (tilted * jump**2).sum(axis=0)
        skewness = factor * (tilted * jump**3).sum(axis=0) / variance**1.5
        # The z-score is the signed root of the deviance, plus a correction.
        deviance = 2 * factor * (tilted * exponent - events * np.expm1(exponent)).sum(axis=0)
        root = np.sign(saddle) * np.sqrt(np.abs(deviance))
        with np.errstate(all="ignore"):
            correction = np.log(saddle * np.sqrt(variance) / root) / root
        # Near the mean the correction is 0 / 0, and its limit takes its place.
        z = root + np.where(np.abs(root) < 1e-3, skewness / 6, correction)
        return factor, np.maximum(z, special.ndtri_exp(-factor * expected))  # at least P(no events)

    def solve(past: Callable[[FloatArray, FloatArray], np.ndarray]) -> Interval:
        """Bisect the saddlepoint. As it rises, the factor falls and the z-score rises."""
        low = -60 / jump.min(axis=0)
        high = 500 / jump.max(axis=0)
        low, high = bisect(lambda saddle: past(*at(saddle)), low, high, 55)
        return at((low + high) / 2)

    def interval(alpha: FloatArray) -> Interval:
        lower = solve(lambda _, z: z > critical_value(alpha))[0]
        upper = solve(lambda _, z: z > -critical_value(alpha))[0]
        return np.where(none, 0, lower), np.where(none, -np.log(alpha) / expected, upper)

    z = solve(lambda factor, _: factor < 1)[1]
    p_value = np.where(none, np.exp(-expected), 2 * special.ndtr(-np.abs(z)))
    return CenterTest(p_value, (z > 0) & ~none, interval)
