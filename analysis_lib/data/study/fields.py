"""Interpreting one column as the study file declares it: missing codes, type and recodes."""

import re
from collections import defaultdict
from itertools import chain

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.data import coding
from analysis_lib.data.readers.numbers import looks_numeric
from analysis_lib.data.readers.table import TEXT, substitute
from analysis_lib.data.study.spec import VariableSpec
from analysis_lib.errors import InputError, listing

NO_ID = ("", ".")
MISSING = (*NO_ID, "na", "n/a", "#n/a", "nan", "null", "<na>", "nat")
_WHOLE_WITH_COMMA = re.compile(r"^(-?(?:0|[1-9]\d*)),00?$")
_EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")
_LABELLED = r"^(-?\d+|[A-Za-z]{1,3}): .*$"  # as SRTR exports a code: `8: White`


def without_missing(
    column: pd.Series, spec: VariableSpec, blanks: tuple[str, ...] = MISSING
) -> pd.Series:
    """The column with its missing codes removed. A declared level is never one of them."""
    codes = [coding.folded(code) for code in spec.missing]
    numeric = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
    if column.dtype != TEXT:
        if types.is_datetime64_any_dtype(column):
            dates = pd.to_datetime(spec.missing, errors="coerce", format="mixed")
            return column.mask(column.isin(dates.dropna()))
        as_stored = [*numeric, *numeric.astype(np.float32)]  # Stata keeps 99.9 in single precision
        return column.mask(column.isin(as_stored)) if len(numeric) else column
    declared = {coding.folded(code) for code in chain(spec.levels, *spec.recode.values())}
    absent = {*blanks, *codes} - (declared - {""})
    plain = column.str.lower()
    if len(numeric):
        plain = substitute(plain, r"^(-?\d+)(?:[.,]0{1,2}|: .*)$", r"\1")
    return column.mask(plain.isin(absent))


def inferred_kind(column: pd.Series, labels: dict[str, str]) -> str:
    """Whether an undeclared column is a number or a category. A mixture is an error."""
    if column.dtype != TEXT:
        labelled = labels and labels.keys() >= set(coding.distinct(column)[1])
        return "category" if labelled else "number"
    counts = column.value_counts()
    numeric = looks_numeric(pd.Series(counts.index, dtype=TEXT)).to_numpy()
    if numeric.all():
        return "number"
    if counts[numeric].sum() > counts.sum() / 2 or numeric.sum() > 12:
        coding.reject(
            column,
            column.isin(counts.index[~numeric]),
            "text that is not a number, among numbers",
            "Mend it, list it under the variable's `missing`, or declare `type: category`.",
        )
    return "category"


def category(
    column: pd.Series,
    spec: VariableSpec,
    labels: dict[str, str],
    exact_case: bool,
    notices: list[str],
) -> pd.Series:
    """Text categories, recoded, with spellings that differ only in case or spacing united."""
    codes, values = coding.distinct(column)
    values = [_whole_number(value) for value in values]
    mangled = np.array([*(bool(_EXPONENT.fullmatch(value)) for value in values), False])[codes]
    advice = "Export the column again as text."
    coding.reject(column, mangled, "codes that a spreadsheet rounded to an exponent", advice)
    key = coding.as_text if exact_case else coding.folded
    keys = [key(value) for value in values]
    order = [*spec.levels, *spec.recode]
    if spec.recode or spec.levels:
        meaning = {key(level): level for level in order}
        meaning |= {key(code): level for level, listed in spec.recode.items() for code in listed}
        bare = pd.Series(values, dtype=object).str.replace(_LABELLED, r"\1", regex=True)
        levels = [
            meaning.get(k)
            or meaning.get(key(code))
            or meaning.get(key(labels.get(value, "")), spec.other)
            for k, code, value in zip(keys, bare, values, strict=True)
        ]
        undeclared = np.array([*(level is None for level in levels), False])[codes]
        setting = "`recode`" if spec.recode else "`levels`"
        advice = f"Add it to the variable's {setting} or `missing`."
        coding.reject(column, undeclared, f"a code that its {setting} does not declare", advice)
    else:
        spelling = _commonest_spellings(column, codes, values, keys, notices)
        if spec.reference is not None and key(spec.reference) in spelling:
            spelling[key(spec.reference)] = spec.reference
        levels = [labels.get(value, spelling[k]) for k, value in zip(keys, values, strict=True)]
        order = [labels[code] for code in sorted(labels, key=coding.natural_order)]
    if spec.if_missing is not None:
        codes, levels = np.where(codes < 0, len(levels), codes), [*levels, spec.if_missing]
    return coding.relabel(column, codes, levels, order)


def _whole_number(text: str) -> str:
    """`3,0` and `1.1E+01` as the codes that they were. From a million up, digits may be lost."""
    if _EXPONENT.fullmatch(text) and (number := float(text.replace(",", "."))) < 1e6:
        return coding.as_text(number)
    return _WHOLE_WITH_COMMA.sub(r"\1", text)


def _commonest_spellings(
    column: pd.Series, codes: np.ndarray, values: list[str], keys: list[str], notices: list[str]
) -> dict[str, str]:
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    spellings: dict[str, list[str]] = defaultdict(list)
    for _, value, key in sorted(zip(-counts, values, keys, strict=True)):
        spellings[key] += [value] * (value not in spellings[key])
    if united := [" = ".join(map(repr, found)) for found in spellings.values() if len(found) > 1]:
        notices.append(
            f"In column {column.name!r}, spellings that differ only in letter case or spacing were "
            f"taken as one: {listing(united, 3)}. `read: {{exact_case: true}}` keeps them apart."
        )
    return {key: found[0] for key, found in spellings.items()}


def adjusted(values: pd.Series, spec: VariableSpec) -> pd.Series:
    """A number after the variable's `divide_by`, `round_down`, `at_least` and `if_missing`."""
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
