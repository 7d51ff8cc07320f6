"""When follow-up began and when the data were cut, which tell a loss from the end of the data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.cohort import coding
from analysis_lib.errors import Caution, InputError, require_choice

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
VISIT_GAPS = (30, 61, 91, 183, 365)  # days
SLACK = 1.25


class Dating(NamedTuple):
    """A study's settings for its Calendar. `last_day` ends a period, which cuts the data too."""

    time_unit: str
    data_cut: object
    grace: float | None
    last_day: float | None

    @property
    def has_period(self) -> bool:
        return self.last_day is not None


@dataclass(frozen=True, eq=False)
class Calendar:
    """Dates as days since 1970.

    Attributes
    ----------
    start : array of shape (patients,)
        NaN where it is unknown.
    unit : the days in one unit of follow-up time
    cut : when the data were extracted, if that is known
    grace : how many days before the cut a patient in regular follow-up may have been last seen
    """

    start: FloatArray
    unit: float
    cut: float | None
    grace: float

    @classmethod
    def build(
        cls, start: pd.Series, time: FloatArray, event: BoolArray, dating: Dating
    ) -> "Calendar":
        time_unit, data_cut, grace, last_day = dating
        require_choice("time_unit", time_unit, DAYS_IN)
        if grace is not None and not grace >= 0:
            raise InputError(f"grace must be a number of days, not {grace!r}.")
        days, unit = as_days(start), DAYS_IN[time_unit]
        cut = np.inf if data_cut is None else as_days(pd.Series([data_cut], name="data_cut"))[0]
        cut = min(cut, np.inf if last_day is None else last_day)
        if cut == np.inf:
            return cls(days, unit, None, 0)
        if not (days <= cut).any():
            raise InputError(f"The `data_cut`, {data_cut}, is before every date in {start.name!r}.")
        unseen = (cut - days - time * unit)[~event]
        return cls(days, unit, cut, usual_grace(unseen) if grace is None else grace)

    def take(self, rows: BoolArray | IntArray) -> "Calendar":
        return replace(self, start=self.start[rows])

    def overdue_until(self) -> FloatArray:
        """For each patient, the time before which a last visit means that they are lost."""
        assert self.cut is not None
        return np.nan_to_num((self.cut - self.grace - self.start) / self.unit, nan=np.inf)

    def cautions(self, start: pd.Series, time: FloatArray) -> list[Caution]:
        if self.cut is None:
            return []
        rounding = self.unit if (time % 1 == 0).all() else 0.1 * self.unit
        faults = {
            "Some follow-up ends after the `data_cut`. It counts, but the cut or the `time_unit` "
            "may be wrong": self.start + time * self.unit > self.cut + max(rounding, 1),
            f"Column {start.name!r} lacks some dates, so those patients count as lost if they are "
            "censored": np.isnan(self.start),
        }
        return [Caution(k, rows=coding.rows(start, v)) for k, v in faults.items() if v.any()]


def as_days(column: pd.Series) -> FloatArray:
    """Dates, or text such as 2020-12-31, as days since 1970."""
    if not types.is_datetime64_any_dtype(column):
        dates = pd.to_datetime(column.astype("string"), format="ISO8601", errors="coerce")
        bad = column.notna() & (dates.isna() | types.is_numeric_dtype(column))
        coding.reject(column, bad, "values that are not dates", "Write them as 2020-12-31.")
        column = dates
    dates = column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    return (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def usual_grace(unseen: FloatArray) -> float:
    """The gap between visits, from the days between survivors' last visits and the cut.

    Those in regular follow-up spread evenly over one gap, and few lie in the next one.
    """
    for gap in VISIT_GAPS:
        within, beyond = np.sum(unseen <= gap), np.sum((unseen > gap) & (unseen <= 2 * gap))
        if beyond < (SLACK - 1) * within:
            return round(SLACK * gap)
    return round(SLACK * VISIT_GAPS[-1])
