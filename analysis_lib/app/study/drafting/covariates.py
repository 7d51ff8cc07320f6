"""Which of the other columns are safe to adjust for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.app.study.drafting import roles
from analysis_lib.app.study.drafting.columns import Column, separation
from analysis_lib.arrays import FloatArray
from analysis_lib.diagnostics.cautions import rank_correlation
from analysis_lib.patients.calendar import DAYS_IN

ID = r"ids?|key|mrn|zip|postcode"
LATER = (
    rf"{roles.ENDPOINT}|{roles.OTHER_ENDPOINT}|outcome|event|cens\w*|cnsr|alive|surviv\w*|discharg\w*"
    r"|los|stay|complicat\w*|readm\w*|reject\w*|respon\w*|post\w*|dgf|adverse|cod|follow\w*|reop\w*"
)
CODED = r"race|ethnic\w*|type|diagnosis|histology|cause|blood|abo|insurance|payer|region|cd|cat"

# The thresholds below shape only a draft, which a person must confirm.
MOST_LEVELS = 20  # a category with more levels would add too many coefficients
_FEWEST_ROWS = 10  # a correlation in fewer rows is mostly noise
_OFTEN_MISSING = 0.1  # adjusting for such a column would lose over a tenth of the complete cases
_ADULT_YEARS = 20  # a date typically this long before the start is a birth, whatever its name

# A column identifies the center if it has at least this many rows per value (an id would identify
# it trivially), and predicts the center with under this share of the errors of a constant guess.
_ROWS_PER_VALUE = 3
_ERRORS_LEFT = 0.05

# An integer is an id if it is unique in more rows than chance would explain, and either fills a
# third of its range, as serial numbers do, or is larger than a measurement would be.
_UNIQUE_ROWS = 30
_RANGE_PER_ROW = 3
_LARGE_NUMBER = 1e5
_ROWS_PER_ID = 10  # an ascending integer is an id too, with fewer rows per value than this

# A number may be a second follow-up time if its rank correlation with the first is above this, or
# if it never exceeds the first and equals it in over this share of rows, as a time to relapse does.
_CORRELATED = 0.7
_OFTEN_EQUAL = 0.2

# A baseline covariate seldom has a Somers' D above this, which is a concordance of 0.9.
_LEAKS_OUTCOME = 0.8
# A level leaks the outcome if none or nearly all of its patients have the event, and the chance of
# so uniform a level is below this. The chance is small because many levels are tried.
_NEARLY_ALL = 0.98
_BY_CHANCE = 1e-4

# The share of rows in which an entry time may be after the exit. With an entry's name, some who
# were to enter late may have left by then. Without one, only typing errors are allowed for.
_LATE_IF_NAMED = 0.2
_LATE_IF_UNNAMED = 0.002
# Without that name, the order must be no accident: random pairing must put at least this many
# entries after the exit, plus this multiple of the number that really are.
_LATE_BY_CHANCE = 10
_TIMES_THE_LATE = 5
_SELDOM_EQUAL = 0.01  # an entry seldom equals the exit, whereas a length of stay does at a death
_FEWEST_ENTRIES = 3  # a column with only two distinct values is an indicator, not an entry time
_ROWS_FOR_RANK = 5000  # collinearity is checked in this many complete cases, to keep it quick


@dataclass(frozen=True)
class Outcome:
    """What is known so far of the center, the follow-up times and the candidates for the event."""

    center: Column | None
    times: Sequence[FloatArray]
    events: Sequence[np.ndarray]
    possible_centers: Sequence[Column] = ()


def why_unused(column: Column, known: Outcome) -> str:
    if column.kind == "date":
        return "a date"
    if column.level_count < 2:
        return "the same in every row"
    if is_id(column):
        return "an id or a row number"
    if column.is_named(r"redcap|complete|paramcd|param"):
        return "bookkeeping"
    if known.center and _tells(column, known.center):
        return "it names the center, or a part of one"
    if known.center and known.center.determines(column):
        return "the same throughout each center"
    if column.kind == "category" and column.level_count > MOST_LEVELS:
        return f"{column.level_count:,} different values"
    return ""


def _tells(column: Column, center: Column) -> bool:
    """Whether a column nearly determines the center, as a second name or a ward does."""
    pairs = column.pairs_with(center)
    if column.level_count > len(pairs) / _ROWS_PER_VALUE:
        return False
    # Count the errors in guessing the commonest center of each value, and of all rows.
    errors = len(pairs) - pairs.value_counts().groupby("own").max().sum()
    by_chance = len(pairs) - pairs["other"].value_counts().max()
    return errors < _ERRORS_LEFT * by_chance


def is_id(column: Column) -> bool:
    levels = column.level_count
    if roles.id_score(column) or (levels > MOST_LEVELS and column.is_named(ID)):
        return column.is_discrete
    if not column.is_whole or levels < roles.FEW_VALUES:
        return False
    values = column.numbers[~np.isnan(column.numbers)]
    rows = len(values)
    if levels == rows > _UNIQUE_ROWS and (
        np.ptp(values) < _RANGE_PER_ROW * rows or values.min() > _LARGE_NUMBER
    ):
        return True
    ascending = np.all(np.diff(values) >= 0)
    return bool(ascending and levels > rows / _ROWS_PER_ID and not column.is_named("age|year"))


def why_only_described(column: Column, known: Outcome) -> str:
    about_before = column.is_named(r"don|donor|prior|previous|history|family|pre\w*|baseline")
    if any(follows_time(column, time) for time in known.times):
        return "it follows the time closely, so it may be a second time"
    if any(gives_away(column, event) for event in known.events):
        return "it nearly gives the event away, so it may be an outcome"
    if roles.time_score(column):
        return "it may be a second time; adjust for it if it ends before follow-up begins"
    if roles.event_score(column) or (column.is_named(LATER) and not about_before):
        return "it may be an outcome; adjust for it if it is known when follow-up begins"
    named = roles.center_score(column) >= roles.HINT and column.level_count > roles.FEW_GROUPS
    if named or any(_tells(column, center) for center in known.possible_centers):
        return "it may be a grouping of the providers"
    return "too often missing" if column.missing > _OFTEN_MISSING else ""


def follows_time(column: Column, time: FloatArray) -> bool:
    both = ~np.isnan(column.numbers + time)
    if column.kind != "number" or both.sum() < _FEWEST_ROWS:
        return False
    values = column.numbers[both]
    time = time[both]
    often_equal = np.mean(values == time) > _OFTEN_EQUAL
    if (values <= time).all() and often_equal and column.level_count > roles.FEW_VALUES:
        return True
    return abs(rank_correlation(values, time)) > _CORRELATED


def gives_away(column: Column, event: np.ndarray) -> bool:
    """Whether a column leaks the outcome: a value, or being missing, nearly determines it."""
    if column.kind == "number" and separation(column.numbers, event) > _LEAKS_OUTCOME:
        return True
    # Group 0 has no value. The others are the levels or, if those are many, all rows with a value.
    groups = column.codes + 1
    if column.level_count > MOST_LEVELS:
        groups = groups.clip(max=1)
    sizes = np.bincount(groups)
    events = np.bincount(groups, event)
    rate = event.mean()
    if not 0 < rate < 1:
        return False
    all_events = (events >= _NEARLY_ALL * sizes) & (sizes * np.log(rate) < np.log(_BY_CHANCE))
    no_events = (events == 0) & (sizes * np.log1p(-rate) < np.log(_BY_CHANCE))
    return bool((all_events | no_events).any())


def entry_score(column: Column, since_start: FloatArray, time: FloatArray) -> float:
    """A column's score as the delayed entry time, which is hardly ever after the exit.

    A length of stay is never after the exit either, but it equals the exit for those who die in
    hospital.
    """
    both = ~np.isnan(since_start + time)
    entry = since_start[both]
    time = time[both]
    named = column.is_named(r"entry|enter\w*|t?start|enrol\w*|recruit\w*|trunc\w*")
    late = entry > time
    allowed = _LATE_IF_NAMED if named else _LATE_IF_UNNAMED
    if len(np.unique(entry)) < _FEWEST_ENTRIES or entry.min() < 0 or late.mean() > allowed:
        return 0
    if named:
        return roles.HINT if column.missing else roles.HINT + roles.ENOUGH + 2
    # Without the name, the order of entry and exit must be no accident.
    equal = np.mean(entry == time)
    late_by_chance = np.searchsorted(np.sort(time), entry).mean()
    if late_by_chance < _LATE_BY_CHANCE + _TIMES_THE_LATE * late.sum() or equal > _OFTEN_EQUAL:
        return 0
    a_time = roles.time_score(column) and not column.is_named(LATER)
    if a_time and equal < _SELDOM_EQUAL and not column.missing:
        return roles.HINT + roles.ENOUGH
    return roles.HINT


def is_birth(column: Column, start: Column) -> bool:
    """Whether a date is the patient's birth, by its name or by lying decades before the start."""
    if column.kind != "date" or column.is_named("don|donor"):
        return False
    years = pd.Series(start.days - column.days).dropna().median() / DAYS_IN["years"]
    return bool(years > (0 if column.is_named(roles.BIRTH) else _ADULT_YEARS))


def is_coded(column: Column) -> bool:
    """Whether a numeric column probably holds the codes of a category."""
    return column.is_whole and 2 < column.level_count <= MOST_LEVELS and column.is_named(CODED)


def redundant(columns: Sequence[Column]) -> list[Column]:
    """The columns that are collinear with those before them, among the complete cases."""
    known = [np.isfinite(c.numbers) if c.kind == "number" else c.codes >= 0 for c in columns]
    rows = np.flatnonzero(np.all(known, axis=0))[:_ROWS_FOR_RANK]
    if len(rows) < 2:
        return []
    # Starting from the intercept, keep each column whose terms all raise the design's rank.
    kept = np.ones((len(rows), 1))
    dropped = []
    for column in columns:
        if column.kind == "number" and not is_coded(column):
            terms = column.numbers[rows, None] - column.numbers[rows].mean()
            terms /= np.abs(terms).max() or 1
        else:
            terms = pd.get_dummies(column.codes[rows], drop_first=True).to_numpy()
        wider = np.column_stack([kept, terms])
        if terms.size and np.linalg.matrix_rank(wider, tol=1e-6) == wider.shape[1]:
            kept = wider
        else:
            dropped.append(column)
    return dropped
