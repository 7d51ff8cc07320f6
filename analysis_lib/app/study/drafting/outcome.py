"""The lines of a draft that say what happened to each patient, and when."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis_lib.app.study.document import OPEN
from analysis_lib.app.study.drafting import covariates, roles
from analysis_lib.app.study.drafting.columns import Column, separation
from analysis_lib.app.study.drafting.ledger import Ledger, listed, plain
from analysis_lib.app.study.drafting.roles import Choice
from analysis_lib.arrays import FloatArray
from analysis_lib.diagnostics import implausible
from analysis_lib.errors import InputError, quoted
from analysis_lib.patients import coding
from analysis_lib.patients.calendar import DAYS_IN
from analysis_lib.patients.events import says_event, suggests_reverse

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


class OutcomeDraft:
    """Drafts the outcome's lines, and keeps `times`, `events` and `start` to screen covariates."""

    def __init__(self, ledger: Ledger, every_row: bool) -> None:
        self.ledger = ledger
        self.given = ledger.given
        self.every_row = every_row
        self.times: list[FloatArray] = []
        self.events: list[np.ndarray] = []
        self.start: Column | None = None
        self.days_in_unit: float | None = 1

    def lines(self) -> list[str]:
        ledger = self.ledger
        named = self.ledger.named
        if "outcome" in named:
            return self.binary(Choice(named["outcome"], [], []))
        likely = [*ledger.choose("time", roles.time_score).candidates, None][0]
        event = ledger.choose("event", lambda column: roles.event_score(column, likely))
        time = ledger.choose("time", lambda column: roles.time_score(column, event.column))
        self.events = [_happened(c) for c in event.candidates[:1] if len(c.levels) == 2]
        start = ledger.choose("start", roles.start_score)
        last = ledger.choose("last", lambda column: roles.last_score(column, start.column))
        self.start = start.column
        if "event" in named and named["event"].kind == "date":
            last = time if "time" in named else last
            return self.from_dates(start, [named["event"]], last, None)
        if "time" in named and named["time"].kind == "date":
            return self.from_span(start, time, event)
        ends = [c for c in ledger.unused if roles.is_event_date(c) and "event" not in named]
        plain_time = any(roles.time_score(c) >= roles.ENOUGH for c in time.candidates[:1])
        timed = "time" in named or (plain_time and (event.candidates or not ends))
        if start.candidates and not timed:
            if ends:
                return self.from_dates(start, ends, last, event.column)
            if last.candidates:
                return self.from_span(start, last, event)
        if event.column is None and time.rivals:  # the time must go with the event
            time = Choice(None, time.candidates, [])
        if time.column is None:
            time.rivals.extend(c for c in ledger.unused if c not in time.rivals and self.ends(c))
            untimed = not time.rivals or ("event" in named and not plain_time)
            if untimed and event.column and "horizon" not in self.given:
                return self.binary(event, time.rivals)
        self.times = [column.numbers for column in time.candidates[:1] if time.column or plain_time]
        otherwise = ", or delete this and `horizon` for a binary outcome"
        return [
            ledger.setting("time:", time, otherwise=otherwise),
            ledger.setting("event:", event),
            *self.event_values(event),
            *self.horizon(time.column),
            *self.calendar(start, time.column),
            *self.entry(),
        ]

    def ends(self, column: Column) -> bool:
        """Whether a number could be the follow-up time: it is lower in those with the event."""
        if (
            column.kind != "number"
            or len(column.levels) <= roles.FEW_VALUES
            or (column.numbers < 0).any()
        ):
            return False
        ranks = pd.Series(column.numbers).rank()
        return any(
            separation(column.numbers, event) > roles.RELATED and ranks[event].mean() < ranks.mean()
            for event in self.events
        )

    def binary(self, event: Choice, times: Sequence[Column] = ()) -> list[str]:
        lines = [self.ledger.setting("outcome:", event), *self.event_values(event)]
        lines.append("# primary: smr  # to lead with the SMR, and not the risk-standardized rate")
        if "outcome" in self.given:
            return lines
        why = "the outcome is binary, as no column is plainly a follow-up time"
        why += f"; it could be {quoted(column.name for column in times)}" if times else ""
        return [*lines, self.ledger.guess("", why)]

    def from_dates(
        self, start: Choice, ends: list[Column], last: Choice, status: Column | None
    ) -> list[str]:
        ledger = self.ledger
        happened = np.any([column.values.notna() for column in ends], axis=0)
        self.events = [happened]
        names = listed(column.name for column in ends)
        if start.column and last.column:
            ended = np.fmin.reduce([column.days for column in [*ends, last.column]])
            self.times = [ended - start.column.days]
        each = [happened, *(column.values.notna().to_numpy() for column in ends)]
        if status and not any(_agrees(status, dated) for dated in each):
            question = f"perhaps {names}, but {status.name!r} disagrees with these dates"
            events = ledger.to_do(f"events: {OPEN}", question)
        elif "event" in self.given:
            events = f"events: {names}"
        else:
            why = f"the event is a date here, as in {self.rows(happened)}; the earliest counts"
            events = ledger.guess(f"events: {names}", why)
            ledger.take(*ends)
        return [
            "dates:",
            "  " + ledger.setting("start:", start),
            "  " + events,
            "  " + ledger.setting("last_follow_up:", last),
            "  # late_events: count  # or ignore: for an event after the last follow-up",
            self.horizon_line(365, "in days"),
            *self.data_cut([column.days for column in [*ends, *last.candidates[:1]]]),
            *self.entry(),
        ]

    def from_span(self, start: Choice, last: Choice, event: Choice) -> list[str]:
        """The lines for an outcome given as a start date, an end date and a status."""
        ledger = self.ledger
        calendar = []
        name = ledger.free_name("follow_up_days")
        ledger.variables += [f"  {name}:", "    derive:", "      days_between:"]
        ledger.variables += [f"      {ledger.setting('-', date)}" for date in (start, last)]
        if start.column and last.column:
            self.times = [last.column.days - start.column.days]
            calendar = [ledger.setting("start:", start), *self.data_cut([last.column.days])]
        return [
            ledger.guess(f"time: {name}", "from two dates, which are named under `variables`"),
            ledger.setting("event:", event),
            *self.event_values(event),
            "time_unit: days",
            self.horizon_line(365, "in days"),
            *calendar,
            *self.entry(),
        ]

    def rows(self, chosen: np.ndarray) -> str:
        return f"{chosen.sum():,} rows" if self.every_row else f"about {chosen.mean():.0%} of rows"

    def event_values(self, event: Choice) -> list[str]:
        """The lines that say which value is the event, with its label and count."""
        ledger = self.ledger
        column = event.column
        rivals = self.given.get("competing_values", [])
        competing = [f"competing_values: {listed(rivals)}"] if rivals else []
        if column is None:
            if "event_values" in self.given:
                return [f"event_values: {listed(self.given['event_values'])}", *competing]
            return [ledger.to_do("# event_values: []", "list its codes, unless it is 1 or yes")]
        tally = {
            level: f"{column.book.shown(level)!r} in {self.rows(column.codes == k)}"
            for k, level in enumerate(column.levels)
        }
        rivals = _levels(column, rivals, "competing-values")
        levels = [level for level in column.levels if level not in rivals]
        meaning, why = _meanings(column, levels)
        if "event_values" in self.given:
            meant = _levels(column, self.given["event_values"], "event-values")
            meaning = {level: level in meant for level in levels}
            why = AS_GIVEN
        if meaning is None:
            question = f"which of {', '.join(tally.values())} mean the event? {why}".strip()
            # Codes other than yes and no stop the study by themselves, and the message lists them.
            stop = all(map(coding.is_yes_or_no, levels))
            line = f"event_values: {OPEN}" if stop else "# event_values: []"
            return [ledger.to_do(line, question), *competing]
        yes, no = ([level for level in meaning if meaning[level] == side] for side in (True, False))
        self.events = [np.isin(column.codes, [column.levels.index(level) for level in yes])]
        said = f"the event is {', '.join(tally[level] for level in yes)}"
        said += f", and not {', '.join(tally[level] for level in no)}"
        said = f"{why}, {said}" if why else f"{said}. If it is the reverse, set `event_values`."
        line = f"event_values: {listed(yes)}" if why else ""
        if why == AS_GIVEN or (column in ledger.named.values() and why in ("", BY_WORDS)):
            line = f"{line}  # {said[0].upper()}{said[1:]}".strip()
        else:
            line = ledger.guess(line, said)
        censored = [f"censored_values: {listed(no)}"] if why and len(column.levels) > 2 else []
        return [line, *censored, *competing]

    def horizon_line(self, usual: float, why: str) -> str:
        if "horizon" in self.given:
            return f"horizon: {self.given['horizon']:.10g}"
        return self.ledger.guess(f"horizon: {usual:.10g}", why)

    def horizon(self, time: Column | None) -> list[str]:
        unknown = "# time_unit: days  # or weeks, months, years"
        if time is None:
            return [self.horizon_line(365, "in the unit of the times"), unknown]
        self.ledger.declare(time)
        longest = pd.Series(_without_codes(time)).max()
        unit = _unit(time)
        usual = [ONE_YEAR[unit]] if unit else [365, 12, 1]
        horizon = next((h for h in usual if h <= longest), longest)
        return [
            self.horizon_line(horizon, f"in the unit of the times, which reach {longest:g}"),
            f"time_unit: {unit}  # As the column's name says" if unit else unknown,
        ]

    def calendar(self, start: Choice, time: Column | None) -> list[str]:
        """The lines for the start date and the data cut, where the latest follow-up ends."""
        if start.column is None or time is None or np.isnan(start.column.days).all():
            return []
        unit = _unit(time) or ("days" if np.nanmax(time.numbers) >= _SURELY_DAYS else None)
        self.days_in_unit = DAYS_IN[unit] if unit else None
        ends = [start.column.days + _without_codes(time) * DAYS_IN[unit]] if unit else []
        self.ledger.take(start.column)
        line = self.ledger.offer(f"start: {plain(start.column.name)}", "the date of time 0")
        return [line, *self.data_cut(ends)]

    def data_cut(self, ends: Sequence[FloatArray]) -> list[str]:
        """The line for the data cut: the latest end of follow-up that is not in the future."""
        days = np.concatenate([[], *ends])
        days = days[days <= np.datetime64("today").astype(int)]
        if not len(days):
            return ["# data_cut: 2020-12-31  # when the data were extracted"]
        cut = np.datetime64(int(np.ceil(days.max())), "D")
        why = "the latest date in the data; give that of the extract"
        return [self.ledger.offer(f"data_cut: {cut}", why)]

    def entry(self) -> list[str]:
        """The line for a delayed entry time, commented out if the column may be something else."""
        if "entry" in self.ledger.named:
            return [f"entry: {plain(self.ledger.named['entry'].name)}"]

        def score(column: Column) -> float:
            if column.kind == "date" and self.start and self.days_in_unit:
                since = (column.days - self.start.days) / self.days_in_unit
                return covariates.entry_score(column, since, self.times[0])
            is_number = column.kind == "number"
            return is_number and covariates.entry_score(column, column.numbers, self.times[0])

        if not self.times or not (choice := self.ledger.choose("entry", score)).candidates:
            return []
        line = f"entry: {plain(choice.candidates[0].name)}"
        why = "it comes before the exit; right if patients were observed only from then"
        if choice.column is None:
            return [f"# {line}  # Perhaps: {why}"]
        self.ledger.take(choice.column)
        return [self.ledger.offer(line, why)]


