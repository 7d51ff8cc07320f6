"""Figures of results: each function takes a table and an optional `ax`, and returns the Axes.

The axis label and the null value are taken from a metric's table, also after a join or a trip
through CSV. Without `ax` the figure belongs to pyplot, and Jupyter shows it once. `Page.figure`
adds a caption, saves the figure, and applies small-count suppression to it.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from analysis_lib.arguments import checked
from analysis_lib.errors import InputError
from analysis_lib.metrics import recognition
from analysis_lib.metrics.limits import tested_label, tested_value
from analysis_lib.patients.coding import as_text
from analysis_lib.plot import figures, rate_figures
from analysis_lib.plot.style import GUIDE, drawing, styled

__all__ = [
    "caterpillar", "curves", "cusum", "dots", "forest", "funnel", "histogram", "incidence",
    "rank_paths", "rates", "scatter", "scenarios", "shrinkage", "spline",
]  # fmt: skip
Values: TypeAlias = pd.DataFrame | pd.Series
_MOST_NAMED_CURVES = 8  # about as many as the palette and the line styles can keep apart


def _panel(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(7.2, 3.9), layout="constrained").subplots()
        vars(ax)["sets_own_height"] = True
    return ax


def _word(values: Values, name: str) -> str:
    return str(values.attrs.get(name, name))


def _column(values: Values, log: bool = False) -> tuple[pd.Series, str, float | None]:
    """A table's estimates, or a column, with its label and its null value."""
    if isinstance(values, pd.DataFrame):
        if {"flag", "lower", "upper"} <= set(values) or "estimate" not in values:
            values = recognition.recognized(values)
        label = values.attrs.get("label", "Estimate")
        null = values.attrs.get("null")
        column = recognition.by_center(values)["estimate"]
    elif not isinstance(values, pd.Series):
        raise InputError(f"This draws a metric's table or a column, not a {type(values).__name__}.")
    else:
        column = values
        label = str(values.name or "")
        null = None
    if log:
        return np.log(column.where(column > 0)), f"log {label}", null and float(np.log(null))
    return column, label, null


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
    tested = table.assign(estimate=tested_value(table))
    null = table.attrs["null"]
    ax = _panel(ax)
    figures.ordered_intervals(tested, tested_label(table), null, _word(table, "centers"), ax)
    return ax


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

    Examples
    --------
    >>> import analysis_lib as al
    >>> liver = al.examples.liver_patients()  # synthetic
    >>> cohort = al.Cohort.from_frame(liver, "hospital", "days", "graft_lost", ["meld"])
    >>> al.plot.funnel(al.smr(cohort), ring="Westmoor").get_ylabel()
    'SMR'
    """
    table = recognition.named(table) if named or ring else recognition.recognized(table)
    ax = _panel(ax)
    ring = None if ring is None else as_text(ring)
    figures.funnel(table, tested_label(table), None, ring, named, ax)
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
    values, own, null = _column(table, log)
    share = f"Share of {_word(table, 'centers')}"
    ax = _panel(ax)
    figures.histogram(values, label or own, share, null if mark is None else mark, ax)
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
        Each is a metric's table or a column. Their rows are matched by center. If `y` is a
        metric's table, dashed lines cross at the null values, where a column's is taken as 0.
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
    (across, xlabel, x_null) = _column(x)
    (up, ylabel, y_null) = _column(y, log_y)
    cross = None if diagonal or y_null is None else (x_null or 0, y_null)
    words = labels[0] or xlabel, labels[1] or ylabel
    ax = _panel(ax)
    figures.scatter(across, up, *words, flags, cross, diagonal, ax)
    return ax


@drawing()
@checked
def forest(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A forest plot of a model's hazard ratios or odds ratios, with their confidence intervals.

    Parameters
    ----------
    table : DataFrame
        A row per term, with `hazard_ratio` or `odds_ratio`, `lower` and `upper`, as from
        `cohort.stratified_fit.summary()` or `tables.labelled_fits`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes
    """
    kind = "Odds" if "odds_ratio" in table else "Hazard"
    alpha = table.attrs.get("alpha")
    if {"coef", "se", "lower"} <= set(table) and len(table):
        alpha = 2 * special.ndtr(((np.log(table["lower"]) - table["coef"]) / table["se"]).median())
    coverage = "" if alpha is None else f"{100 * (1 - alpha):.4g}% "
    table = table.set_index("term") if "term" in table else table
    ax = _panel(ax)
    figures.forest(table, f"{kind} ratio, with its {coverage}interval", ax)
    return ax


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
    named: dict[Any, pd.Series] = (
        {table.name: table} if isinstance(table, pd.Series) else dict(table.items())
    )
    if len(named) > _MOST_NAMED_CURVES and background is None:
        named, background = {}, pd.DataFrame(named)
    ax = _panel(ax)
    figures.curves(named, *labels, background, band, mark, steps, ax)
    return ax


