"""Numbers written as a bound, as de-identified files and laboratories do: `> 89`, `90+`."""

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray
from analysis_lib.errors import quoted
from analysis_lib.findings import Finding, notice
from analysis_lib.patients import coding

_SPACE = "[ \u00a0\u202f]*"
_NUMBER = "[-+\u2212]?[.,]?[0-9]"
_AT_MOST = f"^=?[<≤⩽≦]=?{_SPACE}({_NUMBER})"
_AT_LEAST = f"^=?[>≥⩾≧]=?{_SPACE}({_NUMBER})"
_TOP_CLASS = r"^([$€£]? ?[0-9][0-9.,]*) ?\+( *[^0-9+ ].*)?$"  # a unit may follow


def sides(text: pd.Series) -> pd.Series:
    """Where each cell's true value lies: 1 above its number, -1 below it, 0 if it is no bound."""
    above = text.str.match(f"{_AT_LEAST}|{_TOP_CLASS}", na=False)
    return above.astype(int) - text.str.match(_AT_MOST, na=False).astype(int)


def without_signs(text: pd.Series) -> pd.Series:
    """The text with each bound as its bare number."""
    if not sides(text).any():  # looking is quicker than replacing
        return text
    return coding.substitute(text, f"{_AT_LEAST}|{_AT_MOST}|{_TOP_CLASS}", r"\1\2\3\4")


def with_points(text: pd.Series) -> pd.Series:
    """The text with a decimal point in bounds that were typed with a comma: `<0,5` is `<0.5`."""
    typed = text.str.match(r"=?[<>≤≥⩽⩾≦≧][^0-9]*(?:0,|[0-9]+,[0-9]{1,2}$)", na=False)
    return text.mask(typed, text.str.replace(",", ".")) if typed.any() else text


def as_numbers(column: pd.Series, notices: list[str]) -> tuple[pd.Series, pd.Series]:
    """A column with each bound read as its number, and a second with only the bounds' text.

    A column that has no bounds or footnotes, or is mostly words, comes back as it is.
    """
    if column.dtype.kind not in "OU" or coding.is_category(column):
        return column, column.iloc[:0]
    written = column.astype("string[pyarrow]").str.strip()
    text = coding.without_footnotes(written, notices)
    bare = without_signs(with_points(text))
    if bare.equals(written) or pd.to_numeric(bare, errors="coerce").count() <= column.count() / 2:
        return column, column.iloc[:0]
    return coding.numbers(bare), text.where(sides(text) != 0)


def read_as_bounds(cells: pd.Series) -> list[Finding]:
    """The caution for the analyst that some cells of a column were bounds, if any were."""
    if cells.empty:
        return []
    finding = notice(
        f"Column {cells.name!r} has numbers written as an upper or lower bound, which were read "
        "as that bound",
        values=quoted(cells.unique(), 3),
        count_of_rows=len(cells),
    )
    return [finding.in_rows(pd.Series(None, cells.index))]


def require_exact_times(cells: pd.Series, censored: BoolArray | bool = False) -> None:
    """Refuse bounds as times, except that `365+` is just what a censored time means."""
    if len(cells):
        coding.reject(
            cells,
            ~(np.asarray(sides(cells) > 0) & censored),
            "bounds where exact times are needed",
            "Only a censored patient's follow-up can be a lower bound. Write the time itself.",
        )
