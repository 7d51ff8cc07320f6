"""Figures with a labelled line for each row of a table."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import special

from analysis_lib.arguments import checked
from analysis_lib.plot import names
from analysis_lib.plot.panels import panel
from analysis_lib.plot.style import GREY, GUIDE, drawing, legend


def row_panel(ax: Axes | None, labels: pd.Index, xlabel: str, height: float = 0.22) -> Axes:
    """A panel whose rows have the `labels`, and a `height` in inches. Row 0 is at the top."""
    ax = panel(ax, xlabel, "", min(1.3 + height * len(labels), 60))
    ax.set_yticks(range(len(labels)), names.distinct(labels, 46), fontsize=9)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    return ax


def ratio_scale(axes: Axes) -> None:
    """A logarithmic x axis labelled with plain numbers. The wider it is, the sparser its ticks."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    span = high / low
    locator: ticker.Locator = ticker.AutoLocator()
    if span > 300:
        locator = ticker.LogLocator()
    elif span > 12:
        locator = ticker.LogLocator(subs=(1, 2, 5))
    elif span > 3:
        locator = ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())


@drawing()
@checked
def forest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A forest plot of a model's hazard ratios or odds ratios, with their confidence intervals.

    Parameters
    ----------
    table : DataFrame
        A row per term, with `hazard_ratio` or `odds_ratio`, `lower` and `upper`, as from
        `cohort.stratified_fit.summary()` or `tables.labelled_fits`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes
    """
    kind = "Odds" if "odds_ratio" in table else "Hazard"
    alpha = table.attrs.get("alpha")
    if {"coef", "se", "lower"} <= set(table) and len(table):
        # The intervals themselves tell their level, also in a table that has lost its `attrs`.
        z = (np.log(table["lower"]) - table["coef"]) / table["se"]
        alpha = 2 * special.ndtr(z.median())
    coverage = "" if alpha is None else f"{100 * (1 - alpha):.4g}% "
    if "term" in table:
        table = table.set_index("term")
    ax = row_panel(ax, table.index, f"{kind} ratio, with its {coverage}interval")
    rows = range(len(table))
    ax.hlines(rows, table["lower"], table["upper"], linewidth=1.2)
    ax.plot(table.filter(like="_ratio").iloc[:, 0].to_numpy(), rows, "s", markersize=4)
    ax.axvline(1, **GUIDE)
    ratio_scale(ax)
    return ax


@drawing()
@checked
def dots(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "") -> Axes:
    """A dot plot that compares a few columns of numbers, row by row.

    Parameters
    ----------
    table : DataFrame
        Numbers of zero or more. Each row is a line of the plot, and each column has its own
        kind of dot.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    label : str, optional
        The label of the horizontal axis.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> gaps = pd.DataFrame({"before": [0.30, 0.12], "after": [0.04, 0.02]}, ["Age", "MELD"])
    >>> al.plot.dots(gaps, label="Imbalance").get_xlabel()
    'Imbalance'
    """
    ax = row_panel(ax, table.index, label)
    rows = range(len(table))
    ax.hlines(rows, table.min(axis=1), table.max(axis=1), GREY, linewidth=0.8)
    markers = cycle("osD^v")
    for name, column in table.items():
        ax.plot(column.to_numpy(), rows, next(markers), markersize=4.5, label=name)
    ax.set_xlim(left=0)
    legend(ax)
    return ax
