"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5, <0.5 or 1.2 mg/dL."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis_lib.findings import notice
from analysis_lib.patients import bounds
from analysis_lib.patients.coding import WITH_UNIT, like, reject, substitute, without_footnotes
from analysis_lib.patients.evidence import decides, rarer, settled_by_few
from analysis_lib.patients.variables import MAX_NUMERIC_LEVELS

TEXT = pd.StringDtype("pyarrow")

_EXPONENT = r"(?:[eE][+-]?\d+)?"
WRITTEN_WITH = {
    ".": rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:,\d{{3}})+(?:\.\d+)?)",
    ",": rf"[+-]?(?:(?:\d+,?\d*|,\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d+)?)",
}
_INFINITE = r"(?i:[+-]?inf(?:inity)?)"
_EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
SETTING = 'Set `decimal: ","` or `decimal: "."`, for the variable, `read` or `pandas.read_csv`.'
_LONG_CELL = 40  # characters; a cell this long is not a written number, so it is not examined


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cells can only be read with, unless others need the other one.

    A single cell counts for neither mark, since it may be a typing error.
    """
    needing: Counter[str] = Counter()
    for cell, count in Counter(cell for cell in cells if len(cell) < _LONG_CELL).items():
        fitting = [mark for mark, pattern in WRITTEN_WITH.items() if re.fullmatch(pattern, cell)]
        if len(fitting) == 1:
            needing[fitting[0]] += count
    marks = [mark for mark, count in needing.items() if decides(count, 0)]
    return marks[0] if len(marks) == 1 else None


def _plain(text: pd.Series) -> pd.Series:
    """The text with a plain minus sign, and no spaces or apostrophes between thousands."""
    text = text.str.replace("\u2212", "-")
    gap = "[ '\u00a0\u202f\u2019]"
    grouped = text.str.fullmatch(rf"[+-]?\d{{1,3}}(?:{gap}\d{{3}})+(?:[.,]\d+)?", na=False)
    return text.mask(grouped, text.str.replace(gap, "", regex=True)) if grouped.any() else text


def is_number(text: pd.Series) -> pd.Series:
    pattern = "|".join([*WRITTEN_WITH.values(), _INFINITE])
    return _plain(text).str.fullmatch(f"(?:{pattern})", na=False).astype(bool)


def is_mostly(numeric: pd.Series, text: pd.Series) -> bool:
    """Whether a column is one of numbers, whatever its other cells hold."""
    return bool(numeric.sum() > text.count() / 2 or text[numeric].nunique() > MAX_NUMERIC_LEVELS)


def looks_numeric(text: pd.Series) -> pd.Series:
    """Which cells are numbers. `<65` and `13*` count only in a mostly numeric column."""
    numeric = is_number(text)
    if numeric.sum() < text.count() and is_mostly(numeric, text):
        return is_number(bounds.without_signs(without_footnotes(text, [])))
    return numeric


def units_of(text: pd.Series) -> pd.Series:
    """The unit beside each cell's number, in the singular, or missing where there is none."""
    has_unit = text.str.fullmatch(WITH_UNIT, na=False) & ~is_number(bounds.without_signs(text))
    unit = substitute(text.where(has_unit), WITH_UNIT, r"\1\4").str.strip().str.lower()
    return substitute(unit, r"^(day|week|month|year|yr|hour|hr|lb)s$", r"\1")


def with_one_unit(text: pd.Series) -> int:
    """How many cells have the commonest unit."""
    return int(units_of(text).value_counts().to_numpy().max(initial=0))


def parse_numbers(
    text: pd.Series, declared: str | None, file_mark: str | None, notices: list[str] | None = None
) -> pd.Series:
    """Text as floats. The decimal mark is the declared one, else the one that this column shows."""
    notices = [] if notices is None else notices
    numbers, cells = numbers_and_bounds(text, declared, file_mark, notices)
    notices += bounds.read_as_bounds(cells)
    return numbers


