"""Scoring every column for each role in a study, by its name and by its values.

A name that consists only of the role's words scores `PLAIN`, and one that merely contains such a
word scores `HINT`. Points are added or taken off for what the values show. A column is chosen when
its score reaches `ENOUGH` and leads the next by `LEAD`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from analysis_lib.app.study.drafting.columns import Column, separation
from analysis_lib.patients import coding
from analysis_lib.patients.events import says_event

# A plain name is enough even after a small penalty, and a hint alone never is. These scores and the
# thresholds below shape only a draft, which a person must confirm.
PLAIN = 4.0
HINT = 1.0
ENOUGH = 2.5
LEAD = 1.0
_KEY = r"(?:ids?|num|number|no|nr|code|cd|name)"
CENTER = (
    r"(?:cent(?:er|re|ro|rum)|ctr|hosp|hospital|inst|instit|institution|institute|site|facility|prov"
    r"|provider|clinic|program|programme|practice|trust|klinik|krankenhaus|zentrum|hopital|ospedale"
    rf"|ziekenhuis|sykehus|sjukhus|etablissement|data access group){_KEY}?"
)
GROUPING = (
    r"unit|registry|ward|region|cluster|trial|study|team|surgeon|physician|doctor|country|lab"
)
NOT_A_CENTER = (
    r"type|size|volume|beds|cat|category|class|level|primary|tumou?r|cancer|days?|los|stay|death"
    r"|died|mort\w*|location|region|prior|previous|distance|teaching|anatom\w*|surgical|infection"
    r"|admissions?|visits?|count|recode|icd|specific|other|sur\w*|dx|mets|biopsy|injection"
)
OTHER_PLACE = r"don|donor|refer\w*|list\w*|follow\w*|birth|procur\w*|recover\w*|home|opo"
PERSON = r"patient|pat|pt|px|subject|subj|usubj|person|pers|participant|record|case|recipient"
ENDPOINT = (
    r"dead|deaths?|died|deceased|dth|dod|mortality|mort|expired|failed|failure|fail|graft loss|tod"
    r"|deces"
)
OTHER_ENDPOINT = (
    r"relapsed?|rel|recur\w*|progress\w*|pfs|dfs|rfs|efs|re ?t(?:x|ranspl\w*)|regraft\w*"
)
INDICATOR = r"event|evt|[a-z]{0,2}status|stat|fustat|outcome|cnsr|cens\w*|delta|alive|survived"
FILLER = (
    r"vital|graft|patient|pt|puf|recode|study|cutoff|used|os|overall|all|cause|survival|surv|ind"
    r"|indicator|flag|fl|yn|is|has|at|of|to|in|or|last|follow|followup|up|fu|final|ki|tx|end|cd"
)
UNIT = r"days?|weeks|wks|months?|mths|mos?|years|yrs|d|m|y"
TIME = (
    r"\w*times?|days|weeks|months|years|yrs|duration|aval|t|tte|follow\w*|fu|surv|survival|os|zeit"
)
START = (
    r"transpl\w*|tx|\w*start\w*|surg\w*|operat\w*|op|entry|index|rand\w*|enrol\w*|baseline|incl\w*"
)
LAST = r"last\w*|follow\w*|contact|seen|cens\w*|end|exit|stop|fu|lfu|\w*fudate|adt"
BIRTH = r"born|birth\w*|dob|brth\w*"
FEW_VALUES = 10  # an id or a measured time has more distinct values than this
FEW_GROUPS = 5  # a category with more levels than this could be the center, whatever its name
_MOST_STATUS_CODES = 6  # enough for censoring, the event and a few competing events
_FEWEST_TIMES = 5  # a number with fewer distinct values is more likely a code than a time
_NEARLY_UNIQUE = 0.95  # distinct values per row, above which a column with a vague name is an id
_LIKE_A_YEAR = 1800  # if every value is above this, it is a calendar year or a date, not a time
RELATED = 0.3  # the Somers' D (a concordance of 0.65) above which a time goes with an event
# Follow-up cannot be negative. Up to this share may be errors or missing codes, but not more.
_MOST_NEGATIVE = 0.2
# A column that a role needs is seldom missing. These are the shares above which it loses points: as
# a center or an id, as an event or a time, and as a start date.
_MISSING_NAMES = 0.5
_MISSING_OUTCOMES = 0.3
_MISSING_STARTS = 0.2


class Choice(NamedTuple):
    """The column chosen for a role, its `rivals` (best first), and `twins` that duplicate it."""

    column: Column | None
    rivals: list[Column]
    twins: list[Column]

    @property
    def candidates(self) -> list[Column]:
        return [self.column, *self.rivals] if self.column else self.rivals

    @property
    def best(self) -> Column | None:
        """The likeliest column, even if it is not sure enough to be chosen."""
        return next(iter(self.candidates), None)


def choose(columns: Sequence[Column], score: Callable[[Column], float]) -> Choice:
    scores = {column: score(column) for column in columns}
    ranked = sorted((c for c in columns if scores[c] > 0), key=lambda c: -scores[c])
    if not ranked or scores[ranked[0]] < ENOUGH:
        return Choice(None, ranked, [])
    best, *others = ranked
    # A twin has the same values under other names, so it is no rival.
    few = best.level_count <= len(best.values) / 2
    twins = [c for c in others if few and best.determines(c) and c.determines(best)]
    rivals = [column for column in others if column not in twins]
    if rivals and scores[best] - scores[rivals[0]] < LEAD:
        return Choice(None, ranked, [])
    return Choice(best, rivals, twins)


def center_score(column: Column) -> float:
    # Numbers such as 2.4 are codes only under a plain name. `hospital_rate` would be a measure.
    is_plain = column.kind == "number" and column.is_only_named(f"{CENTER}|{GROUPING}", _KEY)
    if not (column.is_discrete or is_plain) or not 2 <= column.level_count <= len(column.ids) / 2:
        return 0
    if not column.is_named(CENTER):
        if column.is_named(GROUPING):
            return HINT
        return 0.5 if column.kind == "category" and column.level_count > FEW_GROUPS else 0
    score = PLAIN
    if column.is_named(NOT_A_CENTER):
        score -= 3
    if column.is_named(OTHER_PLACE):
        score -= 1.5
    if all(map(coding.is_yes_or_no, column.levels)):
        score -= 2.5
    if column.missing > _MISSING_NAMES:
        score -= 2
    return max(score, 0.5)


def id_score(column: Column) -> float:
    """A column's score as the patient id. It may repeat, which reveals duplicate patients."""
    if not column.is_discrete or column.missing > _MISSING_NAMES:
        return 0
    if column.is_named(CENTER, OTHER_PLACE, GROUPING) and not column.is_named("study id", PERSON):
        return 0
    share = column.level_count / len(column.values)
    a_person = f"(?:{PERSON}){_KEY}?|id|mrn|pid"
    if column.is_only_named(a_person, _KEY, "puf|unique|study") and column.level_count > FEW_VALUES:
        return PLAIN + share
    return ENOUGH if column.is_named(r"id|key|no|nr|number") and share > _NEARLY_UNIQUE else 0


