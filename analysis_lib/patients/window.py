"""The part of each patient's follow-up that counts: after their entry, and within a period."""

from collections.abc import Mapping, Sequence, Sized
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.errors import InputError
from analysis_lib.findings import Finding
from analysis_lib.patients import coding
from analysis_lib.patients.calendar import as_day

OUTSIDE = "With no follow-up between their entry and the horizon"
OUTSIDE_PERIOD = "With no follow-up in the period"
# A few patients may leave before they could be observed. If over this share do, a column must be
# wrong, and that is an error.
_MOST_LATE = 0.25


class Period(NamedTuple):
    """The first and the last day that count, as days since 1970. A year counts whole."""

    first: float
    last: float

    @classmethod
    def of(cls, given: Mapping[str, object] | Sequence[object]) -> "Period":
        if isinstance(given, Mapping) and given and given.keys() <= {"from", "to"}:
            given = [given.get("from"), given.get("to")]
        if isinstance(given, str | Mapping) or not isinstance(given, Sized) or len(given) != 2:
            raise InputError("A `period` has `from` and `to`, each a date such as 2020-12-31.")
        begins, ends = given
        first = as_day(begins, "period")
        last = as_day(ends, "period", last=True)
        if first > last:
            raise InputError(f"The `period` is empty: {begins} is after {ends}.")
        return cls(np.fmax(first, -np.inf), np.fmin(last, np.inf))  # an open end has no bound


class Window(NamedTuple):
    """Each row's follow-up within the window: from `entry` to `time`.

    `cut_short` marks the rows that the period's end censors, and `outside` those with none left.
    """

    entry: FloatArray
    time: FloatArray
    cut_short: BoolArray
    outside: BoolArray
    cautions: list[Finding]


def window(
    time: pd.Series,
    horizon: float,
    entry: pd.Series | None,
    period: Period | None,
    start: FloatArray | None,
    unit: float,
) -> Window:
    """The follow-up that counts for each row, given delayed entry and a calendar period.

    A patient is at risk after `entry` up to and including `time`, and from the very start if the
    entry is 0. `start` is in days since 1970, and `unit` is the days in a unit of time.
    """
    ends = time.to_numpy()
    cut_short = np.zeros(len(time), dtype=bool)
    enters = np.zeros(len(time)) if entry is None else entry.to_numpy()
    cautions = [] if entry is None else _entries_after_exit(entry, time)
    if period and start is not None:
        # The period delays the entry and censors the exit. The half days make both its ends count.
        enters = np.maximum(enters, (period.first - start - 0.5) / unit)
        cut_short = ends * unit > period.last - start + 0.5
        ends = np.where(cut_short, (period.last - start) / unit, ends)
    outside = is_outside(enters, ends, horizon)
    if outside[~np.isnan(enters + ends)].all():
        cause = "The `period` is empty" if period else "Everyone enters too late"
        raise InputError(f"{cause}: no patient has any follow-up that counts before the horizon.")
    return Window(enters, ends, cut_short, outside, cautions)


def is_outside(enters: FloatArray, ends: FloatArray, horizon: float) -> BoolArray:
    """Who has no follow-up between their entry and the horizon."""
    last = np.minimum(ends, horizon)
    return ((enters > 0) & (enters >= last * (1 - coding.ROUNDING))) | (ends < 0)


def _entries_after_exit(entry: pd.Series, time: pd.Series) -> list[Finding]:
    """The caution about rows whose entry is after their exit, or an error if there are many."""
    late = entry > time
    cause = f"an entry after the exit in {time.name!r}"
    advice = "Both are counted from the same time 0, in the same unit."
    if late.mean() > _MOST_LATE:
        coding.reject(entry, late, cause, advice)
    if not late.any():
        return []
    cause = f"Column {entry.name!r} has {cause}, and such rows are left out"
    return [Finding(cause, advice).in_rows(pd.Series(None, entry.index[late]))]
