"""Numbers as people write them: 1234.5, 1,234.5, 1.234,5 or 1 234,5."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from analysis_lib.data.coding import reject

_EXPONENT = r"(?:[eE][+-]?\d+)?"
WRITTEN_WITH = {
    ".": rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:,\d{{3}})+(?:\.\d+)?)",
    ",": rf"[+-]?(?:(?:\d+,?\d*|,\d+){_EXPONENT}|[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d+)?)",
}
_INFINITE = r"(?i:[+-]?inf(?:inity)?)"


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


def parse_numbers(text: pd.Series, declared: str | None, file_mark: str | None) -> pd.Series:
    """Text as floats.

    The decimal mark is the declared one, else the one that this column needs, else the one that
    the file shows. `1,234` without any of those is an error.
    """
    if (declared or file_mark) == ".":
        try:
            return _cast(text)
        except pa.ArrowInvalid:
            pass
    advice = "Mend it, or list it under the variable's `missing`."
    reject(text, text.notna() & ~looks_numeric(text), "text that is not a number", advice)
    plain = _plain(text)
    misfits = {
        mark: ~plain.str.fullmatch(f"(?:{pattern}|{_INFINITE})", na=True).astype(bool)
        for mark, pattern in WRITTEN_WITH.items()
    }
    setting = 'Set `read: {decimal: ","}` or `read: {decimal: "."}`.'
    if declared:
        mark = declared
    elif misfits["."].any() or misfits[","].any():
        mark = min(misfits, key=lambda mark: misfits[mark].sum())
    else:
        if file_mark is None:
            unclear = plain.str.contains("[.,]", na=False)
            reject(text, unclear, "ambiguous numbers (decimals or thousands?)", setting)
        mark = file_mark or "."
    reject(text, misfits[mark], f"numbers that do not fit the decimal mark {mark!r} of the others")
    return _cast(plain.str.replace("," if mark == "." else ".", "").str.replace(",", "."))


def _cast(text: pd.Series) -> pd.Series:
    values = np.asarray(pc.cast(pa.array(text), pa.float64()), dtype=float)
    return pd.Series(values, index=text.index, name=text.name)
