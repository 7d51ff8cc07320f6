"""Rows that were entered twice: pasted blocks, doubled centers, and too many equal pairs.

Different patients can have equal rows, so each rule asks whether chance explains them.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.errors import quoted
from analysis_lib.findings import Finding, doubt
from analysis_lib.patients import coding

# The probability, at most, that a file without copies seems to have a pasted block.
BLOCK_CHANCE = 1e-3
# Only this many of the longest blocks are tested, since each test takes a pass over the file.
MOST_BLOCKS = 50
# A center needs this many distinct rows to be called doubled. So many counts are all even by chance
# less than once in a million.
DOUBLED_KINDS = 20
# Equal pairs of rows are too many if they exceed this multiple of the number expected, at this
# Poisson p-value. The multiple allows for that number being only an estimate.
_PAIRS_MARGIN = 2
_PAIRS_P = 1e-3
_MULTIPLIER = 0xBF58476D1CE4E5B9  # any large odd number makes the order of hashed columns matter


def repeated_rows(
    center: pd.Series, event: BoolArray, columns: Sequence[pd.Series]
) -> Iterator[Finding]:
    """The caution about duplicate rows, if they are more, or in longer blocks, than by chance.

    `columns` starts with the time, if there is one.
    """
    # Adding zero turns -0.0 into 0.0, which would otherwise have another hash.
    values = [c.array.codes if coding.is_category(c) else c.to_numpy() + 0.0 for c in columns]
    patient = _row_hashes(event, *values)
    if not _has_repeats(patient):
        return
    codes = center.cat.codes.to_numpy(np.intp)
    with_center = _row_hashes(patient, codes)

    # Find the pasted blocks, also those that were pasted under another center's name.
    copies = np.zeros(len(event), dtype=bool)
    originals = np.zeros(len(event), dtype=bool)
    for key in (with_center, patient):
        for block, lag in _pasted_blocks(key, patient):
            if not copies[block].any():
                copies[block] = True
                originals[block - lag] = True

    # In the centers that have no part in a block, find the copies that are scattered.
    kind = pd.factorize(with_center)[0]  # numbered in the order of their first appearance
    seen_before = np.diff(np.maximum.accumulate(kind), prepend=-1) == 0
    scattered = _doubled_centers(np.bincount(kind), codes[~seen_before])[codes]
    if len(columns) > 1 and seen_before.any():
        scattered |= _too_many_pairs(codes, event, values[0], _row_hashes(*values[1:]))
    copies |= seen_before & scattered & ~np.isin(codes, codes[copies | originals])
    if copies.any():
        finding = Finding(
            "Some rows repeat earlier ones more often than chance explains, in every column used "
            f"({quoted([center.name, *(column.name for column in columns)], 4)})",
            "A patient who is listed twice counts twice. Remove the duplicates, which `id` finds, "
            "or set `repeated_rows: real` if they are different patients.",
            rows=coding.rows(center, copies),
            centers=center[copies | originals].unique(),
            note=doubt(
                "some of its rows repeat",
                "remove the duplicates, or declare them real",
                appealed=True,
            ),
        )
        # Of a block that stands under two centers' names, neither copy can be trusted.
        doubted = copies | originals & ~np.isin(codes, codes[copies])
        yield finding.replace_parts(center_by_row=center[doubted])


def _row_hashes(*columns: np.ndarray) -> np.ndarray:
    """A number for each row, which two rows share if they agree in all the columns.

    `hash_pandas_object` does the same for a table, but would double the time of this check.
    """
    key = pd.util.hash_array(columns[0])
    for column in columns[1:]:
        key *= _MULTIPLIER
        key += pd.util.hash_array(column)
    return key


def _has_repeats(key: np.ndarray) -> bool:
    return not np.diff(np.sort(key)).all()


def _times_seen(key: np.ndarray) -> IntArray:
    """For each row, how many rows have its key."""
    codes = pd.factorize(key)[0]
    return np.bincount(codes)[codes]


def _doubled_centers(counts: IntArray, center: IntArray) -> BoolArray:
    """The centers in which every distinct row is there twice over, or three times, in any order.

    `counts` has how often each distinct row occurs, and `center` its center. By chance a count is
    even at most half of the time.
    """
    distinct_rows = np.bincount(center)
    doubled = np.zeros(len(distinct_rows), dtype=bool)
    for times in (2, 3):
        # If the whole file is doubled, so are its small centers.
        if len(counts) >= DOUBLED_KINDS and np.gcd.reduce(counts) == times:
            return np.ones_like(doubled)
        divides = np.bincount(center, counts % times) == 0
        doubled |= divides & (np.bincount(center, counts == times) > 0)
    return doubled & (distinct_rows >= DOUBLED_KINDS)


def _pasted_blocks(key: np.ndarray, patient: np.ndarray) -> Iterator[tuple[IntArray, int]]:
    """The rows of each block that repeats an earlier one in order, and how far back that one is.

    A block must be unlikely in two ways, among all pairs of places in the file. Its rows must have
    many possible orders. And they must be hard to predict from the rows before them, which rules
    out a design that cycles.
    """
    # A block needs this much evidence, as minus the log of a probability. The shortest that can
    # have it is `width` long.
    needed = np.log(len(key) ** 2 / 2 / BLOCK_CHANCE)
    width = np.searchsorted(special.gammaln(np.arange(1, 40)), needed)

    # A sorted file's rows have few orders, so each run of equal neighbours counts as one row.
    starts = np.flatnonzero(np.r_[True, key[1:] != key[:-1], True])
    runs = _row_hashes(key[starts[:-1]], np.diff(starts))
    if len(runs) < 2 * width:
        return

    # Hash each window of `width` runs as a weighted sum, and find how far back it last occurred.
    windows = np.convolve(runs, _row_hashes(np.arange(width)), "valid")
    if not _has_repeats(windows):
        return
    lags = pd.Series(np.arange(len(windows))).groupby(windows, sort=False).diff()
    lags = lags.to_numpy(int, na_value=0)

    # Successive windows with the same lag make up one block. The longest are tested first.
    edges = np.flatnonzero(np.diff(lags, prepend=0, append=0))
    spans = np.column_stack([edges[:-1], edges[1:]])[lags[edges[:-1]] > 0]
    surprisal = None
    for begin, end in spans[np.argsort(spans[:, 0] - spans[:, 1])[:MOST_BLOCKS]]:
        stop = min(end + width - 1, begin + lags[begin])  # one copy, if several follow each other
        counts = np.unique_counts(runs[begin:stop]).counts
        log_orders = special.gammaln(counts.sum() + 1) - special.gammaln(counts + 1).sum()
        if log_orders < needed:
            continue
        if surprisal is None:
            surprisal = _surprisal(patient)
        if surprisal[starts[begin] : starts[stop]].sum() >= needed:
            # The block reaches both ways until a row differs from the one `lag` rows before it.
            lag = starts[begin] - starts[begin - lags[begin]]
            breaks = np.r_[lag - 1, lag + np.flatnonzero(key[lag:] != key[:-lag]), len(key)]
            after = np.searchsorted(breaks, starts[begin])
            yield np.arange(breaks[after - 1] + 1, breaks[after]), lag


def _surprisal(key: np.ndarray) -> FloatArray:
    """Minus the log of each row's probability, by the best guess from up to three rows before."""
    history = key
    seen = _times_seen(key)
    probability = seen / len(key)
    for _ in range(3):
        # Count how often the rows before this one occur, and how often this one follows them.
        before = np.roll(seen, 1)
        history = _row_hashes(np.roll(history, 1), key)
        seen = _times_seen(history)
        probability = np.maximum(probability, (seen - 2) / before)  # without a block and its copy
    return -np.log(probability)


