"""The funnel plot, and its layout, which the report's own funnel shares."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from analysis_lib.arguments import checked
from analysis_lib.metrics import recognition
from analysis_lib.metrics.limits import (
    BONFERRONI,
    OF_PEERS,
    OUTER,
    funnel_of,
    funnel_range,
    tested_label,
    worth_naming,
)
from analysis_lib.patients.coding import as_text
from analysis_lib.plot import names
from analysis_lib.plot.axis import Axis
from analysis_lib.plot.panels import panel, plot_by_flag
from analysis_lib.plot.style import GREY, GUIDE, INK, PURPLE, RING, drawing, legend
from analysis_lib.stress.stress_test import FIRM, FRAGILE

# The limits of the flags are solid lines. These are the others.
_OTHER_LIMITS: dict[str, dict] = {
    BONFERRONI: {"linestyle": "-.", "color": GREY},
    OUTER: {"linestyle": ":"},
    OF_PEERS: {"linestyle": (0, (5, 2)), "color": PURPLE, "linewidth": 1.3},
}


def funnel_layout(table: pd.DataFrame, label: str) -> tuple[pd.DataFrame, dict, float, Axis, Axis]:
    """`funnel_of`'s points with any verdicts, its limits and null, and axes that hold them."""
    points, limits, null, axis = funnel_of(table)
    points["verdict"] = pd.Series(table.get("verdict", ""), points.index)
    xlabel = axis.format(events=table.attrs.get("events", "events"))
    x = Axis(xlabel, 0, 1.06 * points["x"].to_numpy().max(initial=0) or 1)
    y = Axis(label, *funnel_range(points["y"], null, points["flag"]))
    return points, limits, null, x, y


@drawing()
@checked
def funnel(
    table: pd.DataFrame, ax: Axes | None = None, *, named: bool = True, ring: str | None = None
) -> Axes:
    """A funnel plot: each center's estimate against its precision, with control limits.

    Flagged centers lie outside the limits. The horizontal axis is the expected count for the
    calibrated SMR, the effective sample size for `al.funnel`, and otherwise 1 / standard error.

    Parameters
    ----------
    table : DataFrame
        Any metric's table. With that of `stress_test`, fragile flags are drawn hollow.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    named : bool, default True
        Label the flagged centers where there is room, or every center if there are few.
    ring : str, optional
        The name of a center to circle.

    Returns
    -------
    matplotlib Axes

    References
    ----------
    Spiegelhalter, D. J. (2005). Funnel plots for comparing institutional performance. Statistics
    in Medicine, 24, 1185-1202.

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(liver, "hospital", "days", "graft_lost", ["meld"])
    >>> al.plot.funnel(al.smr(cohort), ring="Westmoor").get_ylabel()
    'SMR'
    """
    table = recognition.named(table) if named or ring else recognition.recognized(table)
    points, limits, null, x, y = funnel_layout(table, tested_label(table))
    ax = panel(ax, x.label, y.label, 4.6)

    # After a stress test, a flag is drawn by its verdict, as in "worse, fragile".
    with_verdict = points["flag"] + ", " + points["verdict"].astype(str)
    flags = points["flag"].mask(points["verdict"].isin([FIRM, FRAGILE]), with_verdict)
    plot_by_flag(ax, points["x"], points["y"], flags)
    for k, (label, curve) in enumerate(limits.items()):
        look: dict = {"color": INK, "linewidth": 0.9} | (_OTHER_LIMITS[label] if k else {})
        ax.plot(curve, label=[label, "_"], zorder=1, **look)
    if ring is not None and as_text(ring) in points.index:
        ax.plot(*points.loc[as_text(ring), ["x", "y"]], "o", **RING)
    ax.axhline(null, **GUIDE)
    ax.set(xlim=(x.low, x.high), ylim=(y.low, y.high))

    if named:
        shares = np.column_stack([x.share(points["x"]), y.share(points["y"])])
        chosen = worth_naming(points, null)
        labels = names.distinct(points.index, 42 if len(points) <= 15 else 26)
        sizes = np.array([(names.text_width(labels[k]) * 0.017, 0.036) for k in chosen])
        for k, corner in names.place(shares, chosen, sizes).items():
            ax.annotate(
                labels[k],
                tuple(shares[k]),
                tuple(corner),
                xycoords="axes fraction",
                arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0},
                va="bottom",
                fontsize=7.5,
            )
    legend(ax, columns=3)
    return ax
