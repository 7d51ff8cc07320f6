"""Figures of the centers' estimates. The funnel plot has a file of its own."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from analysis_lib.arguments import checked
from analysis_lib.errors import InputError, quoted
from analysis_lib.metrics import recognition
from analysis_lib.metrics.limits import tested_label, tested_value
from analysis_lib.patients.words import capitalized
from analysis_lib.plot import names
from analysis_lib.plot.panels import CROWD, NAMED_UP_TO, panel, plot_by_flag
from analysis_lib.plot.rows import row_panel
from analysis_lib.plot.style import BLUE, FLAG_STYLE, GREY, GUIDE, drawing, legend

Values: TypeAlias = pd.DataFrame | pd.Series


def _word(values: Values, name: str) -> str:
    """The study's own word for "centers" or "patients"."""
    return values.attrs.get(name, name)


def _column(values: Values, log: bool = False) -> tuple[pd.Series, str, Any]:
    """A table's tested estimates, or a column, with its label and its null value."""
    if isinstance(values, pd.DataFrame):
        if {"flag", "lower", "upper"} <= set(values) or "estimate" not in values:
            values = recognition.recognized(values)
        column = tested_value(recognition.by_center(values))
        label = tested_label(values)
        null = values.attrs.get("null")
    elif isinstance(values, pd.Series):
        column = recognition.by_center(values)
        label = str(values.name or "")
        null = None
    else:
        raise InputError(f"This draws a metric's table or a column, not a {type(values).__name__}.")
    if log:
        return np.log(column.where(column > 0)), f"log {label}", null and np.log(null)
    return column, label, null


def _matched(column: Any, to: pd.Series) -> Any:
    """A column on the rows of another: by center, or by position if either names no centers."""
    column = recognition.by_center(pd.Series(column))
    if column.index.equals(to.index):
        return column
    if column.index.is_unique and to.index.isin(column.index).any():
        return column.reindex(to.index)
    in_order = pd.RangeIndex(len(to))
    if len(column) == len(to) and any(each.index.equals(in_order) for each in (column, to)):
        return column.set_axis(to.index)
    raise InputError(
        f"The rows {quoted(column.index, 3)} cannot be matched with {quoted(to.index, 3)}. Give "
        "each a row per center, with the centers' names in an index called `center`."
    )


