"""A draft's record of which columns have a role, and the lines of YAML that say so."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from analysis_lib.app.readers.table import header_key, locate
from analysis_lib.app.study import fields
from analysis_lib.app.study.document import OPEN
from analysis_lib.app.study.drafting import covariates
from analysis_lib.app.study.drafting.columns import Column, nameable, read_columns
from analysis_lib.app.study.drafting.roles import Choice, choose
from analysis_lib.app.study.spec import ROLE_KEYS
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.diagnostics import implausible
from analysis_lib.errors import InputError, quoted, suggestion

GUESS = "# GUESS"
TO_DO = "# TO DO"


def plain(text: str) -> str:
    """A name as YAML that reads back as the same text."""
    simple = re.fullmatch(r"-?[\w./]([\w./ -]*[\w.])?", text) and text != "null"
    return text if simple else json.dumps(text, ensure_ascii=not text.isprintable())


def listed(names: Iterable[str]) -> str:
    return f"[{', '.join(map(plain, names))}]"


class Ledger:
    """What a draft knows so far: which columns have a role, and which are still `unused`.

    `given` has the user's options, which are not guesses. If they name every role that a study
    needs, the ledger is `complete`, and any further guess is written as a comment. The likely
    `times`, `events` and `start` serve to screen the covariates.
    """

    def __init__(self, data: Path, header: list[str], given: Mapping[str, Any]) -> None:
        self.columns, self.every_row = read_columns(data, nameable(header))
        self.header = header
        self.given = given
        self.named = {role: self._find(given[role], role) for role in ROLE_KEYS if role in given}
        self.adjusted = [self._find(name, "covariates") for name in given.get("covariates", ())]
        uses = Counter([*self.named.values(), *self.adjusted])
        twice = sorted(column.name for column in uses if uses[column] > 1)
        if twice:
            raise InputError(f"Column {quoted(twice)} is given twice among the options.")
        self.unused = [column for column in self.columns if column not in uses]
        has_outcome = {"time", "event", "horizon"} <= given.keys() or "outcome" in given
        self.complete = {"center", "covariates"} <= given.keys() and has_outcome
        self.is_draft = False
        self.variables: list[str] = []
        self.times: list[FloatArray] = []
        self.events: list[BoolArray] = []
        self.start: Column | None = None

    def _find(self, name: str, option: str) -> Column:
        found = [self.header[position] for position in locate(self.header, [name]).values()]
        for column in self.columns:
            if column.name in found:
                return column
        raise InputError(
            f"Option --{option}: there is no column {name!r}. {suggestion(name, self.header)}"
        )

    def choose(self, role: str, score: Callable[[Column], float]) -> Choice:
        if role in self.named:
            return Choice(self.named[role], [], [])
        return choose(self.unused, score)

    def take(self, *columns: Column | None) -> None:
        self.unused = [column for column in self.unused if column not in columns]

    def setting(self, key: str, choice: Choice, why: str = "", otherwise: str = "") -> str:
        """The YAML line for a role. Rival columns are named in its comment, and stay unused."""
        rivals = quoted((column.name for column in choice.twins + choice.rivals), 8)
        if choice.column is None:
            which = f"choose among {rivals}" if rivals else "name the column"
            return self.to_do(f"{key} {OPEN}", which + otherwise)
        self.take(choice.column)
        line = f"{key} {plain(choice.column.name)}"
        if choice.column in self.named.values():
            return line
        return self.guess(line, why, f"rivals: {rivals}" if rivals else "")

    def guess(self, line: str, *reasons: str) -> str:
        self.is_draft = True
        why = "; ".join(filter(None, reasons))
        return f"{line}  {GUESS}: {why}" if why else f"{line}  {GUESS}"

    def to_do(self, line: str, what: str) -> str:
        self.is_draft = True
        return f"{line}  {TO_DO}: {what}"

    def offer(self, line: str, why: str) -> str:
        """The line for an optional guess, which is commented out if the ledger is complete."""
        return f"# {line}  # Perhaps: {why}" if self.complete else self.guess(line, why)

    def free_name(self, name: str) -> str:
        """A name for a variable that is derived from dates, which no column has."""
        while header_key(name) in map(header_key, self.header):
            name += "_from_dates"
        return name

    def declare(self, column: Column) -> None:
        """Add a `variables` line for a number that has missing codes, or is really a category."""
        if column.kind == "category":
            try:
                fields.kind_of(column.values, column.book, [])
            except InputError:  # the study would not run without the line
                line = f"  {plain(column.name)}: {{type: category}}"
                self.variables.append(self.guess(line, "numbers are mixed with other codes"))
        if column.kind != "number":
            return
        if covariates.is_coded(column):
            setting = "type: category"
            why = "these numbers look like codes"
        else:
            codes = _odd_values(column)
            if not codes:
                return
            setting = f"missing: {listed(codes)}"
            why = "these look like codes"
        self.variables.append("  " + self.offer(f"{plain(column.name)}: {{{setting}}}", why))


def _odd_values(column: Column) -> list[str]:
    """Words among the numbers, and codes that lie apart or are labelled as unknown."""
    words = map(str, column.values[np.isnan(column.numbers)].dropna().unique()[:10])
    odd = [word for word in words if not word.startswith("#")]
    odd += [f"{code:.10g}" for code in implausible.codes_among(column.numbers)]
    odd += [code for code in column.levels if fields.UNKNOWN.search(column.book.label(code))]
    return list(dict.fromkeys(odd))
