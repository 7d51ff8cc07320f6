"""Converting a user's table and arguments, such as polars frames and timedeltas, to one form."""

from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.errors import InputError, quoted, require_choice
from analysis_lib.findings import Finding
from analysis_lib.patients.calendar import DAYS_IN

# What `astype(str)` makes of a missing value. The last is also an ordinary level of a covariate.
LOST_IN_CONVERSION = ("nan", "<NA>", "NaT", "None")


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas table whose columns are named by text. polars and Arrow convert their own."""
    frame = table.to_pandas() if hasattr(type(table), "to_pandas") else table
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"The patients must be a DataFrame with a row for each, not a {type(table).__name__}. "
            "pandas reads a file or converts a dict. A study's patients are in `study.cohort`."
        )
    frame = frame.copy(deep=False)
    frame.columns = pd.Index(map(str, frame.columns), dtype=object)
    return frame


def as_list(values: Any) -> list:
    """One value, several or None, as a list."""
    if isinstance(values, Iterable) and not isinstance(values, str):
        return list(values)
    return [] if values is None else [values]


def is_duration(value: object) -> bool:
    if isinstance(value, pd.Series):
        return types.infer_dtype(value).startswith("timedelta")
    return isinstance(value, timedelta | np.timedelta64)


def in_days(duration: Any) -> Any:
    if isinstance(duration, pd.Series):
        return pd.to_timedelta(duration).astype("timedelta64[us]") / timedelta(1)
    return pd.Timedelta(duration) / timedelta(1)


def in_unit(value: Any, unit: str | None, name: str) -> Any:
    """A duration, or a column of them, as a number in the `unit` of time. Anything else stays."""
    if not is_duration(value):
        return value
    if unit is None:
        raise InputError(
            f"`{name}` is a duration, and the follow-up times are numbers. Say what they count "
            "with `time_unit`."
        )
    require_choice("time_unit", unit, DAYS_IN)
    return in_days(value) / DAYS_IN[unit]


def durations_as_numbers(
    frame: pd.DataFrame, names: Mapping[str, str | None], unit: str | None, usual: str | None
) -> str | None:
    """Convert the frame's time and entry if they are durations, and return the unit of time.

    Without a `unit`, durations are counted in the `usual` one, or else in days.
    """
    if unit is None and is_duration(frame.get(names["time"])):
        unit = usual or "days"
    for role in ("time", "entry"):
        column = frame.get(names[role])
        if is_duration(column):
            frame[names[role]] = in_unit(column, unit, role)
    return unit


def with_gaps_restored(
    column: pd.Series, words: Collection[str], real: Mapping[str, Collection[object]]
) -> tuple[pd.Series, list[Finding]]:
    """A category with text such as `nan` made missing again, and the caution that says so.

    `words` are those texts. Any that `real` lists for the column stay as they are.
    """
    meant = real.get(str(column.name), ())
    found = [word for word in words if word in column.cat.categories and word not in meant]
    if not found:
        return column, []
    finding = Finding(
        f"Column {column.name!r} has the text {quoted(found)}, which was read as a missing value",
        "If it is a name, list it under `real`.",
        audience="analyst",
    )
    rows = pd.Series(None, column.index[column.isin(found)])
    return column.cat.remove_categories(found), [finding.in_rows(rows)]
