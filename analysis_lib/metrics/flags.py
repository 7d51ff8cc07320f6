"""The flags, and the tests of centers that give them, each with the interval that inverts it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, ratio
from analysis_lib.findings import doubt
from analysis_lib.models.counts import lower_mid_p, upper_mid_p
from analysis_lib.models.roots import find_roots
from analysis_lib.models.rubin import between_imputations

ENDS_EARLY = "the last patient at risk is censored before the horizon"
NO_PUBLISHED_TEST = "no events, so the published test is undefined"
NOT_FINITE = "its estimate or test is not a finite number"
NEVER_REACHES = doubt("nobody is followed to the horizon", "choose a shorter one, or use the SMR")
RULES = ("calibrated", "published")
BETTER, AS_EXPECTED, WORSE, NOT_EVALUABLE = FLAGS = (
    "better",
    "as expected",
    "worse",
    "not evaluable",
)
Interval = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class CenterTest:
    """A two-sided test of each center, with the interval that inverts it.

    Attributes
    ----------
    p_value, worse : arrays of shape (centers,)
        `worse` is the side on which the center lies.
    interval : function from each center's level alpha to the limits of its estimate
    """

    p_value: FloatArray
    worse: BoolArray
    interval: Callable[[FloatArray], Interval]

    def mapped(self, function: Callable[[FloatArray], FloatArray]) -> "CenterTest":
        """The same test, with its interval carried through a monotone function."""

        def interval(alpha: FloatArray) -> Interval:
            with np.errstate(over="ignore"):
                one, other = map(function, self.interval(alpha))
            return np.minimum(one, other), np.maximum(one, other)

        return CenterTest(self.p_value, self.worse, interval)


def is_flagged(flag: pd.Series) -> pd.Series:
    return flag.isin([BETTER, WORSE])


def critical_value(alpha: FloatArray | float) -> FloatArray:
    return -special.ndtri(alpha / 2)


def wald_test(
    estimate: FloatArray, se: FloatArray, null: float = 0.0, high_is_worse: bool = True
) -> CenterTest:
    def interval(alpha: FloatArray) -> Interval:
        margin = critical_value(alpha) * se
        return estimate - margin, estimate + margin

    z = ratio(estimate - null, se)
    return CenterTest(2 * special.ndtr(-np.abs(z)), (z > 0) == high_is_worse, interval)


def rubin_error(estimates: FloatArray, errors: FloatArray) -> FloatArray:
    """The standard error of a mean over imputations (axis 0), by Rubin's rules."""
    return np.sqrt(np.mean(errors**2, axis=0) + between_imputations(estimates))


def mid_p_test(count: FloatArray, mean: FloatArray) -> CenterTest:
    """The Poisson mid-p test of `count` against `mean`, with an interval for the true mean."""
    count = np.asarray(count, dtype=float)
    low = lower_mid_p(count, mean)
    high = upper_mid_p(count, mean)

    def interval(alpha: FloatArray) -> Interval:
        return _mid_p_limit(count, alpha / 2, 1), _mid_p_limit(count, alpha / 2, -1)

    return CenterTest(np.minimum(2 * np.minimum(low, high), 1.0), high < low, interval)


@np.errstate(all="ignore")
def _mid_p_limit(count: FloatArray, level: FloatArray, side: int) -> FloatArray:
    """The mean at which a count's upper mid-p (`side` 1), or its lower one (-1), is the level."""
    tail = upper_mid_p if side > 0 else lower_mid_p
    inverse = special.gammaincinv if side > 0 else special.gammainccinv
    # A mid-p averages two gamma tails, so their quantiles bracket its root. Without one, it is 0.
    low = np.log(np.fmax(inverse(count, level), 1e-300))
    high = np.log(inverse(count + 1, level))
    has_root = (side * (level - tail(count, np.exp(low))) > 0) & np.isfinite(high)

    def equation(log_mean: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The tail on the log scale, where it is nearly straight."""
        mean = np.exp(log_mean)
        value = tail(count, mean)
        mass = np.exp(count * log_mean - mean - special.gammaln(count + 1))
        shortfall = np.where(has_root, side * np.log(level / value), 0)
        return shortfall, mass * (count + mean) / 2 / value

    root, _, _ = find_roots(equation, high, low, high, 1e-9)
    return np.select([has_root, high == np.inf], [np.exp(root), np.inf], 0 * count)


def ratio_test(count: FloatArray, mean: FloatArray) -> CenterTest:
    """The Poisson mid-p test, with an interval for the ratio of the true mean to `mean`."""
    return mid_p_test(count, mean).mapped(lambda limit: ratio(limit, mean))


def bootstrap_test(draws: FloatArray, null: float, high_is_worse: bool = True) -> CenterTest:
    """The percentile bootstrap interval and its test, from draws of shape (replicates, centers)."""
    draws = np.sort(draws, axis=0)
    count = len(draws)
    centers = np.arange(draws.shape[1])
    below = (draws <= null).sum(axis=0)
    above = (draws >= null).sum(axis=0)
    # The p-value that goes with each number of draws beyond the null.
    p_values = 2 * np.arange(count + 1) / count

    def interval(alpha: FloatArray) -> Interval:
        outside = np.searchsorted(p_values, alpha) - 1
        return draws[outside, centers], draws[count - 1 - outside, centers]

    p_value = np.minimum(p_values[np.minimum(below, above)], 1.0)
    return CenterTest(p_value, (below < above) == high_is_worse, interval)
