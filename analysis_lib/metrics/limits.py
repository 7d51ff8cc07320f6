"""The coordinates of a funnel plot: each center's point, and control limits that fit the flags."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from analysis_lib.arrays import FloatArray, bisect, ratio
from analysis_lib.metrics.count_tests import byar_tails
from analysis_lib.metrics.flags import NOT_EVALUABLE, critical_value, is_flagged
from analysis_lib.metrics.multiplicity import WINSOR
from analysis_lib.metrics.peers import Peers
from analysis_lib.metrics.recognition import peers_of, recognized
from analysis_lib.models.counts import lower_mid_p

Limits = Callable[[FloatArray, Any], FloatArray]
_ALARM = 0.002  # the level of a funnel plot's customary outer limits (Spiegelhalter 2005)
_DEEPEST = 7  # a tail beyond this z is lost to rounding, so limits are extended from there
_CLOSE = 0.5  # ratios that are all this near one would fill only half of an axis from 0 to 2
BONFERRONI = "Bonferroni"
OUTER = "99.8% limits"
OF_PEERS = "Against peers"
CORRECTION = (
    "The interval and the flag belong to the corrected estimate. The plain one is the gap from the "
    "average. The corrected one is the gap from what the same case mix would give elsewhere, so it "
    "also allows for the risk that the weights miss."
)
_FEW_POINTS = 15  # up to this many centers can all be named without crowding


class Funnel(NamedTuple):
    """The points and the control limits of a funnel plot.

    `points` has `x`, `y` and `flag`. `limits` has a lower and an upper curve over x for each name,
    and the first pair is that of the flags.
    """

    points: pd.DataFrame
    limits: dict[str, pd.DataFrame]
    null: float
    axis: str


class _Scale(NamedTuple):
    """Where a test's centers lie in a funnel plot, and its control limits at any x and level."""

    x: pd.Series
    y: pd.Series
    axis: str
    limits: Limits
    is_precision: bool = False  # otherwise x is a count


def tested_value(table: pd.DataFrame | pd.Series) -> pd.Series:
    """The column of a table, or the cell of its row, to which intervals and flags belong."""
    return table[table.attrs.get("tested", "estimate")]


def tested_label(table: pd.DataFrame) -> str:
    label = str(table.attrs.get("label", "Estimate"))
    return f"Corrected {label[0].lower()}{label[1:]}" if "tested" in table.attrs else label


def funnel_range(y: pd.Series, null: float, flags: pd.Series | None = None) -> tuple[float, float]:
    """The stretch of the estimates' axis that holds every point.

    Ratios get 0 to 2 at least, unless the `flags` show that the limits lie much closer to one.
    """
    reach = 1.3 * np.abs(y.to_numpy() - null).max(initial=1e-3)
    is_narrow = reach < _CLOSE and flags is not None and is_flagged(flags).any()
    if null != 1 or is_narrow:
        return null - reach, null + reach
    top = max(2.0, 1.12 * y.to_numpy().max(initial=0))
    return -0.04 * top, top


def worth_naming(points: pd.DataFrame, null: float, most: int = 30) -> list[int]:
    """The positions of the flagged centers, the most extreme first, or of all if they are few."""
    order = np.argsort(-((points["y"] - null).abs() * np.sqrt(points["x"])).to_numpy())
    flagged = is_flagged(points["flag"]).to_numpy()
    return list(order if len(points) <= _FEW_POINTS else order[flagged[order]][:most])


