"""Drafting a study file from a data file.

Every choice that is a guess says so and names its rivals. Where the data do not tell, the draft
has `???`, and does not run until that is replaced.
"""

import json
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray
from analysis_lib.cohort import coding, implausible
from analysis_lib.cohort.calendar import DAYS_IN
from analysis_lib.cohort.events import says_event, suggests_reverse
from analysis_lib.errors import quoted
from analysis_lib.readers import read_table
from analysis_lib.readers.options import ReadOptions
from analysis_lib.study import fields
from analysis_lib.study.document import OPEN
from analysis_lib.study.drafting import covariates, roles
from analysis_lib.study.drafting.columns import Column, read_columns, separation
from analysis_lib.study.drafting.roles import Choice, choose
from analysis_lib.study.spec import FORMAT_VERSION

PRESET_SIGNS = {
    "unos-kidney": {"gtime_ki", "gstatus_ki", "don_ty"},
    "srtr-kidney": {"rec_ctr_cd", "rec_tx_dt", "rec_tx_org_ty"},
}
ONE_YEAR = {"days": 365, "weeks": 52, "months": 12, "years": 1}
UNIT_NAMES = {
    "days": "days?",
    "weeks": "weeks?|wks",
    "months": "months?|mths|mos",
    "years": "years?|yrs",
}
KNOWN_TO_BE_REVERSED = r"cnsr|censored|alive|survived|puf vital status"


def draft_study(data: Path, folder: Path) -> str:
    """The text of a study file for `data`, to be saved in `folder`."""
    lines = [
        "# A draft. Review each GUESS and settle each TO DO, then run `centerprofile check` on it.",
        f"version: {FORMAT_VERSION}",
        f"data: {_name(_path_from(folder, data))}",
    ]
    header = {coding.folded(name) for name in read_table(data, [], ReadOptions()).header}
    for preset, signs in PRESET_SIGNS.items():
        if signs <= header:
            guess = _guess(f"preset: {preset}", f"`centerprofile preset {preset}` prints it")
            return "\n".join([*lines, guess, ""])
    return "\n".join([*lines, *_Draft(*read_columns(data)).lines(), ""])


def _path_from(folder: Path, data: Path) -> str:
    if data.is_absolute() and folder == Path():
        return data.as_posix()
    try:
        return Path(os.path.relpath(data, folder)).as_posix()
    except ValueError:  # on another Windows drive
        return data.absolute().as_posix()


def _name(text: str) -> str:
    """A name as YAML that reads back as the same text."""
    plain = re.fullmatch(r"-?[\w./]([\w./ -]*[\w.])?", text) and text != "null"
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())


def _list(names: Iterable[str]) -> str:
    return f"[{', '.join(map(_name, names))}]"


def _names(columns: Iterable[Column], most: int = 8) -> str:
    return quoted((column.name for column in columns), most)


def _guess(line: str, why: str = "") -> str:
    return f"{line}  # GUESS: {why}" if why else f"{line}  # GUESS"


def _setting(key: str, choice: Choice, why: str = "", otherwise: str = "") -> str:
    if choice.column is None:
        which = f"choose among {_names(choice.rivals)}" if choice.rivals else "name the column"
        return f"{key}: {OPEN}  # TO DO: {which}{otherwise}"
    rivals = (
        f"rivals: {_names(choice.twins + choice.rivals)}" if choice.twins + choice.rivals else ""
    )
    return _guess(f"{key}: {_name(choice.column.name)}", "; ".join(filter(None, [why, rivals])))


