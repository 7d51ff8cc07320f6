"""The lines of a draft that say what happened to each patient, and when."""

from functools import partial
from itertools import chain
from math import ceil

import numpy as np
import pandas as pd

from analysis_lib.app.study.document import OPEN
from analysis_lib.app.study.drafting import covariates, roles
from analysis_lib.app.study.drafting.columns import Column, somers_d
from analysis_lib.app.study.drafting.ledger import Ledger, listed, plain
from analysis_lib.app.study.drafting.roles import Choice
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.diagnostics import implausible
from analysis_lib.errors import InputError, quoted
from analysis_lib.patients import coding
from analysis_lib.patients.calendar import DAYS_IN
from analysis_lib.patients.events import says_event, suggests_reverse
from analysis_lib.patients.words import capitalized

ONE_YEAR = {"days": 365, "weeks": 52, "months": 12, "years": 1}
UNIT_NAMES = {
    "days": "days?",
    "weeks": "weeks?|wks",
    "months": "months?|mths|mos",
    "years": "years?|yrs",
}
KNOWN_TO_BE_REVERSED = r"cnsr|censored|alive|survived|puf vital status"
BY_WORDS = "by its words"
AS_GIVEN = "as given"
# Times that reach this are taken as days. In months it would be 30 years of follow-up.
_SURELY_DAYS = 365


def outcome_lines(ledger: Ledger) -> list[str]:
    """The outcome in one of four forms: binary, as dates, as a span of dates, or as a time."""
    named = ledger.named
    if "outcome" in named:
        return _binary(ledger, ledger.choose("outcome", roles.event_score))

    # The likeliest time helps to choose the event, which then helps to choose the time.
    likely = ledger.choose("time", roles.time_score).best
    event = ledger.choose("event", partial(roles.event_score, time=likely))
    time = ledger.choose("time", partial(roles.time_score, event=event.column))
    start = ledger.choose("start", roles.start_score)
    last = ledger.choose("last", partial(roles.last_score, start=start.column))
    ledger.start = start.column
    status = event.best
    if status and status.level_count == 2:
        meant = _event_levels(status, status.levels)[0]
        ledger.events = [status.rows_with(status.levels[1:] if meant is None else meant)]

    # Dates give the outcome if the user names one, or else if no column is plainly the time.
    if status and status.kind == "date":
        return _from_dates(ledger, start, [status], time if "time" in named else last, None)
    if time.column and time.column.kind == "date":
        return _from_span(ledger, start, time, event)
    ends = [c for c in ledger.unused if roles.is_event_date(c) and "event" not in named]
    plain_time = time.best and roles.time_score(time.best) >= roles.ENOUGH
    timed = "time" in named or (plain_time and (status or not ends))
    if start.best and not timed:
        if ends:
            return _from_dates(ledger, start, ends, last, event.column)
        if last.best:
            return _from_span(ledger, start, last, event)

    # The time must go with the event, so it stays open if that does.
    if not event.column and time.rivals:
        time = Choice(None, time.candidates, [])
    if not time.column:
        time.rivals.extend(c for c in ledger.unused if c not in time.rivals and _ends(ledger, c))
        untimed = not time.rivals or ("event" in named and not plain_time)
        if untimed and event.column and "horizon" not in ledger.given:
            lines = _binary(ledger, event)
            why = "the outcome is binary, as no column is plainly a follow-up time"
            if time.rivals:
                why += f"; it could be {quoted(column.name for column in time.rivals)}"
            return [*lines, ledger.guess("", why).lstrip()]
    if time.best and (time.column or plain_time):
        ledger.times = [time.best.numbers]
    return [
        ledger.setting(
            "time:", time, otherwise=", or delete this and `horizon` for a binary outcome"
        ),
        *_event(ledger, event),
        *_time_scale(ledger, time.column),
    ]


def _ends(ledger: Ledger, column: Column) -> bool:
    """Whether a number could be the follow-up time: it is lower in those with the event."""
    return (
        column.kind == "number"
        and column.level_count > roles.FEW_VALUES
        and not np.any(column.numbers < 0)
        and any(somers_d(column.numbers, event) < -roles.RELATED for event in ledger.events)
    )


def _binary(ledger: Ledger, event: Choice) -> list[str]:
    primary = "# primary: smr  # to lead with the SMR, and not the risk-standardized rate"
    return [*_event(ledger, event, "outcome:"), primary]


