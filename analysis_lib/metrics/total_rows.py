"""Finding the rows of a published table that are sums of its other rows.

In a long table some ordinary row equals the sum of others by chance. So each layout in which the
table might hold totals is weighed, by Bayes' rule, against a table that has none. The prior odds
were set by simulation, and docs/counts.md has what they were then measured to do on fresh tables.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import softmax

from analysis_lib.arrays import FloatArray
from analysis_lib.metrics.sums import NEAR, Table

# From these probabilities a row is taken for a total, or may be one.
LIKELY = 0.7
POSSIBLE = 0.1

_NAMED_TOTAL = (
    r"(?i).*totals?\W*|(?:sub-?total|total (?:for|of|all))\b.*|all|overall|national|statewide"
)
_SPREAD = 3  # ordinary rows' sizes are taken to be spread evenly over this range of their logs
_SHORT, _LONG = 12, 150  # the most rows of which every set, or every run, is tried

# A layout's log odds against no totals, and each row's probability of being a total if it holds.
Layout = tuple[float, FloatArray]


def total_rows(names: pd.Index, counts: FloatArray) -> FloatArray:
    """The probability that each row is a total, from its events, expected events and patients."""
    table = Table.of(counts)

    # A large row that calls itself a total is one, even if some of its parts are not in the table.
    named = np.asarray(names.str.fullmatch(_NAMED_TOTAL))
    probability = 1.0 * (named & (table.size > pd.Series(table.size[~named]).median()))

    # Set aside the likely totals and look again, since a total may be the sum of subtotals.
    while True:
        rest = np.flatnonzero(probability < LIKELY)
        probability[rest] = _over_layouts(table.rows(rest))
        if (probability[rest] < LIKELY).all():
            return probability


def _over_layouts(table: Table) -> FloatArray:
    down = np.arange(len(table.counts))
    up = down[::-1]
    by_size = np.argsort(-table.size, kind="stable")
    found = [(0.0, np.zeros(len(down)))]  # no totals
    for layouts, orders in (_after_their_parts, [down, up]), (_leading_block, [down, up, by_size]):
        for order in orders:
            found += [(odds, rows[order.argsort()]) for odds, rows in layouts(table.rows(order))]
    # The last layout would explain some rows of a block, and leave the others unexplained.
    if _averaged(found).max(initial=0) < LIKELY:
        found += _apart_from_their_parts(table)
    return _averaged(found)


def _averaged(layouts: list[Layout]) -> FloatArray:
    odds, probabilities = map(np.array, zip(*layouts, strict=True))
    return softmax(odds) @ probabilities


def _prior_of_parts(parts: FloatArray) -> FloatArray:
    """The log probability that a subtotal has this many parts."""
    return np.log(4 / (parts + 3) / (parts + 4))


def _after_their_parts(table: Table) -> Iterator[Layout]:
    """Subtotals of the rows just before them, in three layouts: a lone one, some, or all over."""
    n = len(table.counts)
    prior_odds = np.array([3, 0.03, 0.1])
    opens = np.array([0.3 / (n + 1), 0.3, 0.9])  # the chance that a row opens a region

    # 1. Weigh the runs that could add up to each row. Withheld parts can move a run's start.
    row = np.arange(n)[:, None]
    size = table.size
    before = np.cumsum(size) - size
    starts = np.searchsorted(before, before - size)[:, None] + np.arange(-4, 5)
    is_run = (starts >= 0) & (starts < row)
    starts = starts.clip(0, row)
    tally = table.between(starts, row)
    evidence = table.evidence(table.counts[row], tally, _SPREAD * size[row])

    # 2. A row that repeats the last may close a region of one center, but only among other regions.
    #    It is no evidence if more rows than these two are alike.
    repeats = starts == row - 1
    is_common = pd.Series(size).groupby(size).transform("size").to_numpy() > 2
    evidence = np.where(repeats & is_common[row], evidence.clip(max=0), evidence)
    region = np.where(is_run, evidence + _prior_of_parts(row - starts), -np.inf)
    region = region[..., None] + np.log(opens) + np.where(repeats[..., None], [-np.inf, -5, 0], 0)
    single = np.log1p(-opens)

    # 3. Sum over all divisions into regions and single rows, by the forward-backward algorithm.
    forward, backward = np.full((2, n + 1, len(opens)), -np.inf)
    forward[0] = backward[n] = 0
    closes = np.empty((n, len(opens)))
    for k in range(n):
        closes[k] = np.logaddexp.reduce(forward[starts[k]] + region[k])
        forward[k + 1] = np.logaddexp(forward[k] + single, closes[k])
    for k in reversed(range(n)):
        np.logaddexp.at(backward, starts[k], backward[k + 1] + region[k])
        backward[k] = np.logaddexp(backward[k], backward[k + 1] + single)
    probabilities = np.exp(closes + backward[1:] - forward[n])
    yield from zip(forward[n] + np.log(prior_odds), probabilities.T, strict=True)


def _leading_block(table: Table) -> Iterator[Layout]:
    """The first few rows, which together count each of the others once, twice or three times."""
    n = len(table.counts)
    size = table.size
    length = np.arange(1, (n + 1) // 2)  # totals are fewer than their parts
    times = np.array([[1], [2], [3]])
    sums = np.cumsum(table.counts, axis=0)[length - 1] / times[..., None]
    each_time = np.cumsum(size)[length - 1] / times
    evidence = table.evidence(sums, table.between(length, n), 2 * each_time / length)
    evidence[np.maximum.accumulate(size)[length - 1] > each_time * (1 + NEAR)] = -np.inf

    # In any table the first rows come to outweigh the rest at some point. That seldom happens early
    # if the rest are many and of even size, as Kish's effective number measures.
    from_the_end = size[::-1]
    effective = np.cumsum(from_the_end) ** 2 / np.cumsum(from_the_end**2).clip(1e-12)
    prior_odds = 0.1 * effective[n - length - 1].clip(1) ** 2 / length**3 / times**2
    odds = np.logaddexp.reduce(evidence + np.log(prior_odds))
    for k in np.flatnonzero(odds > -10):
        yield odds[k], np.arange(n) < length[k]


def _apart_from_their_parts(table: Table) -> Iterator[Layout]:
    """Rows that sum any set of others in a short table, or any run of them in a longer one."""
    n = len(table.counts)
    row = np.arange(n)
    if n <= _SHORT:
        sets = (np.arange(2**n)[:, None] >> row) & 1 == 1
    elif n <= _LONG:
        first, last = np.triu_indices(n)
        sets = (first[:, None] <= row) & (row <= last[:, None])
    else:
        return
    sets = sets[sets.sum(axis=1) > 1]
    parts = sets.sum(axis=1)

    # Weigh each row against the sets that leave it out and are about its size.
    size = table.size
    chosen, total = np.nonzero(~sets & np.isclose((sets @ size)[:, None], size, rtol=0.3))
    tally = (sets @ table.tallies)[chosen]
    evidence = table.evidence(table.counts[total], tally, _SPREAD * size[total])
    prior_odds = _prior_of_parts(parts) - np.log(np.bincount(parts)[parts] * n)
    odds = np.bincount(total, np.exp(evidence + prior_odds[chosen]), n)

    # Each row is a total or not on its own, and this layout has at least one.
    log_all = np.log1p(odds).sum()
    at_least_one = -np.expm1(-log_all)
    if at_least_one > 0:
        yield log_all + np.log(at_least_one), odds / (1 + odds) / at_least_one