def funnel_of(table: pd.DataFrame, alpha: float | None = None) -> Funnel:
    """The funnel plot of a metric's table.

    The x-axis is the expected count for the SMR, the effective sample size for the funnels, and
    precision for the other metrics. The limits are those of the flags, the 99.8% limits and, if the
    centers are overdispersed or off the benchmark together, those of the empirical null.

    References
    ----------
    Spiegelhalter DJ (2005). Handling over-dispersion of performance indicators. Quality and Safety
    in Health Care.
    Putter H, et al. (2022). Benchmarking survival outcomes: a funnel plot for survival data.
    Statistical Methods in Medical Research. doi:10.1177/09622802221084130
    """
    table = recognized(table)
    about = table.attrs
    alpha = alpha or about.get("alpha", 0.05)
    own_levels = table["alpha"].dropna() if "alpha" in table else pd.Series([alpha])
    level = float(own_levels.median())

    # If centers are tested at different levels, only their intervals can give one pair of limits.
    test = about["test"] if own_levels.nunique() == 1 else "other"
    scale = _SCALES[test](table, level)
    points = pd.DataFrame({"x": scale.x, "y": scale.y, "flag": table["flag"]}).dropna()
    points = points[points["x"] > 0]
    if "method" in about:  # in a published table, a row without a verdict may be no center
        points = points[points["flag"] != NOT_EVALUABLE]
    if points.empty:
        return Funnel(points, {}, about["null"], scale.axis)
    right = points["x"].max() * 1.06
    grid = np.geomspace(min(points["x"].min(), right / 15) / 20, right, 600)

    def curves_at(level: float) -> pd.DataFrame:
        return pd.DataFrame(scale.limits(grid, level).T, grid)

    # The limits of the flags. They go without a percentage if it is not alpha's, or is unknown.
    is_unknown = scale.is_precision and about.get("alpha_is_assumed")
    name = "limits" if "alpha" in table or is_unknown else f"{1 - alpha:.0%} limits"
    curves = {name: curves_at(level)}
    if test in ("poisson-binomial", "normal"):
        judged = max((table["flag"] != NOT_EVALUABLE).sum(), 1)
        curves[BONFERRONI] = curves_at(min(alpha / judged, level))
        points["x"] = _agreeing(points, table["performance"], curves, grid)
    curves.setdefault(OUTER, curves_at(_ALARM))

    # The limits against peers, unless the first pair allows for overdispersion already.
    others = None if "between_variance" in about else peers_of(table)
    if others and (others.spreads or others.is_off):
        sizes = pd.Series(others.sizes, table.index)[points.index]
        curves[OF_PEERS] = _against(
            others, points.assign(n=sizes), scale, grid, alpha, about["null"]
        )
    return Funnel(points, curves, about["null"], scale.axis)


def _by_expected(limits: Limits, table: pd.DataFrame, level: float) -> _Scale:
    """The counts as the test saw them, after any widening and any correction for ties."""
    ties = table.get("tie_correction", 1.0)
    x = table["expected"] * ties / table.get("widening", 1.0)
    axis = "Expected {events}"
    if "widening" in table:
        axis += ", reduced where the model is unsure"
    if "tie_correction" in table:
        axis += " (both axes allow for tied times)"
    return _Scale(x.astype(float), (table["estimate"] / ties).astype(float), axis, limits)


def _overdispersed(table: pd.DataFrame, level: float) -> _Scale:
    def limits(expected: FloatArray, alpha: float) -> FloatArray:
        margin = critical_value(alpha) * np.sqrt(1 / expected + table.attrs["between_variance"])
        return np.exp(np.outer([-1, 1], margin).clip(max=50))

    return _by_expected(limits, table, level)


def _by_size(limits: Callable, table: pd.DataFrame, level: float) -> _Scale:
    """The effective sample size, for patients who all have the overall `share` as their risk."""
    size = table["effective_n"].astype(float)
    odds_against = (
        (size * table["variance"] / table["expected"] ** 2).astype(float).dropna().median()
    )
    limits = partial(limits, share=1 / (1 + odds_against))
    return _Scale(size, table["estimate"].astype(float), "Effective sample size", limits)


def _by_precision(table: pd.DataFrame, level: float) -> _Scale:
    """Any other test. The standard error is what the side of an interval near the null implies."""
    null = table.attrs["null"]
    y = tested_value(table).astype(float)
    towards_null = table["lower"].where(y > null, table["upper"]).astype(float)
    x = critical_value(level) / (y - towards_null).abs().replace(0, np.nan)
    return _Scale(x, y, "Precision, as 1 / standard error", partial(_normal, null=null), True)


