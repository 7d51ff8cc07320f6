"""Tests of each center's observed against its expected count, which need no patient-level data."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import FloatArray, ratio
from analysis_lib.errors import InputError
from analysis_lib.metrics.flags import CenterTest, Interval, critical_value, ratio_test, wald_test

METHODS = {
    "mid-p": "the Poisson mid-p test",
    "byar": "Byar's approximation to the Poisson interval",
    "shmi": "the limits of England's SHMI, which allow for overdispersion",
    "spiegelhalter": "Spiegelhalter's limits, which allow for overdispersion",
}
OF_LOG_RATIOS = ("shmi", "spiegelhalter")
# Spiegelhalter's method winsorizes this share of the z-scores at each end. The SHMI trims as much.
TAIL = 0.1


class Judged(NamedTuple):
    """A test and, if it allows for overdispersion, phi and the between-center variance."""

    test: CenterTest
    dispersion: float | None = None
    between_variance: float | None = None


def count_test(observed: FloatArray, expected: FloatArray, method: str) -> Judged:
    """Test each center. One whose counts are NaN gets NaN, and does not bear on the others."""
    if method == "mid-p":
        return Judged(ratio_test(observed, expected))
    if method == "byar":
        return Judged(byar_test(observed, expected))
    log_ratio = np.log(np.where(observed > 0, ratio(observed, expected), np.nan))
    known = np.isfinite(log_ratio)
    phi, between = overdispersion((np.sqrt(expected) * log_ratio)[known], expected[known], method)
    return Judged(
        wald_test(log_ratio, np.sqrt(1 / expected + between)).mapped(np.exp), phi, between
    )


def overdispersion(z: FloatArray, weight: FloatArray, method: str) -> tuple[float, float]:
    """The mean square of the z-scores, and DerSimonian and Laird's variance between centers.

    So that outliers do not widen their own limits, the SHMI drops the extreme scores and
    Spiegelhalter (2005) winsorizes them.

    References
    ----------
    Spiegelhalter DJ (2005). Handling over-dispersion of performance indicators. Quality and Safety
    in Health Care.
    """
    if method == "shmi":
        tenth = 10 * pd.Series(z).rank().to_numpy() // (len(z) + 1)
        kept = (tenth > 0) & (tenth < 9)
        z = z[kept]
        weight = weight[kept]
    if len(z) < 2:
        raise InputError(
            f"The method {method!r} estimates the spread between centers, so it needs several "
            "centers with events. Use 'mid-p'."
        )
    if method == "spiegelhalter":
        z = z.clip(*np.quantile(z, [TAIL, 1 - TAIL]))
    between = (z @ z - (len(z) - 1)) / (weight.sum() - weight @ weight / weight.sum())
    return float(np.mean(z**2)), max(float(between), 0.0)


def byar_tails(observed: FloatArray, expected: FloatArray) -> Interval:
    """The one-sided p-values, for too few and too many events, that Byar's limits invert."""

    def z(count: FloatArray) -> FloatArray:
        return 3 * np.sqrt(count) * (1 - ratio(1 / 9, count) - np.cbrt(ratio(expected, count)))

    return special.ndtr(z(observed + 1)), np.where(observed == 0, 1, special.ndtr(-z(observed)))


def byar_test(observed: FloatArray, expected: FloatArray) -> CenterTest:
    """Byar's interval for the ratio, with the p-value that agrees with it.

    References
    ----------
    Breslow NE, Day NE (1987). Statistical Methods in Cancer Research, volume II. IARC.
    """
    fewer, more = byar_tails(observed, expected)

    def limit(count: FloatArray, z: FloatArray) -> FloatArray:
        root = 1 - ratio(1 / 9, count) + ratio(z / 3, np.sqrt(count))
        return np.where(count == 0, 0, count * root.clip(0) ** 3) / expected

    def interval(alpha: FloatArray) -> Interval:
        return limit(observed, -critical_value(alpha)), limit(observed + 1, critical_value(alpha))

    return CenterTest(np.minimum(2 * np.minimum(fewer, more), 1.0), more < fewer, interval)
