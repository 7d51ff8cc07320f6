"""Judging a center against its peers: the empirical null (Efron 2004; Kalbfleisch and Wolfe 2013).

A metric asks whether a center differs from the benchmark. But if all centers differ a little, or
the benchmark is off for all of them, nearly any large center does. This asks whether it stands out
from the others, given their own location and overdispersion.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, NOT_EVALUABLE, WORSE, mid_p_test
from analysis_lib.metrics.multiplicity import SMALLEST, WINSOR, center_sizes, overdispersion
from analysis_lib.models.counts import lower_mid_p, upper_mid_p

# With fewer centers, a single one that stands out would be taken for the spread of them all.
ENOUGH_FOR_A_SPREAD = 5
# The mean and the standard deviation of a normal z-score's square, winsorized at WINSOR.
SQUARE_MEAN = 0.9205
SQUARE_SD = 1.1134
# The centers' spread or location is reported only if it is off by this many standard errors, which
# is a two-sided test at 1%.
SURE = 2.58
# The location must also be off by this factor, a judgment of what is worth a reader's attention.
FAR = 1.1
NOT_OF_COUNTS = ("cusum", "risk_standardized_rate", "pseudo_observations")


class Peers(NamedTuple):
    """The empirical null: its location, as a `factor` on all expected events, and its `dispersion`.

    A center's `z` about that location has the variance 1 + `dispersion` x its size. `spreads` and
    `is_off` say whether the dispersion and the location are marked enough to report.
    """

    z: pd.Series
    sizes: pd.Series
    factor: float
    dispersion: float
    spreads: bool
    is_off: bool

    @property
    def spread(self) -> pd.Series:
        return np.sqrt(1 + self.dispersion * self.sizes)

    def flags(self, alpha: FloatArray | float) -> pd.Series:
        return flags_of(self.z / self.spread, alpha)


def poisson_null(table: pd.DataFrame) -> pd.Series:
    """Each center's equivalent expected count, which puts every metric on the scale of the SMR.

    It is the Poisson mean against which the center's count has the metric's own p-value. For the
    plain SMR that is the expected count itself.
    """
    about = table.attrs
    judged = table[["observed", "p_value"]].astype(float).dropna()
    observed, p_value = judged.to_numpy().T
    above = table[about.get("tested", "estimate")].astype(float) > about.get("null", 1)
    worse = (above == about.get("high_is_worse", True)).where(
        table["flag"] == AS_EXPECTED, table["flag"] == WORSE
    )
    limits = mid_p_test(observed, observed + 1).interval(p_value.clip(SMALLEST, 1 - 1e-9))
    null = pd.Series(
        np.where(worse[judged.index].astype(bool) & (observed > 0), *limits), judged.index
    )
    if "expected" in table:
        null = null.mask(p_value <= SMALLEST, table["expected"].astype(float))
    return null.clip(1e-12).reindex(table.index)


def z_scores(observed: pd.Series, mean: pd.Series) -> pd.Series:
    """The normal scores of the mid-p, which are positive for too many events."""
    fewer, more = (
        tail(observed.to_numpy(float), mean.to_numpy()) for tail in (lower_mid_p, upper_mid_p)
    )
    size = -special.ndtri(np.minimum(fewer, more).clip(1e-300))
    return pd.Series(np.where(more < fewer, size, -size), mean.index)


def flags_of(z: pd.Series, alpha: FloatArray | float) -> pd.Series:
    plain = 2 * special.ndtr(-z.abs()) >= alpha
    return pd.Series(
        np.select([z.isna(), plain, z > 0], [NOT_EVALUABLE, AS_EXPECTED, WORSE], BETTER),
        z.index,
        object,
    )


def peers(table: pd.DataFrame, null: pd.Series | None = None) -> Peers | None:
    """The empirical null of a metric's table, or None if it has no counts or under two centers."""
    if table.attrs.get("metric") in NOT_OF_COUNTS or not {"n", "observed", "p_value"} <= set(table):
        return None
    null = poisson_null(table) if null is None else null
    observed = table["observed"].astype(float)
    sizes = center_sizes(table)
    judged = null.notna() & sizes.notna()
    if judged.sum() < 2:
        return None

    def clipped(log_factor: float) -> pd.Series:
        return z_scores(observed[judged], null[judged] * np.exp(log_factor)).clip(-WINSOR, WINSOR)

    # The location is where the winsorized scores sum to zero. If all of them are winsorized, that
    # holds over an interval, whose midpoint is taken.
    if not clipped(-12).sum() > 1e-6 > -1e-6 > clipped(12).sum():
        return None
    ends = [
        optimize.brentq(lambda c, e: clipped(c).sum() - e, -12, 12, (e,), 1e-7)
        for e in (-1e-6, 1e-6)
    ]
    middle = np.mean(ends)
    count = judged.sum()
    z = z_scores(observed, null * np.exp(middle))
    dispersion = 0.0
    if count >= ENOUGH_FOR_A_SPREAD:
        dispersion = overdispersion(
            2 * special.ndtr(-z[judged].abs().to_numpy()), sizes[judged].to_numpy()
        )
    spreads = dispersion > 0 and (
        clipped(middle) ** 2
    ).mean() > SQUARE_MEAN + SURE * SQUARE_SD / np.sqrt(count)
    error = 1 / np.sqrt((null * np.exp(middle) / (1 + dispersion * sizes))[judged].sum())
    is_off = abs(middle) > max(np.log(FAR), SURE * error)
    return Peers(z, sizes, float(np.exp(middle)), dispersion, bool(spreads), bool(is_off))
