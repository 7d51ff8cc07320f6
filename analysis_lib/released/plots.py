"""The released `figures` and `rate_figures`, which hand their work to `analysis_lib.plot`.

They take their labels as arguments, and return a Figure that pyplot does not know.
"""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib import plot
from analysis_lib.plot.centers import join_ratios
from analysis_lib.plot.drawings import whole
from analysis_lib.plot.panels import CROWD as CROWD
from analysis_lib.plot.panels import NAMED_UP_TO as NAMED_UP_TO
from analysis_lib.plot.panels import OWN_PANELS, new_panel, panel
from analysis_lib.plot.panels import plot_by_flag as plot_by_flag
from analysis_lib.plot.rows import ratio_scale as ratio_scale
from analysis_lib.plot.style import GUIDE, drawing


def _figure(ax: Axes, **labels: str) -> Figure:
    """The figure of a finished panel. It keeps its height if it is drawn again."""
    ax.set(**labels)
    OWN_PANELS.discard(ax)
    return whole(ax)


def _described(table: pd.DataFrame, attrs: dict) -> pd.DataFrame:
    """A table with other `attrs`, whose rows count as centers even if they are only numbered."""
    table = table.rename_axis("center")
    table.attrs = attrs
    return table


def canvas(
    xlabel: str, ylabel: str, height: float = 3.9, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    ax = panel(ax or new_panel(), xlabel, ylabel, height)
    return _figure(ax), ax


@drawing()
def histogram(
    values: pd.Series, xlabel: str, ylabel: str, mark: float | None = None, ax: Axes | None = None
) -> Figure:
    ax = plot.histogram(pd.Series(values), ax or new_panel(), mark=mark)
    return _figure(ax, xlabel=xlabel, ylabel=ylabel)


@drawing()
def ordered_intervals(
    table: pd.DataFrame, ylabel: str, null: float, centers: str = "centers", ax: Axes | None = None
) -> Figure:
    table = _described(table, {"label": ylabel, "null": null, "centers": centers})
    return _figure(plot.caterpillar(table, ax or new_panel()))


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
    ax = plot.scatter(pd.Series(x), pd.Series(y), ax or new_panel(), flags=flags, diagonal=diagonal)
    if cross:
        under_diagonal = GUIDE | {"zorder": 0.9}
        ax.axvline(cross[0], **under_diagonal)
        ax.axhline(cross[1], **under_diagonal)
    return _figure(ax, xlabel=xlabel, ylabel=ylabel)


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
    if background is None and len(named) > 1:
        background = pd.DataFrame()  # with a background, any number of curves keep their names
    ax = plot.curves(
        named, ax or new_panel(), background=background, band=band, mark=mark, steps=steps
    )
    return _figure(ax, xlabel=xlabel, ylabel=ylabel)


@drawing()
def forest(
    ratios: pd.DataFrame,
    xlabel: str = "Hazard ratio, with its 95% interval",
    ax: Axes | None = None,
) -> Figure:
    return _figure(plot.forest(ratios.assign(term=ratios.index), ax or new_panel()), xlabel=xlabel)


@drawing()
def dots(table: pd.DataFrame, xlabel: str, ax: Axes | None = None) -> Figure:
    return _figure(plot.dots(table, ax or new_panel(), label=xlabel))


@drawing()
def funnel(
    table: pd.DataFrame,
    ylabel: str,
    alpha: float | None = None,
    you: str | None = None,
    named: bool = False,
    ax: Axes | None = None,
) -> Figure:
    table = _described(table, {"null": 1} | table.attrs)
    if alpha:
        table.attrs["alpha"] = alpha
    return _figure(plot.funnel(table, ax or new_panel(), named=named, ring=you), ylabel=ylabel)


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
    ax = panel(ax or new_panel(), xlabel, ylabel, 4.4)
    join_ratios(ax, size, before, after, center)
    return _figure(ax)


@drawing()
def rank_paths(ranks: pd.DataFrame, ax: Axes | None = None) -> Figure:
    return _figure(plot.rank_paths(ranks, ax or new_panel()))


@drawing()
def crude_and_adjusted(rates: pd.DataFrame, ylabel: str, ax: Axes | None = None) -> Figure:
    return _figure(plot.rates(rates, ax or new_panel(), label=ylabel))


@drawing()
def scenarios(summary: pd.DataFrame, ylabel: str, ax: Axes | None = None) -> Figure:
    return _figure(plot.scenarios(summary, ax or new_panel(), label=ylabel))


@drawing("observed")
def incidence(constant: pd.DataFrame, observed: pd.DataFrame, ax: Axes | None = None) -> Figure:
    return _figure(plot.incidence(constant, observed, ax or new_panel()))
