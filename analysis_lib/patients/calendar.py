"""Start dates and the data cut, which tell a loss to follow-up from administrative censoring."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.errors import InputError, require_choice
from analysis_lib.findings import Finding
from analysis_lib.patients import coding

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
# The usual gaps between follow-up visits, in days: 1, 2, 3, 6 and 12 months.
VISIT_GAPS = (30, 61, 91, 183, 365)
# A visit may be late, so the default grace is this multiple of the gap.
SLACK = 1.25
_ZONE = r"(:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
# Follow-up may pass the data cut by this share of a unit of time without a caution, since times
# with decimals may have been rounded to one place.
_ROUNDED_TO = 0.1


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
        days = as_days(start)
        unit = DAYS_IN[time_unit]
        # The end of a period cuts the data too, if it comes first.
        cut = np.inf if data_cut is None else as_day(data_cut, "data_cut", last=True)
        if last_day is not None:
            cut = min(cut, last_day)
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

    def cautions(self, start: pd.Series, time: FloatArray) -> list[Finding]:
        if self.cut is None:
            return []
        rounding = self.unit if (time % 1 == 0).all() else _ROUNDED_TO * self.unit
        late = self.start + time * self.unit > self.cut + max(rounding, 1)
        undated = np.isnan(self.start)
        cautions = []
        if late.any():
            cause = (
                "Some follow-up ends after the date on which the data were cut, and still counts"
            )
            advice = "The `data_cut` or the `time_unit` may be wrong."
            cautions.append(Finding(cause, advice, rows=coding.rows(start, late)))
        if undated.any():
            cause = (
                f"Column {start.name!r} lacks some dates, so those patients count as lost if they "
                "are censored"
            )
            cautions.append(Finding(cause, rows=coding.rows(start, undated)))
        return cautions


def as_days(column: pd.Series) -> FloatArray:
    """Dates, or text such as 2020-12-31, as days since 1970."""
    days = days_where_dates(column)
    bad = column.notna() & np.isnan(days)
    coding.reject(column, bad, "values that are not dates", "Write them as 2020-12-31.")
    return days


def days_where_dates(column: pd.Series) -> FloatArray:
    """`as_days`, with NaN for what is no date. A time has the date of its own clock."""
    if types.is_numeric_dtype(column):
        return np.full(len(column), np.nan)
    if isinstance(column.dtype, pd.ArrowDtype) or not types.is_datetime64_any_dtype(column):
        # Each distinct text is read once, without its time zone.
        codes, texts = pd.factorize(column.astype("string"))
        local = texts.str.replace(_ZONE, r"\1", regex=True)
        dates = pd.Series(pd.to_datetime(local, format="ISO8601", errors="coerce", utc=True))
        return np.append(days_where_dates(dates), np.nan)[codes]
    days = column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    return (days - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def as_day(date: object, name: str, last: bool = False) -> float:
    """One date of a setting. A year or a month stands for its first day, or for its `last`."""
    text = coding.as_text(date)
    if isinstance(date, pd.Period) or re.fullmatch(r"(19|20|21)\d\d(-(0?[1-9]|1[0-2]))?", text):
        span = date if isinstance(date, pd.Period) else pd.Period(text)
        date = (span.end_time if last else span.start_time).date()
    return as_days(pd.Series([date], name=name, dtype=object))[0]


def decimal_year(days: FloatArray) -> FloatArray:
    return 1970 + days / DAYS_IN["years"]


def usual_grace(unseen: FloatArray) -> float:
    """The default grace: the gap between visits that the data show, with some slack.

    `unseen` has the days from each censored patient's last visit to the cut. For those in regular
    follow-up these spread evenly over one gap, and few lie in the next one.
    """
    for gap in VISIT_GAPS:
        within = np.sum(unseen <= gap)
        beyond = np.sum((unseen > gap) & (unseen <= 2 * gap))
        if beyond < (SLACK - 1) * within:
            return round(SLACK * gap)
    return round(SLACK * VISIT_GAPS[-1])
