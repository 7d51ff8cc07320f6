"""The rows from which a Cohort was built, so that a derived cohort can be built as if new.

A cohort holds its own patients, so only the rows that it left out are kept here. Those matter: they
give rise to cautions, and some come back at another horizon or without a covariate.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from analysis_lib.arrays import BoolArray, IntArray
from analysis_lib.findings import still_true
from analysis_lib.patients.building import Rows, take
from analysis_lib.patients.calendar import Dating, days_where_dates
from analysis_lib.patients.events import COMPETING
from analysis_lib.patients.exclusions import Step
from analysis_lib.patients.modelled import Modelled
from analysis_lib.patients.window import Window, is_outside

ROLES = ("center", "time", "event", "entry", "start")


class Rules(NamedTuple):
    """The settings of `Cohort.from_frame` that choose and check rows."""

    min_center_size: int
    least_centers: int
    earlier_steps: tuple[Step, ...]
    real: Mapping[str, Collection[object]]
    doubt_repeats: bool
    is_subset: bool = False


@dataclass(frozen=True, eq=False)
class Given:
    """The rows that were left out, and where they stood among those that were kept."""

    left_out: Rows
    labels: pd.Index
    keep: BoolArray
    rules: Rules

    @classmethod
    def of(cls, rows: Rows, keep: BoolArray, rules: Rules) -> "Given":
        left_out = _taken(rows, np.flatnonzero(~keep), lambda column, at: column.array[at])
        return cls(left_out, rows.center.index, keep, rules)

    @classmethod
    def nothing_but(cls, cohort: Modelled) -> "Given":
        """The record for a cohort that was not built from a table, and so left no rows out."""
        empty = pd.Series([], dtype=float)
        calendar = cohort.calendar
        dating = Dating(cohort.time_unit or "days", None, None, None)
        if calendar and calendar.cut is not None:
            cut = np.datetime64(int(calendar.cut), "D")
            dating = dating._replace(data_cut=cut, grace=calendar.grace)
        rows = Rows(
            center=pd.Series(pd.Categorical([], cohort.centers), name="center"),
            time=empty.rename("time") if cohort.timed else None,
            event=empty.rename("event"),
            entry=None,
            start=empty.rename("start") if calendar else None,
            variables={name: column.iloc[:0] for name, column in cohort._table.items()},
            cautions=[],
            horizon=cohort.horizon,
            dating=dating,
        )
        rules = Rules(1, 1, (), {}, doubt_repeats=False, is_subset=True)
        return cls(rows, cohort.row_labels, np.ones(len(cohort), dtype=bool), rules)

    def rows(self, cohort: Modelled, horizon: float) -> Rows:
        """All the rows in their original order, for a cohort that is to have this `horizon`."""
        left = self.left_out
        order = np.argsort(np.argsort(self.keep, kind="stable"), kind="stable")

        def merged(theirs: pd.Series, own: Any) -> pd.Series:
            if isinstance(own, pd.Categorical):
                both = union_categoricals([theirs.array, own])
            else:
                both = np.concatenate([theirs.to_numpy(), own])
            return pd.Series(both[order], self.labels, name=theirs.name)

        competing = 0 if cohort.full_competing is None else COMPETING * cohort.full_competing
        entry = np.zeros(len(cohort)) if cohort.entry is None else cohort.entry
        rows = replace(
            left,
            center=merged(left.center, pd.Categorical.from_codes(cohort.center, cohort.centers)),
            time=None if left.time is None else merged(left.time, cohort.full_time),
            event=merged(left.event, cohort.full_event + np.asarray(competing, dtype=float)),
            entry=None if left.entry is None else merged(left.entry, entry),
            variables={k: merged(left.variables[k], v.values) for k, v in cohort._table.items()},
            cautions=list(left.cautions),
            horizon=horizon,
        )
        if left.start is not None and cohort.calendar:
            days = pd.Series(days_where_dates(left.start), name=left.start.name)
            days = merged(days, cohort.calendar.start)
            rows.start = days.astype("timedelta64[s]") * 86_400 + pd.Timestamp(0).as_unit("s")
        if rows.time is not None and (left.window or cohort.entry is not None):
            theirs = left.window.entry if left.window else np.zeros(len(left.event))
            enters = np.concatenate([theirs, entry])[order]
            ends = rows.time.to_numpy()
            none = np.zeros(len(ends), dtype=bool)
            rows.window = Window(enters, ends, none, is_outside(enters, ends, horizon), [])
        return rows


def chosen(rows: Rows, positions: IntArray) -> Rows:
    """Some of the rows, as if no others had been read."""
    part = _taken(rows, positions, take)
    part.cautions = still_true(rows.cautions, part.center.index)
    return part


def _taken(rows: Rows, positions: IntArray, values: Any) -> Rows:
    labels = rows.center.index[positions]

    def part(column: pd.Series) -> pd.Series:
        return pd.Series(values(column, positions), labels, name=column.name)

    roles = {role: part(column) for role in ROLES if (column := getattr(rows, role)) is not None}
    variables = {name: part(column) for name, column in rows.variables.items()}
    window = None
    if rows.window:
        entry, time, cut_short, outside, _ = rows.window
        window = Window(
            entry[positions], time[positions], cut_short[positions], outside[positions], []
        )
    return replace(rows, **roles, variables=variables, window=window)
