"""Judging a center against its peers: the empirical null.

A metric asks whether a center differs from the benchmark. But if all centers differ a little, or
the benchmark is off for all of them, nearly any large center does. This asks whether it stands out
from the others, given their own location and overdispersion.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, NOT_EVALUABLE, WORSE, mid_p_test
from analysis_lib.metrics.multiplicity import SMALLEST, WINSOR, overdispersion
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

# With fewer centers, a single one that stands out would be taken for the spread of them all.
ENOUGH_FOR_A_SPREAD = 5
# The mean and the standard deviation of a normal z-score's square, winsorized at WINSOR.
SQUARE_MEAN = 0.9205
SQUARE_SD = 1.1134
# The centers' spread or location is reported only if it is off by this many standard errors, which
# is a two-sided test at 1%.
SURE = 2.58
# The location must also be off by this factor to be worth a reader's attention.
FAR = 1.1


class Peers(NamedTuple):
    """The empirical null: its location, as a `factor` on all expected events, and its `dispersion`.

    A center's `z` about that location has the variance 1 + `dispersion` x its size. `spreads` and
    `is_off` say whether the dispersion and the location are marked enough to report.
    """

    z: FloatArray
    sizes: FloatArray
    factor: float
    dispersion: float
    spreads: bool
    is_off: bool

    @property
    def spread(self) -> FloatArray:
        return np.sqrt(1 + self.dispersion * self.sizes)

    def flags(self, alpha: float) -> np.ndarray:
        return flags_of(self.z / self.spread, alpha)


def null_counts(columns: Any, worse: BoolArray, test_name: str) -> FloatArray:
    """Each center's count under the null, which puts every metric on the scale of the SMR.

    For the mid-p test that is the expected count. For any other it is the Poisson mean against
    which the center's count has the same p-value. `columns` are those of the metric's table.
    """
    observed = np.asarray(columns["observed"], dtype=float)
    p_value = np.asarray(columns["p_value"], dtype=float)
    judged = ~np.isnan(observed + p_value)
    if test_name == "mid-p" and "widening" not in columns:
        null = np.asarray(columns["expected"] * columns.get("tie_correction", 1), dtype=float)
    else:
        # That mean is an end of the count's interval at a level equal to the p-value.
        count = observed[judged]
        lower, upper = mid_p_test(count, count + 1).interval(
            p_value[judged].clip(SMALLEST, 1 - 1e-9)
        )
        null = np.zeros(len(observed))
        null[judged] = np.where(worse[judged] & (count > 0), lower, upper)
        if "expected" in columns:  # for a p-value that has underflowed
            null = np.where(p_value <= SMALLEST, np.asarray(columns["expected"], float), null)
    return np.where(judged, null.clip(1e-12), np.nan)


def z_scores(observed: FloatArray, mean: FloatArray) -> FloatArray:
    """The normal scores of the mid-p, which are positive for too many events."""
    fewer = lower_mid_p(observed, mean)
    more = upper_mid_p(observed, mean)
    size = -special.ndtri(np.minimum(fewer, more).clip(1e-300))
    return np.where(more < fewer, size, -size)


def flags_of(z: FloatArray, alpha: FloatArray | float) -> np.ndarray:
    cases = [np.isnan(z), 2 * special.ndtr(-np.abs(z)) >= alpha, z > 0]
    return np.select(cases, [NOT_EVALUABLE, AS_EXPECTED, WORSE], BETTER).astype(object)


def empirical_null(observed: FloatArray, null: FloatArray, sizes: FloatArray) -> Peers | None:
    """The null that the centers' own results suggest. None if under two centers are judged.

    References
    ----------
    Efron B (2004). Large-scale simultaneous hypothesis testing: the choice of a null hypothesis.
    Journal of the American Statistical Association.
    Kalbfleisch JD, Wolfe RA (2013). On monitoring outcomes of medical providers. Statistics in
    Biosciences.
    """
    judged = ~np.isnan(null + sizes)
    count = judged.sum()

    def winsorized(log_factor: float) -> FloatArray:
        return z_scores(observed[judged], null[judged] * np.exp(log_factor)).clip(-WINSOR, WINSOR)

    # The location is where the winsorized scores sum to zero. If all of them are winsorized, that
    # holds over an interval, whose midpoint is taken.
    if count < 2 or winsorized(-12).sum() <= 1e-6 or winsorized(12).sum() >= -1e-6:
        return None
    ends = [
        optimize.brentq(lambda c, end: winsorized(c).sum() - end, -12, 12, (end,), 1e-7)
        for end in (-1e-6, 1e-6)
    ]
    log_factor = float(np.mean(ends))
    null_there = null * np.exp(log_factor)

    # The dispersion is that of the scores about that location.
    z = z_scores(observed, null_there)
    dispersion = 0.0
    if count >= ENOUGH_FOR_A_SPREAD:
        dispersion = overdispersion(2 * special.ndtr(-np.abs(z[judged])), sizes[judged])

    # Each is reported only if it is beyond chance.
    mean_square = (winsorized(log_factor) ** 2).mean()
    spreads = dispersion > 0 and mean_square > SQUARE_MEAN + SURE * SQUARE_SD / np.sqrt(count)
    error = 1 / np.sqrt((null_there / (1 + dispersion * sizes))[judged].sum())
    is_off = abs(log_factor) > max(np.log(FAR), SURE * error)
    return Peers(z, sizes, np.exp(log_factor), dispersion, bool(spreads), bool(is_off))
