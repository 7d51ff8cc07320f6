"""Checks on a join: keys that are spelled in two ways, and a column that differs by file."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from analysis_lib.app.readers.dates import as_dates
from analysis_lib.app.study.fields import MISSING
from analysis_lib.arrays import BoolArray
from analysis_lib.patients import coding
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.numbers import WRITTEN_WITH, substitute


def refuse_misspelt_keys(
    ours: pd.Series, theirs: pd.Series, file: str, exact_case: bool, real: Collection[str]
) -> None:
    """Refuse unmatched keys that would match but for zeros, case, spacing or punctuation."""

    def spellings(keys: pd.Series) -> list[pd.Series]:
        """The keys normalized in two ways: with a separator between numbers, and without.

        The first keeps 1-12 apart from 11-2.
        """
        keys = substitute(keys if exact_case else keys.str.lower(), r"^(\d+),0+$", r"\1")
        keys = substitute(keys, r"(\d)[^\pL\d]+(\d)", "\\1\0\\2")
        parted = substitute(keys, r"[^\pL\d\x00]", "")
        both = parted, parted.str.replace("\0", "")
        return [substitute(each, r"(^|\D)0+(\d)", r"\1\2") for each in both]

    ours = ours[ours.notna() & ~ours.isin(real)]
    theirs = theirs.dropna()
    if ours.empty or theirs.empty:
        return
    (parted, whole) = spellings(ours)
    (their_parted, their_whole) = spellings(theirs)
    alike = parted.isin(their_parted) | whole.isin(their_parted) | parted.isin(their_whole)
    if alike.any():
        partners = their_parted.isin(parted) | their_parted.isin(whole) | their_whole.isin(parted)
        coding.reject(
            ours,
            alike,
            f"keys that would match those of {file}, such as {theirs[partners].iloc[0]!r}, but "
            "for leading zeros, letter case, spacing or punctuation",
            "Spell them alike, or list them under the variable's `real` if they differ.",
        )


def differ(
    first: pd.Series, second: pd.Series, first_book: Codebook, second_book: Codebook
) -> BoolArray:
    """The rows in which the second column has a value, and the first has another one or none."""
    (codes, values) = coding.distinct(first)
    (other_codes, others) = coding.distinct(second)
    values = [*values, ""]
    others = [*others, ""]  # a missing value has the code -1
    pairs, rows = np.unique(
        codes % len(values) * len(others) + other_codes % len(others), return_inverse=True
    )

    def clash(one: str, other: str) -> bool:
        if one == other or other.lower() in MISSING or other in second_book.missing:
            return False
        return _meanings(one, first_book).isdisjoint(_meanings(other, second_book))

    clashes = [clash(values[pair // len(others)], others[pair % len(others)]) for pair in pairs]
    return np.array(clashes, dtype=bool)[rows]


def _meanings(text: str, book: Codebook) -> set[object]:
    """All that a cell could mean, so that two formats' spellings of one value do not differ."""
    words = {coding.folded(text), coding.folded(book.label(text))} - {""}
    meanings: set[object] = {*words, *map(str, as_dates([text]).astype("M8[D]"))}
    meanings |= {answers for answers in (coding.YES, coding.NO) if words.intersection(answers)}
    for mark, thousands in (".,", ",."):
        if re.fullmatch(WRITTEN_WITH[mark], text):
            number = float(text.replace(thousands, "").replace(mark, "."))
            meanings.add(f"{number:.7g}" if number % 1 else number)  # single precision has 7 digits
    return meanings
