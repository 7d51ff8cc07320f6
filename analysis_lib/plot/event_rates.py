"""Figures of event rates."""

from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes

from analysis_lib.arguments import checked
from analysis_lib.plot import names
from analysis_lib.plot.panels import panel
from analysis_lib.plot.rows import row_panel
from analysis_lib.plot.style import PALETTE, drawing, legend


def _dot_and_range(table: pd.DataFrame, xlabel: str, ax: Axes | None) -> Axes:
    """A dot plot by `variable` and `level`, with `middle`, `low` and `high` for each `series`."""
    labels = table["variable"].astype(str) + ": " + table["level"].astype(str)
    rows = pd.Index(labels.unique())
    series = table["series"].unique()
    ax = row_panel(ax, rows, xlabel, 0.14 + 0.07 * len(series))
    lines = []
    for k, name in enumerate(series):
        chosen = table["series"] == name
        part = table[chosen]
        color = PALETTE[k % len(PALETTE)]
        # The series lie side by side within each row.
        y = rows.get_indexer(labels[chosen]) + 0.7 * ((k + 0.5) / len(series) - 0.5)
        ax.hlines(y, part["low"], part["high"], color, linewidth=1.2)
        marker = "osD^vP"[k % 6]
        lines += ax.plot(part["middle"].to_numpy(float), y, marker, color=color, markersize=4)
    ax.set_xlim(left=0)
    legend(ax, lines, names.distinct(series, 40), columns=2)
    return ax


@drawing()
@checked
def rates(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "Rate") -> Axes:
    """A dot plot of crude and adjusted event rates by level, with their confidence intervals.

    Parameters
    ----------
    table : DataFrame
        One outcome's rows of `event_rates`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    label : str, default "Rate"
        The label of the horizontal axis.

    Returns
    -------
    matplotlib Axes
    """
    parts = [
        table.assign(
            series=kind, middle=table[kind], low=table[f"{kind}_lower"], high=table[f"{kind}_upper"]
        )
        for kind in ("crude", "adjusted")
    ]
    return _dot_and_range(pd.concat(parts, ignore_index=True), label, ax)


@drawing()
@checked
def scenarios(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "Adjusted rate") -> Axes:
    """A dot plot of each simulated scenario's mean adjusted rate, with its range over iterations.

    Parameters
    ----------
    table : DataFrame
        One outcome's rows of `scenario_rates(...).summary()`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    label : str, default "Adjusted rate"
        The label of the horizontal axis.

    Returns
    -------
    matplotlib Axes
    """
    series = table["scenario"].where(
        table["interpretable"], "Not interpretable: " + table["scenario"]
    )
    ranges = {"adjusted_mean": "middle", "adjusted_min": "low", "adjusted_max": "high"}
    return _dot_and_range(table.rename(columns=ranges).assign(series=series), label, ax)


@drawing("observed")
@checked
def incidence(constant: pd.DataFrame, observed: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A plot of cumulative incidence under constant rates, against the Aalen-Johansen estimate.

    Parameters
    ----------
    constant, observed : DataFrame
        The two tables of `compare_incidence`, each with a row per time in years and a column per
        outcome.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes
    """
    ax = panel(ax, "Years", "Cumulative incidence", 4.3)
    drawstyle = "default" if observed.attrs.get("coarsened") else "steps-post"
    lines = []
    labels = []
    for name, color in zip(observed.dropna(axis=1), cycle(PALETTE)):
        lines += ax.plot(
            observed[name], color=color, drawstyle=drawstyle, linewidth=2.6, alpha=0.45
        )
        lines += ax.plot(constant[name], "--", color=color, linewidth=1.3)
        short = names.shorten(name, 12)
        labels += [f"{short}: Aalen-Johansen", f"{short}: constant rate"]
    legend(ax, lines, labels, columns=min(observed.shape[1], 3))
    return ax
