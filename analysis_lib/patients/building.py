"""The steps from a table of patients to a Cohort. `Cohort.from_frame` explains the arguments."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, IntArray
from analysis_lib.errors import InputError, Problems, quoted, require_between, require_choice
from analysis_lib.patients import bounds, coding
from analysis_lib.patients.calendar import DAYS_IN, Calendar, Dating, as_days
from analysis_lib.patients.events import COMPETING, read_events
from analysis_lib.patients.exclusions import Exclusions, Step, exclude
from analysis_lib.patients.frames import LOST_IN_CONVERSION, with_gaps_restored
from analysis_lib.patients.variables import Variable, is_category
from analysis_lib.patients.window import OUTSIDE, OUTSIDE_PERIOD, Period, Window, window


def require_settings(
    time: str | None, horizon: float, start: str | None, cut: object, period: object, timed: bool
) -> None:
    """Refuse settings that lack the column they need. `timed` is whether any needs the times."""
    if time is not None:
        require_between("horizon", horizon, 0)
    if start is None and (cut is not None or period is not None):
        key = "period" if cut is None else "data_cut"
        raise InputError(f"A `{key}` needs `start`, the column with the date of time 0.")
    if time is None and timed:
        raise InputError(
            "A binary outcome takes no `entry`, `period`, `competing_values` or "
            "`benchmark_model`. They need follow-up times."
        )


@dataclass
class Rows:
    """Every row of the table, coded. `event` is 1, 0, `COMPETING` or NaN."""

    center: pd.Series
    time: pd.Series | None
    event: pd.Series
    entry: pd.Series | None
    start: pd.Series | None
    variables: dict[str, pd.Series]
    cautions: list[str]
    horizon: float
    dating: Dating
    window: Window | None = None

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        names: Mapping[str, str | None],
        variables: Sequence[Variable],
        codes: tuple[Collection[object], Collection[object], Collection[object]],
        horizon: float,
        dating: Dating,
    ) -> "Rows":
        """Code the columns of a frame.

        `names` has the column for each of this class's first five fields, or None. `codes` are the
        values of the event, of censoring and of a competing event.
        """
        used = [name for role, name in names.items() if name is not None and role != "start"]
        used += [variable.name for variable in variables]
        coding.require_columns(list(frame.columns), [*used, *filter(None, [names["start"]])])
        repeated = {name for name in used if used.count(name) > 1}
        if repeated:
            raise InputError(
                f"Column {quoted(sorted(repeated))} is used twice. Each column can be the center, "
                "the time, the event or one covariate."
            )

        # Code every column before any error is raised, so that one message lists all problems.
        roles: dict[str, Any] = dict.fromkeys(names)
        columns = {}
        problems = Problems()
        bound_cells = {}
        cautions = list[str]()

        def coded(name: str, code: Callable[[pd.Series], pd.Series]) -> pd.Series:
            """The coded column. Bounds such as `65+` are read as numbers only if coding fails."""
            try:
                return code(frame[name])
            except InputError:
                numbers, bound_cells[name] = bounds.as_numbers(frame[name], cautions)
                return code(numbers)

        with problems.gather():
            roles["center"] = coding.categories(frame[names["center"]])
        for role in ("time", "entry"):
            with problems.gather():
                name = names[role]
                roles[role] = None if name is None else coded(name, coding.times)
        for variable in variables:
            with problems.gather():
                name = variable.name
                code = variable.code
                is_declared = variable.levels or variable.reference
                columns[name] = code(frame[name]) if is_declared else coded(name, code)
        with problems.gather():
            roles["event"], how = read_events(frame[names["event"]], *codes)
        problems.raise_any()

        # A bound is no time, except for a censored patient. Elsewhere it earns a caution.
        cautions += how.cautions
        for name, cells in bound_cells.items():
            if name in (names["time"], names["entry"]):
                censored = roles["event"][cells.notna().to_numpy()].to_numpy() == 0
                bounds.require_exact_times(cells.dropna(), censored & (name == names["time"]))
            cautions += bounds.read_as_bounds(cells.dropna())
        roles["start"] = None if names["start"] is None else frame[names["start"]]
        return cls(**roles, variables=columns, cautions=cautions, horizon=horizon, dating=dating)

    def restore_gaps(
        self, variables: Sequence[Variable], real: Mapping[str, Collection[object]]
    ) -> None:
        """Read text such as `nan` as the missing value that it was, in the center and in levels."""
        self.center, found = with_gaps_restored(self.center, LOST_IN_CONVERSION, real)
        for variable in variables:
            column = self.variables[variable.name]
            if is_category(column):
                words = [word for word in LOST_IN_CONVERSION[:-1] if word not in variable.levels]
                self.variables[variable.name], more = with_gaps_restored(column, words, real)
                found += more
        self.cautions += found

    def cut_to_window(self, period: Period | None) -> None:
        assert self.time is not None
        unit = self.dating.time_unit
        require_choice("time_unit", unit, DAYS_IN)
        start = as_days(self.start) if period and self.start is not None else None
        found = window(self.time, self.horizon, self.entry, period, start, DAYS_IN[unit])
        self.time = pd.Series(found.time, self.time.index, name=self.time.name)
        self.event = self.event.mask(found.cut_short & self.event.notna(), 0.0)
        self.window = found
        self.cautions = self.cautions + list(found.cautions)

    def _essential(self) -> list[pd.Series]:
        """The columns without which a row has no outcome."""
        start = self.start if self.dating.has_period else None
        return [c for c in (self.time, self.event, self.entry, start) if c is not None]

    def choose(
        self, needed: Sequence[Variable], smallest: int, earlier: tuple[Step, ...], centers: int
    ) -> tuple[BoolArray, Exclusions]:
        """The mask of rows to keep, and the account of the exclusions.

        A row must have the `needed` variables, in a center of the `smallest` size or more. It is an
        error if fewer than `centers` centers remain.
        """
        required = self._essential() + [self.variables[variable.name] for variable in needed]
        event = self.event.replace(COMPETING, 0).to_numpy()
        outside = None
        if self.time is not None:
            event = event * ~(self.time > self.horizon).to_numpy()  # an unknown one stays NaN
        if self.window:
            outside = OUTSIDE_PERIOD if self.dating.has_period else OUTSIDE, self.window.outside
        keep, exclusions = exclude(
            self.center, required, smallest, earlier, event, outside, centers
        )
        # Count the dropped rows that an imputation could bring back.
        imputable = self.center[~keep & self._has_outcome()].value_counts(sort=False)
        imputable = imputable.sub(exclusions.small_centers, fill_value=0)
        return keep, replace(exclusions, imputable_by_center=imputable)

    def _has_outcome(self) -> BoolArray:
        known = np.all([column.notna() for column in self._essential()], axis=0)
        return known if self.window is None else known & ~self.window.outside

    def _follow_up(self, keep: BoolArray) -> dict[str, Any]:
        event = self.event.to_numpy()[keep]
        entry = None
        time = np.ones(len(event)) if self.time is None else self.time.to_numpy()[keep]
        if self.window is not None and self.window.entry[keep].any():
            both = coding.tied(np.append(time, self.window.entry[keep]), self.horizon)
            time, entry = np.split(both, 2)
        elif self.time is not None:
            time = coding.tied(time, self.horizon)
        return {
            "full_time": time,
            "full_event": event == 1,
            "full_competing": event == COMPETING if (event == COMPETING).any() else None,
            "entry": entry,
        }

    def fields(self, keep: BoolArray) -> dict[str, Any]:
        """The `Outcome`'s arrays for the kept rows, and under `_table` their variables."""
        ids = take(self.center, keep)
        fields = self._follow_up(keep)
        if self.start is not None:
            time = fields["full_time"]
            ended = self.event.to_numpy()[keep] > 0
            fields["calendar"] = Calendar.build(self.start[keep], time, ended, self.dating)
        kept = {name: take(column, keep) for name, column in self.variables.items()}
        return fields | {
            "centers": ids.categories.rename("center"),
            "center": ids.codes.astype(np.intp),
            "_table": pd.DataFrame(kept, index=self.center.index[keep], copy=False),
        }

    def fields_with_gaps(self, keep: BoolArray) -> dict[str, Any] | None:
        """`fields`, if rows with missing covariates are kept too. None without any."""
        usable = self.center.isin(self.center[keep].unique()).to_numpy() & self._has_outcome()
        return self.fields(usable) if usable.sum() > keep.sum() else None


def take(column: pd.Series, keep: BoolArray | IntArray) -> Any:
    """A copy of the kept rows, which later edits to the caller's frame cannot reach."""
    if is_category(column):
        values = column.array[keep]
        used = np.bincount(values.codes + np.intp(1), minlength=len(values.categories) + 1)[1:]
        return values if used.all() else values.remove_unused_categories()
    return column.to_numpy()[keep]
