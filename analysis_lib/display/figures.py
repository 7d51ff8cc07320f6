"""Figures of centers and of models. They draw what they are given, and estimate nothing."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.display import style
from analysis_lib.display.style import canvas, legend_above, shorten, styled

NAMED_UP_TO = 30  # with more centers than this, their names would overlap


@styled
def histogram(values: pd.Series, xlabel: str, ylabel: str, mark: float | None = None) -> Figure:
    """Bars in percent of all `values`. Those that are not finite count in the total alone."""
    figure, axes = canvas(xlabel, ylabel, height=3.4)
    finite = values[np.isfinite(values)]
    bins = int(np.clip(1.8 * np.sqrt(len(finite)), 5, 30))
    weights = np.full(len(finite), 1 / len(values))
    axes.hist(finite.round(12), bins, weights=weights, color=style.BLUE, edgecolor="white")
    axes.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    if mark is not None:
        axes.axvline(mark, **style.GUIDE | {"zorder": 3})
    return figure


def plot_by_flag(axes: Axes, x: pd.Series, y: pd.Series, flags: pd.Series) -> None:
    size = 5.5 if len(x) <= NAMED_UP_TO else 3.6
    for flag, look in style.FLAG_STYLE.items():
        if (chosen := (flags == flag) & x.notna() & y.notna()).any():
            label = f"{flag} ({chosen.sum()})"
            axes.plot(x[chosen], y[chosen], linestyle="", markersize=size, label=label, **look)


@styled
def ordered_intervals(
    table: pd.DataFrame, ylabel: str, null: float, centers: str = "centers"
) -> Figure:
    """A metric's estimates and intervals, with the centers in ascending order."""
    figure, axes = canvas(f"{centers.capitalize()}, in order of their estimate", ylabel, height=4.2)
    table = table.sort_values("estimate", kind="stable")
    position = pd.Series(np.arange(1, len(table) + 1), index=table.index)
    colors = [style.FLAG_STYLE[flag]["color"] for flag in table["flag"]]
    axes.vlines(position, table["lower"], table["upper"], colors, linewidth=0.8, alpha=0.65)
    plot_by_flag(axes, position, table["estimate"], table["flag"])
    axes.axhline(null, **style.GUIDE)
    if len(table) <= NAMED_UP_TO:
        names = [shorten(name, 16) for name in table.index]
        axes.set_xticks(position, names, rotation=90 * (sum(map(len, names)) > 50))
    legend_above(figure, axes)
    return figure


@styled
def scatter(
    x: pd.Series,
    y: pd.Series,
    xlabel: str,
    ylabel: str,
    flags: pd.Series | None = None,
    cross: tuple[float, float] | None = None,
    diagonal: bool = False,
) -> Figure:
    """A point per center, with guides through `cross` or along the line of equality."""
    figure, axes = canvas(xlabel, ylabel, height=4.4)
    if flags is None:
        axes.plot(x, y, "o", markersize=4, alpha=0.7)
    else:
        plot_by_flag(axes, x, y, flags)
        legend_above(figure, axes)
    if cross:
        axes.axvline(cross[0], **style.GUIDE)
        axes.axhline(cross[1], **style.GUIDE)
    if diagonal and np.isfinite(middle := x.median()):
        axes.axline((middle, middle), slope=1, **style.GUIDE)
    return figure


@styled
def curves(
    named: Mapping[str, pd.Series],
    xlabel: str,
    ylabel: str,
    background: pd.DataFrame | None = None,
    band: pd.DataFrame | None = None,
    mark: float | None = None,
    steps: bool = True,
) -> Figure:
    """Named curves over their index, before unnamed `background` ones or a two-column `band`."""
    figure, axes = canvas(xlabel, ylabel)
    draw = "steps-post" if steps else "default"
    if background is not None:
        faint = 0.5 if background.shape[1] <= NAMED_UP_TO else 0.18
        axes.plot(background, color=style.GREY, linewidth=0.6, alpha=faint, drawstyle=draw)
    if band is not None:
        axes.fill_between(
            band.index, band.iloc[:, 0], band.iloc[:, 1], step="post", alpha=0.2, linewidth=0
        )
    lines = [
        axes.plot(curve, drawstyle=draw, linewidth=1.8, linestyle=("-", "--", "-.", ":")[k % 4])[0]
        for k, curve in enumerate(named.values())
    ]
    if mark is not None:
        axes.axvline(mark, **style.GUIDE)
    if len(named) > 1 or background is not None:
        figure.legend(
            lines,
            [shorten(name, 34) for name in named],
            loc="outside upper center",
            ncols=4 if max(map(len, named)) < 14 else 2,
        )
    return figure


