"""Figures of results. Each takes a table and an optional `ax`, and returns the Axes.

A metric's table tells its label and its null value, also after a join or a CSV. Without `ax` the
figure is pyplot's, and Jupyter shows it once. `page.figure` also captions, saves and vets it.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from analysis_lib._arguments import checked
from analysis_lib.cohort.coding import as_text
from analysis_lib.display import figures, rate_figures
from analysis_lib.display.style import GUIDE, drawing, styled
from analysis_lib.errors import InputError
from analysis_lib.metrics import _tables
from analysis_lib.metrics.limits import tested_label, tested_value

__all__ = [
    "caterpillar", "curves", "cusum", "dots", "forest", "funnel", "histogram", "incidence",
    "rank_paths", "rates", "scatter", "scenarios", "shrinkage", "spline",
]  # fmt: skip
Values: TypeAlias = pd.DataFrame | pd.Series


def _panel(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(7.2, 3.9), layout="constrained").subplots()
        vars(ax)["sets_own_height"] = True
    return ax


def _word(values: Values, name: str) -> str:
    return str(values.attrs.get(name, name))


def _column(values: Values, log: bool = False) -> tuple[pd.Series, str, float | None]:
    """A table's estimates, or a column, with its label and its null value."""
    if isinstance(values, pd.DataFrame):
        if {"flag", "lower", "upper"} <= set(values) or "estimate" not in values:
            values = _tables.recognized(values)
        label, null = values.attrs.get("label", "Estimate"), values.attrs.get("null")
        column = _tables.by_center(values)["estimate"]
    elif not isinstance(values, pd.Series):
        raise InputError(f"This draws a metric's table or a column, not a {type(values).__name__}.")
    else:
        column, label, null = values, str(values.name or ""), None
    if log:
        return np.log(column.where(column > 0)), f"log {label}", null and float(np.log(null))
    return column, label, null