def _from_dates(
    ledger: Ledger, start: Choice, ends: list[Column], last: Choice, status: Column | None
) -> list[str]:
    """The lines for an outcome whose events are the dates in `ends`."""
    dated = [column.values.notna().to_numpy() for column in ends]
    happened = np.any(dated, axis=0)
    ledger.events = [happened]
    days = [column.days for column in [*ends, last.best] if column]
    if start.column and last.column:
        ledger.times = [np.fmin.reduce(days) - start.column.days]
    names = listed(column.name for column in ends)
    events = f"events: {names}"
    if status and all(_disagrees(status, each) for each in [happened, *dated]):
        question = f"perhaps {names}, but {status.name!r} disagrees with these dates"
        events = ledger.to_do(f"events: {OPEN}", question)
    elif "event" not in ledger.given:
        why = f"the event is a date here, as in {_rows(ledger, happened)}; the earliest counts"
        events = ledger.guess(events, why)
        ledger.take(*ends)
    return [
        "dates:",
        ledger.setting("  start:", start),
        f"  {events}",
        ledger.setting("  last_follow_up:", last),
        "  # late_events: count  # or ignore: for an event after the last follow-up",
        _horizon(ledger, "in days"),
        _data_cut(ledger, np.ravel(days)),
        *_entry(ledger),
    ]


def _disagrees(status: Column, dated: BoolArray) -> bool:
    """Whether some value of a status occurs both with an event date and without."""
    mixed = np.intersect1d(status.codes[dated], status.codes[~dated])
    return any(mixed >= 0)


def _from_span(ledger: Ledger, start: Choice, last: Choice, event: Choice) -> list[str]:
    """The lines for an outcome given as a start date, an end date and a status."""
    name = ledger.free_name("follow_up_days")
    ledger.variables += [
        f"  {name}:",
        "    derive:",
        "      days_between:",
        ledger.setting("      -", start),
        ledger.setting("      -", last),
    ]
    lines = [
        ledger.guess(f"time: {name}", "from two dates, which are named under `variables`"),
        *_event(ledger, event),
        "time_unit: days",
        _horizon(ledger, "in days"),
    ]
    if start.column and last.column:
        ledger.times = [last.column.days - start.column.days]
        lines += [ledger.setting("start:", start), _data_cut(ledger, last.column.days)]
    return lines + _entry(ledger)


def _time_scale(ledger: Ledger, time: Column | None) -> list[str]:
    """The lines that depend on the unit of the times: the horizon, the calendar and the entry."""
    unknown = "# time_unit: days  # or weeks, months, years"
    if not time:
        return [_horizon(ledger, "in the unit of the times"), unknown, *_entry(ledger)]
    ledger.declare(time)
    times = pd.Series(time.numbers).replace(implausible.codes_among(time.numbers), np.nan)
    longest = times.max()

    # The horizon is a year, unless the times are shorter.
    unit = next((unit for unit, names in UNIT_NAMES.items() if time.is_named(names)), None)
    years = [ONE_YEAR[unit]] if unit else [365, 12, 1]
    horizon = next((year for year in years if year <= longest), longest)
    lines = [
        _horizon(ledger, f"in the unit of the times, which reach {longest:g}", horizon),
        f"time_unit: {unit}  # As the column's name says" if unit else unknown,
    ]
    start = ledger.start
    if not start or np.isnan(start.days).all():
        return lines + _entry(ledger)

    # A start date sets the times on the calendar, if their unit is known.
    days_in_unit = np.nan
    if unit or np.nanmax(time.numbers) >= _SURELY_DAYS:
        days_in_unit = DAYS_IN[unit or "days"]
    ledger.take(start)
    return [
        *lines,
        ledger.offer(f"start: {plain(start.name)}", "the date of time 0"),
        _data_cut(ledger, start.days + times * days_in_unit),
        *_entry(ledger, days_in_unit),
    ]


def _horizon(ledger: Ledger, why: str, usual: float = 365) -> str:
    if "horizon" in ledger.given:
        return f"horizon: {ledger.given['horizon']:.10g}"
    return ledger.guess(f"horizon: {usual:.10g}", why)


def _data_cut(ledger: Ledger, ends: FloatArray) -> str:
    """The line for the data cut: the latest end of follow-up that is not in the future."""
    past = ends[ends <= np.datetime64("today").astype(int)]
    if not len(past):
        return "# data_cut: 2020-12-31  # when the data were extracted"
    cut = np.datetime64(ceil(past.max()), "D")
    return ledger.offer(f"data_cut: {cut}", "the latest date in the data; give that of the extract")


def _entry(ledger: Ledger, days_in_unit: float = 1) -> list[str]:
    """The line for a delayed entry time, commented out if the column may be something else."""

    def score(column: Column) -> float:
        if ledger.times and column.kind == "number":
            since = column.numbers
        elif ledger.times and column.kind == "date" and ledger.start:
            since = (column.days - ledger.start.days) / days_in_unit
        else:
            return 0
        return covariates.entry_score(column, since, ledger.times[0])

    entry = ledger.choose("entry", score)
    if not entry.best:
        return []
    line = f"entry: {plain(entry.best.name)}"
    if "entry" in ledger.given:
        return [line]
    why = "it comes before the exit; right if patients were observed only from then"
    ledger.take(entry.column)
    return [ledger.offer(line, why) if entry.column else f"# {line}  # Perhaps: {why}"]


