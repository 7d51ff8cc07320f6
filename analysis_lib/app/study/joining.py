"""Joining a second file by a key, and checking that the two files fit together."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from analysis_lib.app.readers import read_table
from analysis_lib.app.readers.dates import as_dates
from analysis_lib.app.readers.options import ReadOptions
from analysis_lib.app.readers.table import RawTable, header_key
from analysis_lib.app.study.fields import MISSING, NO_ID, whole_column
from analysis_lib.arrays import BoolArray, IntArray
from analysis_lib.errors import InputError
from analysis_lib.patients import coding
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.numbers import TEXT, WRITTEN_WITH, substitute


def as_ids(column: pd.Series) -> pd.Series:
    """Ids or keys as text, in which 7.0 is 7."""
    text = substitute(column.astype(TEXT), f"^{coding.WHOLE_NUMBER.pattern}$", r"\1")
    return text.mask(text.isin(NO_ID))


class Match:
    """The keys of two files. `partners` has the joined row for each row of the first, or -1."""

    def __init__(self, main: RawTable, joined: RawTable, key: str, options: ReadOptions) -> None:
        self.main = main
        self.joined = joined
        self.ours = as_ids(whole_column(main, key))
        self.theirs = as_ids(whole_column(joined, key))

        # Number the keys of both files together, since numbers are quick to compare. No key is -1.
        codes = pd.factorize(pd.concat([self.ours, self.theirs]))[0]
        self.our_codes, self.their_codes = np.split(codes, [len(self.ours)])
        first = np.flatnonzero(self.theirs.notna() & ~self.theirs.duplicated())
        found = pd.Index(self.their_codes[first]).get_indexer(self.our_codes)
        self.partners = np.append(first, -1)[found]

        # The joined file's own copies of the first file's columns are read apart, since asking
        # for them at once could choose another sheet or header.
        headers = set(map(header_key, joined.header)) - {header_key(key)}
        self.shared = [name for name in main.fetch if header_key(name) in headers]
        if self.shared:
            self.copies = read_table(joined.path, [*self.shared, *joined.fetch], options)
            if self.copies.header != joined.header:
                self.shared = []

    def check(self, rows: IntArray, exact_case: bool, real: Collection[str]) -> None:
        """Refuse keys of these rows that are repeated in the joined file, or are misspelt."""
        file = self.joined.path.name
        used = np.isin(self.their_codes, self.our_codes[rows]) & self.theirs.notna()
        repeated = self.theirs.duplicated(keep=False) & used
        coding.reject(self.theirs, repeated, f"duplicate keys in the joined file {file}")

        # A misspelt key has no partner in either file.
        ours = self.ours.iloc[rows[self.partners[rows] < 0]].dropna()
        ours = ours[~ours.isin(real)]
        theirs = self.theirs[~np.isin(self.their_codes, self.our_codes)].dropna()
        if len(ours) and len(theirs):
            _refuse_misspelt_keys(ours, theirs, file, exact_case)
        if len(rows) and not used.any():
            raise InputError(f"No value of the key {ours.name!r} occurs in both files.")

    def disagreements(self) -> Iterator[tuple[str, IntArray]]:
        """Each column that both files have, and the first file's rows in which they differ."""
        rows = np.flatnonzero(self.partners >= 0)
        wanted, order = np.unique(self.partners[rows], return_inverse=True)
        for name in self.shared:
            first = self.main.column(name, rows)
            second = self.copies.column(name, wanted).iloc[order]
            yield (
                name,
                rows[_differ(first, second, self.main.codebook(name), self.copies.codebook(name))],
            )


def _refuse_misspelt_keys(ours: pd.Series, theirs: pd.Series, file: str, exact_case: bool) -> None:
    """Refuse unmatched keys that would match but for zeros, case, spacing or punctuation."""

    def spelled(keys: pd.Series, separator: str) -> pd.Series:
        """The keys as their letters and numbers, with `separator` between two numbers."""
        keys = substitute(keys if exact_case else keys.str.lower(), r"^(\d+),0+$", r"\1")
        keys = substitute(keys, r"(\d)[^\pL\d]+(\d)", "\\1\0\\2")
        keys = substitute(keys, r"[^\pL\d\x00]", "").str.replace("\0", separator)
        return substitute(keys, r"(^|\D)0+(\d)", r"\1\2")

    def alike(keys: pd.Series, others: pd.Series) -> pd.Series:
        """1-12 is like 1/12 and 112, but not like 11-2."""
        parted = spelled(others, "-")
        either = pd.concat([parted, spelled(others, "")])
        return spelled(keys, "-").isin(either) | spelled(keys, "").isin(parted)

    misspelt = alike(ours, theirs)
    if misspelt.any():
        example = theirs[alike(theirs, ours)].iloc[0]
        coding.reject(
            ours,
            misspelt,
            f"keys that would match those of {file}, such as {example!r}, but "
            "for leading zeros, letter case, spacing or punctuation",
            "Spell them alike, or list them under the variable's `real` if they differ.",
        )


def _differ(
    first: pd.Series, second: pd.Series, first_book: Codebook, second_book: Codebook
) -> BoolArray:
    """The rows in which the second column has a value, and the first has another one or none."""
    codes, values = coding.distinct(first)
    other_codes, others = coding.distinct(second)
    values.append("")  # for the code -1
    others.append("")

    def clash(row: int) -> bool:
        one = values[codes[row]]
        other = others[other_codes[row]]
        if one == other or other.lower() in MISSING or other in second_book.missing:
            return False
        return _meanings(one, first_book).isdisjoint(_meanings(other, second_book))

    # Compare each distinct pair of values once, in the first row that has it.
    pairs = codes * len(others) + other_codes
    _, examples, which = np.unique(pairs, return_index=True, return_inverse=True)
    return coding.per_row(which, map(clash, examples))


def _meanings(text: str, book: Codebook) -> set[object]:
    """All that a cell could mean, so that two formats' spellings of one value do not differ."""
    words = {coding.folded(text), coding.folded(book.label(text))} - {""}
    meanings: set[object] = {*words, *map(str, as_dates([text]).astype("M8[D]"))}
    meanings |= {answers for answers in (coding.YES, coding.NO) if words.intersection(answers)}
    for mark, thousands in (".", ","), (",", "."):
        if re.fullmatch(WRITTEN_WITH[mark], text):
            number = float(text.replace(thousands, "").replace(mark, "."))
            meanings.add(f"{number:.7g}" if number % 1 else number)  # single precision has 7 digits
    return meanings
