"""Turning one column into numbers, events or categories, or saying exactly why that fails.

Each function works on a column's distinct values, so its cost hardly depends on the rows.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.errors import InputError, Problems, quoted, suggestion
from analysis_lib.findings import Finding, example_rows, notice

YES = ("1", "true", "t", "yes", "y")
NO = ("0", "false", "f", "no", "n")
WHOLE_NUMBER = re.compile(r"(-?(?:0|[1-9]\d*))\.0+")
ZERO = re.compile(r"-0(\.0+)?|0(\.0+)?[eE]-\d+")  # databases write a decimal zero as 0E-10
WITH_UNIT = (  # after a bound's sign: a currency, the number, the plus of a top class, and a unit
    "^(?:[<>≤≥]=? ?)?([$€£]?) ?([+-]?[0-9](?:[0-9.,]*[0-9])?)([+]?)[ \u00a0]*"
    "((?:[A-Za-z%µμ°€/].{0,20})?)$"
)
# What may follow a numeric code: its label, as in `8: White`, `1 - Yes`, `1=Yes` or `1 (Yes)`.
LABEL = "(?:: .*| *[-\u2013=:.(] *[A-Za-z]{2}.*)"
_RAISED = "\u2070¹²³\u2074-\u2079\u2460-\u2473"  # superscript and circled digits
_MARKS = f"{_RAISED}*†‡§¶ᵃᵇᶜᵈᵉᶠ"
_FIGURES = "[-\u20130-9.,;%/< ]+"
# What may follow a value: a footnote's mark, as in `13¹`, `13*` or `13 [a]`, or other figures in
# brackets, as in `33 (7.3%)`.
_FOOTNOTE = rf"(?: *[{_MARKS}],?| *[(\[](?:[a-z]|{_FIGURES})[)\]])+$"
_POWER = rf"(?:\b10|x10|m)[{_RAISED}]"  # `10³` and `kg/m²` have no footnote
# Times that differ by less than this share are tied. It is the tolerance of R's survival.
ROUNDING = float(np.sqrt(np.finfo(float).eps))


def is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def like(column: pd.Series, values: object) -> pd.Series:
    """New values under a column's name and index."""
    return pd.Series(values, column.index, name=column.name, copy=False)


def rows(column: pd.Series, chosen: BoolArray | pd.Series) -> str:
    """The first few of the chosen rows, as `rows 3, 8` or, in a text file, `lines 3, 8`."""
    return example_rows(column.index[np.asarray(chosen)])


def reject(column: pd.Series, bad: BoolArray | pd.Series, cause: str, advice: str = "") -> None:
    """If any row is bad, raise an error that names the cause, the column, values and rows."""
    bad = np.asarray(bad)
    if bad.any():
        values = quoted(map(as_text, column[bad].unique()[:1000]), 3)
        raise InputError(
            f"Column {column.name!r} has {cause}: {values} in {rows(column, bad)}. {advice}".strip()
        )


def about_cells(
    column: pd.Series, chosen: BoolArray | pd.Series, cause: str, advice: str = ""
) -> Finding:
    """A caution for the analyst that names the first of the chosen cells, and their rows."""
    values = quoted(column[chosen].unique(), 3)
    return notice(cause, advice, values=values, rows=rows(column, chosen))


def require_columns(present: Sequence[object], wanted: Iterable[str]) -> None:
    """Refuse columns that are absent, offering the near name, and columns that appear twice."""
    problems = Problems()
    for name in wanted:
        with problems.gather():
            if name not in present:
                raise InputError(f"There is no column {name!r}. {suggestion(name, present)}")
            if list(present).count(name) > 1:
                raise InputError(f"Column {name!r} appears more than once. Rename one of them.")
    problems.raise_any()


def as_text(value: object) -> str:
    """A value as a label: `010001` keeps its zero, and `3.0` is `3`."""
    if isinstance(value, Decimal) and value.is_finite():
        value = re.sub(r"(\.\d+?)0+$", r"\1", format(value, "f"))
    text = unicodedata.normalize("NFC", str(value)).strip()
    if ZERO.fullmatch(text):
        return "0"
    whole = WHOLE_NUMBER.fullmatch(text)
    return whole[1] if whole else text


def folded(value: object) -> str:
    """A label without the letter case and spacing that people vary."""
    return " ".join(normalized(as_text(value)).split()).casefold()


def without_accents(text: str) -> str:
    return re.sub("[\u0300-\u036f]", "", normalized(text, "NFKD"))


