"""The geometry of the pages' own charts, which templates/charts.html draws as SVG.

RowIndexer are in percent of the panel, so a chart fits any width while its text keeps its size.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.flags import is_flagged
from analysis_lib.metrics.limits import (
    BONFERRONI,
    OF_PEERS,
    OUTER,
    worth_naming,
)
from analysis_lib.plot import names
from analysis_lib.plot.axis import Axis
from analysis_lib.plot.funnels import funnel_layout
from analysis_lib.stress.stress_test import FRAGILE

# The least width and the height of the first screen's panel, and its font, in pixels.
LAYOUTS = {"wide": (780, 340), "middling": (520, 340), "narrow": (260, 340)}
FONT = 11
_RADII = (30, 5), (400, 3.5), (np.inf, 2)  # up to so many points have this radius, or they overlap
_OTHER_LIMITS = {BONFERRONI: "bonferroni", OUTER: "strict", OF_PEERS: "peers"}  # their CSS


def _panel(x: Axis, y: Axis, lines: Mapping[str, pd.Series]) -> dict[str, Any]:
    """A panel with its curves. The first word of each key in `lines` is that curve's CSS class."""
    drawn = []
    for style, curve in lines.items():
        curve = curve.dropna()
        places = np.column_stack([x.share(curve.index), 1 - y.share(curve).clip(-1, 2)])
        drawn.append((style.split()[0], " ".join(f"{a:.2f},{b:.2f}" for a, b in 100 * places)))
    return {"x": x, "y": y, "lines": drawn}


def _level(x: Axis, value: float) -> pd.Series:
    return pd.Series(value, [x.low, x.high])


def funnel(table: pd.DataFrame, label: str, named: bool = True) -> dict[str, Any] | None:
    """A metric's funnel, with a point per center. None if no center can be drawn."""
    points, limits, null, x, y = funnel_layout(table, label)
    if points.empty:
        return None
    lines = {"guide": _level(x, null)}
    for k, (name, curves) in enumerate(limits.items()):
        style = _OTHER_LIMITS[name] if k else "limit"
        lines |= {f"{style} {side}": curves[side].iloc[::-4] for side in curves}
    shares = np.column_stack([x.share(points["x"]), y.share(points["y"])])
    spots = pd.DataFrame({"x": 100 * shares[:, 0], "y": 100 - 100 * shares[:, 1]}, points.index)
    spots = spots.round(2).assign(flag=points["flag"], marked=is_flagged(points["flag"]))
    spots["fragile"] = table.get("verdict", "") == FRAGILE
    chosen = worth_naming(points, null, most=60) if named else []
    return _panel(x, y, lines) | {
        "points": list(spots.sort_values("marked", kind="stable").itertuples()),
        "radius": next(radius for most, radius in _RADII if len(points) <= most),
        "labels": {k: _labels(points.index, shares, chosen, size) for k, size in LAYOUTS.items()},
        "limits": list(limits),
        "styles": [_OTHER_LIMITS[name] for name in list(limits)[1:]],
    }


def _labels(
    centers: pd.Index, shares: FloatArray, chosen: list[int], panel: tuple[int, int]
) -> list[dict[str, Any]]:
    """The names that have room in a panel of so many pixels, each with a line to its point."""
    texts = names.distinct(centers, 40 if panel[0] > 500 else 22)
    sizes = np.array([(names.text_width(texts[k]) * FONT * 1.05, FONT + 2) for k in chosen])
    sizes = sizes.reshape(-1, 2) / panel
    labels = []
    for k, corner in names.place(shares, chosen, sizes, 9 / panel[0]).items():
        size = sizes[chosen.index(k)]
        # The side is -1 if the point lies left of its label, 1 if right, and 0 if over or under.
        side = np.sign(shares[k, 0] - np.clip(shares[k, 0], corner[0], corner[0] + size[0]))
        near = corner + size * [(side + 1) / 2, 0.5]  # the label's end that faces its point
        places = 100 * np.array([shares[k, 0], 1 - shares[k, 1], near[0], 1 - near[1]])
        anchor = {-1: "start", 0: "middle", 1: "end"}[int(side)]
        labels.append({"text": texts[k], "anchor": anchor, "line": places.round(2).tolist()})
    return labels


def curves(own: pd.Series, average: pd.Series, labels: tuple[str, str]) -> dict[str, Any]:
    """A center's curve against the average."""
    both = pd.concat([own, average]).dropna()
    margin = 0.05 * (np.ptp(both) or 1)
    x = Axis(labels[0], 0, own.index[-1])
    y = Axis(labels[1], both.min() - margin, both.max() + margin)
    return _panel(x, y, {"average": average, "own": own})


def over_dates(chart: pd.Series, label: str, guide: float) -> dict[str, Any]:
    """A daily chart, thinned to each stretch's lowest and highest day, over calendar years."""
    dates = pd.DatetimeIndex(chart.index)
    values = chart.to_numpy()
    years = dates.year + (dates.dayofyear - 1) / 366
    # Cut the days into 150 stretches. Keep the extremes of each, and the first and the last day.
    padded = np.pad(values, (0, -len(values) % 150), "edge").reshape(150, -1)
    extremes = np.arange(150) * padded.shape[1] + [padded.argmin(axis=1), padded.argmax(axis=1)]
    kept = np.unique([0, *extremes.ravel().clip(max=len(values) - 1), len(values) - 1])
    low = min(values.min(), guide, 0)
    high = max(values.max(), guide)
    x = Axis("Year", years[0], years[-1])
    y = Axis(label, low, high + 0.08 * (high - low))
    return _panel(x, y, {"guide": _level(x, guide), "own": pd.Series(values[kept], years[kept])})
