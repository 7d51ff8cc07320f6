"""Interpreting one column as the study file declares it: missing codes, type and recodes."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection
from itertools import chain

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.readers.dates import as_dates, split_dates
from analysis_lib.app.study.spec import VariableSpec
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
    book = book or Codebook()
    declared = [*spec.levels, *chain(*spec.recode.values()), *spec.real, *meant]
    declared += filter(None, [spec.reference])
    known = list(dict.fromkeys([*book.labels, *book.missing]))

    def codes_of(names: list[str]) -> set[str]:
        return {known[k] for found in book.find(names, known).values() for k in found}

    listed = [*spec.missing, *codes_of(spec.missing), *set(book.missing) - codes_of(declared)]
    codes = {coding.folded(code) for code in listed}
    if types.is_datetime64_any_dtype(column):
        return column.mask(np.isin(column.to_numpy("datetime64[s]"), as_dates(spec.missing)))
    numeric = [number for code in codes if (number := _as_number(code, column)) is not None]
    if column.dtype != TEXT:
        return column.mask(column.isin(numeric)) if numeric else column
    absent = {*blanks, *codes} - ({coding.folded(code) for code in declared} - {""})
    plain = column.str.lower()
    gone = plain.isin(absent)
    if codes:  # a code may be spelled 9.0, 9,00 or `9: Unknown`, or with other spaces
        values = list(plain.dropna().unique()) if len(codes) > len(numeric) else []
        found = book.find(codes & absent, values).values()
        gone |= plain.isin([values[k] for positions in found for k in positions])
        if numeric:
            gone |= substitute(plain, r"^(-?\d+)(?:[.,]0{1,2}|: .*)$", r"\1").isin(absent)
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
    declared = {code.upper() for code in chain(spec.missing, spec.levels, *spec.recode.values())}
    errors = column.str.fullmatch(_ERROR_CELL, na=False) & ~column.str.upper().isin(declared)
    lookups = errors & (column == "#N/A").fillna(False)
    advice = "Mend the formulas and save again, or list the text under the variable's `missing`."
    coding.reject(column, errors & ~lookups, "a spreadsheet's error cells", advice)
    if lookups.any():
        notices.append(
            notice(
                f"Column {column.name!r} has the spreadsheet error '#N/A', read as no value",
                'If that is meant, confirm it with the variable\'s `missing: ["#N/A"]`.',
                rows=coding.rows(column, lookups),
            )
        )
    return bool(lookups.any())


def kind_of(column: pd.Series, book: Codebook, notices: list[str]) -> str:
    """Whether an undeclared column is a number or a category. A mixture is an error."""
    if column.dtype != TEXT or book.holds:
        if not book.labels:
            return "number"
        codes, values = coding.distinct(column)
        unlabelled = [value not in book.labels for value in values]
        labelled = [value for value in values if value in book.labels]
        if labelled and len(labelled) == len(values):
            return "category"
        if len(labelled) > _FEW_LABELS or 2 * len(labelled) > len(values):
            notices.append(
                notice(
                    f"Column {column.name!r} has labels for only some of its codes, and was read "
                    "as a number",
                    "Give the variable `type: category`, or confirm it with `type: number`.",
                    rows=coding.rows(column, coding.per_row(codes, unlabelled)),
                )
            )
        return "number"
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


def holds_dates(column: pd.Series) -> bool:
    """Whether a column is stored as dates, or most of its cells are spelled as dates."""
    if column.dtype != TEXT:
        return types.is_datetime64_any_dtype(column)
    codes, parts = split_dates(column)
    spelled = coding.per_row(codes, (each and "days" not in each for each in parts))
    return bool(spelled.sum() > column.count() / 2)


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
    for name, others in spec.same.items():
        for position in chain(*book.find(others, values, key).values()):
            values[position] = name
    levels: list[str | None]
    if spec.recode or spec.levels:
        order = [*spec.levels, *spec.recode]
        levels = _declared_levels(values, spec, book, key)
        undeclared = coding.per_row(codes, (level is None for level in levels))
        setting = "`recode`" if spec.recode else "`levels`"
        advice = f"Add it to the variable's {setting} or `missing`."
        coding.reject(column, undeclared, f"a code that its {setting} does not declare", advice)
    else:
        labels = book.labels if by_label else {}
        keys = [key(value) for value in values]
        spelling = _commonest_spellings(column, codes, values, keys, notices)
        if spec.reference is not None and key(spec.reference) in spelling:
            spelling[key(spec.reference)] = spec.reference
        levels = [labels.get(value) or spelling[k] for k, value in zip(keys, values, strict=True)]
        order = [labels[code] for code in sorted(labels, key=coding.natural_order)]
    if spec.if_missing is not None:
        codes = np.where(codes < 0, len(levels), codes)
        levels = [*levels, spec.if_missing]
    return coding.relabel(column, codes, levels, order)


def _declared_levels(
    values: list[str], spec: VariableSpec, book: Codebook, key: Callable[[str], str]
) -> list[str | None]:
    """Each value's declared level. A listed code or value label overrides a level's own name.

    A word overrides a number: under `{No: [N, 0], Yes: [Y, 1]}`, a 1 labelled N is No.
    """
    levels: list[str | None] = [spec.other] * len(values)
    named = {level: [level] for level in [*spec.levels, *spec.recode]}
    words = {level: [c for c in codes if not c.isdigit()] for level, codes in spec.recode.items()}
    for level, names in [*named.items(), *spec.recode.items(), *words.items()]:
        for position in chain(*book.find(names, values, key).values()):
            levels[position] = level
    return levels


def _whole_number(text: str) -> str:
    """Restore an integer code that a spreadsheet wrote as `3,0` or `1.1E+01`."""
    if _EXPONENT.fullmatch(text) and (number := float(text.replace(",", "."))) < _EXACT_BELOW:
        return coding.as_text(number)
    return _WHOLE_WITH_COMMA.sub(r"\1", text)


def spelled_values(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's code and the distinct values, as a study would write them."""
    codes, values = coding.distinct(column)
    return codes, [_whole_number(value) for value in values]


def is_spelled_in(code: str, values: list[str]) -> bool:
    """Whether a number or a date is among `values` in another spelling, as 999 in `999,00 kg`."""
    number = pd.to_numeric(code, errors="coerce")
    if pd.notna(number):
        bare = substitute(pd.Series(values, dtype=TEXT), coding.WITH_UNIT, r"\2").str.replace(
            ",", "."
        )
        return bool((pd.to_numeric(bare, errors="coerce") == number).any())
    dates = as_dates([code])
    return len(dates) > 0 and bool(np.isin(dates, as_dates(values)).any())


def _commonest_spellings(
    column: pd.Series, codes: np.ndarray, values: list[str], keys: list[str], notices: list[str]
) -> dict[str, str]:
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
