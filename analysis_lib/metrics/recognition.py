"""Reading a metric's table, also after pandas has dropped what its `attrs` and its index said.

`join`, `merge` and a CSV lose the `attrs`, and `reset_index` moves the centers into a column. This
is the one place where a table is guessed at: its numbers tell the null value, the rule and the
test, and its columns tell the metric.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.errors import InputError, quoted
from analysis_lib.metrics.count_tests import byar_test
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, WORSE, is_flagged, ratio_test
from analysis_lib.metrics.metric import Metric, all_metrics
from analysis_lib.metrics.multiplicity import center_sizes
from analysis_lib.metrics.peers import Peers, empirical_null, null_counts
from analysis_lib.patients.coding import as_text

# The customary values of alpha, in the order in which they are tried on a table that lost its own.
USUAL_LEVELS = (0.05, 0.01, 0.1, 0.002, 0.001)
# The p-values of a test are recognized if they are on average within this of its own.
_ROUNDING = 0.01
RESTORE = (
    "pandas drops a table's `attrs` in `join`, `merge` and files. Use the table as the metric gave "
    "it, or copy them back: `changed.attrs = table.attrs`."
)


def require_columns(table: pd.DataFrame, columns: Iterable[str]) -> None:
    absent = [name for name in columns if name not in table]
    if absent:
        raise InputError(
            f"This needs a metric's table, and this one has no column {quoted(absent)}. If a merge "
            "added a suffix to its columns, take that off."
        )


def by_center(table: Any) -> Any:
    """A table or a column indexed by its centers as plain text, so that any two can be aligned.

    `reset_index`, `groupby` or a file may have moved the centers, or given them another type.
    """
    if is_numbered(table) and isinstance(table, pd.DataFrame) and "center" in table:
        table = table.set_index("center")
    if is_numbered(table) or table.index.nlevels > 1:
        return table
    return table.set_axis(table.index.astype(object).map(as_text))


def is_numbered(table: pd.DataFrame | pd.Series) -> bool:
    """Whether the index has only the numbers that pandas gives to rows."""
    return types.is_integer_dtype(table.index) and table.index.name is None


def named(table: pd.DataFrame) -> pd.DataFrame:
    """A metric's table whose centers can be named in a figure."""
    table = recognized(table)
    if is_numbered(table):
        raise InputError(
            "The table's rows are numbered, and no column is called `center`. Make the centers' "
            "names its index with `set_index`."
        )
    return table


def recognized(table: pd.DataFrame) -> pd.DataFrame:
    """A metric's table with its centers as the index, and with the `attrs` that describe it."""
    require_columns(table, ["estimate"])
    table = by_center(table).copy(deep=False)
    if "note" in table:
        table["note"] = table["note"].fillna("")
    if "null" not in table.attrs:
        require_columns(table, ["flag", "lower", "upper"])
        table.attrs = _described(table) | table.attrs
    if "test" not in table.attrs:  # also a table that an earlier release pickled
        table.attrs["test"] = _test_name(table)
    return table


def peers_of(table: pd.DataFrame) -> Peers | None:
    """The empirical null of a metric's table, or None if it has no counts or under two centers."""
    about = table.attrs
    record = all_metrics().get(about.get("metric", ""))
    if (record and not record.counts) or not {"n", "observed", "p_value"} <= set(table):
        return None
    # A flag tells a center's side. Without one, its estimate does.
    above = table[about.get("tested", "estimate")].astype(float) > about.get("null", 1)
    worse = np.where(
        table["flag"] == AS_EXPECTED,
        above == about.get("high_is_worse", True),
        table["flag"] == WORSE,
    )
    null = null_counts(table, worse, about.get("test", ""))
    return empirical_null(table["observed"].to_numpy(float), null, center_sizes(table).to_numpy())