@drawing()
@checked
def caterpillar(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A caterpillar plot: the centers' estimates in ascending order, with intervals and flags.

    Parameters
    ----------
    table : DataFrame
        A metric's table, such as that of `smr`. A dashed line marks its null value.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(liver, "hospital", "days", "graft_lost", ["meld"])
    >>> al.plot.caterpillar(al.smr(cohort)).get_xlabel()
    'SMR'
    """
    table = recognition.named(table)
    estimate, label, null = _column(table)
    centers = capitalized(_word(table, "centers"))
    table = table.assign(estimate=estimate).dropna(subset="estimate")
    table = table.sort_values("estimate", kind="stable")
    position = pd.Series(range(len(table)), table.index)
    intervals: dict = {
        "colors": [FLAG_STYLE[flag]["color"] for flag in table["flag"]],
        "linewidth": 0.8,
        "alpha": 0.65 if len(table) <= CROWD else 40 / len(table) + 0.06,
    }
    few = len(table) <= NAMED_UP_TO
    if few and sum(len(str(name)) for name in table.index) > 50:
        # The names would not fit side by side, so the plot is turned sideways.
        ax = row_panel(ax, table.index, label)
        ax.hlines(position, table["lower"], table["upper"], **intervals)
        plot_by_flag(ax, table["estimate"], position, table["flag"])
        ax.axvline(null, **GUIDE)
    else:
        position += 1
        ax = panel(ax, f"{centers}, in order of their estimate", label, 4.2)
        ax.vlines(position, table["lower"], table["upper"], **intervals)
        plot_by_flag(ax, position, table["estimate"], table["flag"])
        ax.axhline(null, **GUIDE)
        if few:
            ax.set_xticks(position, table.index)
    legend(ax)
    return ax


@drawing()
def histogram(
    table: Values,
    ax: Axes | None = None,
    *,
    label: str = "",
    log: bool = False,
    mark: float | None = None,
) -> Axes:
    """A histogram of a metric's estimates, or of any column with a value per center.

    Parameters
    ----------
    table : DataFrame or Series
        A metric's table, or a column. A value that is not finite has no bar, but counts in the
        total of which the bars are percentages.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    label : str, optional
        The label of the horizontal axis. By default, the metric's label or the column's name.
    log : bool, default False
        Plot the natural logarithms of the values.
    mark : float, optional
        Where to draw a vertical line, on the plotted scale. By default, at a metric's null value.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(liver, "hospital", "days", "graft_lost", ["meld"])
    >>> al.plot.histogram(al.smr(cohort), log=True).get_xlabel()
    'log SMR'
    """
    values, own_label, null = _column(table, log)
    ax = panel(ax, label or own_label, f"Share of {_word(table, 'centers')}", 3.4)
    finite = values[np.isfinite(values)]
    bins = int(np.clip(1.8 * np.sqrt(len(finite)), 5, 30))
    weights = np.full(len(finite), 1 / max(len(values), 1))
    ax.hist(finite.round(12), bins, weights=weights, color=BLUE, edgecolor="white")
    ax.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    if mark is None:
        mark = null
    if mark is not None:
        ax.axvline(mark, **GUIDE | {"zorder": 3})
    return ax


@drawing()
def scatter(
    x: Values,
    y: Values,
    ax: Axes | None = None,
    *,
    labels: tuple[str, str] = ("", ""),
    log_y: bool = False,
    flags: pd.Series | None = None,
    diagonal: bool = False,
) -> Axes:
    """A scatter plot of one metric or column against another, with a point per center.

    Parameters
    ----------
    x, y : DataFrame or Series
        Each is a metric's table or a column. Their rows are matched by center, or by position if
        one has the index 0, 1, 2 and so on. If `y` is a metric's table, dashed lines cross at the
        null values, where a column's is taken as 0.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    labels : pair of str, optional
        The labels of the two axes. By default, the metrics' labels or the columns' names.
    log_y : bool, default False
        Plot the natural logarithm of `y`.
    flags : Series, optional
        Each center's flag, which sets its point's colour and shape.
    diagonal : bool, default False
        Draw the line of equality in place of the lines through the null values.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(liver, "hospital", "days", "graft_lost", ["meld"])
    >>> ax = al.plot.scatter(al.smr(cohort), al.srr(cohort), diagonal=True)
    >>> ax.get_xlabel()
    'SMR'
    """
    x, xlabel, x_null = _column(x)
    y, ylabel, y_null = _column(y, log_y)
    y = _matched(y, x)
    ax = panel(ax, labels[0] or xlabel, labels[1] or ylabel, 4.4)
    if flags is None:
        ax.plot(x, y, "o", markersize=4, alpha=0.7)
    else:
        plot_by_flag(ax, x, y, _matched(flags, x))
        legend(ax)
    if not diagonal and y_null is not None:
        ax.axvline(x_null or 0, **GUIDE)
        ax.axhline(y_null, **GUIDE)
    if diagonal and x.count():
        ax.axline((x.median(), x.median()), slope=1, **GUIDE)
    return ax


@drawing()
@checked
def shrinkage(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A shrinkage plot: how far the hierarchical model pulls each center's ratio towards one.

    Parameters
    ----------
    table : DataFrame
        The table of `risk_standardized_rate`. Observed over expected and predicted over expected
        are both drawn against the center's size.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes
    """
    recognition.require_columns(table, ["n", "observed", "predicted", "expected"])
    raw = table["observed"] / table["expected"]
    shrunk = table["predicted"] / table["expected"]
    ax = panel(ax, f"Number of {_word(table, 'patients')}", "Ratio to the expected events", 4.4)
    join_ratios(ax, table["n"], raw, shrunk, 1)
    return ax


def join_ratios(ax: Axes, size: pd.Series, raw: pd.Series, shrunk: pd.Series, null: float) -> None:
    """Each center's raw ratio, joined by a line to its shrunken one."""
    size = recognition.by_center(pd.Series(size))
    raw = _matched(raw, size)
    shrunk = _matched(shrunk, size)
    ax.vlines(size, raw, shrunk, GREY, linewidth=0.6)
    ax.plot(
        size, raw, "o", color=GREY, fillstyle="none", markersize=4, label="observed over expected"
    )
    ax.plot(size, shrunk, "o", markersize=3.5, label="predicted over expected")
    ax.axhline(null, **GUIDE)
    legend(ax)


@drawing()
@checked
def rank_paths(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A plot of ranks under several metrics, with a line for each center.

    Parameters
    ----------
    table : DataFrame
        A row per center and a column of ranks per metric, as from `compare.ranks`. With over 30
        centers, only the six whose ranks vary most are named.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes
    """
    ax = panel(ax, "", "Rank (1 is best)", 4.6)
    ranks = recognition.by_center(table).dropna(how="all")
    named = ranks.index
    if len(ranks) > NAMED_UP_TO:
        swings = ranks.max(axis=1) - ranks.min(axis=1)
        named = swings.sort_values(ascending=False, kind="stable").index[:6]
        ax.plot(ranks.drop(named).to_numpy().T, color=GREY, linewidth=0.6, alpha=0.3)

    # Each name stands at the end of its line, or lower if it would cover the name above.
    ends = ranks.ffill(axis=1).loc[named].iloc[:, -1].sort_values(kind="stable")
    gap = ranks.max(axis=None) / 31
    y = -np.inf
    for center, label in zip(ends.index, names.distinct(ends.index, 42), strict=True):
        (line,) = ax.plot(ranks.loc[center].to_numpy(), ".-", linewidth=1.1, markersize=4)
        y = max(ends[center], y + gap)
        ax.annotate(
            label,
            (ranks.shape[1] - 0.93, y),
            color=line.get_color(),
            va="center",
            fontsize=8,
            annotation_clip=False,
        )
    ax.set_xticks(range(ranks.shape[1]), ranks.columns, fontsize=8.5)
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.invert_yaxis()
    return ax
