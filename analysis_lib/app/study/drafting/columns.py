"""A data file's columns, as far as they can be understood without a study file."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.dates import DateReader, period_starts, split_dates
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.study import fields
from analysis_lib.app.study.spec import VariableSpec
from analysis_lib.arrays import FloatArray, spread_sample
from analysis_lib.errors import InputError
from analysis_lib.patients import coding
from analysis_lib.patients.calendar import as_days
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.events import words
from analysis_lib.patients.numbers import (
    TEXT,
    looks_numeric,
    parse_numbers,
    substitute,
    units_of,
    with_one_unit,
)
from analysis_lib.patients.variables import MAX_NUMERIC_LEVELS

# The most rows that a draft looks at: enough for its guesses, and few enough to keep it quick.
SAMPLE = 200_000
# A text column is a number or a date if over this share of its cells are. The rest may be words for
# a missing value, or typing errors. The value is a judgment.
_MOSTLY = 0.8
# A number with a date's name counts days if its median is above this, which no calendar year is.
_ABOVE_ANY_YEAR = 3000


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a data file. In `values` missing codes are blank; in `ids`, `NA` is kept."""

    name: str
    values: pd.Series
    ids: pd.Series
    book: Codebook
    file_mark: str | None

    def is_named(self, pattern: str) -> bool:
        """Whether the name has a word, or words, that match."""
        return bool(re.search(rf"\b(?:{pattern})\b", words(self.name)))

    def is_only_named(self, pattern: str) -> bool:
        """Whether every word of the name matches."""
        return bool(re.fullmatch(rf"(?:(?:{pattern})(?: |$))+", words(self.name)))

    @cached_property
    def _levels(self) -> tuple[np.ndarray, list[str]]:
        codes, values = fields.spelled_values(self.values)
        spelling: dict[str, str] = {}
        united = [spelling.setdefault(coding.folded(value), value) for value in values]
        levels = sorted(spelling.values(), key=coding.natural_order)
        return np.append(pd.Index(levels).get_indexer(united), -1)[codes], levels

    @property
    def codes(self) -> np.ndarray:
        """Each row's position in `levels`, or -1."""
        return self._levels[0]

    @property
    def levels(self) -> list[str]:
        return self._levels[1]

    @cached_property
    def missing(self) -> float:
        return float(self.values.isna().mean())

    @cached_property
    def kind(self) -> str:
        values = self.values.dropna()
        if types.is_datetime64_any_dtype(values) or self.book.holds == "date" or self.book.period:
            return "date"
        if values.dtype != TEXT or self.book.holds:
            labelled = self.book.labels and set(self.levels) <= set(self.book.labels)
            if labelled or types.is_timedelta64_dtype(values):
                return "category"
        elif self._is_spelled_as_dates(values):
            return "date"
        elif not len(values) or looks_numeric(values).mean() <= _MOSTLY:
            many = len(self.levels) > MAX_NUMERIC_LEVELS
            same_unit = with_one_unit(values) > _MOSTLY * len(values)
            return "number" if many and same_unit else "category"
        named = self.is_named("date|dt|dob|dod")
        counted = named and np.nanmedian([*self.numbers, 0]) > _ABOVE_ANY_YEAR
        return "date" if counted else "number"

    @staticmethod
    def _is_spelled_as_dates(values: pd.Series) -> bool:
        parts = split_dates(values.iloc[:200])[1]
        return bool(parts and np.mean([bool(p) and "days" not in p for p in parts]) > _MOSTLY)

    @cached_property
    def numbers(self) -> FloatArray:
        """The values as floats, with NaN for any cell that is not a number."""
        if self.values.dtype != TEXT:
            if types.is_numeric_dtype(self.values):
                return self.values.to_numpy(float, na_value=np.nan)
            return np.full(len(self.values), np.nan)
        bare = self.values.mask(
            units_of(self.values).notna(), substitute(self.values, coding.WITH_UNIT, r"\2")
        )
        for mark in (None, ".", ","):
            with suppress(InputError):
                return parse_numbers(
                    bare.where(looks_numeric(bare)), mark, self.file_mark
                ).to_numpy()
        return np.full(len(self.values), np.nan)

    @cached_property
    def days(self) -> FloatArray:
        """A date as days, or NaN throughout if it cannot be read without a setting."""
        with suppress(InputError):
            if self.book.period:
                dates = period_starts(pd.Series(self.numbers), self.book.period, [])
            else:
                dates = DateReader(ReadOptions(), lambda: [self.values], []).read(self.values)
            return as_days(dates)
        return np.full(len(self.values), np.nan)

    @cached_property
    def is_whole(self) -> bool:
        return self.kind == "number" and not np.nansum(self.numbers % 1)

    def determines(self, other: "Column") -> bool:
        """Whether each of its values goes with just one of the other's."""
        both = (self.codes >= 0) & (other.codes >= 0)
        pairs = np.unique(self.codes[both] * len(other.levels) + other.codes[both])
        return bool(both.any()) and len(pairs) == len(np.unique(self.codes[both]))


def nameable(header: Sequence[str]) -> list[str]:
    """The columns that a study can name: those whose name is neither blank nor repeated."""
    counts = Counter(header)
    return [name for name in header if name and counts[name] == 1]


def read_columns(data: Path, names: Sequence[str] | None = None) -> tuple[list[Column], bool]:
    """Some columns or all, and whether they hold every row or an even sample."""
    table = read_table(data, names, ReadOptions())
    rows = table.filled_rows()
    sample = spread_sample(rows, SAMPLE)
    columns = []
    for name in table.fetch:
        stored = table.column(name, sample)
        book = table.codebook(name)
        values, ids = (
            fields.without_missing(stored, VariableSpec(), blanks, book)
            for blanks in (fields.MISSING, fields.NO_ID)
        )
        columns.append(Column(name, values, ids, book, table.decimal))
    return columns, len(sample) == len(rows)


def separation(values: FloatArray, group: np.ndarray) -> float:
    """How well a number tells two groups apart, from 0 to 1: Somers' D without its sign."""
    known = ~np.isnan(values)
    ranks = pd.Series(values[known]).rank().to_numpy()
    group = group[known]
    if group.all() or not group.any():
        return 0.0
    return float(2 * abs(ranks[group].mean() - ranks[~group].mean()) / len(ranks))