def _described(table: pd.DataFrame) -> dict[str, Any]:
    """The `attrs` that a table has lost, inferred from its columns, intervals and flags."""
    # Of the metrics whose columns it has, only those with the most such columns are tried.
    known = [m for m in all_metrics().values() if m.known_by and set(m.known_by) <= set(table)]
    known = [m for m in known if _agrees(table, _about(m, table))]
    most = max((len(each.known_by) for each in known), default=0)
    fitting = [_about(each, table) for each in known if len(each.known_by) == most]
    if len(fitting) != 1:  # then its name is unknown, but its null may not be
        ratio = {
            "metric": "",
            "label": "Estimate",
            "null": 1,
            "unit": "ratio",
            "high_is_worse": True,
        }
        difference = ratio | {"null": 0, "unit": "", "high_is_worse": False}
        fitting = [about for about in (ratio, difference) if _agrees(table, about)]
    if len(fitting) != 1:
        raise InputError(f"The table no longer says which metric it holds. {RESTORE}")
    about = fitting[0] | {"rule": "published" if _is_wald(table) else "calibrated"}
    if about["rule"] == "calibrated" and "corrected" in table and about["null"] == 0:
        about["tested"] = "corrected"
    return about | {"alpha": _level(table), "alpha_is_assumed": True}


def _about(metric: Metric, table: pd.DataFrame) -> dict[str, Any]:
    about = metric.about | {"label": metric.estimate or metric.label}
    if {"predicted", "expected"} <= set(table):  # a standardized rate, whose null is the mean rate
        about["null"] = (table["estimate"] * table["expected"] / table["predicted"]).median()
    return about


def _agrees(table: pd.DataFrame, about: dict[str, Any]) -> bool:
    """Whether each interval lies where its flag says, given a metric's null and direction."""
    if about["unit"] == "events":  # a chart's flag is a signal, and not that of its interval
        return bool(np.allclose(table["se"] ** 2, table["expected"], equal_nan=True))
    table = table.dropna(subset=["lower", "upper"])
    flags = [WORSE, BETTER] if about["high_is_worse"] else [BETTER, WORSE]
    sides = [table["lower"] > about["null"], table["upper"] < about["null"]]
    return bool((np.select(sides, flags, AS_EXPECTED) == table["flag"]).all())


def _test_name(table: pd.DataFrame) -> str:
    """The test behind a table, or "other" if that cannot be told. See `limits.py`."""
    about = table.attrs
    is_exact = about.get("rule", "calibrated") == "calibrated"
    if "effective_n" in table:
        return "poisson-binomial" if is_exact else "normal"
    if "between_variance" in about:
        return "overdispersed"
    if about.get("metric") != "smr" or not is_exact or not {"observed", "p_value"} <= set(table):
        return "other"
    if "widening" in table or "tie_correction" in table:
        return "mid-p"
    # Two tests give this table's columns. Take the one whose p-values it has.
    numbers = table[["observed", "expected", "p_value"]].apply(pd.to_numeric, errors="coerce")
    observed, expected, p_value = numbers.dropna().to_numpy(float).T
    gaps = {"other": _ROUNDING * len(p_value) + 1e-9}
    for name, test in {"mid-p": ratio_test, "byar": byar_test}.items():
        gaps[name] = np.abs(test(observed, expected).p_value - p_value).sum()
    return min(gaps, key=gaps.__getitem__)


def _is_wald(table: pd.DataFrame) -> bool:
    """Whether the intervals are symmetric about the estimates, on their scale or on the log."""
    estimate, lower, upper = table[["estimate", "lower", "upper"]].dropna().to_numpy(float).T
    pairs = [(lower + upper, 2 * estimate), (lower * upper, estimate**2)]
    return any(np.allclose(*pair, rtol=1e-6, atol=1e-12) for pair in pairs)


def _level(table: pd.DataFrame) -> float:
    """A value of alpha at which the p-values give the table's flags: a usual one, if possible."""
    if "p_value" not in table:
        return USUAL_LEVELS[0]
    flagged = is_flagged(table["flag"])
    least = table["p_value"][flagged].max()
    most = table["p_value"][~flagged].min()
    fitting = [level for level in USUAL_LEVELS if not (level <= least or level > most)]
    return fitting[0] if fitting else float(np.fmin(most, 2 * least))
