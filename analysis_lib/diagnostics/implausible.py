"""Implausible values: missing-value codes, outliers and misspelt ids.

Each rule is set so that ordinary skewed or tied data do not meet it.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, spread_sample
from analysis_lib.errors import listing
from analysis_lib.findings import Finding, doubt
from analysis_lib.patients import coding

HIGH_CODE = re.compile(r"(9+[5-9]?|8+|77+)(\.9+)?")
LOW_CODE = re.compile(r"-([1-9]|9+[5-9]|88+|77+)(\.9+)?")
# An outlier lies beyond a gap of this many times the range of the other values.
FAR = 3
UNACCENTED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "æ": "ae", "œ": "oe"})
MEND = "Mend them, or list them under the variable's `missing`, or its `real` if they are meant."
# At most one value in this many, at each end, can be an outlier. More would be a tail, and a column
# with fewer values has no outliers.
_OUTLIER_ONE_IN = 20
_QUICK_TO_SORT = 5000  # a shorter column is sorted without first being screened
# Negative values are no codes if they extend a rating scale: at most this many other values, which
# start at 1 or below, and are reached in steps no wider than this.
_SCALE_VALUES = 20
_SCALE_STEP = 2
_FIRST_LOW_CODE = -7  # a run of negative values that reaches it holds the usual codes -7, -8, -9
# A code of one digit must lie more than this above the other values, since scores skip a few.
_TWO_DIGITS = 10
_DIGIT_GAP = 3
# The gap below a longer code must be this many times the widest of the last few steps before it.
_WIDE_STEP = 2
_LAST_STEPS = 5
_ABOVE_PERCENT = 100  # a lone 98 or 99 may be an age or a percentage, but a lone 999 is suspect
_HEAP_ROWS = 5  # a value beyond a gap is a heap only if this many rows have it

Real = Collection[object]


def about_rows(
    column: pd.Series,
    chosen: BoolArray,
    center: pd.Series | None,
    cause: str,
    advice: str,
    values: str = "",
) -> Finding:
    """A caution about some rows of a column, and so about their centers."""
    note = doubt(
        f"some of its values of {column.name!r} can hardly be meant",
        "mend or declare them",
        appealed=True,
    )
    finding = Finding(f"Column {column.name!r} has {cause}", advice, values=values, note=note)
    if center is None:
        center = pd.Series(None, column.index)
    return finding.replace_parts(variables=(str(column.name),)).in_rows(center[chosen])


def wild_values(
    column: pd.Series,
    rows: BoolArray,
    center: pd.Series | None,
    cause: str,
    transformed: bool = False,
) -> Finding:
    values = listing((f"{value:.10g}" for value in column[rows].unique()[:100]), 3)
    advice = MEND if transformed else f"{MEND} A `transform` suits a long tail."
    return about_rows(column, rows, center, cause, advice, values)


def undeclared(column: pd.Series, real: Real) -> FloatArray:
    """The numbers, with NaN in place of those that the study calls real."""
    values = column.to_numpy()
    for number in pd.to_numeric(list(real), errors="coerce"):
        values = np.where(np.isclose(values, number, rtol=1e-9, atol=0), np.nan, values)
    return values


def codes_among(values: FloatArray) -> list[float]:
    """Values such as 999 or -9 that end a column's range and stand apart from the rest."""
    # Most columns have no such value at either end, and need no sorting.
    lowest = np.fmin.reduce(values, initial=np.nan)
    highest = np.fmax.reduce(values, initial=np.nan)
    if not (_is_code(highest, HIGH_CODE) or _is_code(lowest, LOW_CODE)):
        return []

    # Set aside the values at each end that are written like codes.
    distinct, counts = np.unique_counts(values[~np.isnan(values)])
    low = 0
    high = len(distinct)
    while low < high and _is_code(distinct[low], LOW_CODE):
        low += 1
    while high > low + 2 and _is_code(distinct[high - 1], HIGH_CODE):
        high -= 1
    if high - low < 2:
        return []

    # The high codes begin at the first of those values that stands apart from all below it.
    codes = _low_codes(distinct[:low], distinct[low:high])
    for first in range(high, len(distinct)):
        if _stands_apart(distinct[low : first + 1], counts[low:first], counts[first:].sum()):
            return codes + distinct[first:].tolist()
    return codes


def _is_code(value: float, pattern: re.Pattern) -> bool:
    return bool(pattern.fullmatch(f"{value:.10g}"))


def _low_codes(suspects: FloatArray, rest: FloatArray) -> list[float]:
    """The codes among the `suspects`, which are negative and lie below the `rest`."""
    if rest[0] < 0 or not len(suspects):
        return suspects[rest[0] - suspects > np.ptp(rest)].tolist()
    # In a quantity that is otherwise never negative they are codes, unless they extend its scale.
    steps = np.diff(suspects, append=rest[0])
    is_rating = len(rest) <= _SCALE_VALUES and rest[0] <= 1 and steps.max() <= _SCALE_STEP
    continues = len(suspects) > 1 and steps[-1] <= 1 and suspects[0] > _FIRST_LOW_CODE
    return [] if is_rating or continues else suspects.tolist()


