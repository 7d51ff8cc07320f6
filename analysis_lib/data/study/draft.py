"""Drafting a study file from a data file. Every choice that is a guess says so."""

import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.data import coding
from analysis_lib.data.cautions import copies_time
from analysis_lib.data.readers import read_table
from analysis_lib.data.readers.dates import split_dates
from analysis_lib.data.readers.numbers import looks_numeric, parse_numbers
from analysis_lib.data.readers.options import ReadOptions
from analysis_lib.data.readers.table import TEXT
from analysis_lib.data.study import fields
from analysis_lib.data.study.spec import FORMAT_VERSION, VariableSpec
from analysis_lib.errors import InputError, listing, quoted

SAMPLE = 50_000
MOST_LEVELS = 20
PRESET_SIGNS = {
    "unos-kidney": {"gtime_ki", "gstatus_ki", "don_ty"},
    "srtr-kidney": {"rec_ctr_cd", "rec_tx_dt", "rec_tx_org_ty"},
}
CENTER = r"cent(er|re)|ctr|hosp|^inst|site|facility|prov|clinic|program|^unit"
TIME = r"time|days|months|follow|surv|duration|^fu"
EVENT = r"event|status|dead|died|death|fail|outcome|mortal"
START = r"transpl|tx|start|admi|surg|operat|entry|index|diagnos"
LAST = r"last|follow|contact|seen|censor|^end"
ENDPOINT = r"death|died|dod|fail|re.?t(x|ranspl)|event|relapse|loss"
ID = r"(^|[^a-z])(id|no|nr|number|key)$"
SENTINELS = (-99, -9, 99, 998, 999, 9999)


def draft_study(data: Path, folder: Path) -> str:
    """The text of a study file for `data`, to be saved in `folder`."""
    path = data if data.is_absolute() and folder == Path() else os.path.relpath(data, folder)
    lines = [
        "# A draft. Review each line marked GUESS, then run `centerprofile check` on this file.",
        f"version: {FORMAT_VERSION}",
        f"data: {_name(Path(path).as_posix())}",
    ]
    header = {coding.folded(name) for name in read_table(data, [], ReadOptions()).header}
    for preset, signs in PRESET_SIGNS.items():
        if signs <= header:
            guess = _guess(f"preset: {preset}", f"`centerprofile preset {preset}` prints it")
            return "\n".join([*lines, guess, ""])
    return "\n".join([*lines, *_Draft(data).lines(), ""])


def _name(text: str) -> str:
    """A name as YAML that reads back as the same text."""
    plain = re.fullmatch(r"[\w./]([\w./ -]*[\w.])?", text) and text != "null"
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())


def _guess(line: str, why: str = "") -> str:
    return f"{line}  # GUESS" + f": {why}" * bool(why)