def _rows(ledger: Ledger, chosen: BoolArray) -> str:
    return f"{chosen.sum():,} rows" if ledger.every_row else f"about {chosen.mean():.0%} of rows"


def _event(ledger: Ledger, event: Choice, key: str = "event:") -> list[str]:
    """The lines that name the event's column, and say which of its values is the event."""
    given = ledger.given
    lines = [ledger.setting(key, event)]
    if event.column:
        lines += _event_values(ledger, event.column)
    elif "event_values" in given:
        lines.append(f"event_values: {listed(given['event_values'])}")
    else:
        return [*lines, ledger.to_do("# event_values: []", "list its codes, unless it is 1 or yes")]
    if given.get("competing_values"):
        lines.append(f"competing_values: {listed(given['competing_values'])}")
    return lines


def _event_values(ledger: Ledger, column: Column) -> list[str]:
    """The lines that say which value is the event, with its label and count."""

    def tally(levels: list[str]) -> str:
        return ", ".join(
            f"{column.book.shown(level)!r} in {_rows(ledger, column.rows_with([level]))}"
            for level in levels
        )

    competing = _given_levels(ledger, column, "competing_values")
    levels = [level for level in column.levels if level not in competing]
    meant, why = _event_levels(column, levels)
    if "event_values" in ledger.given:
        meant = _given_levels(ledger, column, "event_values")
        why = AS_GIVEN
    if meant is None:
        # Codes other than yes and no stop the study by themselves, and the message lists them.
        stop = all(map(coding.is_yes_or_no, levels))
        line = f"event_values: {OPEN}" if stop else "# event_values: []"
        return [
            ledger.to_do(line, f"which of {tally(column.levels)} mean the event? {why}".strip())
        ]

    yes = [level for level in levels if level in meant]
    no = [level for level in levels if level not in meant]
    ledger.events = [column.rows_with(yes)]
    said = f"the event is {tally(yes)}, and not {tally(no)}"
    if why:
        line = f"event_values: {listed(yes)}"
        said = f"{why}, {said}"
    else:  # 1 or yes is the default, and needs only a comment
        line = ""
        said += ". If it is the reverse, set `event_values`."
    if why == AS_GIVEN or (column in ledger.named.values() and why in ("", BY_WORDS)):
        line += f"  # {capitalized(said)}".rstrip()
    else:
        line = ledger.guess(line, said)
    if why and column.level_count > 2:
        return [line, f"censored_values: {listed(no)}"]
    return [line.lstrip()]


def _given_levels(ledger: Ledger, column: Column, option: str) -> list[str]:
    """The levels that the user means in an option, by code or by label."""
    names = ledger.given.get(option, [])
    found = column.book.find(names, column.levels)
    absent = [name for name in names if not found[name]]
    if absent:
        raise InputError(
            f"Option --{option.replace('_', '-')}: column {column.name!r} has no {quoted(absent)}. "
            f"It holds {quoted(map(column.book.shown, column.levels), 8)}."
        )
    return [column.levels[k] for k in chain(*found.values())]


def _event_levels(column: Column, levels: list[str]) -> tuple[list[str] | None, str]:
    """Which `levels` mean the event, or None if unclear, and the reason unless it is 1 or yes."""
    label = column.book.label
    yes_no = all(map(coding.is_yes_or_no, levels))
    said = {level: says_event(label(level) or ("" if yes_no else level)) for level in levels}
    reverse = suggests_reverse(column.name)

    # Words such as Dead and Alive settle it. Yes and No do not, under a name such as `alive`.
    answers = all(coding.is_yes_or_no(label(level)) for level in levels)
    if set(said.values()) == {True, False} and not (answers and reverse):
        return [level for level in levels if said[level]], BY_WORDS
    if column.is_named("cnsr") and "0" in levels:
        return ["0"], "as in CDISC"

    # Otherwise 1 or yes is the event, unless a label or the name speaks against it.
    yes = [level for level in levels if coding.folded(level) in coding.YES]
    if not yes_no or any(said[level] not in (None, level in yes) for level in levels):
        return None, ""
    if not (reverse or suggests_reverse(column.book.description)):
        return yes, ""
    if column.is_named(KNOWN_TO_BE_REVERSED):
        return [level for level in levels if level not in yes], "by the column's name"
    return None, "The column's name is used both ways."