def _stands_apart(distinct: FloatArray, counts: IntArray, times: int) -> bool:
    """Whether the last value is far above the others, or is a heap beyond a gap."""
    *_, top, code = distinct
    gap = code - top
    span = top - distinct[0]
    if code < _TWO_DIGITS:
        return bool(gap >= span and gap > _DIGIT_GAP and (distinct % 1 == 0).all())
    if gap <= _WIDE_STEP * np.diff(distinct[:-1])[-_LAST_STEPS:].max():  # an ordinary step here
        return False
    likely = f"{code:g}".startswith(("98", "99")) and (times > 1 or code > _ABOVE_PERCENT)
    if gap > (span / 2 if likely else span):
        return True
    # A heap is further from the top than the top is from as many rows below it.
    from_top = int(np.searchsorted(np.cumsum(counts[::-1]), times))
    as_many = distinct[max(len(counts) - 1 - from_top, 0)]
    return bool(times >= _HEAP_ROWS and gap > top - as_many)


def far_out(values: FloatArray, times: float = FAR, least: float = 0) -> BoolArray:
    """A mask of outliers: the few values beyond a wide gap at either end.

    The gap must exceed both `least` and `times` the range of the other values.
    """
    far = np.zeros(len(values), dtype=bool)
    if _is_compact(values, times):
        return far
    ordered = np.sort(values[~np.isnan(values)])
    few = len(ordered) // _OUTLIER_ONE_IN
    if not few:
        return far
    # The low end is treated as the high end of the negated values.
    for sign, rising in ((1, ordered), (-1, -ordered[::-1])):
        tail = rising[-few - 1 :]
        span = tail[:-1] - rising[few]
        gaps = np.flatnonzero((np.diff(tail) > np.maximum(times * span, least)) & (span > 0))
        # Under the first wide gap there must be more than two distinct values.
        if len(gaps) and np.count_nonzero(np.diff(rising[: gaps[0] - few])) > 1:
            far |= sign * values > tail[gaps[0]]
    return far


def _is_compact(values: FloatArray, times: float) -> bool:
    """Whether `far_out` can have nothing to find, which spares most columns the sorting."""
    if len(values) < _QUICK_TO_SORT:
        return False
    # About a tenth of the values lie beyond each of these.
    low, high = np.sort(spread_sample(values, 200))[[20, -21]]
    reach = times * (high - low)
    tails = min(np.count_nonzero(values <= low), np.count_nonzero(values >= high))
    return bool(
        tails > len(values) // _OUTLIER_ONE_IN
        and low - reach <= np.fmin.reduce(values) <= np.fmax.reduce(values) <= high + reach
    )


def odd_numbers(
    column: pd.Series,
    real: Real,
    center: pd.Series | None,
    modelled: FloatArray | None = None,
    transformed: bool = False,
) -> Iterator[Finding]:
    """The cautions about a numeric column's missing-value codes and outliers.

    Outliers are sought only in `modelled`, the values after any transform.
    """
    values = undeclared(column, real)
    codes = codes_among(values)
    if codes:
        listed = listing((f"{code:.10g}" for code in codes), 9)
        cause = f"{listed}, which is apart from its other values and looks like a missing code"
        advice = f"Give the variable `missing: [{listed}]`, or `real: [{listed}]` if it is meant."
        yield about_rows(column, np.isin(values, codes), center, cause, advice)
    if modelled is not None:
        if codes or len(real):
            modelled = np.where(np.isnan(values) | np.isin(values, codes), np.nan, modelled)
        far = far_out(modelled)
        if far.any():
            cause = "values so far from its others that they sway the risk model"
            yield wild_values(column, far, center, cause, transformed)


def lookalikes(names: Iterable[str], punctuation: bool = True) -> list[list[str]]:
    """Groups of names that differ only by accents, case, a final stop or invisible characters.

    With `punctuation`, also by that and by leading zeros, which matter in a level such as `<5`.
    """
    groups = defaultdict(list)
    for name in names:
        plain = unicodedata.normalize("NFKD", name).casefold().translate(UNACCENTED)
        plain = "".join(c for c in plain if unicodedata.category(c) not in ("Cf", "Cc"))
        plain = re.sub("[\u0300-\u036f\ufe0f]", "", plain).rstrip(".,;")
        if punctuation:
            plain = "".join(c for c in plain if unicodedata.category(c)[0] in "LNM")
            plain = re.sub(r"(?<!\d)0+(?=\d)", "", plain)
        groups[plain or name].append(name)

    def split_differently(group: list[str]) -> bool:  # 1-12 is not 11-2
        parts = {tuple(map(int, re.findall(r"\d{1,18}", name))) for name in group}
        return len(parts) == len(group) and min(map(len, parts)) > 1

    return [group for group in groups.values() if len(group) > 1 and not split_differently(group)]


def similar_names(column: pd.Series, real: Real, is_center: bool) -> Iterator[Finding]:
    """The caution about centers, or levels, that are probably one under two spellings."""
    meant = set(map(coding.as_text, real))
    groups = lookalikes(column.cat.categories, is_center)
    groups = [group for group in groups if meant.isdisjoint(group)]
    if groups:
        counts = column.value_counts()
        rarer = [name for group in groups for name in sorted(group, key=counts.get)[:-1]]
        kind = "levels that differ only by accents, a final stop"
        if is_center:
            kind = "center ids that differ only by accents, punctuation, leading zeros"
        yield Finding(
            f"Column {column.name!r} has {kind}, letter case or invisible characters, and they "
            "were kept apart",
            "Unite them with the variable's `same`, or list them under its `real` if they differ.",
            names=listing((" / ".join(map(repr, group)) for group in groups), 5),
            rows=coding.rows(column, column.isin(rarer)),
            centers=[name for group in groups for name in group] if is_center else (),
            note=doubt(
                "its id looks like another center's", "unite them, or declare them different"
            ),
        )