class _Draft:
    def __init__(self, data: Path) -> None:
        table = read_table(data, None, ReadOptions())
        rows = table.filled_rows()
        rows = rows[:: len(rows) // SAMPLE + 1]
        self.decimal = table.decimal
        self.ids = lambda name: fields.without_missing(
            table.column(name, rows), VariableSpec(), fields.NO_ID
        )
        self.columns = {
            name: fields.without_missing(table.column(name, rows), VariableSpec())
            for name in table.fetch
        }
        self.kinds = {name: _kind(column) for name, column in self.columns.items()}
        self.unused = list(self.columns)
        self.time = np.zeros(len(rows))

    def take(self, pattern: str, fits: Callable[[str], bool]) -> str | None:
        """The first unused column that fits and has a telling name."""
        name = next((n for n in self.unused if re.search(pattern, n, re.I) and fits(n)), None)
        if name:
            self.unused.remove(name)
        return name

    def distinct(self, name: str) -> list[str]:
        values = {coding.folded(value) for value in self.columns[name].dropna().unique()}
        return sorted(values, key=coding.natural_order)

    def numbers(self, name: str) -> pd.Series:
        column = self.columns[name]
        if column.dtype == TEXT:
            try:
                return parse_numbers(column.where(looks_numeric(column)), None, self.decimal or ".")
            except InputError:
                return pd.Series(np.nan, index=column.index)
        return column.astype(float)

    def lines(self) -> list[str]:
        size = len(self.time)

        def groups(name: str) -> bool:
            return self.kinds[name] != "date" and 2 <= len(self.distinct(name)) <= size / 2

        center = self.take(CENTER, groups)
        patient = self.take(ID, lambda name: self.columns[name].nunique() > 0.95 * size)
        outcome = self.outcome()
        center = center or self.take(
            "", lambda n: self.kinds[n] == "category" and groups(n) and len(self.distinct(n)) > 5
        )
        counts = self.ids(center).value_counts() if center else pd.Series([25])
        smallest = next((k for k in (25, 10, 5) if (counts >= k).mean() >= 0.6), 1)
        return [
            "",
            _setting("center", center, f"{len(counts):,} different values"),
            *([_setting("id", patient, "each row should have its own")] if patient else []),
            *outcome,
            _guess(f"min_center_size: {smallest}", f"keeps {(counts >= smallest).sum():,} centers"),
            "",
            *self.covariates(),
        ]

    def outcome(self) -> list[str]:
        def is_date(name: str) -> bool:
            return self.kinds[name] == "date"

        def two_codes(name: str) -> bool:
            return len(self.distinct(name)) == 2

        event = self.take(EVENT, two_codes)
        time = self.take(TIME, lambda n: self.kinds[n] == "number" and len(self.distinct(n)) > 2)
        if not (time and event) and sum(map(is_date, self.unused)) >= 3:
            last = self.take(LAST, is_date)
            events = list(iter(lambda: self.take(ENDPOINT, is_date), None))
            self.unused += filter(None, [time])
            return [
                "dates:",
                "  " + _setting("start", self.take(START, is_date)),
                "  " + _guess(f"events: [{', '.join(map(_name, events))}]", "the earliest counts"),
                "  " + _setting("last_follow_up", last),
                "  # late_events: count  # or ignore: for an event after the last follow-up",
                _guess("horizon: 365", "in days"),
            ]
        event = event or self.take(EVENT, lambda name: len(self.distinct(name)) <= 6)
        lines = [_setting("event", event)]
        if event and not set(codes := self.distinct(event)) <= {*coding.YES, *coding.NO}:
            lines.append(f"# event_values: []  # TO DO: which of {quoted(codes)} mean the event?")
        if time:
            self.time = self.numbers(time).to_numpy()
        longest = pd.Series(self.time).max()
        horizon = next((h for h in (365, 12, 1) if h <= longest), longest or 365)
        return [
            _setting("time", time)
            + ", or delete this and `horizon` for a binary outcome" * (not time),
            *lines,
            _guess(f"horizon: {horizon:g}", f"in the unit of the times, which reach {longest:g}"),
            "# time_unit: days  # or weeks, months, years",
        ]

    def covariates(self) -> list[str]:
        adjusted: list[str] = []
        described: list[str] = []
        declared, skipped = [], []
        for name in self.unused:
            column, kind = self.columns[name], self.kinds[name]
            missing, levels = column.isna().mean(), self.distinct(name)
            if (
                kind == "date"
                or len(levels) < 2
                or (kind == "category" and len(levels) > MOST_LEVELS)
            ):
                skipped.append(name)
                continue
            why = f"{kind}, {missing:.0%} missing" if missing >= 0.005 else kind
            suspect = bool(re.search(EVENT, name, re.I) and len(levels) == 2)
            if kind == "number":
                suspect |= copies_time(self.numbers(name), self.time)
                if odd := self.odd_values(name):
                    codes = ", ".join(map(_name, odd))
                    declared.append(
                        "  "
                        + _guess(f"{_name(name)}: {{missing: [{codes}]}}", "these look like codes")
                    )
            why += "; it may be an outcome" * suspect
            (described if missing > 0.1 or suspect else adjusted).append(
                _guess(f"  - {_name(name)}", why)
            )
        return [
            "# Adjust only for what is fixed before care begins, and is not the center's choice.",
            *_block("covariates", adjusted),
            "# Shown in the tables, but not adjusted for.",
            *_block("describe", described),
            "# Labels, units, recodes and missing codes go here: see docs/study-file.md.",
            "variables:",
            *declared,
            *([f"# Not used: {listing(map(repr, skipped), 30)}"] if skipped else []),
        ]

    def odd_values(self, name: str) -> list[str]:
        """Words among the numbers, and the usual missing codes if they lie far from the rest."""
        column, values = self.columns[name], self.numbers(name)
        words = column[values.isna()].dropna().unique()[:10]
        rest = values[~values.isin(SENTINELS)]
        span = rest.max() - rest.min()
        codes = [
            c
            for c in SENTINELS
            if (values == c).any() and not rest.min() - span <= c <= rest.max() + span
        ]
        return [str(value) for value in [*words, *codes]]


def _kind(column: pd.Series) -> str:
    if types.is_datetime64_any_dtype(column):
        return "date"
    if column.dtype != TEXT:
        return "number" if types.is_numeric_dtype(column) else "category"
    values = column.dropna()
    if len(values) and looks_numeric(values).mean() > 0.8:
        return "number"
    parts = split_dates(values.iloc[:200])[1]
    return (
        "date"
        if parts and np.mean([bool(p) and "days" not in p for p in parts]) > 0.8
        else "category"
    )


def _setting(key: str, column: str | None, why: str = "") -> str:
    return _guess(f"{key}: {_name(column)}", why) if column else f"{key}:  # TO DO: name the column"


def _block(key: str, items: Iterable[str]) -> list[str]:
    return [f"{key}:", *items] if items else [f"{key}: []"]
