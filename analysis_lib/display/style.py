"""The one figure style. Colours are Okabe and Ito's, and a flag also has its own shape."""

import io
import warnings
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, NOT_EVALUABLE, WORSE

BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
SKY, PURPLE, GREY, INK = "#56B4E9", "#CC79A7", "#8C8C8C", "#222222"
PALETTE = [BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK]
FLAG_STYLE: dict[str, dict[str, Any]] = {
    AS_EXPECTED: {"color": GREY, "marker": "o"},
    NOT_EVALUABLE: {"color": INK, "marker": "x"},
    BETTER: {"color": BLUE, "marker": "D"},
    WORSE: {"color": VERMILION, "marker": "s"},
}
GUIDE: dict[str, Any] = {"color": INK, "linewidth": 0.8, "linestyle": "--", "zorder": 1}
RING: dict[str, Any] = {"color": GREEN, "markersize": 13, "fillstyle": "none", "markeredgewidth": 2}
SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10.5,
    "figure.constrained_layout.use": True,
    "font.family": "DejaVu Sans",
    "font.size": 10,
    "grid.color": "#ECECEC",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a label such as $a_b$ is a user's text, not a formula
    "text.usetex": False,
}
styled = matplotlib.rc_context(SETTINGS)


def canvas(xlabel: str, ylabel: str, height: float = 3.9) -> tuple[Figure, Axes]:
    """A figure with one labelled panel. Call it from a `@styled` function."""
    figure = Figure(figsize=(7.2, height))
    axes = figure.subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    return figure, axes


def legend_above(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """A legend outside the panel, where it can hide no point."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def shorten(text: object, most: int = 28) -> str:
    text = " ".join(str(text).split())
    return text if len(text) <= most else text[: most - 1] + "…"


@styled
def render(figure: Figure, form: str = "png", dpi: int = 130) -> bytes:
    """The figure as PNG or PDF, without a date or version that would change the bytes."""
    metadata = {"Software": None} if form == "png" else {"CreationDate": None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # it is drawn as a box
        figure.savefig(buffer := io.BytesIO(), format=form, dpi=dpi, metadata=metadata)
    return buffer.getvalue()
