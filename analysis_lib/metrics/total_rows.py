"""Finding the rows of a published table that are sums of its other rows.

In a long table some ordinary row equals the sum of its neighbours by chance. So each match is
weighed by how often chance alone would give one as close, anywhere in the table.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray

NEAR = 0.02  # a total may be this far from its parts, since publishers leave a few centers out
# A row is taken for a total if its match would come by chance in under this share of tables. It is
# doubtful under the second. docs/counts.md has what the two were measured to do.
SURE = 0.001
DOUBTFUL = 0.005
_WORTH_A_LOOK = 0.05  # a weaker match is not tried as one of several subtotals
_MOST = 0.75  # of the rows
_TWO_PARTS = 5  # a match with only two parts must be this much closer
_INEXACT = 20  # a subtotal is this much less likely to be merely near its parts than to equal them
_NAMED_TOTAL = (
    r"(?i).*totals?\W*|(?:sub-?total|total (?:for|of|all))\b.*|all|overall|national|statewide"
)
_RUN_ENDS = range(-3, 5)  # withheld parts can move a run's end by a few rows
_LEVELS = (1, 2, 3)  # how often a block of totals may count each center, as by region and by type


def total_rows(names: pd.Index, counts: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Which rows are totals, and which others may be.

    `counts` has the observed and the expected events as columns, with NaN where one is withheld.
    """
    size = np.nan_to_num(np.where(np.isnan(counts[:, 1]), counts[:, 0], counts[:, 1]))

    # A large row that calls itself a total is one, even if some of its parts are not in the table.
    named = np.asarray(names.str.fullmatch(_NAMED_TOTAL))
    total = named & (size > pd.Series(size[~named]).median())

    # Set aside the surest matches and look again, since a total may be the sum of subtotals.
    while True:
        rest = np.flatnonzero(~total)
        chance = np.ones(len(names))
        for rows, each in _matches(rest, counts, size):
            chance[rows] = np.minimum(chance[rows], each)
        if chance.min() >= SURE:
            return total, chance < DOUBTFUL
        total |= chance < SURE


def _matches(
    rows: IntArray, counts: FloatArray, size: FloatArray
) -> Iterator[tuple[IntArray, FloatArray | float]]:
    """Rows that may be totals, with the chance of so close a match."""
    by_size = rows[np.argsort(-size[rows], kind="stable")]
    for order in (rows, rows[::-1]):
        yield order, _after_their_parts(counts[order], size[order])
    for order in (rows, rows[::-1], by_size):
        length, chance = _leading_block(counts[order])
        yield order[:length], chance


def _after_their_parts(counts: FloatArray, size: FloatArray) -> FloatArray:
    """For each row, the chance of its match with the sum of the rows just before it."""
    row = np.arange(len(size))
    before = np.cumsum(size) - size
    nearest = np.searchsorted(before, before - size)
    starts = np.clip(np.add.outer(_RUN_ENDS, nearest), 0, row)
    chances = _chance(counts, counts, starts, row, _INEXACT)
    start = starts[chances.argmin(axis=0), row]
    chance = chances.min(axis=0)
    parts = row - start

    # Subtotals divide a table among them, unlike chance matches. Take the closest and longest
    # matches that do not overlap. If they cover most of the table, they vouch for each other.
    covered = np.zeros(len(size), dtype=bool)
    subtotals = []
    candidates = np.flatnonzero(chance < _WORTH_A_LOOK)
    for each in candidates[np.argsort(chance[candidates] / parts[candidates] ** 2)]:
        group = slice(start[each], each + 1)
        if not covered[group].any():
            covered[group] = True
            subtotals.append(each)

    # For a match on its own, every row at least as large had as good an opportunity. A repeated
    # row is no evidence, and most chance matches have two parts.
    rivals = pd.Series(size).rank(method="max", ascending=False).to_numpy()
    alone = chance * rivals * np.select([parts < 2, parts == 2], [np.inf, _TWO_PARTS], 1)
    vouching = [each for each in subtotals if parts[each] > 1]
    if covered.mean() >= _MOST and len(vouching) > 1:
        alone[subtotals] = np.minimum(alone[subtotals], chance[vouching].prod())
    return alone


def _leading_block(counts: FloatArray) -> tuple[int, float]:
    """How many of the first rows together match all the others best, and the chance of that."""
    n = len(counts)
    length = np.arange(1, (n + 1) // 2)  # totals are fewer than their parts
    sums = np.cumsum(counts, axis=0)[length - 1]
    chances = np.min(
        [level**2 * _chance(sums / level, counts, length, n) for level in _LEVELS], axis=0
    )
    # A mistake costs every row in the block. A few ordinary rows seldom outweigh many.
    chances = np.append(1, chances * length / ((n - length) / length) ** 2)
    return int(chances.argmin()), chances.min()


def _chance(
    totals: FloatArray,
    counts: FloatArray,
    start: IntArray,
    stop: IntArray | int,
    inexact: float = 1,
) -> FloatArray:
    """How often an ordinary row comes as near as `totals` to the sum of `counts[start:stop]`.

    It is `inexact` times as high if the gap is not explained, and infinite if it is not `NEAR`.
    """

    def summed(values: np.ndarray) -> FloatArray:
        running = np.cumsum(np.vstack([[0, 0], values]), axis=0)
        return running[stop] - running[start]

    known = np.nan_to_num(counts)
    parts = (stop - start)[..., None]
    gap = totals - summed(known)

    # Rounding explains a gap on either side, and withheld parts explain one above the sum.
    unit = np.gcd.reduce(np.rint(known.clip(max=1e12) * 1e4).astype(np.int64)).clip(1) / 1e4
    rounding = unit * np.sqrt(parts) * [unit[0] != 1, 1]  # whole counts of events are exact
    withheld = summed(np.isnan(counts)) * known.mean(axis=0)
    unexplained = np.maximum(-gap, gap - withheld) - rounding
    weight = np.select([unexplained > NEAR * totals, unexplained > 0], [np.inf, inexact], 1)

    # Expected counts could have fallen anywhere within one part of each other. Observed counts
    # would then differ as two Poisson counts do, whose density at a tie is 1 / sqrt(4 pi mean).
    spread = np.where([True, False], np.sqrt(4 * np.pi * totals), totals / parts.clip(1))
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.fmin((2 * np.abs(gap) + unit) / spread, 1)
    possible = (stop > start) & ~np.isnan(totals).all(axis=-1)
    return np.where(possible, each.prod(axis=-1) * weight.max(axis=-1), np.inf)
