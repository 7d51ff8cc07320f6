"""What each column of a table holds, which decides how it is suppressed.

A metric's table declares its counts in `attrs["holds"]`. Any other column is guessed at, from its
name and its content. A declaration can only hide more, because a user may have put other numbers
under a declared name.
"""

import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.metrics.flags import FLAGS
from analysis_lib.metrics.metric import Holds
from analysis_lib.patients import coding
from analysis_lib.stress.stress_test import FIRM, FRAGILE

SAFE = re.compile(r"(\w+_)?(flag|note)|page|verdict")
# Integer columns that do not count patients or events. Any other is assumed to count them.
NOT_COUNTS = re.compile(
    rf"(clearly )?({'|'.join(FLAGS)})( \(thesis\))?|(not )?significant|total|df|tier|(\w+_)?classes"
    r"|iterations?|\w*failed\w*|absent_levels|(\w+_)?(rank|lower|upper)|verdicts|disagreements"
)
COUNTS = re.compile(r"(?i)(\w+_)?(observed|events|deaths|count|patients)|n|size")  # even as floats
LABELS = ("outcome", "variable", "level", "scenario")
_WRITTEN_COUNT = r"^(\d+)(?:$|/| \([^,]*\)$)"
_BY_NAME = {"n": "size", "censored": "other count", "competing": "other count"}


class Column(NamedTuple):
    """A column, what it `holds`, and its numbers if they are `counts`.

    A "label" names the rows or gives their flags. "words" may stay if they have no number in them,
    and any other "text" may not.
    """

    values: pd.Series
    holds: Holds | Literal["label", "words", "text"]
    counts: Any = None


def columns_of(table: pd.DataFrame, ids: pd.Index | None) -> list[Column]:
    """Each column of a table. `ids` has each row's center, if the rows are about centers."""
    declared = table.attrs.get("holds", {})
    columns = []
    for name, values in table.items():
        counts = _as_counts(values, name in declared)
        if _is_label(values, table, ids):
            columns.append(Column(values, "label"))
        elif counts is not None:
            columns.append(Column(values, declared.get(name, _BY_NAME.get(name, "count")), counts))
        elif types.is_numeric_dtype(values) and not types.is_bool_dtype(values):
            columns.append(Column(values, "number"))
        elif SAFE.fullmatch(str(name)) or name in LABELS:
            columns.append(Column(values, "words"))
        else:
            columns.append(Column(values, "text"))
    return columns


def _as_counts(column: pd.Series, is_declared: bool) -> np.ndarray | None:
    """A column's numbers if it may count patients, also as text such as `3 (1.2%)`."""
    name = str(column.name)
    if types.is_bool_dtype(column) or (NOT_COUNTS.fullmatch(name) and not is_declared):
        return None
    if types.is_numeric_dtype(column):
        is_named = is_declared or COUNTS.fullmatch(name)
        if types.is_integer_dtype(column) or (is_named and not (column % 1).any()):
            return column.to_numpy(float, na_value=np.nan)
        return None
    # Text counts if some cells begin with a whole number, and none is another kind of number.
    written = column.astype(str).str.replace(r"(?<=\d),(?=\d{3})", "", regex=True)
    numbers = written.str.extract(_WRITTEN_COUNT)[0].astype(float)
    is_other_number = column.notna() & numbers.isna() & written.str.fullmatch(r"-?[\d.e-]+")
    return numbers.to_numpy() if numbers.notna().any() and not is_other_number.any() else None


def _is_label(column: pd.Series, table: pd.DataFrame, ids: pd.Index | None) -> bool:
    """Whether a column is safe to show because it names the rows, or holds flags or verdicts.

    Flags from further tests beside the table's own `flag` are not safe, since each would narrow the
    range of a hidden count.
    """
    name = str(column.name)
    if types.is_numeric_dtype(column) and name != "center":
        return False
    texts = column.astype(object).map(coding.as_text)
    if ids is None:
        return name in LABELS or bool(texts.isin(FLAGS).all())
    if (texts.to_numpy() == ids).all():
        return True
    is_first = bool(SAFE.fullmatch(name)) or "flag" not in table
    return is_first and bool(texts.isin([*FLAGS, FIRM, FRAGILE, ""]).all())


def is_words(cell: object, notes: Iterable[str] = ()) -> bool:
    """Whether a cell is text with no number outside a metric's `notes`, a limit or a name."""
    if not isinstance(cell, str):
        return False
    for note in notes:
        cell = cell.replace(note, "")
    return not re.search(r"\d", re.sub(r"'[^\W\d][^']*'|over \d+%", "", cell))
