"""The one figure style. Colours are Okabe and Ito's, and a flag also has its own shape."""

import io
import sys
import warnings
from functools import partial
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, NOT_EVALUABLE, WORSE
from analysis_lib.plot.drawings import recorded, whole, with_style

BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
SKY = "#56B4E9"
PURPLE = "#CC79A7"
GREY = "#8C8C8C"
INK = "#222222"
PALETTE = [BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, INK]
FLAG_STYLE: dict[str, dict[str, Any]] = {
    AS_EXPECTED: {"color": GREY, "marker": "o"},
    NOT_EVALUABLE: {"color": INK, "marker": "x"},
    BETTER: {"color": BLUE, "marker": "D"},
    WORSE: {"color": VERMILION, "marker": "s"},
}
GUIDE: dict[str, Any] = {"color": INK, "linewidth": 0.8, "linestyle": "--", "zorder": 1}
RING: dict[str, Any] = {"color": GREEN, "markersize": 13, "fillstyle": "none", "markeredgewidth": 2}
# DejaVu lacks Chinese, Japanese and Korean. Of these, each system has some.
EAST_ASIAN = (
    "Noto Sans CJK JP", "Noto Sans CJK SC", "Source Han Sans", "WenQuanYi Micro Hei", "IPAGothic",
    "WenQuanYi Zen Hei", "Droid Sans Fallback", "Microsoft YaHei", "Yu Gothic", "Malgun Gothic",
    "Hiragino Sans", "PingFang SC", "Arial Unicode MS",
)  # fmt: skip
_INSTALLED = {font.name for font in font_manager.fontManager.ttflist}
SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10.5,
    "figure.constrained_layout.use": True,
    "font.family": ["DejaVu Sans", *(name for name in EAST_ASIAN if name in _INSTALLED)],
    "font.size": 10,
    "grid.color": "#ECECEC",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a label such as $a_b$ is a user's text, not a formula
    "text.usetex": False,
}
styled = with_style(SETTINGS)
drawing = partial(recorded, SETTINGS)


def release(drawn: Figure | Axes) -> Figure:
    """Take a figure away from pyplot, so that Jupyter does not show it a second time."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot:
        pyplot.close(whole(drawn))
    return whole(drawn)


def legend(axes: Axes, *entries: list, columns: int = 4) -> None:
    """A legend outside the panel, where it can hide no point."""
    handles, labels = entries or axes.get_legend_handles_labels()
    if handles:
        axes.legend(handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns)


@styled
def render(figure: Figure, form: str = "png", dpi: int = 130) -> bytes:
    """The figure as PNG or PDF, without a date or version that would change the bytes."""
    settings: dict = {"metadata": {"CreationDate": None}}
    if form == "png":
        settings = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 4}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # it is drawn as a box
        engine = figure.get_layout_engine()
        if engine:  # lay it out once, not again for each format
            figure.set_dpi(dpi)
            engine.execute(figure)
            with matplotlib.rc_context({"figure.constrained_layout.use": False}):
                figure.set_layout_engine(None)
        with matplotlib.rc_context({"savefig.bbox": None}):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=form, dpi=dpi, **settings)
    return buffer.getvalue()