@drawing()
@checked
def dots(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "") -> Axes:
    """A dot plot that compares a few columns of numbers, row by row.

    Parameters
    ----------
    table : DataFrame
        Numbers of zero or more. Each row is a line of the plot, and each column has its own
        kind of dot.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    label : str, optional
        The label of the horizontal axis.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pandas as pd
    >>> import analysis_lib as al
    >>> gaps = pd.DataFrame({"before": [0.30, 0.12], "after": [0.04, 0.02]}, ["Age", "MELD"])
    >>> al.plot.dots(gaps, label="Imbalance").get_xlabel()
    'Imbalance'
    """
    ax = _panel(ax)
    figures.dots(table, label, ax)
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
    raw, shrunk = (table[name] / table["expected"] for name in ("observed", "predicted"))
    labels = f"Number of {_word(table, 'patients')}", "Ratio to the expected events"
    ax = _panel(ax)
    figures.shrinkage(table["n"], raw, shrunk, *labels, 1, ax)
    return ax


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
    ax = _panel(ax)
    figures.rank_paths(recognition.by_center(table), ax)
    return ax


@drawing()
@checked
def rates(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "Rate") -> Axes:
    """A dot plot of crude and adjusted event rates by level, with their confidence intervals.

    Parameters
    ----------
    table : DataFrame
        One outcome's rows of `event_rates`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    label : str, default "Rate"
        The label of the horizontal axis.

    Returns
    -------
    matplotlib Axes
    """
    ax = _panel(ax)
    rate_figures.crude_and_adjusted(table, label, ax)
    return ax


@drawing()
@checked
def scenarios(table: pd.DataFrame, ax: Axes | None = None, *, label: str = "Adjusted rate") -> Axes:
    """A dot plot of each simulated scenario's mean adjusted rate, with its range over iterations.

    Parameters
    ----------
    table : DataFrame
        One outcome's rows of `scenario_rates(...).summary()`.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.
    label : str, default "Adjusted rate"
        The label of the horizontal axis.

    Returns
    -------
    matplotlib Axes
    """
    ax = _panel(ax)
    rate_figures.scenarios(table, label, ax)
    return ax


@drawing("observed")
@checked
def incidence(constant: pd.DataFrame, observed: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A plot of cumulative incidence under constant rates, against the Aalen-Johansen estimate.

    Parameters
    ----------
    constant, observed : DataFrame
        The two tables of `compare_incidence`, each with a row per time in years and a column per
        outcome.
    ax : matplotlib Axes, optional
        The panel to draw in. By default, that of a new pyplot figure.

    Returns
    -------
    matplotlib Axes
    """
    ax = _panel(ax)
    rate_figures.incidence(constant, observed, ax)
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
    named = {"": curve[f"{kind.lower()}_ratio"]}
    band = curve[["lower", "upper"]]
    labels = str(curve.index.name), f"{kind} ratio against the median"
    ax = _panel(ax)
    figures.curves(named, *labels, band=band, steps=False, ax=ax)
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
    ax = _panel(ax)
    figures.curves({"": chart}, "Date", label, ax=ax)
    ax.axhline(threshold or 0, **GUIDE)
    return ax
