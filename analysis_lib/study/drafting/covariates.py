"""Which of the other columns are safe to adjust for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.calendar import DAYS_IN
from analysis_lib.cohort.cautions import rank_correlation
from analysis_lib.study.drafting import roles
from analysis_lib.study.drafting.columns import Column, separation

MOST_LEVELS = 20
ID = r"ids?|key|mrn|zip|postcode"
LATER = (
    rf"{roles.ENDPOINT}|{roles.OTHER_ENDPOINT}|outcome|event|cens\w*|cnsr|alive|surviv\w*|discharg\w*"
    r"|los|stay|complicat\w*|readm\w*|reject\w*|respon\w*|post\w*|dgf|adverse|cod|follow\w*|reop\w*"
)
CODED = r"race|ethnic\w*|type|diagnosis|histology|cause|blood|abo|insurance|payer|region|cd|cat"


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
    if len(column.levels) < 2:
        return "the same in every row"
    if _is_id(column):
        return "an id or a row number"
    if column.is_named(r"redcap|complete|paramcd|param"):
        return "bookkeeping"
    if known.center and _tells(column, known.center):
        return "it names the center, or a part of one"
    if known.center and known.center.determines(column):
        return "the same throughout each center"
    if column.kind == "category" and len(column.levels) > MOST_LEVELS:
        return f"{len(column.levels):,} different values"
    return ""


def _tells(column: Column, center: Column) -> bool:
    """Whether nearly every row's value gives its center away, as another name or a ward does."""
    both = (column.codes >= 0) & (center.codes >= 0)
    if len(column.levels) > both.sum() / 3:
        return False
    pairs = pd.DataFrame({"value": column.codes[both], "center": center.codes[both]}).value_counts()
    astray = both.sum() - pairs.groupby("value").max().sum()
    by_chance = both.sum() - pairs.groupby("center").sum().max()
    return bool(astray < 0.05 * by_chance)


def _is_id(column: Column) -> bool:
    many = len(column.levels) > MOST_LEVELS
    if roles.id_score(column) or (many and column.is_named(ID)):
        return column.kind == "category" or column.is_whole
    if not column.is_whole or len(column.levels) < 10:
        return False
    values = column.numbers[~np.isnan(column.numbers)]
    unique = len(column.levels) == len(values) > 30
    runs = (np.diff(values) >= 0).all() and len(column.levels) > len(values) / 10
    return bool(
        (unique and (np.ptp(values) < 3 * len(values) or values.min() > 1e5))
        or (runs and not column.is_named("age|year"))
    )


def why_only_described(column: Column, known: Outcome) -> str:
    about_before = column.is_named(r"don|donor|prior|previous|history|family|pre\w*|baseline")
    if any(_follows_time(column, time) for time in known.times):
        return "it follows the time closely, so it may be a second time"
    if any(_gives_away(column, event) for event in known.events):
        return "it nearly gives the event away, so it may be an outcome"
    if roles.time_score(column):
        return "it may be a second time; adjust for it if it ends before follow-up begins"
    if roles.event_score(column) or (column.is_named(LATER) and not about_before):
        return "it may be an outcome; adjust for it if it is known when follow-up begins"
    named = roles.center_score(column) >= roles.HINT and len(column.levels) > 5
    if named or any(_tells(column, center) for center in known.possible_centers):
        return "it may be a grouping of the providers"
    return "too often missing" if column.missing > 0.1 else ""


def _follows_time(column: Column, time: FloatArray) -> bool:
    both = ~np.isnan(column.numbers + time)
    if column.kind != "number" or both.sum() < 10:
        return False
    values, time = column.numbers[both], time[both]
    if (values <= time).all() and np.mean(values == time) > 0.2 and len(column.levels) > 10:
        return True
    return abs(rank_correlation(values, time)) > 0.7


def _gives_away(column: Column, event: np.ndarray) -> bool:
    """Whether some value, or its absence, goes with one outcome far more purely than by chance."""
    if column.kind == "number" and separation(column.numbers, event) > 0.8:
        return True
    groups = column.codes + 1 if len(column.levels) <= MOST_LEVELS else (column.codes >= 0) * 1
    sizes, events, rate = np.bincount(groups), np.bincount(groups, event), event.mean()
    if not 0 < rate < 1:
        return False
    all_events = (events >= 0.98 * sizes) & (sizes * np.log(rate) < np.log(1e-4))
    no_events = (events == 0) & (sizes * np.log1p(-rate) < np.log(1e-4))
    return bool((all_events | no_events).any())


def _entry_score(column: Column, since_start: FloatArray, time: FloatArray) -> float:
    """How much a time looks like that of entry: it is never after the exit, which is no chance.

    So is a length of stay. But that ends at the exit for those who die in hospital.
    """
    both = ~np.isnan(since_start + time)
    entry, time = since_start[both], time[both]
    named = column.is_named(r"entry|enter\w*|t?start|enrol\w*|recruit\w*|trunc\w*")
    slips = 0.2 if named else 0.002  # some who were to enter late had left by then
    if len(np.unique(entry)) < 3 or entry.min() < 0 or np.mean(entry > time) > slips:
        return 0
    later_by_chance = np.searchsorted(np.sort(time), entry).mean()
    if not named and (
        later_by_chance < 10 + 5 * np.sum(entry > time) or np.mean(entry == time) > 0.2
    ):
        return 0
    plain = column.kind == "number" and roles.time_score(column) and not column.is_named(LATER)
    likely = (named or (plain and np.mean(entry == time) < 0.01)) and not column.missing
    return roles.HINT + likely * (roles.ENOUGH + 2 * named)


def _is_birth(column: Column, start: Column) -> bool:
    """A date that is named so, or lies decades before the start, and is not the donor's."""
    if column.kind != "date" or column.is_named("don|donor"):
        return False
    years = pd.Series(start.days - column.days).dropna().median() / DAYS_IN["years"]
    return bool(years > (0 if column.is_named(roles.BIRTH) else 20))


def is_coded(column: Column) -> bool:
    """A number that probably stands for categories."""
    return column.is_whole and 2 < len(column.levels) <= MOST_LEVELS and column.is_named(CODED)


def redundant(columns: Sequence[Column]) -> list[Column]:
    """The columns that can be computed from those before them, in the complete rows."""
    complete = np.ones(1, dtype=bool)
    for column in columns:
        complete = complete & (
            np.isfinite(column.numbers) if column.kind == "number" else column.codes >= 0
        )
    rows = np.flatnonzero(complete)[:5000]
    kept, dropped = np.ones((len(rows), 1)), []
    for column in columns if len(rows) > 1 else ():
        if column.kind == "number" and not is_coded(column):
            terms = column.numbers[rows, None] - column.numbers[rows].mean()
        else:
            terms = (column.codes[rows, None] == np.unique(column.codes[rows])[1:]) * 1.0
        wider = np.column_stack([kept, terms / np.maximum(np.abs(terms).max(axis=0), 1e-300)])
        if terms.shape[1] and np.linalg.matrix_rank(wider, tol=1e-6) == wider.shape[1]:
            kept = wider
        else:
            dropped.append(column)
    return dropped
