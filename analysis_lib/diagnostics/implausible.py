"""Implausible data: missing-value codes, outliers, duplicated rows and misspelt ids.

Each rule is set so that ordinary skewed or tied data do not meet it. The thresholds are judgments
to that end, except where a probability is given.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, spread_sample
from analysis_lib.errors import listing, quoted
from analysis_lib.findings import Finding, doubt
from analysis_lib.patients import coding

HIGH_CODE = re.compile(r"(9+[5-9]?|8+|77+)(\.9+)?")
LOW_CODE = re.compile(r"-([1-9]|9+[5-9]|88+|77+)(\.9+)?")
# An outlier lies beyond a gap of this many times the range of the other values.
FAR = 3
# The probability, at most, that a file without copies seems to have a pasted block.
BLOCK_CHANCE = 1e-3
# Only this many of the longest blocks are tested, since each test takes a pass over the file.
MOST_BLOCKS = 50
# A center needs this many distinct rows to be called doubled. So many counts are all even by chance
# less than once in a million.
DOUBLED_KINDS = 20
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
# Equal pairs of rows are too many if they exceed this multiple of the number expected, at this
# Poisson p-value. The multiple allows for that number being only an estimate.
_PAIRS_MARGIN = 2
_PAIRS_P = 1e-3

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
        f"some of its values of {column.name!r} can hardly be meant", "mend or declare them"
    )
    finding = Finding(f"Column {column.name!r} has {cause}", advice, values=values, note=note)
    finding = finding.replace_parts(variables=(str(column.name),))
    return finding.in_rows(
        pd.Series(None, column.index[chosen]) if center is None else center[chosen]
    )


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
    for number in pd.to_numeric(list(real), errors="coerce") if len(real) else ():
        values = np.where(np.isclose(values, number, rtol=1e-9, atol=0), np.nan, values)
    return values


def codes_among(values: FloatArray) -> list[float]:
    """Values such as 999 or -9 that end a column's range and stand apart from the rest."""
    lowest, highest = (end.reduce(values, initial=np.nan) for end in (np.fmin, np.fmax))
    if not (_is_code(highest, HIGH_CODE) or _is_code(lowest, LOW_CODE)):
        return []
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    low = 0
    high = len(distinct)
    while low < high and _is_code(distinct[low], LOW_CODE):
        low += 1
    while high > low + 2 and _is_code(distinct[high - 1], HIGH_CODE):
        high -= 1
    if high - low < 2:
        return []
    found = []
    for first in range(high, len(distinct)):
        if _stands_apart(distinct[low : first + 1], counts[low:first], counts[first:].sum()):
            found += list(distinct[first:])
            break
    rest = distinct[low:high]
    if low and rest[0] >= 0:  # a quantity that is otherwise never negative
        scale = (
            len(rest) <= _SCALE_VALUES
            and rest[0] <= 1
            and np.diff(distinct[: low + 1]).max() <= _SCALE_STEP
        )
        continues = low > 1 and rest[0] - distinct[low - 1] <= 1 and distinct[0] > _FIRST_LOW_CODE
        found += [] if scale or continues else list(distinct[:low])
    elif low:
        found += [value for value in distinct[:low] if rest[0] - value > np.ptp(rest)]
    return sorted(map(float, found))


def _is_code(value: float, pattern: re.Pattern) -> bool:
    return bool(pattern.fullmatch(f"{value:.10g}"))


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
    from_top = int(np.searchsorted(np.cumsum(counts[::-1]), times))
    as_many = distinct[max(len(counts) - 1 - from_top, 0)]  # from here up, as many rows as it has
    return bool(times >= _HEAP_ROWS and gap > top - as_many)