@drawing()
@checked
def caterpillar(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A metric's estimates in order, with their intervals and flags."""
    table = _tables.named(table)
    tested, null = table.assign(estimate=tested_value(table)), table.attrs["null"]
    ax = _panel(ax)
    figures.ordered_intervals(tested, tested_label(table), null, _word(table, "centers"), ax)
    return ax


@drawing()
@checked
def funnel(
    table: pd.DataFrame, ax: Axes | None = None, *, named: bool = True, ring: str | None = None
) -> Axes:
    """Any metric's centers against how much is known of each. Flagged ones lie outside the limits.

    `named` labels the flagged centers, and `ring` marks one.
    """
    table = _tables.named(table) if named or ring else _tables.recognized(table)
    ax, ring = _panel(ax), None if ring is None else as_text(ring)
    figures.funnel(table, tested_label(table), None, ring, named, ax)
    return ax


@drawing()
def histogram(
    table: Values,
    ax: Axes | None = None,
    *,
    label: str = "",
    log: bool = False,
    mark: float | None = None,
) -> Axes:
    """The spread of a metric's estimates, or of a column with a value per center."""
    values, own, null = _column(table, log)
    share = f"Share of {_word(table, 'centers')}"
    ax = _panel(ax)
    figures.histogram(values, label or own, share, null if mark is None else mark, ax)
    return ax


@drawing()
def scatter(
    x: Values,
    y: Values,
    ax: Axes | None = None,
    *,
    labels: tuple[str, str] = ("", ""),
    log_y: bool = False,
    flags: pd.Series | None = None,
    diagonal: bool = False,
) -> Axes:
    """One metric, or column, against another. Guides run through the nulls, or where both agree."""
    (across, xlabel, x_null), (up, ylabel, y_null) = _column(x), _column(y, log_y)
    cross = None if diagonal or y_null is None else (x_null or 0, y_null)
    words = labels[0] or xlabel, labels[1] or ylabel
    ax = _panel(ax)
    figures.scatter(across, up, *words, flags, cross, diagonal, ax)
    return ax


@drawing()
@checked
def forest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A model's ratios with their intervals, as `cohort.stratified_fit.summary()` has them."""
    kind = "Odds" if "odds_ratio" in table else "Hazard"
    alpha = table.attrs.get("alpha")
    if {"coef", "se", "lower"} <= set(table) and len(table):
        alpha = 2 * special.ndtr(((np.log(table["lower"]) - table["coef"]) / table["se"]).median())
    coverage = "" if alpha is None else f"{100 * (1 - alpha):.4g}% "
    table = table.set_index("term") if "term" in table else table
    ax = _panel(ax)
    figures.forest(table, f"{kind} ratio, with its {coverage}interval", ax)
    return ax


@drawing("table", "background", "band")
def curves(
    table: Values | Mapping[str, pd.Series],
    ax: Axes | None = None,
    *,
    labels: tuple[str, str] = ("Time", ""),
    background: pd.DataFrame | None = None,
    band: pd.DataFrame | None = None,
    mark: float | None = None,
    steps: bool = True,
) -> Axes:
    """Curves with a row per time, as `weighted_survival` gives them. Over eight are not named."""
    named: dict[Any, pd.Series] = (
        {table.name: table} if isinstance(table, pd.Series) else dict(table.items())
    )
    if len(named) > 8 and background is None:
        named, background = {}, pd.DataFrame(named)
    ax = _panel(ax)
    figures.curves(named, *labels, background, band, mark, steps, ax)
    return ax


@drawing()
@checked
def dots(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "") -> Axes:
    """A row per entry of the index, and a kind of dot per column."""
    ax = _panel(ax)
    figures.dots(table, label, ax)
    return ax


@drawing()
@checked
def shrinkage(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """How far `risk_standardized_rate` pulls each center's raw ratio towards one."""
    _tables.require_columns(table, ["n", "observed", "predicted", "expected"])
    raw, shrunk = (table[name] / table["expected"] for name in ("observed", "predicted"))
    labels = f"Number of {_word(table, 'patients')}", "Ratio to the expected events"
    ax = _panel(ax)
    figures.shrinkage(table["n"], raw, shrunk, *labels, 1, ax)
    return ax


@drawing()
@checked
def rank_paths(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A line per center through its ranks, which have a column per metric."""
    ax = _panel(ax)
    figures.rank_paths(_tables.by_center(table), ax)
    return ax


@drawing()
@checked
def rates(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "Rate") -> Axes:
    """One outcome's rows of `event_rates`: crude and adjusted, with their intervals."""
    ax = _panel(ax)
    rate_figures.crude_and_adjusted(table, label, ax)
    return ax


@drawing()
@checked
def scenarios(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "Adjusted rate") -> Axes:
    """One outcome's rows of a `scenario_rates` summary: each scenario's mean and range."""
    ax = _panel(ax)
    rate_figures.scenarios(table, label, ax)
    return ax


@drawing("observed")
@checked
def incidence(constant: pd.DataFrame, observed: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Cumulative incidence from constant rates, over the Aalen-Johansen estimate."""
    ax = _panel(ax)
    rate_figures.incidence(constant, observed, ax)
    return ax


@drawing()
@checked
def spline(curve: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """One of `checks.spline_curves`: the hazard ratio against the median, with its band."""
    kind = "Odds" if "odds_ratio" in curve else "Hazard"
    named, band = {"": curve[f"{kind.lower()}_ratio"]}, curve[["lower", "upper"]]
    labels = str(curve.index.name), f"{kind} ratio against the median"
    ax = _panel(ax)
    figures.curves(named, *labels, band=band, steps=False, ax=ax)
    ax.axhline(1, **GUIDE)
    return ax


@styled
def cusum(chart: pd.Series, ax: Axes | None = None, *, threshold: float | None = None) -> Axes:
    """A center's column of `cusum_charts`. With a `threshold` it is the one-sided chart.

    It steps at each event, so a page that hides small counts withholds it.
    """
    label = "Observed minus expected" if threshold is None else "One-sided CUSUM"
    ax = _panel(ax)
    figures.curves({"": chart}, "Date", label, ax=ax)
    ax.axhline(threshold or 0, **GUIDE)
    return ax
