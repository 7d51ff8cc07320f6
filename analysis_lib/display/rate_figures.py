"""Figures of event rates."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.display import style
from analysis_lib.display.style import canvas, shorten, styled


def _facets(
    names: list[str], columns: int, height: float, ylabel: str
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, len(names))
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(7.2, 0.7 + height * rows))
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in panels[len(names) :]:
        spare.remove()
    for axes, name in zip(panels, names, strict=False):
        axes.set_title(shorten(name))
    figure.supylabel(ylabel, fontsize=10)
    return figure, panels[: len(names)]


@styled
def _dot_and_range(table: pd.DataFrame, ylabel: str) -> Figure:
    """A panel per `variable`, with a `middle`, `low` and `high` per `series` and `level`."""
    figure, panels = _facets(list(table["variable"].unique()), 2, 2.5, ylabel)
    names, legend = list(table["series"].unique()), {}
    for axes, (_, part) in zip(panels, table.groupby("variable", sort=False), strict=True):
        levels = pd.Index(part["level"].unique())
        for name, rows in part.groupby("series", sort=False):
            k = names.index(name)
            x = levels.get_indexer(rows["level"]) + 0.7 * ((k + 0.5) / len(names) - 0.5)
            color = style.PALETTE[k % len(style.PALETTE)]
            axes.vlines(x, rows["low"], rows["high"], color, linewidth=1.2)
            (legend[name],) = axes.plot(
                x, rows["middle"], "osD^vP"[k % 6], color=color, markersize=4
            )
        labels = [shorten(level, 14) for level in levels]
        axes.set_xticks(
            np.arange(len(levels)), labels, fontsize=8.5, rotation=90 * (sum(map(len, labels)) > 36)
        )
        axes.set(ylim=(0, None), xlim=(-0.5, len(levels) - 0.5))
    labels = [shorten(name, 44) for name in legend]
    figure.legend(list(legend.values()), labels, loc="outside upper center", ncols=2)
    return figure


def crude_and_adjusted(rates: pd.DataFrame, ylabel: str) -> Figure:
    """One outcome's rows of `event_rates`, with their intervals."""
    parts = [
        rates.assign(
            series=kind, middle=rates[kind], low=rates[f"{kind}_lower"], high=rates[f"{kind}_upper"]
        )
        for kind in ("crude", "adjusted")
    ]
    return _dot_and_range(pd.concat(parts), ylabel)


def scenarios(summary: pd.DataFrame, ylabel: str) -> Figure:
    """One outcome's rows of `ScenarioRates.summary`: the mean and range of each scenario."""
    names = summary["scenario"].where(
        summary["interpretable"], "Not interpretable: " + summary["scenario"]
    )
    ranges = {"adjusted_mean": "middle", "adjusted_min": "low", "adjusted_max": "high"}
    return _dot_and_range(summary.rename(columns=ranges).assign(series=names), ylabel)


@styled
def incidence(constant: pd.DataFrame, observed: pd.DataFrame) -> Figure:
    """Cumulative incidence from constant rates, over the Aalen-Johansen estimate."""
    figure, axes = canvas("Years", "Cumulative incidence", height=4.3)
    lines, labels = [], []
    for k, name in enumerate(observed):
        color = style.PALETTE[k % len(style.PALETTE)]
        lines += axes.plot(
            observed[name], color=color, drawstyle="steps-post", linewidth=2.6, alpha=0.45
        )
        lines += axes.plot(constant[name], "--", color=color, linewidth=1.3)
        labels += [f"{shorten(name, 14)}: {how}" for how in ("Aalen-Johansen", "constant rate")]
    figure.legend(
        lines, labels, loc="outside upper center", ncols=min(observed.shape[1], 3), fontsize=8
    )
    return figure