def far_out(values: FloatArray, times: float = FAR, least: float = 0) -> BoolArray:
    """A mask of outliers: the few values beyond a wide gap at either end.

    The gap must exceed both `least` and `times` the range of the other values.
    """
    if _is_compact(values, times):
        return np.zeros(len(values), dtype=bool)
    ordered = np.sort(values)[: np.count_nonzero(~np.isnan(values))]
    far = np.zeros(len(values), dtype=bool)
    few = max(len(ordered) // _OUTLIER_ONE_IN, 1)
    if len(ordered) < _OUTLIER_ONE_IN:
        return far
    for sign, line in ((1, ordered), (-1, -ordered[::-1])):
        tail = line[-few - 1 :]
        span = tail[:-1] - line[few]
        gaps = np.flatnonzero((np.diff(tail) > np.maximum(times * span, least)) & (span > 0))
        if len(gaps) and np.count_nonzero(np.diff(line[: len(line) - few + gaps[0]])) > 1:
            far |= sign * values > tail[gaps[0]]
    return far


def _is_compact(values: FloatArray, times: float) -> bool:
    """Whether `far_out` can have nothing to find, which spares most columns the sorting."""
    if len(values) < _QUICK_TO_SORT:
        return False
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
    groups = [group for group in groups if len(set(group) - meant) == len(group)]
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


def repeated_rows(
    center: pd.Series, event: BoolArray, columns: Sequence[pd.Series]
) -> Iterator[Finding]:
    """The caution about duplicate rows, if they are more, or in longer blocks, than by chance.

    `columns` starts with the time, if there is one.
    """
    codes = center.cat.codes.to_numpy().astype(np.int64)
    blank = np.zeros(len(event), dtype=np.uint64)
    first = _fingerprint(columns[:1]) if len(columns) else blank
    rest = _fingerprint(columns[1:]) if len(columns) > 1 else blank
    patient = _mixed(_mixed(first, rest), event.astype(np.uint64))
    ordered = np.sort(patient)
    if not (ordered[1:] == ordered[:-1]).any():
        return
    whole = _mixed(patient, codes.astype(np.uint64))
    repeats, touched = np.zeros((2, len(event)), dtype=bool)
    for key in (whole, patient):  # a block may have been pasted under another center's name
        for block, lag in _pasted_blocks(key, patient):
            if not repeats[block].any():
                repeats[block] = touched[block] = touched[block - lag] = True
    cells = pd.factorize(whole)[0]
    again = cells <= np.maximum.accumulate(np.append(-1, cells[:-1]))
    scattered = _all_doubled(cells, codes[~again])[codes]
    if len(columns) > 1 and again.any():
        scattered |= _too_many_pairs(codes * 2 + event, event, first, rest)
    repeats |= again & scattered & (np.bincount(codes, touched) == 0)[codes]
    if repeats.any():
        yield Finding(
            "Some rows repeat earlier ones more often than chance explains, in every column used "
            f"({quoted([center.name, *(column.name for column in columns)], 4)})",
            "A patient who is listed twice counts twice. Remove the duplicates, which `id` finds, "
            "or set `repeated_rows: real` if they are different patients.",
            rows=coding.rows(center, repeats),
            centers=center[touched | repeats].unique(),
            note=doubt("some of its rows repeat", "remove the duplicates, or declare them real"),
        )


def _all_doubled(cells: IntArray, center_of_cell: IntArray) -> BoolArray:
    """The centers in which every distinct row is there twice over, or three times, in any order.

    By chance a count is even at most half of the time.
    """
    counts = np.bincount(cells)
    kinds = np.bincount(center_of_cell)
    doubled = np.zeros(len(kinds), dtype=bool)
    for times in (2, 3):
        if len(counts) >= DOUBLED_KINDS and np.gcd.reduce(counts) == times:
            return ~doubled
        divides = np.bincount(center_of_cell, counts % times) == 0
        doubled |= divides & (np.bincount(center_of_cell, counts == times) > 0)
    return doubled & (kinds >= DOUBLED_KINDS)


def _pasted_blocks(key: np.ndarray, patient: np.ndarray) -> Iterator[tuple[IntArray, int]]:
    """The rows of each block that repeats an earlier one in order, and how far back that one is.

    A block must be unlikely in two ways, among all pairs of places in the file. Its rows must have
    many possible orders. A sorted file's do not, so equal neighbours count as one row. And its rows
    must be hard to predict from those before them, which rules out a design that cycles.
    """
    needed = np.log(len(key) ** 2 / 2 / BLOCK_CHANCE)
    width = int(np.searchsorted(special.gammaln(np.arange(1, 40)), needed))  # rows with such orders
    starts = np.flatnonzero(np.r_[True, key[1:] != key[:-1], True])
    runs = _scrambled(_mixed(key[starts[:-1]], np.diff(starts).astype(np.uint64)))
    if len(runs) < 2 * width:
        return
    windows = runs
    covered = 1
    while covered < width:
        step = min(covered, width - covered)
        windows = _mixed(windows[:-step], windows[step:])
        covered = covered + step
    ordered = np.sort(windows)
    recurring = ordered[1:][ordered[1:] == ordered[:-1]]
    if not len(recurring):
        return
    order = np.flatnonzero(pd.Series(windows).isin(recurring))
    order = order[np.argsort(windows[order], kind="stable")]
    same = np.diff(windows[order]) == 0
    lags = np.zeros(len(windows), dtype=int)
    lags[order[1:][same]] = np.diff(order)[same]
    edges = np.flatnonzero(np.diff(lags, prepend=0, append=0))
    spans = np.column_stack([edges[:-1], edges[1:]])[lags[edges[:-1]] > 0]
    surprise = None
    for begin, end in spans[np.argsort(spans[:, 0] - spans[:, 1])[:MOST_BLOCKS]]:
        stop = min(end + width - 1, begin + lags[begin])  # one copy, if several follow each other
        counts = np.unique(runs[begin:stop], return_counts=True)[1]
        if special.gammaln(counts.sum() + 1) - special.gammaln(counts + 1).sum() < needed:
            continue
        lag = int(starts[begin] - starts[begin - lags[begin]])
        surprise = _surprise(patient) if surprise is None else surprise
        if surprise[starts[begin] : starts[stop]].sum() >= needed:
            breaks = np.r_[lag - 1, lag + np.flatnonzero(key[lag:] != key[:-lag]), len(key)]
            after = np.searchsorted(breaks, starts[begin])
            yield np.arange(breaks[after - 1] + 1, breaks[after]), lag


def _surprise(key: np.ndarray) -> FloatArray:
    """Minus the log of each row's chance, by the best guess from up to three rows before it."""

    def counts(values: np.ndarray) -> IntArray:
        cells = pd.factorize(values)[0]
        return np.bincount(cells)[cells]

    seen = counts(key)
    history = key
    chance = seen / len(key)
    for _ in range(3):
        history = _mixed(np.roll(history, 1), key)
        before = np.roll(seen, 1)
        seen = counts(history)
        chance = np.maximum(chance, (seen - 2) / before)  # without a block and its copy
    return -np.log(chance)


def _too_many_pairs(
    group: IntArray, event: BoolArray, first: np.ndarray, rest: np.ndarray
) -> BoolArray:
    """The rows of each outcome, event or not, in which centers have too many pairs of equal rows.

    The expected number of pairs is the highest of four estimates, since each is too low in some
    sound data. One is the rate between centers. The others take the first column as independent of
    the rest: in each center, in the average center, and overall.
    """
    own = _matching_pairs(group, first, rest)
    pooled = _matching_pairs(event * 1, first, rest)
    suspect = np.zeros(len(event), dtype=bool)
    for outcome in (0, 1):
        pairs, in_first, in_rest, in_both = own[:, outcome::2]
        apart = pooled[:, outcome] - own[:, outcome::2].sum(axis=1)  # pairs from two centers
        differ = pairs - in_first
        within = np.where(differ > 0, (in_rest - in_both) / np.maximum(differ, 1), 1)
        expected = max(
            pairs.sum() * apart[3] / max(apart[0], 1),
            in_first @ within,
            in_first.sum() * ((in_rest - in_both).sum() + 1) / (differ.sum() + 1),
            in_first.sum() * (apart[2] + 1) / (apart[0] + 1),
        )
        if in_both.sum() and special.gammainc(in_both.sum(), _PAIRS_MARGIN * expected) < _PAIRS_P:
            suspect |= event == outcome
    return suspect


def _mixed(one: np.ndarray, other: np.ndarray | np.uint64) -> np.ndarray:
    """Two hashes as one."""
    mixed = one >> np.uint64(32)
    mixed ^= one
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed += other
    return mixed


def _fingerprint(columns: Sequence[pd.Series]) -> np.ndarray:
    key = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        if isinstance(column.dtype, pd.CategoricalDtype):
            key = _mixed(key, column.array.codes.astype(np.uint64))
        else:
            key = _mixed(key, (column.to_numpy() + 0.0).view(np.uint64))
    return _scrambled(key)


def _scrambled(key: np.ndarray) -> np.ndarray:
    """A hash in which near values are no longer near, so that their differences cannot cancel."""
    return _mixed(_mixed(key, np.uint64(0)), np.uint64(0))


def _matching_pairs(group: IntArray, first: np.ndarray, rest: np.ndarray) -> FloatArray:
    """By group: all pairs of rows, and those that agree in `first`, in `rest` and in both."""
    sizes = np.bincount(group, minlength=group.max() // 2 * 2 + 2)
    counted = [sizes * (sizes - 1) / 2]
    for key in (first, rest, _mixed(first, rest)):
        cells = pd.factorize(_mixed(key, group.astype(np.uint64)))[0]
        partners = np.bincount(cells)[cells] - 1
        counted.append(np.bincount(group, partners / 2, len(sizes)))
    return np.array(counted)
