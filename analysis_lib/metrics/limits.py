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
from analysis_lib.metrics.peers import Peers, peers
from analysis_lib.models.counts import lower_mid_p

Limits = Callable[[FloatArray, Any], FloatArray]
_ALARM = 0.002  # the level of a funnel plot's customary outer limits (Spiegelhalter 2005)
_DEEPEST = 7  # a tail beyond this z is lost to rounding, so limits are extended from there
_CLOSE = 0.5  # ratios that are all this near one would fill only half of an axis from 0 to 2
BONFERRONI = "Bonferroni"
OUTER = "99.8% limits"
OF_PEERS = "Against peers"
_FEW_POINTS = 15  # up to this many centers can all be named without crowding, which is a judgment


class Funnel(NamedTuple):
    """The points and the control limits of a funnel plot.

    `points` has `x`, `y` and `flag`. `limits` has a lower and an upper curve over x for each name,
    and the first pair is that of the flags.
    """

    points: pd.DataFrame
    limits: dict[str, pd.DataFrame]
    null: float
    axis: str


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
    if null == 1 and not (reach < _CLOSE and flags is not None and is_flagged(flags).any()):
        top = max(2.0, 1.12 * y.to_numpy().max(initial=0))
        return -0.04 * top, top
    return null - reach, null + reach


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
    """
    about = table.attrs
    y = tested_value(table).astype(float)
    alpha = alpha or about.get("alpha", 0.05)
    null = about.get("null", 1.0)
    own = table["alpha"].dropna() if "alpha" in table else pd.Series([alpha])
    levels = {"limits" if "alpha" in table else f"{1 - alpha:.0%} limits": float(own.median())}
    exact = about.get("rule", "calibrated") == "calibrated" and own.nunique() == 1
    limits: Limits
    if "effective_n" in table and own.nunique() == 1:
        x = table["effective_n"].astype(float)
        axis = "Effective sample size"
        odds = float(
            (x * table["variance"] / table["expected"] ** 2).astype(float).dropna().median()
        )
        limits = partial(_binomial if exact else _normal_by_size, share=1 / (1 + odds))
        levels[BONFERRONI] = min(
            alpha / max((table["flag"] != NOT_EVALUABLE).sum(), 1), *levels.values()
        )
    elif about.get("metric") == "smr" and exact:
        wider, ties = (table.get(name, 1.0) for name in ("widening", "tie_correction"))
        x = (table["expected"] * ties / wider).astype(float)
        y = (y / ties).astype(float)
        axis = "Expected {events}"
        limits = _byar if about.get("method") == "byar" else _poisson
        if "between_variance" in about:
            limits = partial(_overdispersed, between=about["between_variance"])
        axis += ", over the test's widening" if "widening" in table else ""
        axis += " (both axes allow for tied times)" if "tie_correction" in table else ""
    else:
        towards_null = table["lower"].where(y > null, table["upper"]).astype(float)
        x = critical_value(own.median()) / (y - towards_null).abs().replace(0, np.nan)
        axis = "Precision, as 1 / standard error"
        limits = partial(_normal, null=null)
        if about.get("alpha_is_assumed"):  # these follow the intervals, whose coverage is unknown
            levels = {"limits": float(own.median())}

    points = pd.DataFrame({"x": x, "y": y, "flag": table["flag"]}).dropna()
    points = points[(points["x"] > 0) & ("method" not in about or points["flag"] != NOT_EVALUABLE)]
    if points.empty:
        return Funnel(points, {}, null, axis)
    right = points["x"].max() * 1.06
    grid = np.geomspace(min(points["x"].min(), right / 15) / 20, right, 600)
    curves = {name: pd.DataFrame(limits(grid, level).T, grid) for name, level in levels.items()}
    if "effective_n" in table and own.nunique() == 1:
        points["x"] = _agreeing(points, table["performance"], curves, grid)
    curves.setdefault(OUTER, pd.DataFrame(limits(grid, _ALARM).T, grid))
    if (
        "between_variance" not in about
        and (others := peers(table))
        and (others.spreads or others.is_off)
    ):
        over_precision = axis.startswith("Precision")
        curves[OF_PEERS] = _against(
            others, points, limits, grid, alpha, null if over_precision else None
        )
    return Funnel(points, curves, null, axis)


def _agreeing(
    points: pd.DataFrame, performance: pd.Series, curves: dict[str, pd.DataFrame], grid: FloatArray
) -> pd.Series:
    """The effective sizes, moved where a smooth binomial curve disagrees with the exact test."""
    x = points["x"].copy()
    wanted = (
        is_flagged(points["flag"]) * 1 + performance.astype(str).str.startswith("clearly")[x.index]
    )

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
    others: Peers,
    points: pd.DataFrame,
    limits: Limits,
    grid: FloatArray,
    alpha: float,
    null: float | None,
) -> pd.DataFrame:
    """The control limits of the empirical null, for a center of the typical size at each x.

    `null` is given if x is a precision, and None if it is a count.
    """
    power = 1 if null is None else 2
    x = points["x"]
    sizes = (others.sizes[x.index] / x**power).median() * grid**power
    z = critical_value(alpha) * np.sqrt(1 + others.dispersion * sizes)
    level = 2 * special.ndtr(-z.clip(max=_DEEPEST))
    further = (z / _DEEPEST).clip(1)
    if null is None:
        curves = others.factor * limits(others.factor * grid, level) ** further
    else:
        ends = points["y"].min(), points["y"].max()
        middle = optimize.brentq(
            lambda m: ((points["y"] - m) * x).clip(-WINSOR, WINSOR).sum(), *ends
        )
        curves = middle + (limits(grid, level) - null) * further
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


def _overdispersed(expected: FloatArray, alpha: float, between: float) -> FloatArray:
    return np.exp(
        np.outer([-1, 1], critical_value(alpha) * np.sqrt(1 / expected + between)).clip(max=50)
    )


def _binomial(size: FloatArray, alpha: float, share: float) -> FloatArray:
    def at_most(count: FloatArray) -> FloatArray:
        return special.betainc(np.maximum(size - count, 1e-12), count + 1, 1 - share)

    return ratio(_counts(lambda c: (at_most(c - 1) + at_most(c)) / 2, alpha, size), size * share)
