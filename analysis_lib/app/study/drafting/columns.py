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
from analysis_lib.app.readers.dates import DateReader, period_starts
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.study import fields
from analysis_lib.app.study.spec import VariableSpec
from analysis_lib.arrays import BoolArray, FloatArray, spread_sample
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
# a missing value, or typing errors.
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

    def is_named(self, pattern: str, *others: str) -> bool:
        """Whether the name has a word, or words, that match any of the patterns."""
        either = "|".join([pattern, *others])
        return bool(re.search(rf"\b(?:{either})\b", words(self.name)))

    def is_only_named(self, pattern: str, *fillers: str) -> bool:
        """Whether the name has a word that matches, and besides those only `fillers`."""
        either = "|".join([pattern, *fillers])
        no_other = re.fullmatch(rf"(?:(?:{either})(?: |$))+", words(self.name))
        return self.is_named(pattern) and bool(no_other)

    @cached_property
    def _levels(self) -> tuple[np.ndarray, list[str]]:
        """The `codes` and `levels`. Spellings that differ only in case are one level."""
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

    @property
    def level_count(self) -> int:
        return len(self.levels)

    def rows_with(self, levels: list[str]) -> BoolArray:
        return coding.per_row(self.codes, (level in levels for level in self.levels))

    @cached_property
    def missing(self) -> float:
        return float(self.values.isna().mean())

    @cached_property
    def kind(self) -> str:
        """Whether it holds a "date", a "number" or a "category"."""
        values = self.values.dropna()
        book = self.book
        if types.is_datetime64_any_dtype(values) or book.holds == "date" or book.period:
            return "date"
        if values.dtype != TEXT or book.holds:
            # The file stores numbers. They are codes if each has a label.
            labelled = book.labels and set(self.levels) <= set(book.labels)
            if labelled or types.is_timedelta64_dtype(values):
                return "category"
        else:
            # Text is judged by its spelling.
            dated = fields.spelled_as_dates(values.iloc[:200])[1]
            if dated and np.mean(dated) > _MOSTLY:
                return "date"
            if values.empty or looks_numeric(values).mean() <= _MOSTLY:
                same_unit = with_one_unit(values) > _MOSTLY * len(values)
                many = self.level_count > MAX_NUMERIC_LEVELS
                return "number" if many and same_unit else "category"
            # A few numbers are codes if one has a letter, as in 4a.
            few = self.level_count <= MAX_NUMERIC_LEVELS
            if few and values[~looks_numeric(values)].str.contains(r"\d").any():
                return "category"
        # Large numbers under a date's name are counts of days.
        if self.is_named("date|dt|dob|dod") and np.nanmedian([*self.numbers, 0]) > _ABOVE_ANY_YEAR:
            return "date"
        return "number"

    @cached_property
    def numbers(self) -> FloatArray:
        """The values as floats, with NaN for any cell that is not a number."""
        values = self.values
        if types.is_numeric_dtype(values):
            return values.to_numpy(float, na_value=np.nan)
        if values.dtype == TEXT:
            bare = values.mask(
                units_of(values).notna(), substitute(values, coding.WITH_UNIT, r"\2")
            )
            bare = bare.where(looks_numeric(bare))
            for mark in (None, ".", ","):
                with suppress(InputError):
                    return parse_numbers(bare, mark, self.file_mark).to_numpy()
        return np.full(len(values), np.nan)

    @cached_property
    def days(self) -> FloatArray:
        """A date as days, or NaN throughout if it cannot be read without a setting."""
        with suppress(InputError):
            if self.book.period:
                return as_days(period_starts(pd.Series(self.numbers), self.book.period, []))
            return as_days(DateReader(ReadOptions(), lambda: [self.values], []).read(self.values))
        return np.full(len(self.values), np.nan)

    @cached_property
    def is_whole(self) -> bool:
        return self.kind == "number" and not np.nansum(self.numbers % 1)

    @property
    def is_discrete(self) -> bool:
        """Whether its values could be names, as of centers or patients."""
        return self.kind == "category" or self.is_whole

    def pairs_with(self, other: "Column") -> pd.DataFrame:
        """The codes of both, as `own` and `other`, in the rows where each has a value."""
        pairs = pd.DataFrame({"own": self.codes, "other": other.codes})
        return pairs[(self.codes >= 0) & (other.codes >= 0)]

    def determines(self, other: "Column") -> bool:
        """Whether each of its values goes with just one of the other's."""
        own = self.pairs_with(other).drop_duplicates()["own"]
        return own.is_unique and not own.empty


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
        values = fields.without_missing(stored, VariableSpec(), fields.MISSING, book)
        ids = fields.without_missing(stored, VariableSpec(), fields.NO_ID, book)
        columns.append(Column(name, values, ids, book, table.decimal))
    return columns, len(sample) == len(rows)


def somers_d(values: FloatArray, group: BoolArray) -> float:
    """Somers' D of a number between two groups. It is negative if the `group` has lower values.

    References
    ----------
    Somers RH (1962). A new asymmetric measure of association for ordinal variables. American
    Sociological Review 27, 799-811.
    """
    ranks = pd.Series(values).rank()
    difference = ranks[group].mean() - ranks[~group].mean()
    return 0.0 if np.isnan(difference) else 2 * difference / ranks.count()


def separation(values: FloatArray, group: BoolArray) -> float:
    """How well a number tells two groups apart, from 0 to 1."""
    return abs(somers_d(values, group))
