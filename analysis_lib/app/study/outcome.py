"""A study's outcome: from a time and an indicator, from dates, or from an indicator alone."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.app.study.derived import days_between
from analysis_lib.app.study.doubtful import unmatched
from analysis_lib.app.study.source import Source
from analysis_lib.app.study.spec import DAYS_IN, Dates, StudySpec
from analysis_lib.errors import InputError, Problems
from analysis_lib.findings import Finding
from analysis_lib.patients import bounds, coding
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.events import COMPETING, EventCoding, read_events
from analysis_lib.patients.outcome import require_horizon


class Outcome(NamedTuple):
    time: pd.Series | None
    event: pd.Series
    coding: EventCoding | None

    @property
    def columns(self) -> dict[str, pd.Series]:
        return {str(c.name): c for c in (self.time, self.event) if c is not None}


def outcome_kinds(spec: StudySpec) -> dict[str, str | None]:
    dates = spec.dates
    if dates:
        names = [dates.start, *dates.events, *dates.competing, dates.last_follow_up]
        return dict.fromkeys(names, "date")
    kinds = {spec.time: "number", spec.event or spec.outcome: "category"}
    return {name: kind for name, kind in kinds.items() if name}


def read_outcome(spec: StudySpec, source: Source) -> Outcome:
    if spec.dates:
        days, event = follow_up(spec.dates, source.get_all(outcome_kinds(spec)), source.own_notices)
        days /= DAYS_IN[spec.time_unit or "days"]
        outcome = Outcome(days.rename("follow-up dates"), event.rename("event dates"), None)
    else:
        problems = Problems()
        with problems.gather():
            time = coding.times(source.get(spec.time, "number")) if spec.time else None
        with problems.gather():
            event, how = _indicator(spec, source)
        problems.raise_any()
        outcome = Outcome(time, event, how)
        cells = source.bound_cells.get(str(spec.time))
        if cells is not None:
            bounds.require_exact_times(cells, event[cells.index].to_numpy() == 0)
    if (
        outcome.time is not None
        and spec.horizon
        and (outcome.event[outcome.time.notna()] == 0).any()  # else everyone's outcome is known
        and not (spec.benchmark_model or spec.monitor_until)
    ):
        require_horizon(spec.horizon, outcome.time.max(), str(outcome.time.name))
    return outcome


def _indicator(spec: StudySpec, source: Source) -> tuple[pd.Series, EventCoding]:
    name = str(spec.event or spec.outcome)
    listed = {"event_values": spec.event_values, "censored_values": spec.censored_values}
    listed["competing_values"] = spec.competing_values
    column = source.get(name, "code", [code for codes in listed.values() for code in codes])
    variable = spec.variable(name)
    by_label = set(variable.levels) & set(source.codebook(name).labels.values())
    recoded = bool(variable.recode or by_label)
    book = Codebook() if recoded else source.codebook(name)
    if recoded:  # the study names the levels, or the codes and labels behind them
        listed = {
            key: [*names, *column[source.among(name, names, column)].dropna().unique()]
            for key, names in listed.items()
        }
    event, how = read_events(column.rename(source.header(name)), codebook=book, **listed)
    if not recoded:
        source.own_notices += how.cautions
        for key in ("event_values", "censored_values"):
            source.own_notices += unmatched(source, name, key, listed[key])
    return event.rename(name), how


def read_entry(spec: StudySpec, source: Source) -> pd.Series:
    """Each patient's delayed entry time, from a number or from a date counted from the start."""
    name = str(spec.entry)
    if not (spec.start_name and source.holds_dates(name)):
        times = coding.times(source.get(name, "number"))
        if name in source.bound_cells:
            bounds.require_exact_times(source.bound_cells[name])
        return times
    days = days_between(source.get(spec.start_name, "date"), source.get(name, "date"))
    return days.clip(lower=0).rename(name) / DAYS_IN[spec.time_unit or "days"]


def follow_up(
    dates: Dates, columns: Mapping[str, pd.Series], notices: list[str]
) -> tuple[pd.Series, pd.Series]:
    """Days to the earliest event, or else to the last follow-up, and the kind of event."""
    start = columns[dates.start]
    problems = Problems()
    either = [*dates.events, *dates.competing]
    days = {name: days_between(start, columns[name]) for name in [*either, dates.last_follow_up]}
    for name, span in days.items():
        with problems.gather():
            what = "an event" if name in either else "a last follow-up"
            coding.reject(
                columns[name], span < 0, f"{what} before the start date in {dates.start!r}"
            )
    problems.raise_any()
    first_event = reduce(np.fmin, (days[name] for name in either))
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
    kind = first_event.notna().astype(float)
    if dates.competing:
        own = reduce(np.fmin, (days[name] for name in dates.events)) == first_event
        kind = kind.mask(first_event.notna() & ~own, COMPETING)
        tied = (
            own & (reduce(np.fmin, (days[name] for name in dates.competing)) == first_event)
        ).sum()
        if tied:
            cause = "Where the event and a competing event share a date, the event counts"
            notices.append(Finding(cause, count_of_rows=int(tied)))
    return first_event.where(first_event.notna(), last_seen.to_numpy()), kind
