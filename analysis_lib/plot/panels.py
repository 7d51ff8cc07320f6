"""What the figures share: a labelled panel, and points that show their flags."""

from weakref import WeakSet

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, WORSE
from analysis_lib.plot.drawings import whole
from analysis_lib.plot.style import FLAG_STYLE, styled
from analysis_lib.stress.stress_test import FIRM, FRAGILE

NAMED_UP_TO = 30  # with more centers than this, their names would overlap
CROWD = 400  # with more than this, their intervals run together
_BY_VERDICT = {
    f"{flag}, {verdict}": FLAG_STYLE[flag] | {"fillstyle": fill}
    for verdict, fill in ((FIRM, "full"), (FRAGILE, "none"))
    for flag in (BETTER, WORSE)
}
# A plot sets the height of these panels' figures. It leaves that of a user's figure alone.
OWN_PANELS: WeakSet[Axes] = WeakSet()


@styled
def new_panel(figure: Figure | None = None) -> Axes:
    """The only panel of an empty figure. By default the figure is new, and unknown to pyplot."""
    figure = figure or Figure()
    figure.set_figwidth(7.2)
    ax = figure.subplots()
    OWN_PANELS.add(ax)
    return ax


def panel(ax: Axes | None, xlabel: str, ylabel: str, height: float = 3.9) -> Axes:
    """A labelled panel: `ax`, or that of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = new_panel(pyplot.figure())
    if ax in OWN_PANELS:
        whole(ax).set_figheight(height)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def plot_by_flag(axes: Axes, x: pd.Series, y: pd.Series, flags: pd.Series) -> None:
    """A point per center, in its flag's colour and shape. The more points, the smaller they are."""
    size = 5.5 if len(x) <= NAMED_UP_TO else 3.6
    looks = FLAG_STYLE | _BY_VERDICT
    if len(x) > CROWD:
        size = 2.2
        looks[AS_EXPECTED] = looks[AS_EXPECTED] | {"color": "#555555"}
    for flag, look in looks.items():
        chosen = (flags == flag) & x.notna() & y.notna()
        if chosen.any():
            label = f"{flag} ({chosen.sum():,})"
            axes.plot(x[chosen], y[chosen], linestyle="", markersize=size, label=label, **look)
