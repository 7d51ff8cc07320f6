"""Figures of centers and of models. They draw what they are given, and estimate nothing."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, WORSE
from analysis_lib.metrics.limits import (
    BONFERRONI,
    OF_PEERS,
    OUTER,
    funnel_of,
    funnel_range,
    worth_naming,
)
from analysis_lib.patients.words import capitalized
from analysis_lib.plot import names, style
from analysis_lib.plot.style import canvas, drawing, legend
from analysis_lib.stress.stress_test import FIRM, FRAGILE

NAMED_UP_TO = 30  # with more centers than this, their names would overlap
CROWD = 400  # with more than this, their intervals run together
_OTHER_LIMITS: dict[str, dict] = {
    BONFERRONI: {"linestyle": "-.", "color": style.GREY},
    OUTER: {"linestyle": ":"},
    OF_PEERS: {"linestyle": (0, (5, 2)), "color": style.PURPLE, "linewidth": 1.3},
}
_BY_VERDICT = {
    f"{flag}, {verdict}": style.FLAG_STYLE[flag] | {"fillstyle": fill}
    for verdict, fill in ((FIRM, "full"), (FRAGILE, "none"))
    for flag in (BETTER, WORSE)
}


@drawing()
def histogram(
    values: pd.Series, xlabel: str, ylabel: str, mark: float | None = None, ax: Axes | None = None
) -> Figure:
    """A histogram in percent of all `values`, including the non-finite ones, which get no bar."""
    figure, axes = canvas(xlabel, ylabel, 3.4, ax)
    finite = values[np.isfinite(values)]
    bins = int(np.clip(1.8 * np.sqrt(len(finite)), 5, 30))
    weights = np.full(len(finite), 1 / max(len(values), 1))
    axes.hist(finite.round(12), bins, weights=weights, color=style.BLUE, edgecolor="white")
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    if mark is not None:
        axes.axvline(mark, **style.GUIDE | {"zorder": 3})
    return figure


def plot_by_flag(axes: Axes, x: pd.Series, y: pd.Series, flags: pd.Series) -> None:
    size = 5.5 if len(x) <= NAMED_UP_TO else 3.6 if len(x) <= CROWD else 2.2
    for flag, look in (style.FLAG_STYLE | _BY_VERDICT).items():
        chosen = (flags == flag) & x.notna() & y.notna()
        if chosen.any():
            label = f"{flag} ({chosen.sum():,})"
            if flag == AS_EXPECTED and len(x) > CROWD:
                look = look | {"color": "#555555"}
            axes.plot(x[chosen], y[chosen], linestyle="", markersize=size, label=label, **look)


@drawing()
def ordered_intervals(
    table: pd.DataFrame, ylabel: str, null: float, centers: str = "centers", ax: Axes | None = None
) -> Figure:
    """A caterpillar plot of a metric's table. It is turned sideways if the names are long."""
    table = table.dropna(subset="estimate").sort_values("estimate", kind="stable")
    position = pd.Series(np.arange(1, len(table) + 1), index=table.index)
    colors = [style.FLAG_STYLE[flag]["color"] for flag in table["flag"]]
    look: dict = {
        "linewidth": 0.8,
        "alpha": 0.65 if len(table) <= CROWD else 40 / len(table) + 0.06,
    }
    if len(table) <= NAMED_UP_TO and sum(len(str(name)) for name in table.index) > 50:
        figure, axes = _rows(table.index, ylabel, ax)
        axes.hlines(position - 1, table["lower"], table["upper"], colors, **look)
        plot_by_flag(axes, table["estimate"], position - 1, table["flag"])
        axes.axvline(null, **style.GUIDE)
    else:
        figure, axes = canvas(
            f"{capitalized(centers)}, in order of their estimate", ylabel, 4.2, ax
        )
        axes.vlines(position, table["lower"], table["upper"], colors, **look)
        plot_by_flag(axes, position, table["estimate"], table["flag"])
        axes.axhline(null, **style.GUIDE)
        if len(table) <= NAMED_UP_TO:
            axes.set_xticks(position, table.index)
    legend(axes)
    return figure


