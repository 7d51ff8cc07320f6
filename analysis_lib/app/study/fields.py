"""Interpreting one column as the study file declares it: missing codes, type and recodes."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import chain

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.readers.dates import as_dates, split_dates
from analysis_lib.app.readers.table import RawTable
from analysis_lib.app.study.spec import VariableSpec
from analysis_lib.arrays import IntArray
from analysis_lib.errors import InputError, listing
from analysis_lib.findings import notice
from analysis_lib.patients import coding
from analysis_lib.patients.codebook import Codebook
from analysis_lib.patients.numbers import (
    TEXT,
    is_mostly,
    is_number,
    looks_numeric,
    substitute,
    with_one_unit,
)
from analysis_lib.patients.variables import MAX_NUMERIC_LEVELS

NO_ID = ("", ".")
MISSING = (*NO_ID, "na", "n/a", "#n/a", "nan", "null", "<na>", "nat")
UNKNOWN = re.compile(
    r"(?i)unknown|missing|refus|not (known|stated|recorded|done|applic|avail)|^n/?a$"
)
_WHOLE_WITH_COMMA = re.compile(r"^(-?(?:0|[1-9]\d*)),00?$")
_EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")
_ERROR_CELL = (
    r"#[¡¿]?[A-ZÀ-ÝА-Я][A-ZÀ-ÝА-Я_/.0]+[!?]|#(N/A|NV|N/D|N/B|GETTING_DATA)|Err:\d{3}|#{3,}"
)

# A number often has a value label or two, for codes such as unknown. More suggest a category.
_FEW_LABELS = 2
# A spreadsheet's exponent form commonly shows six digits, so from a million up some may be lost.
_EXACT_BELOW = 1e6


def whole_column(table: RawTable, name: str) -> pd.Series:
    return table.column(name, np.arange(len(table.index)))


def without_missing(
    column: pd.Series,
    spec: VariableSpec,
    blanks: tuple[str, ...] = MISSING,
    book: Codebook | None = None,
    meant: Collection[str] = (),
) -> pd.Series:
    """The column with blanks and missing codes, the study's and the file's, set to missing.

    A code that the study declares as a value, in `spec` or in `meant`, is kept even if it looks
    blank or the file declares it missing.
    """
    if types.is_datetime64_any_dtype(column):
        return column.mask(np.isin(column.to_numpy("datetime64[s]"), as_dates(spec.missing)))
    book = book or Codebook()

    def meant_by(names: Iterable[str], values: list[str]) -> set[str]:
        return {values[k] for k in chain(*book.find(names, values).values())}

    # Gather the codes. The study may name the file's by their labels.
    declared = [*spec.levels, *spec.recoded, *spec.real, *meant]
    if spec.reference:
        declared.append(spec.reference)
    known = [*book.labels, *book.missing]
    of_the_file = set(book.missing) - meant_by(declared, known)
    codes = set(map(coding.folded, [*spec.missing, *meant_by(spec.missing, known), *of_the_file]))
    numeric = [_as_number(code, column) for code in codes]
    numeric = [number for number in numeric if number is not None]
    if column.dtype != TEXT:
        return column.mask(column.isin(numeric)) if numeric else column

    absent = {*blanks, *codes} - (set(map(coding.folded, declared)) - {""})
    plain = column.str.lower()
    gone = plain.isin(absent)
    if len(codes) > len(numeric):  # a word may be spelled with other spaces
        gone |= plain.isin(meant_by(codes & absent, list(plain.dropna().unique())))
    if numeric:  # a number may be spelled 9.0, 9,00 or `9: Unknown`
        gone |= substitute(plain, rf"^(-?\d+)(?:[.,]00?|{coding.LABEL})$", r"\1").isin(absent)
    return column.mask(gone)


def _as_number(code: str, column: pd.Series) -> float | None:
    if types.is_integer_dtype(column):  # a long id has more digits than a float
        return int(code) if re.fullmatch(r"-?\d{1,19}", code) else None
    number = pd.to_numeric(code, errors="coerce")
    return None if pd.isna(number) else float(number)


def has_error_cells(column: pd.Series, spec: VariableSpec, notices: list[str]) -> bool:
    """Refuse failed formulas. Only `#N/A`, often meant as a blank, passes with a caution."""
    if column.dtype != TEXT or not column.str.startswith(("#", "Err:")).any():
        return False
    declared = set(map(str.upper, spec.missing + spec.levels + spec.recoded))
    errors = column.str.fullmatch(_ERROR_CELL, na=False) & ~column.str.upper().isin(declared)
    lookups = errors & column.isin(["#N/A"])
    advice = "Mend the formulas and save again, or list the text under the variable's `missing`."
    coding.reject(column, errors & ~lookups, "a spreadsheet's error cells", advice)
    if not lookups.any():
        return False
    notices.append(
        notice(
            f"Column {column.name!r} has the spreadsheet error '#N/A', read as no value",
            'If that is meant, confirm it with the variable\'s `missing: ["#N/A"]`.',
            rows=coding.rows(column, lookups),
        )
    )
    return True


def kind_of(column: pd.Series, book: Codebook, notices: list[str]) -> str:
    """Whether an undeclared column is a number or a category. A mixture is an error."""
    if column.dtype != TEXT or book.holds:
        # The file stores numbers. They are codes if each has a label.
        if not book.labels:
            return "number"
        codes, values = coding.distinct(column)
        unlabelled = [value not in book.labels for value in values]
        labelled = unlabelled.count(False)
        if labelled and not any(unlabelled):
            return "category"
        if labelled > _FEW_LABELS or 2 * labelled > len(values):
            notices.append(
                notice(
                    f"Column {column.name!r} has labels for only some of its codes, and was read "
                    "as a number",
                    "Give the variable `type: category`, or confirm it with `type: number`.",
                    rows=coding.rows(column, coding.per_row(codes, unlabelled)),
                )
            )
        return "number"
    # Text is a number if its cells are, perhaps with a unit.
    texts = pd.Series(column.dropna().unique(), dtype=TEXT)
    numeric = is_number(texts)
    if numeric.all() or with_one_unit(texts) > max(MAX_NUMERIC_LEVELS, len(texts) / 2):
        return "number"
    if not numeric.any() or not is_mostly(column.isin(texts[numeric]), column):
        return "category"
    coding.reject(
        column,
        column.notna() & ~looks_numeric(column),
        "text that is not a number, among numbers",
        "Mend it, list it under the variable's `missing`, or declare `type: category`.",
    )
    return "number"


def spelled_as_dates(text: pd.Series) -> tuple[IntArray, list[bool]]:
    """Each row's code, and whether each distinct value is a date. A count of days is none."""
    codes, parts = split_dates(text)
    return codes, [bool(each) and "days" not in each for each in parts]


