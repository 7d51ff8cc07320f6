"""Which values of a column are the event. Getting this backwards turns every verdict around."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray
from analysis_lib.errors import InputError, listing
from analysis_lib.findings import Finding, notice
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.coding import (
    NO,
    YES,
    as_text,
    categories,
    distinct,
    folded,
    is_yes_or_no,
    like,
    natural_order,
    per_row,
    reject,
    without_accents,
    without_footnotes,
)

COMPETING = 2.0
_EVENT = (
    r"dead|deaths?|died|deceased|dth|expired|fatal|mort\w*|fail\w*|loss|event|relapse\w*|recur\w*"
    r"|progress\w*|tot|verstorben|gestorben|decede|deces|muert[oae]|fallecid[oa]|decedut[oa]"
    r"|overleden|obito|dod|doed"
)
_NO_EVENT = (
    r"alive|cens\w*|cnsr|surviv(?:ed|ors?|ing)|functioning|^(?:still )?living$|lost to follow up"
    r"|ltfu|lebend|lebt|am leben|zensiert|vivante?|en vie|viv[oa]|vivente|levend\w*|in leven"
)
_NOT = r"no|not|non|without|nicht|kein|sans|sin"
# The US National Cancer Database and NAACCR code vital status as 0 for dead and 1 for alive.
_REVERSED_BY_CONVENTION = r"\bvital ?stat"


def words(name: str) -> str:
    """A name or label as plain lower-case words: `lastSeen_2` is `last seen 2`."""
    plain = without_accents(name)
    return " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", plain)).lower()


def says_event(label: str) -> bool | None:
    """Whether a label means the event (`Dead`), or its absence (`Alive`), or does not say."""
    text = words(label)
    if text in ("yes", "no", "true", "false"):
        return text in YES
    if re.search(rf"\b(?:{_NOT}) (?:\w+ )?(?:{_EVENT})\b|\b(?:{_EVENT}) free\b", text):
        return False
    if re.search(rf"\b(?:{_EVENT})\b|\b(?:{_NOT}) ?(?:{_NO_EVENT}|survive)\b", text):
        return True
    return False if re.search(rf"\b(?:{_NO_EVENT})\b", text) else None


def suggests_reverse(name: str) -> bool:
    """Whether a column's name suggests that 1, or yes, is not the event."""
    says = says_event(name)
    return says is False or (says is None and bool(re.search(_REVERSED_BY_CONVENTION, words(name))))


@dataclass(frozen=True)
class EventCoding:
    """How a column was read. The values are shown with their labels, as in `0 (Dead)`."""

    column: str
    event: tuple[str, ...]
    censored: tuple[str, ...]
    cautions: tuple[str, ...] = ()
    competing: tuple[str, ...] = ()


def read_events(
    column: pd.Series,
    event_values: Collection[object] = (),
    censored_values: Collection[object] = (),
    competing_values: Collection[object] = (),
    codebook: Codebook | None = None,
) -> tuple[pd.Series, EventCoding]:
    """An event indicator as 1.0, 0.0, `COMPETING` or NaN.

    Without declared codes only 0/1, yes/no, true/false and a pair of words such as Dead and Alive
    are understood: 1/2 means censored/dead in some registries and dead/alive in others.
    """
    book = codebook or Codebook()
    name = str(column.name)
    cautions = list[str]()
    column = categories(column)
    # A mark that the study lists as part of a code is no footnote.
    listed = pd.Series([*event_values, *censored_values, *competing_values], dtype="string")
    if without_footnotes(listed, []).equals(listed):
        column = without_footnotes(column, cautions)
    codes, values = distinct(column)
    keys = [folded(value) for value in values]
    spelling = dict(zip(keys, values, strict=True))
    present = set(keys) - {""}
    wording = {key: book.label(spelling[key]) or spelling[key] for key in present}
    says = {key: says_event(wording[key]) for key in present}

    def meant_by(names: Collection[object], book: Codebook = book) -> set[str]:
        found = book.find(map(as_text, names), values)
        return {keys[position] for positions in found.values() for position in positions}

    def rows_with(chosen: set[str]) -> BoolArray:
        return per_row(codes, (key in chosen for key in keys))

    def shown(chosen: set[str]) -> tuple[str, ...]:
        in_order = sorted(chosen & present, key=natural_order)
        return tuple(book.shown(spelling[key]) for key in in_order)

    # Sort the values into the event, censoring and competing events.
    declared = len(event_values) > 0 or len(censored_values) > 0
    competing = meant_by(competing_values)
    if declared:
        yes = meant_by(event_values)
        no = meant_by(censored_values)
        # If only one side is declared and one value is left, that value is the other side.
        rest = present - yes - no - competing
        if len(rest) == 1 and len(censored_values) == 0:
            no = rest
        if len(rest) == 1 and len(event_values) == 0:
            yes = rest
    else:
        yes = meant_by(YES, Codebook())
        no = meant_by(NO, Codebook())
        # Where these leave two values unclear, their words may settle it.
        if (yes ^ no) != present and len(present) == 2 and set(says.values()) == {True, False}:
            yes = {key for key in present if says[key]}
            no = present - yes

    # Each value must have exactly one meaning.
    reject(column, rows_with(yes & no), "values that are listed as both event and censored")
    cause = "values that are both the event and a competing event"
    reject(column, rows_with(competing & yes), cause)
    cause = "values that are both censored and a competing event"
    reject(column, rows_with(competing & no), cause)
    reject(column, rows_with(present - yes - no - competing), *_unclear(shown(present)))

    # A reading that nobody declared must agree with the labels, or else with the column's name.
    if not declared:
        event = listing(shown(yes))
        censored = listing(shown(no))
        if any(says[key] is False for key in yes) or any(says[key] for key in no):
            raise InputError(
                f"Column {name!r} would have {event or 'nothing'} as the event and "
                f"{censored or 'nothing'} as no event, but the labels say the reverse. "
                "Say which is the event, by code or label, under `event_values`."
            )
        confirmed = any(says[key] is not None and not is_yes_or_no(wording[key]) for key in present)
        reverse = suggests_reverse(name)
        if says_event(name) is None:
            reverse |= suggests_reverse(book.description)
        if reverse and not confirmed:
            finding = Finding(
                f"Column {name!r} was read with {event} as the event, but its name suggests "
                "the reverse, which would turn every verdict around",
                f"If the event is {censored}, set `event_values: [{censored}]`. If "
                f"the reading is right, confirm it with `event_values: [{event}]`.",
            )
            cautions.append(finding)
    absent = [as_text(code) for code in competing_values if not meant_by([code])]
    if absent:
        cause = f"No row of column {name!r} has {listing(absent)}, of `competing_values`"
        cautions.append(notice(cause))

    kinds = [rows_with(yes), rows_with(no), rows_with(competing)]
    indicator = np.select(kinds, [1, 0, COMPETING], np.nan)
    coding = EventCoding(name, shown(yes), shown(no), tuple(cautions), shown(competing))
    return like(column, indicator), coding


def _unclear(codes: tuple[str, ...]) -> tuple[str, str]:
    """The cause and the advice for codes that have no known meaning."""
    cause = f"ambiguous event codes ({listing(codes)})"
    advice = "List the codes or labels under `event_values` and `censored_values`"
    if len(codes) > 2:
        cause = (
            f"more than two event codes ({listing(codes, 8)}), and it is not binary or clear which "
            "of them are events"
        )
        advice += ", and any that rule the event out under `competing_values`"
    return cause, f"{advice}. Or code it 0/1."