def _too_many_pairs(
    center: IntArray, event: BoolArray, first: np.ndarray, rest: np.ndarray
) -> BoolArray:
    """The rows of each outcome, event or not, in which centers have too many pairs of equal rows.

    The expected number of pairs is the highest of four estimates, since each is too low in some
    sound data. One is the rate between centers. The others take the first column as independent of
    the rest: in each center, in the average center, and overall.
    """
    suspect = np.zeros(len(event), dtype=bool)
    for rows in (event, ~event):
        within = _matching_pairs(center[rows], first[rows], rest[rows])
        overall = _matching_pairs(np.zeros_like(center[rows]), first[rows], rest[rows])
        all_between, _, rest_between, both_between = overall.sum(axis=1) - within.sum(axis=1)
        pairs, in_first, in_rest, in_both = within
        not_first = pairs - in_first
        only_rest = in_rest - in_both
        expected = max(
            pairs.sum() * both_between / max(all_between, 1),
            in_first @ np.where(not_first > 0, only_rest / np.maximum(not_first, 1), 1),
            in_first.sum() * (only_rest.sum() + 1) / (not_first.sum() + 1),
            in_first.sum() * (rest_between + 1) / (all_between + 1),
        )
        observed = in_both.sum()
        if observed and special.gammainc(observed, _PAIRS_MARGIN * expected) < _PAIRS_P:
            suspect |= rows
    return suspect


def _matching_pairs(group: IntArray, first: np.ndarray, rest: np.ndarray) -> FloatArray:
    """By group: all pairs of rows, and those that agree in `first`, in `rest` and in both."""
    sizes = np.bincount(group)
    pairs = [sizes * (sizes - 1)]
    for key in (first, rest, _row_hashes(first, rest)):
        pairs.append(np.bincount(group, _times_seen(_row_hashes(group, key)) - 1))
    return np.array(pairs) / 2
