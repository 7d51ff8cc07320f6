"""How patients were chosen from the rows given, so that others can be chosen from them too.

A cohort holds its own patients, so only the rows that it left out are kept here. Those matter: they
give rise to cautions, and some come back at another horizon or without a covariate.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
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
from analysis_lib.patients.exclusions import Exclusions, Step
from analysis_lib.patients.patients import Patients
from analysis_lib.patients.variables import Variable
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
class Selection:
    """The rows that were left out, why, and where they stood among those that were kept.

    Attributes
    ----------
    labels, keep
        The labels of all the rows, and the mask of the patients among them.
    earlier : tuple of str
        Cautions that were raised before these rows were given.
    findings : tuple of str, optional
        The cautions about these rows, if they are known already.
    knows_rows : bool
        False if the patients were made from other patients, so that `left_out` is empty.
    """

    left_out: Rows
    labels: pd.Index
    keep: BoolArray
    rules: Rules
    exclusions: Exclusions
    earlier: tuple[str, ...]
    findings: tuple[str, ...] | None = None
    knows_rows: bool = True

    @classmethod
    def of(
        cls, rows: Rows, rules: Rules, needed: Sequence[Variable], earlier: tuple[str, ...]
    ) -> "Selection":
        """Choose the patients. Each must have the `needed` variables."""
        keep, exclusions = rows.choose(
            needed, rules.min_center_size, rules.earlier_steps, rules.least_centers
        )
        left_out = _taken(rows, np.flatnonzero(~keep), lambda column, at: column.array[at])
        return cls(left_out, rows.center.index, keep, rules, exclusions, earlier)

    @classmethod
    def without_rows(
        cls, data: Patients, exclusions: Exclusions, earlier: tuple[str, ...]
    ) -> "Selection":
        """The selection of patients who were not built from a table."""
        outcome = data.outcome
        empty = pd.Series([], dtype=float)
        calendar = outcome.calendar
        dating = Dating(outcome.time_unit or "days", None, None, None)
        if calendar and calendar.cut is not None:
            cut = np.datetime64(int(calendar.cut), "D")
            dating = dating._replace(data_cut=cut, grace=calendar.grace)
        rows = Rows(
            center=pd.Series(pd.Categorical([], outcome.centers), name="center"),
            time=empty.rename("time") if outcome.times else None,
            event=empty.rename("event"),
            entry=None,
            start=empty.rename("start") if calendar else None,
            variables=dict(data.table.iloc[:0].items()),
            cautions=[],
            horizon=outcome.horizon,
            dating=dating,
        )
        rules = Rules(1, 1, (), {}, doubt_repeats=False, is_subset=True)
        everyone = np.ones(len(outcome), dtype=bool)
        return cls(rows, data.table.index, everyone, rules, exclusions, earlier, (), False)

    def rows(self, data: Patients, horizon: float | None = None) -> Rows:
        """All the rows in their original order, for a cohort that may have another `horizon`."""
        left = self.left_out
        outcome = data.outcome
        horizon = horizon or outcome.horizon
        # The left-out rows are put before the patients. This order undoes that.
        order = np.argsort(np.argsort(self.keep, kind="stable"), kind="stable")

        def merged(theirs: pd.Series, own: Any) -> pd.Series:
            if isinstance(own, pd.Categorical):
                both = union_categoricals([theirs.array, own])
            else:
                both = np.concatenate([theirs.to_numpy(), own])
            return pd.Series(both[order], self.labels, name=theirs.name)

        event = outcome.full_event.astype(float)
        if outcome.full_competing is not None:
            event[outcome.full_competing] = COMPETING
        entry = np.zeros(len(outcome)) if outcome.entry is None else outcome.entry
        rows = replace(
            left,
            center=merged(left.center, pd.Categorical.from_codes(outcome.center, outcome.centers)),
            time=None if left.time is None else merged(left.time, outcome.full_time),
            event=merged(left.event, event),
            entry=None if left.entry is None else merged(left.entry, entry),
            variables={k: merged(left.variables[k], v.values) for k, v in data.table.items()},
            cautions=list(left.cautions),
            horizon=horizon,
        )
        if left.start is not None and outcome.calendar:
            days = pd.Series(days_where_dates(left.start), name=left.start.name)
            days = merged(days, outcome.calendar.start)
            rows.start = days.astype("timedelta64[s]") * 86_400 + pd.Timestamp(0).as_unit("s")

        # With delayed entry, the horizon decides who has any follow-up that counts.
        if rows.time is not None and (left.window or outcome.entry is not None):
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


def _taken(rows: Rows, positions: IntArray, values: Callable) -> Rows:
    labels = rows.center.index[positions]

    def part(column: pd.Series | None) -> Any:
        if column is None:
            return None
        return pd.Series(values(column, positions), labels, name=column.name)

    roles = {role: part(getattr(rows, role)) for role in ROLES}
    variables = {name: part(column) for name, column in rows.variables.items()}
    window = None
    if rows.window:
        entry, time, cut_short, outside, _ = rows.window
        window = Window(
            entry[positions], time[positions], cut_short[positions], outside[positions], []
        )
    return replace(rows, **roles, variables=variables, window=window)
