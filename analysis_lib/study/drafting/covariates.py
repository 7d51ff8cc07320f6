"""Which of the other columns are safe to adjust for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from analysis_lib.arrays import FloatArray
from analysis_lib.cohort.cautions import rank_correlation
from analysis_lib.study.drafting import roles
from analysis_lib.study.drafting.columns import Column, separation

MOST_LEVELS = 20
ID = r"\w*ids?|key|mrn|row ?names?|row|rownum\w*|index|idx|seq|serial|unnamed|obs|zip|postcode"
NOT_AN_ID = (
    r"\w*(?:oid|acid|fluid|lipid|morbid|paid|medicaid|covid|valid|solid|aid|rapid)s?|\w+ index"
)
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


def why_unused(column: Column, known: Outcome) -> str:
    if column.kind == "date":
        return "a date"
    if len(column.levels) < 2:
        return "the same in every row"
    if _is_id(column):
        return "an id or a row number"
    if column.is_named(r"redcap|complete|paramcd|param"):
        return "bookkeeping"
    if known.center and known.center.determines(column):
        return "the same throughout each center"
    if column.kind == "category" and len(column.levels) > MOST_LEVELS:
        return f"{len(column.levels):,} different values"
    return ""


def _is_id(column: Column) -> bool:
    many = len(column.levels) > MOST_LEVELS
    if roles.id_score(column) or (many and column.is_named(ID) and not column.is_named(NOT_AN_ID)):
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
    if roles.center_score(column) >= roles.HINT and len(column.levels) > 5:
        return "it may be another grouping of the providers"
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