def normalized(text: str, form: Literal["NFKC", "NFKD"] = "NFKC") -> str:
    """Unicode's plain form, except that `13¹` becomes `13^1`, and never 131. `m²` is `m2`."""
    return unicodedata.normalize(form, re.sub(f"(?<!m)(?=[{_RAISED}])", "^", text))


def without_footnotes(text: pd.Series, notices: list[str]) -> pd.Series:
    """The text without the footnote marks that follow its values. It adds a caution."""
    marked = text.str.match(f".*[^{_MARKS} ]{_FOOTNOTE}", na=False)
    marked &= ~text.str.contains(_POWER, na=False)
    if not marked.any():
        return text
    cause = f"Column {text.name!r} has footnote marks or brackets, which were passed over"
    notices.append(about_cells(text, marked, cause))
    text = text.astype("string[pyarrow]")
    return text.mask(marked, substitute(text, _FOOTNOTE, ""))


def substitute(text: pd.Series, pattern: str, replacement: str) -> pd.Series:
    """A regular-expression replacement. pandas's own runs row by row when it meets a group."""
    replaced = pc.replace_substring_regex(pa.array(text), pattern, replacement)
    return like(text, pd.arrays.ArrowStringArray(replaced))


def is_yes_or_no(value: object) -> bool:
    return folded(value) in YES + NO


def natural_order(text: str) -> tuple[int, float, list[str | int], str]:
    """A sort key that puts 2 before 10, and `C2` before `C10`."""
    if re.fullmatch(r"-?\d+(\.\d+)?", text):
        return 0, float(text), [], text
    parts = re.split(r"(\d{1,18})", text.casefold())
    return 1, 0.0, [int(part) if i % 2 else part for i, part in enumerate(parts)], text


def distinct(column: pd.Series) -> tuple[IntArray, list[str]]:
    """Each row's code (-1 if missing) and the distinct values as text."""
    codes, values = pd.factorize(column)
    return codes, [as_text(value) for value in values]


def per_row(codes: IntArray, chosen: Iterable[object]) -> BoolArray:
    """A boolean for each row, from one for each distinct value. A missing value gets False."""
    return np.array([*chosen, False], dtype=bool)[codes]


def relabel(
    column: pd.Series, codes: IntArray, labels: Sequence[str | None], order: Iterable[str] = ()
) -> pd.Series:
    """A categorical column in which code k has `labels[k]`; None and "" are missing."""
    # The levels in `order` come first, and the others follow in natural order.
    used = set(filter(None, labels))
    ordered = dict.fromkeys([*order, *sorted(used, key=natural_order)])
    levels = pd.Index([label for label in ordered if label in used], dtype=object)
    new_codes = levels.get_indexer([*labels, None])  # the last is for the code -1
    return like(column, pd.Categorical.from_codes(new_codes[codes], levels, validate=False))


def categories(column: pd.Series, order: Iterable[str] = ()) -> pd.Series:
    """A column as text categories: in `order`, a Categorical's own order, or natural order."""
    if is_category(column):
        order = [*order, *map(as_text, column.cat.categories)]
    return relabel(column, *distinct(column), order)


def numbers(column: pd.Series) -> pd.Series:
    """A column as finite floats, with NaN where it is missing."""
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        raise InputError(
            f"Column {column.name!r} holds dates or durations where numbers are needed. "
            "Convert it to a number of days first."
        )
    if not types.is_numeric_dtype(column):
        text = column.astype(object)
        parsed = pd.to_numeric(text, errors="coerce")
        reject(column, parsed.isna() & text.notna() & (text != ""), "text that is not a number")
        column = parsed
    values = column.to_numpy(dtype=float, na_value=np.nan)
    reject(column, np.isinf(values), "infinite values")
    return like(column, values)


def times(column: pd.Series) -> pd.Series:
    """Follow-up times, which cannot be negative."""
    values = numbers(column)
    reject(values, values < -ROUNDING, "negative times")
    return values.clip(lower=0)


def tied(time: FloatArray, horizon: float) -> FloatArray:
    """The times, with those that differ only by rounding error made equal, as in R's survival.

    Otherwise 0.1 + 0.2 and 0.3 would have different risk sets. The horizon counts as a time too.
    """
    # Neighbouring times that are not clearly apart form a group.
    every = np.append(time, horizon)
    grid = np.unique(every)
    apart = np.diff(grid) > ROUNDING * max(grid[grid <= horizon].mean(), 1)
    if apart.all():
        return time
    # Each group takes its earliest time, except that the horizon keeps its own.
    starts = grid[np.append(True, apart)]
    group = np.searchsorted(starts, every, side="right") - 1
    starts[group[-1]] = horizon
    return starts[group[:-1]]
