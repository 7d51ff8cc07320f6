"""Where a metric's centers lie in a funnel plot, and smooth limits that agree with their flags."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import FloatArray, bisect, ratio
from analysis_lib.metrics.flags import NOT_EVALUABLE, critical_value, is_flagged
from analysis_lib.models.counts import lower_mid_p

Limits = Callable[[FloatArray, float], FloatArray]


class Funnel(NamedTuple):
    """`points` has `x`, `y` and `flag`. `limits` has a lower and an upper curve over x, by name."""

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


def funnel_range(y: pd.Series, null: float) -> tuple[float, float]:
    """The stretch of the estimates' axis that holds every point."""
    if null == 1:
        return -0.04 * (top := max(2.0, 1.12 * y.to_numpy().max(initial=0))), top
    reach = 1.3 * np.abs(y.to_numpy() - null).max(initial=1e-3)
    return null - reach, null + reach


def worth_naming(points: pd.DataFrame, null: float, most: int = 30) -> list[int]:
    """The positions of the flagged centers, the most extreme first, or of all if they are few."""
    order = np.argsort(-((points["y"] - null).abs() * np.sqrt(points["x"])).to_numpy())
    flagged = is_flagged(points["flag"]).to_numpy()
    return list(order if len(points) <= 15 else order[flagged[order]][:most])


def funnel_of(table: pd.DataFrame, alpha: float | None = None) -> Funnel:
    """The SMR lies over its expected count, a funnel over its size, the others over precision.

    Exact tests differ a little from any smooth curve. A point that would fall on the wrong side
    moves sideways to the nearest place where the curve agrees with its test.
    """
    about, y = table.attrs, tested_value(table).astype(float)
    alpha, null = alpha or about.get("alpha", 0.05), about.get("null", 1.0)
    own = table["alpha"].dropna() if "alpha" in table else pd.Series([alpha])
    levels = {"limits" if "alpha" in table else f"{1 - alpha:.0%} limits": float(own.median())}
    exact = about.get("rule", "calibrated") == "calibrated" and own.nunique() == 1
    limits: Limits
    if "effective_n" in table and own.nunique() == 1:
        x, axis = table["effective_n"].astype(float), "Effective sample size"
        odds = float((x * table["variance"] / table["expected"] ** 2).astype(float).median())
        limits = partial(_binomial if exact else _normal_by_size, share=1 / (1 + odds))
        levels["Bonferroni"] = min(
            alpha / max((table["flag"] != NOT_EVALUABLE).sum(), 1), *levels.values()
        )
    elif about.get("metric") == "smr" and exact:
        x, axis, limits = table["expected"].astype(float), "Expected {events}", _poisson
    else:
        towards_null = table["lower"].where(y > null, table["upper"]).astype(float)
        x = critical_value(own.median()) / (y - towards_null).abs().replace(0, np.nan)
        axis, limits = "Precision, as 1 / standard error", partial(_normal, null=null)
        if about.get("alpha_is_assumed"):  # these follow the intervals, whose coverage is unknown
            levels = {"limits": float(own.median())}

    points = pd.DataFrame({"x": x, "y": y, "flag": table["flag"]}).dropna()
    points = points[points["x"] > 0]
    if points.empty:
        return Funnel(points, {}, null, axis)
    right = points["x"].max() * 1.06
    grid = np.geomspace(min(points["x"].min(), right / 15) / 20, right, 600)
    curves = {name: pd.DataFrame(limits(grid, level).T, grid) for name, level in levels.items()}
    wanted = is_flagged(points["flag"]) * 1
    if "performance" in table and len(curves) > 1:
        wanted += table["performance"].astype(str).str.startswith("clearly")[points.index]

    def crossed(x: FloatArray, y: FloatArray | float) -> np.ndarray:
        bounds = [[np.interp(x, grid, curve[side]) for side in curve] for curve in curves.values()]
        return np.sum([(y < low) | (y > high) for low, high in bounds], axis=0)

    wrong = (crossed(points["x"].to_numpy(), points["y"].to_numpy()) != wanted) & (
        points["flag"] != NOT_EVALUABLE
    )
    for center in points.index[wrong]:
        if len(places := grid[crossed(grid, points.loc[center, "y"]) == wanted[center]]):
            points.loc[center, "x"] = places[np.argmin(np.abs(np.log(places / x[center])))]
    return Funnel(points, curves, null, axis)


def _normal(precision: FloatArray, alpha: float, null: float) -> FloatArray:
    return null + np.outer([-1, 1], critical_value(alpha) / precision)


def _normal_by_size(size: FloatArray, alpha: float, share: float) -> FloatArray:
    return _normal(np.sqrt(size * share / (1 - share)), alpha, 1)


def _counts(
    mid_p: Callable[[FloatArray], FloatArray], alpha: float, most: FloatArray
) -> FloatArray:
    """The counts, not always whole, at which the lower mid-p is alpha / 2 and 1 - alpha / 2."""
    wanted = np.array([[alpha / 2], [1 - alpha / 2]])
    low, high = np.zeros((2, len(most))), np.array([most, most])
    return bisect(lambda count: mid_p(count) >= wanted, low, high, 36)[0]


def _poisson(expected: FloatArray, alpha: float) -> FloatArray:
    return _counts(partial(lower_mid_p, mean=expected), alpha, 3 * expected + 60) / expected


def _binomial(size: FloatArray, alpha: float, share: float) -> FloatArray:
    def at_most(count: FloatArray) -> FloatArray:
        return special.betainc(np.maximum(size - count, 1e-12), count + 1, 1 - share)

    return ratio(_counts(lambda c: (at_most(c - 1) + at_most(c)) / 2, alpha, size), size * share)
