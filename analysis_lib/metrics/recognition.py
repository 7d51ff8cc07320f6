"""Recognizing a metric's table after pandas has dropped what its `attrs` and its index said.

`join`, `merge` and a CSV lose the `attrs`, and `reset_index` moves the centers into a column. The
numbers still tell the null value and the rule, and the columns tell the metric.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.errors import InputError, quoted
from analysis_lib.metrics.flags import AS_EXPECTED, BETTER, WORSE, Measure, is_flagged

# The customary values of alpha, in the order in which they are tried on a table that lost its own.
USUAL_LEVELS = (0.05, 0.01, 0.1, 0.002, 0.001)
# The columns that identify each metric's table. The SRR has none of its own.
MEASURES = {
    ("expected", "z"): Measure("smr", "SMR", 1),
    ("expected", "variance", "effective_n"): Measure("funnel", "Observed over expected", 1),
    ("empty_classes",): Measure("excess_survival", "Excess survival", 0, "share", False),
    ("incidence",): Measure("excess_incidence", "Excess incidence", 0, "share"),
    ("lifetime",): Measure("excess_lifetime", "Excess lifetime", 0, "time", False),
    ("peak",): Measure("cusum", "Observed minus expected events", 0, "events"),
    ("survival", "predicted"): Measure(
        "pseudo_observations", "Survival minus that predicted", 0, "share", False
    ),
    ("predicted", "effect"): Measure(
        "risk_standardized_rate", "Risk-standardized rate", 0, "share"
    ),
}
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
    """A table indexed by its centers as text, also if `reset_index` or a CSV has changed that."""
    numbered = types.is_integer_dtype(table.index)
    if (
        isinstance(table, pd.DataFrame)
        and numbered
        and table.index.name is None
        and "center" in table
    ):
        return by_center(table.set_index("center"))
    if numbered and table.index.name == "center":
        return table.set_axis(table.index.astype(str))
    return table


def named(table: pd.DataFrame) -> pd.DataFrame:
    """A metric's table whose centers can be named in a figure."""
    table = recognized(table)
    if types.is_integer_dtype(table.index) and table.index.name is None:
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
    return table


def _described(table: pd.DataFrame) -> dict[str, Any]:
    """The `attrs` that a table has lost, inferred from its columns, intervals and flags."""
    own = [_with_null(m, table) for columns, m in MEASURES.items() if {*columns} <= {*table}]
    own = [m for m in own if m.metric != "smr" or "effective_n" not in table]
    fitting = [m for m in own if _agrees(table, m)]
    if len(fitting) != 1:  # then its name is unknown, but its null may not be
        plain = [Measure("", "Estimate", 1), Measure("", "Estimate", 0, "", False)]
        fitting = [m for m in plain if _agrees(table, m)]
    if len(fitting) != 1:
        raise InputError(f"The table no longer says which metric it holds. {RESTORE}")
    measure = fitting[0]._replace(rule="published" if _is_wald(table) else "calibrated")
    about: dict[str, Any] = measure._asdict()
    if measure.rule == "calibrated" and "corrected" in table and measure.null == 0:
        about["tested"] = "corrected"
    return about | {"alpha": _level(table), "alpha_is_assumed": True}


def _with_null(measure: Measure, table: pd.DataFrame) -> Measure:
    if measure.metric != "risk_standardized_rate" or "expected" not in table:
        return measure
    return measure._replace(
        null=(table["estimate"] * table["expected"] / table["predicted"]).median()
    )


def _agrees(table: pd.DataFrame, measure: Measure) -> bool:
    """Whether each interval lies where its flag says, given the measure's null and direction."""
    if measure.metric == "cusum":  # its flag is a signal, and not that of its interval
        return bool(np.allclose(table["se"] ** 2, table["expected"], equal_nan=True))
    table = table.dropna(subset=["lower", "upper"])
    high, low = (WORSE, BETTER) if measure.high_is_worse else (BETTER, WORSE)
    sides = [table["lower"] > measure.null, table["upper"] < measure.null]
    return bool((np.select(sides, [high, low], AS_EXPECTED) == table["flag"]).all())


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
