"""Figures of curves: survival over time, a CUSUM chart, and a spline's hazard ratio."""

from collections.abc import Mapping
from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes

from analysis_lib.arguments import checked
from analysis_lib.plot import names
from analysis_lib.plot.centers import Values
from analysis_lib.plot.panels import NAMED_UP_TO, panel
from analysis_lib.plot.style import GREY, GUIDE, drawing, legend, styled

_MOST_NAMED_CURVES = 8  # about as many as the palette and the line styles can keep apart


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
    """Curves over time, such as survival curves, drawn as step functions by default.

    Parameters
    ----------
    table : DataFrame, Series or mapping of Series
        The curves by name, indexed by time, as from `weighted_survival`. More than eight are drawn
        in grey without names, unless there is a `background`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    labels : pair of str, default ("Time", "")
        The labels of the two axes.
    background : DataFrame, optional
        More curves, one per column, to draw in grey behind the named ones.
    band : DataFrame, optional
        Two columns, the lower and upper limits of a shaded band.
    mark : float, optional
        A time at which to draw a vertical line, such as the horizon.
    steps : bool, default True
        Draw step functions. If False, join the points by straight lines.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> survival = pd.Series([1, 0.8, 0.6, 0.3], index=[0, 1, 3, 4], name="All")
    >>> al.plot.curves(survival, labels=("Years", "Survival")).get_ylabel()
    'Survival'
    """
    named = {table.name: table} if isinstance(table, pd.Series) else dict(table.items())
    if len(named) > _MOST_NAMED_CURVES and background is None:
        background = pd.DataFrame(named)
        named = {}
    # A curve that was coarsened to hide small counts has no steps to show.
    steps = steps and not any(curve.attrs.get("coarsened") for curve in named.values())
    drawstyle = "steps-post" if steps else "default"

    ax = panel(ax, *labels)
    if background is not None and not background.empty:
        faint = 0.5 if background.shape[1] <= NAMED_UP_TO else 0.18
        ax.plot(background, color=GREY, linewidth=0.6, alpha=faint, drawstyle=drawstyle)
    if band is not None:
        ax.fill_between(
            band.index,
            band.iloc[:, 0],
            band.iloc[:, 1],
            step="post" if steps else None,
            alpha=0.2,
            linewidth=0,
        )
    lines = []
    linestyles = cycle(["-", "--", "-.", ":"])
    for curve in named.values():
        lines += ax.plot(curve, drawstyle=drawstyle, linewidth=1.8, linestyle=next(linestyles))
    if mark is not None:
        ax.axvline(mark, **GUIDE)
    if len(named) > 1 or background is not None:
        texts = names.distinct(named, 34)
        legend(ax, lines, texts, columns=4 if len("".join(texts)) < 56 else 2)
    return ax


@drawing()
@checked
def spline(curve: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A plot of a spline covariate's hazard or odds ratio against its median, with its band.

    Parameters
    ----------
    curve : DataFrame
        One of the tables of `checks.spline_curves`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes
    """
    kind = "Odds" if "odds_ratio" in curve else "Hazard"
    ax = curves(
        curve[f"{kind.lower()}_ratio"],
        ax,
        labels=(str(curve.index.name), f"{kind} ratio against the median"),
        band=curve[["lower", "upper"]],
        steps=False,
    )
    ax.axhline(1, **GUIDE)
    return ax


@styled
def cusum(chart: pd.Series, ax: Axes | None = None, *, threshold: float | None = None) -> Axes:
    """A CUSUM chart of one center over calendar time.

    The chart steps at each event, so a Page that suppresses small counts does not show it.

    Parameters
    ----------
    chart : Series
        One center's column from either table of `cusum_charts`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    threshold : float, optional
        The control limit. Give it for the one-sided chart. Without it the chart is labelled as
        observed minus expected, with a line at zero.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> chart = pd.Series([0, 0.7, 0.5, 1.2], pd.date_range("2024-01-01", periods=4))
    >>> al.plot.cusum(chart, threshold=3).get_ylabel()
    'One-sided CUSUM'
    """
    label = "Observed minus expected" if threshold is None else "One-sided CUSUM"
    ax = curves({"": chart}, ax, labels=("Date", label))
    # The line is an addition to a recorded drawing, so suppression withholds the whole chart.
    ax.axhline(threshold or 0, **GUIDE)
    return ax