def event_score(column: Column, time: Column | None = None) -> float:
    if (
        column.kind == "date"
        or not 2 <= column.level_count <= _MOST_STATUS_CODES
        or column.is_named(r"don|donor|redcap|cause of|cod|prior|previous|history|family|reason")
    ):
        return 0
    # The name gives the first score.
    score = 0.0
    if column.is_only_named(f"{ENDPOINT}|{INDICATOR}|os", FILLER):
        score = PLAIN + 0.25 if says_event(column.name) else PLAIN
    elif column.is_only_named(OTHER_ENDPOINT, INDICATOR, FILLER):
        score = PLAIN - 0.5
    elif column.is_named(ENDPOINT, r"event|outcome|cens\w*|cnsr|alive"):
        score = HINT
    # Values such as Dead and Alive are enough, whatever the name.
    labels = [column.book.label(value) or value for value in column.levels]
    if {True, False} <= {says_event(label) for label in labels if not coding.is_yes_or_no(label)}:
        score = max(score, ENOUGH) + 0.5 if score else ENOUGH
    if not score:
        return 0
    if time and _go_together(time, column):
        score += 1
    if column.missing > _MISSING_OUTCOMES:
        score -= 2
    return score


def _go_together(time: Column, event: Column) -> bool:
    """Whether the times differ by status, as they do when events end follow-up early."""
    return any(separation(time.numbers, event.rows_with([each])) > RELATED for each in event.levels)


def time_score(column: Column, event: Column | None = None) -> float:
    if (
        column.kind != "number"
        or column.level_count <= 2
        or column.is_named(r"age\w*|flag|date|complete|status|type")
        or not column.is_named(TIME, "los|stay|t?start|t?stop|entry|exit|day|month")
        or np.mean(column.numbers < 0) > _MOST_NEGATIVE
        or not np.any(column.numbers <= _LIKE_A_YEAR)
    ):
        return 0
    fillers = [UNIT, ENDPOINT, INDICATOR, FILLER, "dx|(?:last)?contact|obs|length|total|risk"]
    if column.is_named(r"(?:wait|cold|warm|isch\w*|dial\w*|op|rel|r|life)times?"):
        score = HINT
    elif column.is_only_named(TIME, *fillers):
        score = PLAIN
    elif column.is_only_named(OTHER_ENDPOINT, TIME, *fillers):
        score = PLAIN - 0.5
    elif column.is_named(r"follow\w*|surv\w*"):
        score = PLAIN - 1
    else:
        score = HINT
    if event and _go_together(column, event):
        score += 1
    if column.missing > _MISSING_OUTCOMES:
        score -= 2
    if column.level_count < _FEWEST_TIMES:
        score -= 1.5
    return max(score, 0.5)


def start_score(column: Column) -> float:
    if column.kind != "date" or column.is_named(BIRTH, ENDPOINT, OTHER_ENDPOINT, LAST):
        return 0
    score = HINT
    if column.is_named(START) and not column.is_named(r"dial\w*|list\w*|wait\w*|prior|previous"):
        score = PLAIN
    elif column.is_named(r"admi\w*|diagnos\w*|dx"):
        score = PLAIN - 0.75
    if column.missing > _MISSING_STARTS:
        score -= 2
    return max(score, 0.5)


def last_score(column: Column, start: Column | None) -> float:
    if column.kind != "date" or column.is_named(BIRTH) or is_event_date(column) or column is start:
        return 0
    if start and np.mean(column.days < start.days) > _MOST_NEGATIVE:
        return 0
    return PLAIN if column.is_named(LAST) else HINT


def is_event_date(column: Column) -> bool:
    """Whether a column is a date that only some patients have, named like an endpoint."""
    return (
        column.kind == "date"
        and column.missing > 0
        and column.is_named(ENDPOINT, OTHER_ENDPOINT, r"event|dth\w*|death\w*")
        and not column.is_named("don|donor")
    )