class _Draft:
    def __init__(self, columns: list[Column], every_row: bool) -> None:
        self.unused, self.every_row = columns, every_row
        self.declared: list[str] = []
        self.times: list[FloatArray] = []
        self.events: list[np.ndarray] = []

    def take(self, choice: Choice) -> Choice:
        """Set a role's column aside or, while the role is open, all that the user may choose."""
        taken = [choice.column, *choice.twins] if choice.column else choice.rivals
        self.unused = [column for column in self.unused if column not in taken]
        return choice

    def lines(self) -> list[str]:
        center = choose(self.unused, roles.center_score)
        named = [column for column in center.rivals if column.is_named(roles.CENTER)]
        self.take(center._replace(rivals=named))
        patient = self.patient_id(center.column)
        outcome = self.outcome()
        counts = center.column.ids.value_counts() if center.column else pd.Series([25])
        smallest = next((k for k in (25, 10, 5) if (counts >= k).mean() >= 0.6), 1)
        keeps = f"keeps {(counts >= smallest).sum():,} centers" if center.column else ""
        return [
            "",
            _setting("center", center, f"{len(counts):,} different values"),
            *patient,
            *outcome,
            _guess(f"min_center_size: {smallest}", keeps),
            "",
            *self.covariates(covariates.Outcome(center.column, self.times, self.events)),
        ]

    def patient_id(self, center: Column | None) -> list[str]:
        column = max(self.unused, key=roles.id_score, default=None)
        if column is None or not roles.id_score(column):
            return []
        self.unused.remove(column)
        ids, line = column.codes[column.codes >= 0], f"id: {_name(column.name)}"
        if len(ids) == len(column.levels):
            return [_guess(line, "each row has its own")]
        if center and not pd.DataFrame({0: column.codes, 1: center.codes}).duplicated().any():
            return [f"# {column.name!r} is unique only within a center, so it is not set as `id`."]
        return [
            f"{line}  # TO DO: it repeats: {len(ids):,} rows for {len(column.levels):,} patients.",
            "# The study does not run with duplicates. Keep one row per patient, by an `include`",
            "# rule or in the file. Delete `id` only if each row is a separate case.",
        ]

    def outcome(self) -> list[str]:
        likely = [*choose(self.unused, roles.time_score).candidates, None][0]
        event = choose(self.unused, lambda column: roles.event_score(column, likely))
        time = choose(self.unused, lambda column: roles.time_score(column, event.column))
        self.events = [
            column.codes == column.codes.max()
            for column in event.candidates[:1]
            if len(column.levels) == 2
        ]
        start = choose(self.unused, roles.start_score)
        last = choose(self.unused, lambda column: roles.last_score(column, start.column))
        ends = [column for column in self.unused if roles.is_event_date(column)]
        plain_time = time.candidates and roles.time_score(time.candidates[0]) >= roles.ENOUGH
        if start.candidates and not (plain_time and (event.candidates or not ends)):
            if ends:
                return self.from_dates(start, ends, last, event)
            if last.candidates:
                return self.from_span(start, last, self.take(event))
        self.take(event)
        if not time.candidates and event.column and not any(map(_could_be_time, self.unused)):
            why = "no column looks like a follow-up time, so the outcome is binary"
            return [_setting("outcome", event, why), *self.event_values(event)]
        if event.column is None and time.rivals:  # the time must go with the event
            time = Choice(None, time.candidates, [])
        if time.column is None:  # nameless numbers that are shorter for one outcome
            numbers = [c for c in self.unused if _could_be_time(c) and c not in time.rivals]
            time.rivals.extend(
                c for c in numbers if any(separation(c.numbers, e) > 0.3 for e in self.events)
            )
        self.take(time)
        self.times = [column.numbers for column in time.candidates[:1] if time.column or plain_time]
        return [
            _setting("time", time, otherwise=", or delete this and `horizon` for a binary outcome"),
            _setting("event", event),
            *self.event_values(event),
            *self.horizon(time.column),
            *self.calendar(start, time.column),
        ]

    def from_dates(
        self, start: Choice, ends: list[Column], last: Choice, status: Choice
    ) -> list[str]:
        for choice in (start, last, Choice(None, ends, [])):
            self.take(choice)
        happened = np.any([column.values.notna() for column in ends], axis=0)
        self.events = [happened]
        if start.column and last.column:
            ended = np.fmin.reduce([column.days for column in [*ends, last.column]])
            self.times = [ended - start.column.days]
        listed = _list(column.name for column in ends)
        why = f"the event is a date here, as in {self.rows(happened)}; the earliest counts"
        events = _guess(f"events: {listed}", why)
        if (
            status.column
            and not any(_agrees(status.column, c.values.notna().to_numpy()) for c in ends)
            and not _agrees(status.column, happened)
        ):
            doubt = f"{status.column.name!r} disagrees with these dates"
            events = f"events: {OPEN}  # TO DO: perhaps {listed}, but {doubt}"
        return [
            "dates:",
            "  " + _setting("start", start),
            "  " + events,
            "  " + _setting("last_follow_up", last),
            "  # late_events: count  # or ignore: for an event after the last follow-up",
            _guess("horizon: 365", "in days"),
            *_data_cut([column.days for column in [*ends, *last.candidates[:1]]]),
        ]

    def from_span(self, start: Choice, last: Choice, event: Choice) -> list[str]:
        """Two dates and a status."""
        self.take(start)
        self.take(last)
        if start.column and last.column:
            self.times = [last.column.days - start.column.days]
        name = "follow_up_days"
        while any(column.name == name for column in self.unused):
            name += "_"
        self.declared += [f"  {name}:", "    derive:", "      days_between:"]
        self.declared += [f"      {_setting('-', c).replace('-:', '-', 1)}" for c in (start, last)]
        return [
            _guess(f"time: {name}", "from two dates, which are named under `variables`"),
            _setting("event", event),
            *self.event_values(event),
            "time_unit: days",
            _guess("horizon: 365", "in days"),
            *(
                [_setting("start", start), *_data_cut([last.column.days])]
                if start.column and last.column
                else []
            ),
        ]

    def rows(self, chosen: np.ndarray) -> str:
        return f"{chosen.sum():,} rows" if self.every_row else f"about {chosen.mean():.0%} of rows"

    def event_values(self, event: Choice) -> list[str]:
        """Which value is the event, with its label and count."""
        column = event.column
        if column is None:
            return ["# event_values: []  # TO DO: if the event is not 1 or yes, list its codes"]
        tally = {
            level: f"{column.book.shown(level)!r} in {self.rows(column.codes == k)}"
            for k, level in enumerate(column.levels)
        }
        meaning, why = _meanings(column)
        if meaning is None:
            question = f"TO DO: which of {', '.join(tally.values())} mean the event? {why}".strip()
            if all(map(coding.is_yes_or_no, column.levels)):
                return [f"event_values: {OPEN}  # {question}"]
            # Other codes stop the study by themselves, with a message that lists them.
            return [f"# event_values: []  # {question}"]
        yes, no = ([level for level in meaning if meaning[level] == side] for side in (True, False))
        self.events = [np.isin(column.codes, [column.levels.index(level) for level in yes])]
        said = f"the event is {', '.join(tally[level] for level in yes)}"
        said += f", and not {', '.join(tally[level] for level in no)}"
        if not why:
            return [f"# GUESS: {said}. If it is the reverse, set `event_values`."]
        lines = [_guess(f"event_values: {_list(yes)}", f"{why}, {said}")]
        return [*lines, f"censored_values: {_list(no)}"] if len(column.levels) > 2 else lines

    def horizon(self, time: Column | None) -> list[str]:
        if time is None:
            return [_guess("horizon: 365", "in the unit of the times"), "# time_unit: days"]
        self.declare(time)
        longest, unit = pd.Series(_without_codes(time)).max(), _unit(time)
        usual = [ONE_YEAR[unit]] if unit else [365, 12, 1]
        horizon = next((h for h in usual if h <= longest), longest)
        return [
            _guess(
                f"horizon: {horizon:.10g}", f"in the unit of the times, which reach {longest:g}"
            ),
            _guess(f"time_unit: {unit}")
            if unit
            else "# time_unit: days  # or weeks, months, years",
        ]

    def calendar(self, start: Choice, time: Column | None) -> list[str]:
        """The start date and the cut, which is where the latest follow-up ends."""
        if start.column is None or time is None or np.isnan(start.column.days).all():
            return []
        unit = _unit(time) or ("days" if np.nanmax(time.numbers) >= 365 else None)
        ends = [start.column.days + _without_codes(time) * DAYS_IN[unit]] if unit else []
        return [_setting("start", self.take(start), "the date of time 0"), *_data_cut(ends)]

    def covariates(self, known: covariates.Outcome) -> list[str]:
        unused = {column: covariates.why_unused(column, known) for column in self.unused}
        doubts = {c: covariates.why_only_described(c, known) for c in self.unused if not unused[c]}
        for column in covariates.redundant([column for column, why in doubts.items() if not why]):
            doubts[column] = "it can be computed from the covariates"
        adjusted: list[str] = []
        described: list[str] = []
        for column, doubt in doubts.items():
            self.declare(column)
            facts = "category" if covariates.is_coded(column) else column.kind
            if column.missing >= 0.005:
                facts += f", {column.missing:.0%} missing"
            if column.book.missing:
                codes = quoted(map(column.book.shown, column.book.missing))
                facts += f", the file declares {codes} missing"
            line = _guess(f"  - {_name(column.name)}", f"{facts}; {doubt}" if doubt else facts)
            (described if doubt else adjusted).append(line)
        reasons: dict[str, list[Column]] = {}
        for column, why in unused.items():
            reasons.setdefault(why, []).append(column)
        return [
            "# Adjust only for what is fixed before care begins, and is not the center's choice.",
            *_block("covariates", adjusted),
            "# Shown in the tables, but not adjusted for.",
            *_block("describe", described),
            "# Labels, units, recodes and missing codes go here: see docs/study-file.md.",
            "variables:",
            *self.declared,
            *(f"# Not used ({why}): {_names(found, 30)}" for why, found in reasons.items() if why),
        ]

    def declare(self, column: Column) -> None:
        """Settings for a number: its words and missing codes, or that it is really a category."""
        if column.kind != "number":
            return
        if covariates.is_coded(column):
            line, why = "{type: category}", "these numbers look like codes"
        elif odd := _odd_values(column):
            line, why = f"{{missing: {_list(odd)}}}", "these look like codes"
        else:
            return
        self.declared.append("  " + _guess(f"{_name(column.name)}: {line}", why))