def _agreeing(
    points: pd.DataFrame, performance: pd.Series, curves: dict[str, pd.DataFrame], grid: FloatArray
) -> pd.Series:
    """The effective sizes, moved where a smooth binomial curve disagrees with the exact test."""
    x = points["x"].copy()
    # How many pairs of limits each center should lie outside.
    is_clear = performance.astype(str).str.startswith("clearly")[x.index]
    wanted = is_flagged(points["flag"]).astype(int) + is_clear

    def crossed(x: FloatArray, y: FloatArray | float) -> np.ndarray:
        bounds = [[np.interp(x, grid, curve[side]) for side in curve] for curve in curves.values()]
        return np.sum([(y < low) | (y > high) for low, high in bounds], axis=0)

    wrong = crossed(x.to_numpy(), points["y"].to_numpy()) != wanted
    for center in x.index[wrong & (points["flag"] != NOT_EVALUABLE)]:
        places = grid[crossed(grid, points.loc[center, "y"]) == wanted[center]]
        if len(places):
            x[center] = places[np.argmin(np.abs(np.log(places / x[center])))]
    return x


def _against(
    others: Peers, points: pd.DataFrame, scale: _Scale, grid: FloatArray, alpha: float, null: float
) -> pd.DataFrame:
    """The control limits of the empirical null, for a center of the typical size at each x."""
    # A center's size grows with a count, and with the square of a precision.
    power = 2 if scale.is_precision else 1
    sizes = (points["n"] / points["x"] ** power).median() * grid**power
    z = critical_value(alpha) * np.sqrt(1 + others.dispersion * sizes)
    level = 2 * special.ndtr(-z.clip(max=_DEEPEST))
    further = (z / _DEEPEST).clip(1)
    if scale.is_precision:
        # The limits lie about the value at which the centers' winsorized scores sum to zero.
        middle = optimize.brentq(
            lambda value: ((points["y"] - value) * points["x"]).clip(-WINSOR, WINSOR).sum(),
            points["y"].min(),
            points["y"].max(),
        )
        curves = middle + (scale.limits(grid, level) - null) * further
    else:
        curves = others.factor * scale.limits(others.factor * grid, level) ** further
    return pd.DataFrame(curves.T, grid)


def _normal(precision: FloatArray, alpha: float, null: float) -> FloatArray:
    return null + np.outer([-1, 1], critical_value(alpha) / precision)


def _normal_by_size(size: FloatArray, alpha: float, share: float) -> FloatArray:
    return _normal(np.sqrt(size * share / (1 - share)), alpha, 1)


def _counts(
    mid_p: Callable[[FloatArray], FloatArray], alpha: float, most: FloatArray
) -> FloatArray:
    """The counts, not always whole, at which the lower mid-p is alpha / 2 and 1 - alpha / 2."""
    wanted = np.array([alpha / 2, 1 - alpha / 2]).reshape(2, -1)
    low = np.zeros((2, len(most)))
    high = np.array([most, most])
    return bisect(lambda count: mid_p(count) >= wanted, low, high, 36)[0]


def _poisson(expected: FloatArray, alpha: float) -> FloatArray:
    return _counts(partial(lower_mid_p, mean=expected), alpha, 3 * expected + 60) / expected


def _byar(expected: FloatArray, alpha: float) -> FloatArray:
    def tail(count: FloatArray) -> FloatArray:
        fewer, more = byar_tails(count, expected)
        return np.array([fewer[0], 1 - more[1]])

    return _counts(tail, alpha, 3 * expected + 60) / expected


def _binomial(size: FloatArray, alpha: float, share: float) -> FloatArray:
    def at_most(count: FloatArray) -> FloatArray:
        return special.betainc(np.maximum(size - count, 1e-12), count + 1, 1 - share)

    return ratio(_counts(lambda c: (at_most(c - 1) + at_most(c)) / 2, alpha, size), size * share)


# For each `Result.test_name`, the function from a table and its level to the scale of its funnel.
_SCALES: dict[str, Callable[[pd.DataFrame, float], _Scale]] = {
    "mid-p": partial(_by_expected, _poisson),
    "byar": partial(_by_expected, _byar),
    "overdispersed": _overdispersed,
    "poisson-binomial": partial(_by_size, _binomial),
    "normal": partial(_by_size, _normal_by_size),
    "other": _by_precision,
}