def as_category(
    column: pd.Series,
    spec: VariableSpec,
    book: Codebook,
    by_label: bool,
    exact_case: bool,
    notices: list[str],
) -> pd.Series:
    """Text categories, recoded, with spellings that differ only in case or spacing united.

    Without a `recode` or `levels`, a level is named by its code, or by its label if `by_label`.
    """
    codes, values = spelled_values(column)
    mangled = coding.per_row(codes, map(_EXPONENT.fullmatch, values))
    advice = "Export the column again as text."
    coding.reject(column, mangled, "codes that a spreadsheet rounded to an exponent", advice)
    key = coding.as_text if exact_case else coding.folded

    def assign(names: list, groups: dict[str, list[str]]) -> None:
        """Put each group's name at the positions of the values that it lists."""
        for name, members in groups.items():
            for position in chain(*book.find(members, values, key).values()):
                names[position] = name

    assign(values, spec.same)

    # Give each distinct value its level.
    order = spec.named_levels
    if order:
        # A listed code or value label overrides a level's own name, and a word overrides a number:
        # under `{No: [N, 0], Yes: [Y, 1]}`, a 1 labelled N is No.
        words = {
            level: [c for c in listed if not c.isdigit()] for level, listed in spec.recode.items()
        }
        levels = [spec.other] * len(values)
        assign(levels, {level: [level] for level in order})
        assign(levels, spec.recode)
        assign(levels, words)
        undeclared = coding.per_row(codes, (level is None for level in levels))
        setting = "`recode`" if spec.recode else "`levels`"
        advice = f"Add it to the variable's {setting} or `missing`."
        coding.reject(column, undeclared, f"a code that its {setting} does not declare", advice)
    else:
        labels = book.labels if by_label else {}
        keys = list(map(key, values))
        spelling = _commonest_spellings(column, codes, values, keys, notices)
        if spec.reference is not None:
            spelling[key(spec.reference)] = spec.reference
        levels = [labels.get(value) or spelling[k] for k, value in zip(keys, values, strict=True)]
        order = [labels[code] for code in sorted(labels, key=coding.natural_order)]
    if spec.if_missing is not None:
        codes = np.where(codes < 0, len(levels), codes)
        levels.append(spec.if_missing)
    return coding.relabel(column, codes, levels, order)


