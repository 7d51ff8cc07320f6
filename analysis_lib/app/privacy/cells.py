"""Primary suppression of small counts, and complementary suppression to protect them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arrays import BoolArray
from analysis_lib.errors import require_count

HIDDEN = "hidden"  # marks a count that is not small itself, but would reveal a small one


def with_partner(
    hidden: BoolArray, counts: ArrayLike, least: int = 0, sizes: ArrayLike = np.inf
) -> BoolArray:
    """Complementary suppression: hide other counts too, until the total settles none of them.

    The reader knows the total, which hidden counts are under `least`, the `sizes` of the groups in
    which they were counted, and this rule. So neither the choice of a partner nor the need for one
    may give a count away.
    """
    counts = np.nan_to_num(np.asarray(counts, dtype=float))
    sizes = np.nan_to_num(np.asarray(sizes, dtype=float), nan=np.inf, posinf=np.inf)
    hidden = np.array(hidden)

    # 1. Give each count the range that a reader could know. It is small, or it leaves a small rest
    #    of its group, or neither.
    kinds = [counts < least, sizes - counts < least]
    lowest = np.select(kinds, [1, np.maximum(sizes - least + 1, least)], least)
    highest = np.select(kinds, [np.minimum(least - 1, sizes), sizes - 1], sizes - least)

    # 2. A lone hidden count takes the smallest other as its partner, which the reader then knows to
    #    be under the next. To leave it room there, `least` and `least` + 1 are hidden with it.
    others = np.where(~hidden & (counts > 0), counts, np.inf)
    if (counts[hidden] > 0).sum() == 1 and others.min() < np.inf:
        partners = others <= least + 1
        partners[others.argmin()] = True
        highest[partners] = highest[partners].clip(max=max(np.sort(others)[1] - 1, least + 1))
        hidden |= partners

    # 3. The total settles the hidden counts if all are at their highest, or all at their lowest.
    #    Then hide more, in the table's order, since a choice by size would bound them. Do so at one
    #    above the lowest too, so that the reader cannot tell which it was.
    for row in np.flatnonzero(~hidden & (counts > 0)):
        secret = hidden & (counts > 0)
        can_fall = (counts - lowest)[secret].sum() > 1
        can_rise = (highest - counts)[secret].sum() > 0
        if not secret.any() or (can_fall and can_rise):
            break
        hidden[row] = True
    return hidden


@dataclass(frozen=True)
class Cells:
    """The rule that suppresses counts from 1 to `min_count` - 1. A count of zero is shown."""

    min_count: int = 0

    def __post_init__(self) -> None:
        require_count("min_count", self.min_count, 0)

    @property
    def active(self) -> bool:
        return self.min_count > 1

    @property
    def mark(self) -> str:
        return f"<{self.min_count}"

    def small(self, counts: ArrayLike) -> BoolArray:
        values = np.asarray(counts)
        return (values > 0) & (values < self.min_count)

    def count(self, count: int | np.integer) -> str:
        return self.mark if self.small(count) else f"{count:,}"

    def with_partners(self, counts: ArrayLike, hidden: BoolArray | bool = False) -> BoolArray:
        """Which counts to hide: the small ones, those already `hidden`, and their complements."""
        return with_partner(self.small(counts) | hidden, counts, self.min_count)

    def by_counts(
        self,
        n: Any,
        events: Any,
        hidden: BoolArray | bool = False,
        sizeless: BoolArray | bool = False,
    ) -> tuple[BoolArray, BoolArray]:
        """The groups whose events must be hidden, and those among them whose size must be too."""
        sizeless = self.with_partners(n, sizeless)
        hidden = hidden | sizeless | self.small(events) | self.small(n - events)
        return with_partner(hidden, events, self.min_count, n), sizeless

    def marked(self, counts: pd.Series, also: BoolArray | bool = False) -> pd.Series:
        """The counts, with a mark in place of the small ones and of those chosen by `also`."""
        numbers = pd.to_numeric(counts, errors="coerce")
        small = self.small(numbers)
        hidden = small | (also & (numbers > 0).to_numpy())
        if not hidden.any():
            return counts
        return counts.astype(object).mask(hidden, np.where(small, self.mark, HIDDEN))

    def counts(self, table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
        """The table with the small counts in `columns` replaced by the mark."""
        return table.assign(**{name: self.marked(table[name]) for name in columns})

    def parts(self, table: pd.DataFrame) -> pd.DataFrame:
        """Suppress a table of counts with known margins. A small count hides its whole row."""
        rows = np.asarray(self.small(table).any(axis=1))
        for _ in range(2):  # a row that one column hides may need a partner in an earlier one
            for _, column in table.items():
                rows = self.with_partners(column, rows)
        return table.apply(self.marked, also=rows)

    def steps(self, table: pd.DataFrame) -> pd.DataFrame:
        """Suppress a table of exclusions, with any running totals that would reveal a count."""
        if self.small(pd.to_numeric(table["excluded"], errors="coerce")).any():
            table = table.assign(
                remaining=[*[HIDDEN] * (len(table) - 1), table["remaining"].iloc[-1]]
            )
        return self.counts(table, ["excluded", "remaining"])

    def rates(self, table: pd.DataFrame) -> pd.DataFrame:
        """Suppress a table of event rates, with every number that depends on a small count."""
        n = pd.to_numeric(table["n"], errors="coerce")
        events = pd.to_numeric(table["events"], errors="coerce")
        hidden = self.small(n) | self.small(events) | self.small(n - events)
        few = self.small(n)
        # The levels of each variable add up to a known total, so each such group needs partners.
        keys = list(table.columns.intersection(["scenario", "iteration", "outcome", "variable"]))
        for rows in table.groupby(keys).indices.values() if keys else [np.arange(len(table))]:
            hidden[rows], few[rows] = self.by_counts(n.iloc[rows], events.iloc[rows])
        safe = [*keys, "level", "note", "n", "events", "events_at_zero", "dropped"]
        return self.counts(table, table.columns.intersection(["events_at_zero", "dropped"])).assign(
            n=self.marked(table["n"], few),
            events=self.marked(table["events"], hidden),
            **{name: table[name].mask(hidden) for name in table.columns.difference(safe)},
        )


def count_cells(counts: np.ndarray, hide: Cells, shares: bool = True) -> np.ndarray:
    """Counts as text, with complementary suppression in both directions.

    The rows are levels. The columns are all patients, those without the event, and those with it.
    """
    # A level's two parts are hidden together, or shown together.
    split, sizeless = hide.by_counts(counts[:, 0], counts[:, 2])
    split, _ = hide.by_counts(counts[:, 0], counts[:, 1], split)
    hidden = np.column_stack([sizeless, split, split])
    # Under a limit of 11, marks would tell that a level of 12 is 1 + 11, or one of 20 is 10 + 10.
    small = hide.small(counts)
    small[np.isin(counts[:, 0], [hide.min_count + 1, 2 * hide.min_count - 2]), 1:] = False
    share = counts / np.maximum(counts.sum(axis=0), 1)
    cells = [
        f"{n:,.0f} ({p:.1%})" if shares else f"{n:,.0f}"
        for n, p in zip(counts.flat, share.flat, strict=True)
    ]
    return np.select([small, hidden], [hide.mark, HIDDEN], np.reshape(cells, counts.shape))
