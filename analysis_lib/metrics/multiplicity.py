"""Allowing for many centers: the level at which each is tested, and how much they truly differ."""

import numpy as np
import pandas as pd
from scipy import optimize, special

from analysis_lib.arguments import checked
from analysis_lib.arrays import FloatArray, ratio
from analysis_lib.errors import require_between, require_choice

ADJUSTMENTS = ("none", "bonferroni", "benjamini-hochberg", "empirical-null")
# Z-scores are winsorized at this many null standard deviations, about where a flag begins, so that
# outliers cannot inflate the null against which they are judged.
WINSOR = 2.0
# A floor on p-values and levels, which keeps their normal quantiles finite.
SMALLEST = 1e-200


def levels(p_value: FloatArray, sizes: np.ndarray, alpha: float, adjust: str) -> FloatArray:
    """The level under which each center's p-value is flagged. NaN p-values are not tests.

    Every adjustment is stated as a level, so that an interval at that level agrees with the flag.

    References
    ----------
    Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate. Journal of the Royal
    Statistical Society B.
    Kalbfleisch JD, Wolfe RA (2013). On monitoring outcomes of medical providers. Statistics in
    Biosciences.
    """
    require_choice("adjust", adjust, ADJUSTMENTS)
    tested = np.isfinite(p_value)
    count = max(int(tested.sum()), 1)
    if adjust == "empirical-null":
        spread = np.sqrt(1 + overdispersion(p_value[tested], sizes[tested]) * sizes)
        return np.maximum(2 * special.ndtr(special.ndtri(alpha / 2) * spread), SMALLEST)
    if adjust == "benjamini-hochberg":
        # The level is that of the largest rank whose p-value is under rank / count x alpha.
        ranks = np.arange(1, tested.sum() + 1)
        alpha *= ranks[np.sort(p_value[tested]) < alpha * ranks / count].max(initial=1) / count
    return np.full(len(p_value), alpha / count if adjust == "bonferroni" else alpha)


def overdispersion(p_value: FloatArray, sizes: np.ndarray) -> float:
    """The overdispersion g, for which a center's z-score has the variance 1 + g x its size.

    It is estimated by the method of moments, from winsorized scores.
    """
    squares = special.ndtri(np.maximum(p_value, SMALLEST) / 2) ** 2
    cap = WINSOR**2
    under_null = special.chdtr(3, cap) + cap * special.chdtrc(1, cap)

    def excess(g: float) -> float:
        return float(np.minimum(squares / (1 + g * sizes), cap).mean() - under_null)

    return float(optimize.brentq(excess, 0, 1e4)) if len(squares) and excess(0) > 0 else 0.0


def center_sizes(table: pd.DataFrame) -> pd.Series:
    """Each center's patients. In a table of counts that lacks them, expected events stand in."""
    sizes = table["n"].astype(float)
    judged = table["p_value" if "p_value" in table else "se"].notna()
    if "expected" in table and not (sizes[judged] > 0).all():
        return table["expected"].astype(float)
    return sizes


def _judged(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(n=center_sizes(table))[
        (table["flag"] != "not evaluable") & table["se"].notna()
    ]


def _components(table: pd.DataFrame) -> tuple[float, float, float]:
    """The variance components: between centers, of noise at size 1, and then the typical size."""
    table = _judged(table)
    n = table["n"]
    total = n.sum()
    freedom = len(table) - 1
    if freedom < 1:
        return np.nan, np.nan, np.nan
    noise = (n * table["se"] ** 2).mean()
    spread = (
        n * (table["estimate"] - np.average(table["estimate"], weights=n)) ** 2
    ).sum() / freedom
    typical = (total - (n**2).sum() / total) / freedom
    return max((spread - noise) / typical, 0.0), noise, typical


def _variance_limits(table: pd.DataFrame, alpha: float) -> FloatArray:
    """The between-center variances at which Cochran's Q has its two critical values."""
    require_between("alpha", alpha, 0, 1)
    between, noise, _ = _components(table)
    if not noise > 0:
        return np.array([between, between])
    estimate, n = _judged(table)[["estimate", "n"]].to_numpy(float).T

    def excess(variance: float, critical: float) -> float:
        weights = 1 / (variance + noise / n)
        return float(weights @ (estimate - np.average(estimate, weights=weights)) ** 2 - critical)

    def solve(tail: float) -> float:
        critical = special.chdtri(len(n) - 1, tail)
        if excess(0, critical) <= 0:
            return 0
        return optimize.brentq(excess, 0, 2 * len(n) * np.var(estimate) / critical, (critical,))

    return np.array([min(solve(alpha / 2), between), max(solve(1 - alpha / 2), between)])


@checked
def between_center_variation(table: pd.DataFrame, alpha: float | None = None) -> pd.Series:
    """The standard deviation of the centers' true values, and the reliability of their estimates.

    Both come from a one-way analysis of variance. The variation includes case mix that the risk
    model lacks, so it is not all a difference in care.

    Parameters
    ----------
    table : DataFrame
        A metric's table.
    alpha : float, optional
        With 0.05, say, 95% limits are added. They are wide when centers are few.

    Returns
    -------
    Series
        `between_sd`, on the metric's scale; `reliability`, the share of an estimate's variance that
        lies between centers, for one of the `typical_size`; and that size. The limits have the
        first two names with `_lower` and `_upper`.

    Examples
    --------
    >>> import analysis_lib as al
    >>> patients = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(patients, "hospital", "days", "graft_lost", ["meld"])
    >>> al.between_center_variation(al.smr(cohort)).round(2).to_dict()
    {'between_sd': 0.44, 'reliability': 0.8, 'typical_size': 177.26}
    """
    between, noise, typical = _components(table)
    values = {
        "between_sd": np.sqrt(between),
        "reliability": ratio(between, between + noise / typical),
        "typical_size": typical,
    }
    if alpha is not None:
        limits = _variance_limits(table, alpha)
        values["between_sd_lower"], values["between_sd_upper"] = np.sqrt(limits)
        reliabilities = ratio(limits, limits + noise / typical)
        values["reliability_lower"], values["reliability_upper"] = reliabilities
    return pd.Series(values, dtype=float)


@checked
def reliability(table: pd.DataFrame) -> pd.Series:
    """Each center's reliability: the between-center variance over itself plus the center's noise.

    Parameters
    ----------
    table : DataFrame
        A metric's table.

    Returns
    -------
    Series, a value per center, from 0 to 1
    """
    between, noise, _ = _components(table)
    return (between / (between + noise / center_sizes(table))).rename("reliability")