def _whole_number(text: str) -> str:
    """Restore an integer code that a spreadsheet wrote as `3,0` or `1.1E+01`."""
    if _EXPONENT.fullmatch(text):
        number = float(text.replace(",", "."))
        if number < _EXACT_BELOW:
            return coding.as_text(number)
    return _WHOLE_WITH_COMMA.sub(r"\1", text)


def spelled_values(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's code and the distinct values, as a study would write them."""
    codes, values = coding.distinct(column)
    return codes, list(map(_whole_number, values))


def is_spelled_in(code: str, values: list[str]) -> bool:
    """Whether a number or a date is among `values` in another spelling, as 999 in `999,00 kg`."""
    number = pd.to_numeric(code, errors="coerce")
    if pd.isna(number):
        dates = as_dates([code])
        return len(dates) > 0 and any(np.isin(dates, as_dates(values)))
    bare = substitute(pd.Series(values, dtype=TEXT), coding.WITH_UNIT, r"\2")
    return bool((pd.to_numeric(bare.str.replace(",", "."), errors="coerce") == number).any())


def _commonest_spellings(
    column: pd.Series, codes: np.ndarray, values: list[str], keys: list[str], notices: list[str]
) -> dict[str, str]:
    """The commonest of the `values` that share each key."""
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    spellings: dict[str, list[str]] = defaultdict(list)
    for _, value, key in sorted(zip(-counts, values, keys, strict=True)):
        if value not in spellings[key]:
            spellings[key].append(value)
    united = [" = ".join(map(repr, found)) for found in spellings.values() if len(found) > 1]
    if united:
        notices.append(
            notice(
                f"In column {column.name!r}, spellings that differ only in letter case or spacing "
                "were taken as one",
                "`read: {exact_case: true}` keeps them apart.",
                names=listing(united, 3),
            )
        )
    return {key: found[0] for key, found in spellings.items()}


def adjusted(values: pd.Series, spec: VariableSpec) -> pd.Series:
    """A number after its `subtract`, `divide_by`, `round_down`, `at_least` and `if_missing`."""
    if spec.subtract is not None:
        values = values - setting_number(spec.subtract, f"variables.{values.name}.subtract")
    values = values / spec.divide_by
    if spec.round_down:
        values = np.floor(values)
    if spec.at_least is not None:
        values = values.clip(lower=spec.at_least)
    if spec.if_missing is not None:
        values = values.fillna(
            setting_number(spec.if_missing, f"variables.{values.name}.if_missing")
        )
    return values


def setting_number(text: str, key: str) -> float:
    number = pd.to_numeric(text, errors="coerce")
    if not np.isfinite(number):
        raise InputError(f"Key `{key}` must be a number, not {text!r}.")
    return float(number)