def _levels(column: Column, names: Sequence[str], option: str) -> list[str]:
    """The levels that the user means, by code or by label."""
    found = column.book.find(names, column.levels)
    absent = [name for name in names if not found[name]]
    if absent:
        raise InputError(
            f"Option --{option}: column {column.name!r} has no {quoted(absent)}. It holds "
            f"{quoted(map(column.book.shown, column.levels), 8)}."
        )
    return [column.levels[k] for positions in found.values() for k in positions]


def _unit(time: Column) -> str | None:
    return next((unit for unit, names in UNIT_NAMES.items() if time.is_named(names)), None)


def _without_codes(column: Column) -> FloatArray:
    codes = implausible.codes_among(column.numbers)
    return np.where(np.isin(column.numbers, codes), np.nan, column.numbers)


def _meanings(column: Column, levels: list[str]) -> tuple[dict[str, bool] | None, str]:
    """Which `levels` mean the event, or None if unclear, and the reason unless it is 1 or yes."""
    usual = {level: coding.folded(level) in coding.YES for level in levels}
    yes_no = all(map(coding.is_yes_or_no, levels))
    said = {
        level: says_event(column.book.label(level) or ("" if yes_no else level)) for level in levels
    }
    answers = all(coding.is_yes_or_no(column.book.label(level)) for level in levels)
    if set(said.values()) == {True, False} and not (answers and suggests_reverse(column.name)):
        return {level: bool(says) for level, says in said.items()}, BY_WORDS
    if column.is_named("cnsr") and "0" in levels:
        return {level: level == "0" for level in levels}, "as in CDISC"
    if not yes_no or any(says is not None and says != usual[level] for level, says in said.items()):
        return None, ""
    if suggests_reverse(column.name) or suggests_reverse(column.book.description):
        if column.is_named(KNOWN_TO_BE_REVERSED):
            return {level: not is_yes for level, is_yes in usual.items()}, "by the column's name"
        return None, "The column's name is used both ways."
    return usual, ""


def _happened(status: Column) -> np.ndarray:
    """The rows of a status with two values that probably had the event."""
    meaning = _meanings(status, status.levels)[0] or {status.levels[1]: True}
    return np.isin(status.codes, [k for k, level in enumerate(status.levels) if meaning.get(level)])


def _agrees(status: Column, happened: np.ndarray) -> bool:
    """Whether a status agrees with an event date: each value always has a date, or never."""
    known = status.codes >= 0
    shares = pd.Series(happened[known]).groupby(status.codes[known]).mean()
    return bool(shares.isin([0, 1]).all())
