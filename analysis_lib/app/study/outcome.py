"""A study's outcome: from a time and an indicator, from dates, or from an indicator alone."""

from collections.abc import Mapping
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.app.study.derived import days_between
from analysis_lib.app.study.doubtful import unmatched
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import DAYS_IN, Dates, Kinds, StudySpec
from analysis_lib.errors import InputError, Problems
from analysis_lib.findings import Finding
from analysis_lib.patients import bounds, coding
from analysis_lib.patients.events import COMPETING, EventCoding, read_events
from analysis_lib.patients.outcome import require_horizon


class Outcome(NamedTuple):
    time: pd.Series | None
    event: pd.Series
    coding: EventCoding | None

    @property
    def columns(self) -> dict[str, pd.Series]:
        return {str(c.name): c for c in (self.time, self.event) if c is not None}


def outcome_kinds(spec: StudySpec) -> Kinds:
    dates = spec.dates
    if dates:
        names = [dates.start, *dates.events, *dates.competing, dates.last_follow_up]
        return dict.fromkeys(names, "date")
    kinds = {spec.time: "number", spec.event or spec.outcome: "category"}
    return {name: kind for name, kind in kinds.items() if name}


def read_outcome(spec: StudySpec, source: Source) -> Outcome:
    time = how = None
    if spec.dates:
        days, event = follow_up(spec.dates, source.get_all(outcome_kinds(spec)), source.own_notices)
        time = days.rename("follow-up dates") / DAYS_IN[spec.time_unit or "days"]
        event = event.rename("event dates")
    else:
        problems = Problems()
        if spec.time:
            with problems.gather():
                time = coding.times(source.get(spec.time, "number"))
        with problems.gather():
            event, how = _indicator(spec, source)
        problems.raise_any()
        source.require_exact_times(str(spec.time), event == 0)
    if (
        time is not None
        and spec.horizon
        and (event[time.notna()] == 0).any()  # else everyone's outcome is known
        and not (spec.benchmark_model or spec.monitor_until)
    ):
        require_horizon(spec.horizon, time.max(), str(time.name))
    return Outcome(time, event, how)


def _indicator(spec: StudySpec, source: Source) -> tuple[pd.Series, EventCoding]:
    name = str(spec.event or spec.outcome)
    listed = spec.model_dump(include={"event_values", "censored_values", "competing_values"})
    column = source.get(name, "code", list(chain(*listed.values()))).rename(source.header(name))
    variable = spec.variable(name)
    book = source.codebook(name)
    if variable.recode or set(variable.levels) & set(book.labels.values()):
        # The column has the study's levels. A list may name them, or the codes behind them.
        for names in listed.values():
            names.extend(column[source.among(name, names, column)].dropna().unique())
        event, how = read_events(column, **listed)
    else:
        event, how = read_events(column, codebook=book, **listed)
        source.own_notices += how.cautions
        for key in ("event_values", "censored_values"):
            source.own_notices += unmatched(source, name, key, listed[key])
    return event.rename(name), how


def read_entry(spec: StudySpec, source: Source) -> pd.Series:
    """Each patient's delayed entry time, from a number or from a date counted from the start."""
    name = str(spec.entry)
    if spec.start_name and source.holds_dates(name):
        days = days_between(source.get(spec.start_name, "date"), source.get(name, "date"))
        return days.clip(lower=0).rename(name) / DAYS_IN[spec.time_unit or "days"]
    times = coding.times(source.get(name, "number"))
    if name in source.bound_cells:
        bounds.require_exact_times(source.bound_cells[name])
    return times


def follow_up(
    dates: Dates, columns: Mapping[str, pd.Series], notices: list[str]
) -> tuple[pd.Series, pd.Series]:
    """Days to the earliest event, or else to the last follow-up, and the kind of event."""
    either = dates.events + dates.competing
    days = {}
    problems = Problems()
    for name in [*either, dates.last_follow_up]:
        days[name] = days_between(columns[dates.start], columns[name])
        what = "an event" if name in either else "a last follow-up"
        cause = f"{what} before the start date in {dates.start!r}"
        with problems.gather():
            coding.reject(columns[name], days[name] < 0, cause)
    problems.raise_any()

    def earliest(names: list[str]) -> pd.Series:
        return reduce(np.fmin, (days[name] for name in names))

    # The study must say what becomes of an event after the last follow-up.
    first_event = earliest(either)
    last_seen = days[dates.last_follow_up]
    late = first_event > last_seen
    if late.any() and dates.late_events is None:
        raise InputError(
            f"An event in {', '.join(map(repr, either))} comes after the last follow-up in "
            f"{dates.last_follow_up!r}, in {coding.rows(late, late)}. That is ambiguous: under "
            "`dates`, set `late_events: count`, or `late_events: ignore` to censor such rows."
        )
    if late.any():
        cause = f"Events after the last follow-up in {dates.last_follow_up!r} are "
        if dates.late_events == "ignore":
            cause += (
                "ignored. That favours centers whose patients are lost shortly before their event"
            )
            remedy = "The setting is `late_events`."
            first_event = first_event.mask(late)
        else:
            cause += (
                "counted, while other patients are censored there. That counts against centers "
                "that lose patients"
            )
            remedy = "If every event up to some date is known, make that date `last_follow_up`."
        notices.append(Finding(cause, remedy, count_of_rows=int(late.sum())))

    # An event is a competing one unless the event itself has that date.
    happened = first_event.notna()
    kind = happened.astype(float)
    if dates.competing:
        own = earliest(dates.events) == first_event
        kind[happened & ~own] = COMPETING
        tied = own & (earliest(dates.competing) == first_event)
        if tied.any():
            cause = "Where the event and a competing event share a date, the event counts"
            notices.append(Finding(cause, count_of_rows=int(tied.sum())))
    return first_event.where(happened, last_seen), kind
