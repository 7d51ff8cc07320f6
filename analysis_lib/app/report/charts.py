"""The geometry of the pages' own charts, which templates/charts.html draws as SVG.

Places are in percent of the panel, so a chart fits any width while its text keeps its size.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.flags import is_flagged
from analysis_lib.metrics.limits import OF_PEERS, worth_naming
from analysis_lib.plot import names
from analysis_lib.plot.axis import Axis
from analysis_lib.plot.funnels import funnel_layout
from analysis_lib.stress.stress_test import FRAGILE

# The least width and the height of the first screen's panel, and its font, in pixels.
LAYOUTS = {"wide": (720, 340), "middling": (460, 340), "narrow": (220, 340)}
FONT = 11
_RADII = (30, 5), (400, 3.5), (np.inf, 2)  # up to so many points have this radius, or they overlap
_STRETCHES = 150  # into which a daily chart is cut


def _places(x: Axis, y: Axis, values: pd.Series) -> FloatArray:
    """Where each value lies, over its index: from the left, and from the top."""
    shares = np.column_stack([x.share(values.index), 1 - y.share(values).clip(-1, 2)])
    return (100 * shares).round(2)


def _panel(x: Axis, y: Axis, lines: Iterable[tuple[str, pd.Series]]) -> dict[str, Any]:
    """A panel with its curves, each after its CSS class."""
    drawn = [(style, _places(x, y, curve.dropna()).ravel()) for style, curve in lines]
    return {"x": x, "y": y, "lines": [(style, " ".join(map(str, each))) for style, each in drawn]}


def _guide(x: Axis, value: float) -> tuple[str, pd.Series]:
    return "guide", pd.Series(value, [x.low, x.high])


def funnel(table: pd.DataFrame, label: str, named: bool = True) -> dict[str, Any] | None:
    """A metric's funnel, with a point per center. None if no center can be drawn.

    It has what decides a verdict: the limits that flag, those against peers, and the names of the
    flagged centers that are not fragile. `al.plot.funnel` has the rest.
    """
    points, limits, null, x, y = funnel_layout(table, label)
    if points.empty:
        return None
    lines = [
        (style, curve.iloc[::-4])
        for style, name in (("limit", next(iter(limits))), ("peers", OF_PEERS))
        for _, curve in limits.get(name, {}).items()
    ]
    places = _places(x, y, points.set_index("x")["y"])
    standing = points.assign(flag=points["flag"].mask(points["verdict"] == FRAGILE))
    chosen = worth_naming(standing, null, most=15) if named else []
    # A name may cover neither a point nor a line.
    taken = np.concatenate([places, *(_places(x, y, curve) for _, curve in lines)])
    points[["x", "y"]] = places
    return _panel(x, y, [_guide(x, null), *lines]) | {
        "points": list(points.sort_values("flag", key=is_flagged, kind="stable").itertuples()),
        "radius": next(radius for most, radius in _RADII if len(points) <= most),
        "labels": {k: _labels(points.index, taken, chosen, size) for k, size in LAYOUTS.items()},
        "limits": list(limits),
        "ends": sorted((_places(x, y, curve)[0, 1], style) for style, curve in lines),
    }


def _labels(
    centers: pd.Index, places: FloatArray, chosen: list[int], panel: tuple[int, int]
) -> list[tuple]:
    """The names that have room in a panel of so many pixels.

    Each comes with its point's place and, in pixels from there, its box's corner and size.
    """
    texts = names.distinct(centers, panel[0] // 15)
    sizes = np.array([(names.text_width(text) * FONT * 1.05, FONT + 2) for text in texts])
    shares = places / 100
    corners = names.place(shares, chosen, sizes[chosen] / panel, 9 / panel[0])
    return [(texts[k], places[k], (corners[k] - shares[k]) * panel, sizes[k]) for k in corners]


def curves(own: pd.Series, average: pd.Series, labels: tuple[str, str]) -> dict[str, Any]:
    """A center's curve against the average."""
    both = pd.concat([own, average]).dropna()
    margin = 0.05 * (np.ptp(both) or 1)
    x = Axis(labels[0], 0, own.index[-1])
    y = Axis(labels[1], both.min() - margin, both.max() + margin)
    return _panel(x, y, [("average", average), ("own", own)])


def over_dates(chart: pd.Series, label: str, guide: float) -> dict[str, Any]:
    """A daily chart, thinned to each stretch's lowest and highest day, over calendar years."""
    dates = pd.DatetimeIndex(chart.index)
    chart = chart.set_axis(dates.year + (dates.dayofyear - 1) / 366)
    stretches = chart.groupby(np.arange(len(chart)) * _STRETCHES // len(chart))
    kept = np.unique([*chart.index[[0, -1]], *stretches.idxmin(), *stretches.idxmax()])
    low = min(chart.min(), guide, 0)
    high = max(chart.max(), guide)
    x = Axis("Year", kept[0], kept[-1])
    y = Axis(label, low, high + 0.08 * (high - low))
    return _panel(x, y, [_guide(x, guide), ("own", chart.loc[kept])])