def _rows(labels: pd.Index, xlabel: str) -> tuple[Figure, Axes]:
    figure, axes = canvas(xlabel, "", height=min(1.2 + 0.22 * len(labels), 60))
    axes.set_yticks(range(len(labels)), [shorten(label, 46) for label in labels], fontsize=9)
    axes.set_ylim(len(labels) - 0.4, -0.6)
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


@styled
def forest(ratios: pd.DataFrame, xlabel: str = "Hazard ratio, with its 95% interval") -> Figure:
    """Hazard ratios and intervals on a log scale, labelled by the index."""
    figure, axes = _rows(ratios.index, xlabel)
    rows = np.arange(len(ratios))
    axes.hlines(rows, ratios["lower"], ratios["upper"], linewidth=1.2)
    axes.plot(ratios["hazard_ratio"], rows, "s", markersize=4)
    axes.axvline(1, **style.GUIDE)
    ratio_scale(axes)
    return figure


@styled
def dots(table: pd.DataFrame, xlabel: str) -> Figure:
    """A row per entry of the index, and a kind of dot per column."""
    figure, axes = _rows(table.index, xlabel)
    rows = np.arange(len(table))
    axes.hlines(rows, table.min(axis=1), table.max(axis=1), style.GREY, linewidth=0.8)
    for (name, column), marker in zip(table.items(), "osD^v", strict=False):
        axes.plot(column.to_numpy(), rows, marker, markersize=4.5, label=name)
    axes.set_xlim(left=0)
    legend_above(figure, axes)
    return figure


@styled
def funnel(table: pd.DataFrame, ylabel: str, alpha: float = 0.05, you: str | None = None) -> Figure:
    """A funnel metric's table. The limits pass through each center's own, so they fit its flag.

    `you` is a center to ring. No center is named.
    """
    figure, axes = canvas("Effective sample size", ylabel, height=4.6)
    table = table.dropna(subset=["estimate", "effective_n"]).sort_values("effective_n")
    size = table["effective_n"]
    plot_by_flag(axes, size, table["estimate"], table["flag"])
    looks = {
        "limit": ("-", "limits" if "alpha" in table else f"{1 - alpha:.0%} limits"),
        "strict": (":", "Bonferroni"),
    }
    for name, (line, label) in looks.items():
        for side in ("lower", "upper"):
            legend = label if side == "upper" else None
            axes.plot(
                size,
                table[f"{name}_{side}"],
                line,
                color=style.INK,
                linewidth=0.9,
                label=legend,
                zorder=1,
            )
    if you in table.index:
        axes.plot(size[you], table.loc[you, "estimate"], "o", **style.RING)
    axes.axhline(1, **style.GUIDE)
    top = max(2.0, table["estimate"].max() * 1.1) if len(table) else 2.0
    axes.set(xlim=(0, None), ylim=(-0.04 * top, top))
    legend_above(figure, axes, columns=3)
    return figure


@styled
def shrinkage(
    size: pd.Series, before: pd.Series, after: pd.Series, xlabel: str, ylabel: str, center: float
) -> Figure:
    """Each center's own estimate, joined to where the hierarchical model puts it."""
    figure, axes = canvas(xlabel, ylabel, height=4.4)
    axes.vlines(size, before, after, style.GREY, linewidth=0.6)
    axes.plot(
        size,
        before,
        "o",
        color=style.GREY,
        fillstyle="none",
        markersize=4,
        label="observed over expected",
    )
    axes.plot(size, after, "o", markersize=3.5, label="predicted over expected")
    axes.axhline(center, **style.GUIDE)
    legend_above(figure, axes)
    return figure


@styled
def rank_paths(ranks: pd.DataFrame) -> Figure:
    """A line per center through its rank under each metric."""
    figure, axes = canvas("", "Rank (1 is best)", height=4.6)
    faint = 0.8 if len(ranks) <= NAMED_UP_TO else 0.3
    axes.plot(
        ranks.to_numpy().T, color=style.BLUE, linewidth=0.8, alpha=faint, marker=".", markersize=3
    )
    axes.set_xticks(range(ranks.shape[1]), ranks.columns)
    axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.invert_yaxis()
    return figure