@drawing()
def scatter(
    x: pd.Series,
    y: pd.Series,
    xlabel: str,
    ylabel: str,
    flags: pd.Series | None = None,
    cross: tuple[float, float] | None = None,
    diagonal: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """A point per center, with guides through `cross` or along the line of equality."""
    figure, axes = canvas(xlabel, ylabel, 4.4, ax)
    y = _matched(y, x)
    flags = _matched(flags, x)
    if flags is None:
        axes.plot(x, y, "o", markersize=4, alpha=0.7)
    else:
        plot_by_flag(axes, x, y, flags)
        legend(axes)
    if cross:
        axes.axvline(cross[0], **style.GUIDE)
        axes.axhline(cross[1], **style.GUIDE)
    if diagonal and x.count():
        axes.axline((x.median(), x.median()), slope=1, **style.GUIDE)
    return figure


def _matched(column: Any, to: pd.Series) -> Any:
    """A column in the order of another, if both are labelled by names. Otherwise as it is."""
    if not all(isinstance(each, pd.Series) and each.index.dtype == object for each in (column, to)):
        return column
    by_name = column.index.is_unique and to.index.isin(column.index).any()
    return column.reindex(to.index) if by_name else column


@drawing("named", "background", "band")
def curves(
    named: Mapping[str, pd.Series],
    xlabel: str,
    ylabel: str,
    background: pd.DataFrame | None = None,
    band: pd.DataFrame | None = None,
    mark: float | None = None,
    steps: bool = True,
    ax: Axes | None = None,
) -> Figure:
    """Named curves over their index, in front of grey `background` curves or a shaded `band`."""
    figure, axes = canvas(xlabel, ylabel, ax=ax)
    steps = steps and not any(curve.attrs.get("coarsened") for curve in named.values())
    draw = "steps-post" if steps else "default"
    if background is not None and not background.empty:
        faint = 0.5 if background.shape[1] <= NAMED_UP_TO else 0.18
        axes.plot(background, color=style.GREY, linewidth=0.6, alpha=faint, drawstyle=draw)
    if band is not None:
        axes.fill_between(
            band.index,
            band.iloc[:, 0],
            band.iloc[:, 1],
            step="post" if steps else None,
            alpha=0.2,
            linewidth=0,
        )
    lines = [
        axes.plot(curve, drawstyle=draw, linewidth=1.8, linestyle=("-", "--", "-.", ":")[k % 4])[0]
        for k, curve in enumerate(named.values())
    ]
    if mark is not None:
        axes.axvline(mark, **style.GUIDE)
    if len(named) > 1 or background is not None:
        labels = names.distinct(named, 34)
        legend(axes, lines, labels, columns=4 if len("".join(labels)) < 56 else 2)
    return figure


def _rows(labels: pd.Index, xlabel: str, ax: Axes | None) -> tuple[Figure, Axes]:
    figure, axes = canvas(xlabel, "", min(1.3 + 0.22 * len(labels), 60), ax)
    axes.set_yticks(range(len(labels)), names.distinct(labels, 46), fontsize=9)
    axes.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    return figure, axes


def ratio_scale(axes: Axes) -> None:
    """A logarithmic x axis labelled with plain numbers."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    subs = (1,) if high / low > 300 else (1, 2, 5) if high / low > 12 else (1, 1.5, 2, 3, 5, 7)
    axes.xaxis.set_major_locator(
        ticker.LogLocator(subs=subs) if high / low > 3 else ticker.AutoLocator()
    )
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())


@drawing()
def forest(
    ratios: pd.DataFrame,
    xlabel: str = "Hazard ratio, with its 95% interval",
    ax: Axes | None = None,
) -> Figure:
    """Hazard or odds ratios and intervals on a log scale, labelled by the index."""
    figure, axes = _rows(ratios.index, xlabel, ax)
    rows = np.arange(len(ratios))
    axes.hlines(rows, ratios["lower"], ratios["upper"], linewidth=1.2)
    axes.plot(ratios.filter(like="_ratio").iloc[:, 0].to_numpy(), rows, "s", markersize=4)
    axes.axvline(1, **style.GUIDE)
    ratio_scale(axes)
    return figure


@drawing()
def dots(table: pd.DataFrame, xlabel: str, ax: Axes | None = None) -> Figure:
    """A dot plot with a line for each row of the table, and a marker for each column."""
    figure, axes = _rows(table.index, xlabel, ax)
    rows = np.arange(len(table))
    axes.hlines(rows, table.min(axis=1), table.max(axis=1), style.GREY, linewidth=0.8)
    for (name, column), marker in zip(table.items(), cycle("osD^v"), strict=False):
        axes.plot(column.to_numpy(), rows, marker, markersize=4.5, label=name)
    axes.set_xlim(left=0)
    legend(axes)
    return figure


@drawing()
def funnel(
    table: pd.DataFrame,
    ylabel: str,
    alpha: float | None = None,
    you: str | None = None,
    named: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """A funnel plot of a metric's table, with its control limits. `you` is a center to circle.

    With `named`, the flagged centers are labelled where there is room, or all if there are few.
    """
    points, limits, null, axis = funnel_of(table, alpha)
    xlabel = axis.format(events=table.attrs.get("events", "events"))
    figure, axes = canvas(xlabel, ylabel, 4.6, ax)
    verdict = pd.Series(table.get("verdict", ""), points.index)
    kinds = points["flag"].mask(
        verdict.isin([FIRM, FRAGILE]), points["flag"] + ", " + verdict.astype(str)
    )
    plot_by_flag(axes, points["x"], points["y"], kinds)
    for k, (label, curve) in enumerate(limits.items()):
        look: dict = {"color": style.INK, "linewidth": 0.9} | (_OTHER_LIMITS[label] if k else {})
        axes.plot(curve, label=[label, "_"], zorder=1, **look)
    if you in points.index:
        axes.plot(points.loc[you, "x"], points.loc[you, "y"], "o", **style.RING)
    axes.axhline(null, **style.GUIDE)
    low, high = funnel_range(points["y"], null, points["flag"])
    right = 1.06 * points["x"].to_numpy().max(initial=0) or 1
    axes.set(xlim=(0, right), ylim=(low, high))
    if named:
        shares = np.column_stack([points["x"] / right, (points["y"] - low) / (high - low)])
        chosen = worth_naming(points, null)
        labels = names.distinct(points.index, 42 if len(points) <= 15 else 26)
        sizes = np.array([(names.text_width(labels[k]) * 0.017, 0.036) for k in chosen])
        for k, corner in names.place(shares, chosen, sizes).items():
            leader = {"arrowstyle": "-", "color": style.GREY, "linewidth": 0.5, "shrinkA": 0}
            where: dict = {"xycoords": "axes fraction", "va": "bottom", "fontsize": 7.5}
            axes.annotate(labels[k], tuple(shares[k]), tuple(corner), arrowprops=leader, **where)
    legend(axes, columns=3)
    return figure


@drawing()
def shrinkage(
    size: pd.Series,
    before: pd.Series,
    after: pd.Series,
    xlabel: str,
    ylabel: str,
    center: float,
    ax: Axes | None = None,
) -> Figure:
    """Each center's raw estimate, joined by a line to its shrunken one."""
    figure, axes = canvas(xlabel, ylabel, 4.4, ax)
    axes.vlines(size, before, after, style.GREY, linewidth=0.6)
    hollow: dict = {"color": style.GREY, "fillstyle": "none", "markersize": 4}
    axes.plot(size, before, "o", label="observed over expected", **hollow)
    axes.plot(size, after, "o", markersize=3.5, label="predicted over expected")
    axes.axhline(center, **style.GUIDE)
    legend(axes)
    return figure


@drawing()
def rank_paths(ranks: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """A line per center through its ranks. Among many, only those that vary most are named."""
    figure, axes = canvas("", "Rank (1 is best)", 4.6, ax)
    ranks = ranks.dropna(how="all")
    swings = (ranks.max(axis=1) - ranks.min(axis=1)).sort_values(ascending=False, kind="stable")
    named = ranks.index if len(ranks) <= NAMED_UP_TO else swings.index[:6]
    others = ranks.drop(named)
    if len(others):
        axes.plot(others.to_numpy().T, color=style.GREY, linewidth=0.6, alpha=0.3)
    ends = ranks.ffill(axis=1).loc[named].iloc[:, -1].sort_values(kind="stable")
    gap = ranks.max(axis=None) / 31
    y = -np.inf
    for center, label in zip(ends.index, names.distinct(ends.index, 42), strict=True):
        (line,) = axes.plot(ranks.loc[center].to_numpy(), ".-", linewidth=1.1, markersize=4)
        y = max(ends[center], y + gap)
        axes.annotate(
            label,
            (ranks.shape[1] - 0.93, y),
            color=line.get_color(),
            va="center",
            fontsize=8,
            annotation_clip=False,
        )
    axes.set_xticks(range(ranks.shape[1]), ranks.columns, fontsize=8.5)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.invert_yaxis()
    return figure