def _unit(time: Column) -> str | None:
    return next((unit for unit, names in UNIT_NAMES.items() if time.is_named(names)), None)


def _without_codes(column: Column) -> FloatArray:
    codes = implausible.codes_among(column.numbers)
    return np.where(np.isin(column.numbers, codes), np.nan, column.numbers)


def _data_cut(ends: Sequence[FloatArray]) -> list[str]:
    """The latest end of follow-up that is not in the future."""
    days = np.concatenate([[], *ends])
    days = days[days <= np.datetime64("today").astype(int)]
    if not len(days):
        return ["# data_cut: 2020-12-31  # when the data were extracted"]
    cut = np.datetime64(int(np.ceil(days.max())), "D")
    return [_guess(f"data_cut: {cut}", "the latest date in the data; give that of the extract")]


def _meanings(column: Column) -> tuple[dict[str, bool] | None, str]:
    """Whether each value is the event, and the reason if it is not that 1 or yes is."""
    levels = column.levels
    usual = {level: coding.folded(level) in coding.YES for level in levels}
    yes_no = all(map(coding.is_yes_or_no, levels))
    said = {
        level: says_event(column.book.label(level) or ("" if yes_no else level)) for level in levels
    }
    answers = all(coding.is_yes_or_no(column.book.label(level)) for level in levels)
    if set(said.values()) == {True, False} and not (answers and suggests_reverse(column.name)):
        return {level: bool(says) for level, says in said.items()}, "by its words"
    if column.is_named("cnsr") and "0" in levels:
        return {level: level == "0" for level in levels}, "as in CDISC"
    if not yes_no or any(says is not None and says != usual[level] for level, says in said.items()):
        return None, ""
    if suggests_reverse(column.name) or suggests_reverse(column.book.description):
        if column.is_named(KNOWN_TO_BE_REVERSED):
            return {level: not is_yes for level, is_yes in usual.items()}, "by the column's name"
        return None, "The column's name is used both ways."
    return usual, ""


def _agrees(status: Column, happened: np.ndarray) -> bool:
    """Whether each of a status's values goes with an event date always, or never."""
    known = status.codes >= 0
    shares = pd.Series(happened[known]).groupby(status.codes[known]).mean()
    return bool(shares.isin([0, 1]).all())


def _could_be_time(column: Column) -> bool:
    many = column.kind == "number" and len(column.levels) > 10 and not roles.id_score(column)
    measured = column.is_named(r"age\w*|bmi|weight|height|year|score|row ?names")
    return column.kind == "date" or (many and not measured)


def _odd_values(column: Column) -> list[str]:
    """Words among the numbers, and codes that lie apart or are labelled as unknown."""
    words = map(str, column.values[np.isnan(column.numbers)].dropna().unique()[:10])
    codes = [f"{code:.10g}" for code in implausible.codes_among(column.numbers)]
    unknown = [c for c in column.levels if fields.UNKNOWN.search(column.book.label(c))]
    return list(
        dict.fromkeys([*(word for word in words if not word.startswith("#")), *codes, *unknown])
    )


def _block(key: str, items: Sequence[str]) -> list[str]:
    return [f"{key}:", *items] if items else [f"{key}: []"]
