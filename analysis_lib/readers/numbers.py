"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5 or 1.2 mg/dL."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis_lib._findings import notice
from analysis_lib.cohort.coding import WITH_UNIT, reject
from analysis_lib.readers.table import substitute

_EXPONENT = r"(?:[eE][+-]?\d+)?"
WRITTEN_WITH = {
    ".": rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:,\d{{3}})+(?:\.\d+)?)",
    ",": rf"[+-]?(?:(?:\d+,?\d*|,\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d+)?)",
}
_INFINITE = r"(?i:[+-]?inf(?:inity)?)"
_EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
SETTING = 'Give the variable, or `read`, the setting `decimal: ","` or `decimal: "."`.'


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cells can only be read with, unless others need the other one."""
    marks = set()
    for cell in {cell for cell in cells if len(cell) < 40}:
        fitting = [mark for mark, pattern in WRITTEN_WITH.items() if re.fullmatch(pattern, cell)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks.pop() if len(marks) == 1 else None


def _plain(text: pd.Series) -> pd.Series:
    """Without a typographic minus, or spaces and apostrophes between thousands."""
    text = text.str.replace("\u2212", "-")
    gap = "[ '\u00a0\u202f\u2019]"
    grouped = text.str.fullmatch(rf"[+-]?\d{{1,3}}(?:{gap}\d{{3}})+(?:[.,]\d+)?", na=False)
    return text.mask(grouped, text.str.replace(gap, "", regex=True)) if grouped.any() else text


def looks_numeric(text: pd.Series) -> pd.Series:
    pattern = "|".join([*WRITTEN_WITH.values(), _INFINITE])
    return _plain(text).str.fullmatch(f"(?:{pattern})", na=False).astype(bool)


def units_of(text: pd.Series) -> pd.Series:
    """The unit beside each cell's number, in the singular, and a gap where there is none."""
    has_unit = text.str.fullmatch(WITH_UNIT, na=False) & ~looks_numeric(text)
    unit = substitute(text.where(has_unit), WITH_UNIT, r"\1\4").str.strip().str.lower()
    return substitute(unit, r"^(day|week|month|year|yr|hour|hr|lb)s$", r"\1")


def with_one_unit(text: pd.Series) -> int:
    """How many cells have the commonest unit."""
    return int(units_of(text).value_counts().to_numpy().max(initial=0))


def parse_numbers(
    text: pd.Series, declared: str | None, file_mark: str | None, notices: list[str] | None = None
) -> pd.Series:
    """Text as floats. The decimal mark is the declared one, else the one that this column shows."""
    if declared == "." or (declared is None and not _is_undecided(text)):
        try:
            return _cast(text)
        except pa.ArrowInvalid:
            pass
    notices = [] if notices is None else notices
    text = _without_unit(text, notices)
    advice = "Mend it, or list it under the variable's `missing`."
    reject(text, text.notna() & ~looks_numeric(text), "text that is not a number", advice)
    plain = _plain(text)
    misfits = {
        mark: ~plain.str.fullmatch(f"(?:{pattern}|{_INFINITE})", na=True).astype(bool)
        for mark, pattern in WRITTEN_WITH.items()
    }
    if declared:
        mark = declared
    elif misfits["."].any() or misfits[","].any():
        mark = min(misfits, key=lambda mark: misfits[mark].sum())
    else:
        mark = _borrowed_mark(plain, file_mark, notices)
    reject(text, misfits[mark], f"numbers that do not fit the decimal mark {mark!r} of the others")
    return _cast(plain.str.replace("," if mark == "." else ".", "").str.replace(",", "."))


def _is_undecided(text: pd.Series) -> bool:
    """Whether the column has points, and every one of them could also separate thousands."""
    pointed = text[text.str.contains(".", regex=False, na=False)]
    return len(pointed) > 0 and bool(pointed.str.fullmatch(_EITHER_WAY).all())


def _borrowed_mark(plain: pd.Series, file_mark: str | None, notices: list[str]) -> str:
    """The mark for a column that does not show its own, such as `1.420` beside `800`."""
    unclear = plain.str.fullmatch(_EITHER_WAY, na=False)
    if not unclear.any():
        return "."
    as_decimals = file_mark is not None and plain[unclear].str.contains(file_mark, regex=False)
    hundreds = plain.str.fullmatch(r"[+-]?\d{3,}", na=False).any()
    both_signs = np.any(as_decimals) and not np.all(as_decimals)
    if file_mark is None or both_signs or (np.any(as_decimals) and hundreds):
        reject(plain, unclear, "ambiguous numbers (decimals or thousands?)", SETTING)
    if file_mark != "." or not np.all(as_decimals) or not unclear[plain.notna()].all():
        reading = "three decimals" if np.all(as_decimals) else "a separator of thousands"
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
    cause = f"Every value in column {text.name!r} has the unit {unit!r}, which was taken off"
    if (substitute(text, WITH_UNIT, r"\3") == "+").any():
        cause += ". A top class such as `90+` was read as its lower bound"
    notices.append(notice(cause))
    return substitute(text, WITH_UNIT, r"\2")


def _cast(text: pd.Series) -> pd.Series:
    values = np.asarray(pc.cast(pa.array(text), pa.float64()), dtype=float)
    return pd.Series(values, index=text.index, name=text.name)
