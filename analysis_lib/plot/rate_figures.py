"""Figures of event rates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.plot import names, style
from analysis_lib.plot.style import canvas, drawing, legend


def _dot_and_range(table: pd.DataFrame, xlabel: str, ax: Axes | None) -> Figure:
    """A dot plot by `variable` and `level`, with `middle`, `low` and `high` for each `series`."""
    labels = table["variable"].astype(str) + ": " + table["level"].astype(str)
    rows = pd.Index(labels.unique())
    series = list(table["series"].unique())
    figure, axes = canvas(xlabel, "", 1.5 + len(rows) * (0.12 + 0.07 * len(series)), ax)
    lines = []
    for k, name in enumerate(series):
        part = table[table["series"] == name]
        color = style.PALETTE[k % len(style.PALETTE)]
        y = rows.get_indexer(labels[table["series"] == name]) + 0.7 * (
            (k + 0.5) / len(series) - 0.5
        )
        axes.hlines(y, part["low"], part["high"], color, linewidth=1.2)
        lines += axes.plot(
            part["middle"].to_numpy(float), y, "osD^vP"[k % 6], color=color, markersize=4
        )
    axes.set_yticks(np.arange(len(rows)), names.distinct(rows, 40), fontsize=9)
    axes.set(xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    legend(axes, lines, names.distinct(series, 40), columns=2)
    return figure


@drawing()
def crude_and_adjusted(rates: pd.DataFrame, ylabel: str, ax: Axes | None = None) -> Figure:
    """One outcome's rows of `event_rates`, with their intervals."""
    parts = [
        rates.assign(
            series=kind, middle=rates[kind], low=rates[f"{kind}_lower"], high=rates[f"{kind}_upper"]
        )
        for kind in ("crude", "adjusted")
    ]
    return _dot_and_range(pd.concat(parts, ignore_index=True), ylabel, ax)


@drawing()
def scenarios(summary: pd.DataFrame, ylabel: str, ax: Axes | None = None) -> Figure:
    """One outcome's rows of `ScenarioRates.summary`: the mean and range of each scenario."""
    series = summary["scenario"].where(
        summary["interpretable"], "Not interpretable: " + summary["scenario"]
    )
    ranges = {"adjusted_mean": "middle", "adjusted_min": "low", "adjusted_max": "high"}
    return _dot_and_range(summary.rename(columns=ranges).assign(series=series), ylabel, ax)


@drawing("observed")
def incidence(constant: pd.DataFrame, observed: pd.DataFrame, ax: Axes | None = None) -> Figure:
    """Cumulative incidence from constant rates, over the Aalen-Johansen estimate."""
    figure, axes = canvas("Years", "Cumulative incidence", 4.3, ax)
    draw = "default" if observed.attrs.get("coarsened") else "steps-post"
    lines = []
    labels = []
    for k, name in enumerate(observed.dropna(axis=1)):
        color = style.PALETTE[k % len(style.PALETTE)]
        lines += axes.plot(observed[name], color=color, drawstyle=draw, linewidth=2.6, alpha=0.45)
        lines += axes.plot(constant[name], "--", color=color, linewidth=1.3)
        labels += [
            f"{names.shorten(name, 12)}: {how}" for how in ("Aalen-Johansen", "constant rate")
        ]
    legend(axes, lines, labels, columns=min(observed.shape[1], 3))
    return figure