def numbers_and_bounds(
    text: pd.Series, declared: str | None, file_mark: str | None, notices: list[str]
) -> tuple[pd.Series, pd.Series]:
    """`parse_numbers`, and the cells that were bounds."""
    # Most columns are plain numbers with a decimal point, which Arrow converts at once.
    if declared == "." or (declared is None and not _is_undecided(text, file_mark)):
        try:
            return _cast(text), text.iloc[:0]
        except pa.ArrowInvalid:
            pass

    # Take off footnotes, the signs of bounds, a unit, and the gaps between thousands.
    text = without_footnotes(text, notices)
    plain = _plain(_without_unit(bounds.without_signs(text), notices))

    # Settle the decimal mark, by the cells that cannot be read with each.
    misfits = {
        mark: ~plain.str.fullmatch(f"(?:{pattern}|{_INFINITE})", na=True).astype(bool)
        for mark, pattern in WRITTEN_WITH.items()
    }
    advice = "Mend it, or list it under the variable's `missing`."
    reject(text, misfits["."] & misfits[","], "text that is not a number", advice)
    if declared:
        mark = declared
    elif misfits["."].any() or misfits[","].any():
        mark = _shown_mark(plain, misfits, file_mark, notices)
    else:
        mark = _borrowed_mark(plain, file_mark, notices)
    reject(text, misfits[mark], f"numbers that do not fit the decimal mark {mark!r} of the others")
    numbers = _cast(plain.str.replace("," if mark == "." else ".", "").str.replace(",", "."))
    return numbers, text[bounds.sides(text) != 0]


def _is_undecided(text: pd.Series, file_mark: str | None) -> bool:
    """Whether the column's points could separate thousands, with too few cells to rule it out."""
    pointed = text[text.str.contains(".", regex=False, na=False)]
    unclear = pointed.str.fullmatch(_EITHER_WAY).sum()
    clear = len(pointed) - unclear
    settled = clear > 0 if file_mark == "." else decides(clear, unclear)
    return unclear > 0 and not settled


def _shown_mark(
    plain: pd.Series, misfits: dict[str, pd.Series], file_mark: str | None, notices: list[str]
) -> str:
    """The mark that most cells need. A stray `45,5` must not turn every `1,234` into 1.234."""
    mark, other = sorted(misfits, key=lambda mark: misfits[mark].sum())
    if misfits[mark].sum() == misfits[other].sum():
        reject(plain, misfits[mark] | misfits[other], "numbers with both decimal marks")
    unclear = plain.str.fullmatch(_EITHER_WAY).sum()
    clear = misfits[other]
    if unclear and mark != file_mark and not decides(clear.sum(), unclear):
        # `0,875` is written like `2,075`, and so is `1,25` without its final zero. `45,5` is not.
        alike = plain[clear].str.contains(r"[.,]\d\d").any()
        kind = f"numbers that clearly have the decimal mark {mark!r}"
        notices.append(settled_by_few(plain, clear, kind, SETTING, alike and file_mark is None))
    return mark


def _borrowed_mark(plain: pd.Series, file_mark: str | None, notices: list[str]) -> str:
    """The mark for a column that does not show its own, such as `1.420` beside `800`."""
    unclear = plain.str.fullmatch(_EITHER_WAY, na=False)
    if not unclear.any():
        return "."
    cause = "ambiguous numbers (decimals or thousands?)"
    if file_mark is None:
        reject(plain, unclear, cause, SETTING)
    # The unclear cells must all have the same mark.
    commas = unclear & plain.str.contains(",", na=False)
    reject(plain, rarer(commas, unclear & ~commas), cause, SETTING)
    as_decimals = file_mark == ("," if commas.any() else ".")
    if as_decimals:
        # Beside a number in the hundreds, `1.420` could as well be one in the thousands.
        hundreds = plain.str.fullmatch(r"[+-]?\d{3,}", na=False)
        reject(plain, rarer(unclear, hundreds), cause, SETTING)
    if file_mark != "." or not as_decimals or unclear.sum() < plain.count():
        reading = "three decimals" if as_decimals else "a separator of thousands"
        notices.append(
            notice(
                f"The numbers in column {plain.name!r} do not show which decimal mark they use, "
                f"and were read as having {reading}, like the rest of the file",
                SETTING,
            )
        )
    return str(file_mark)


def _without_unit(text: pd.Series, notices: list[str]) -> pd.Series:
    """The bare numbers, if every cell has the same unit."""
    units = units_of(text)
    if units.count() <= text.count() / 2:
        return text
    unit = units.mode().iloc[0]
    advice = "Convert them to one unit, or list them under the variable's `missing`."
    other = text.notna() & (units.fillna("") != unit)
    reject(text, other, f"values without the unit {unit!r} that the others have", advice)
    notices.append(
        notice(f"Every value in column {text.name!r} has the unit {unit!r}, which was taken off")
    )
    return substitute(text, WITH_UNIT, r"\2")


def _cast(text: pd.Series) -> pd.Series:
    return like(text, np.asarray(pc.cast(pa.array(text), pa.float64())))
