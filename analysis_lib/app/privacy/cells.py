"""Primary suppression of small counts, and complementary suppression to protect them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.arrays import BoolArray
from analysis_lib.errors import require_count

HIDDEN = "hidden"  # marks a count that is not small itself, but would reveal a small one


def with_partner(hidden: BoolArray, counts: ArrayLike, least: int = 0) -> BoolArray:
    """Complementary suppression: also hide the smallest other counts, until the total is safe.

    A total reveals a single hidden count. Counts under `least` are shown as small and other hidden
    counts are not, which bounds each of them. So the total also reveals several hidden counts if
    they must all be at their lower bounds, or all at their upper bounds.
    """
    hidden = np.array(hidden)
    counts = np.nan_to_num(np.asarray(counts, dtype=float))
    while True:
        secret = counts[hidden & (counts > 0)]
        shown = ~hidden & (counts > 0)
        if not secret.size or not shown.any():
            return hidden
        # A reader knows that a partner lies between `least` and the smallest count that is shown.
        small = secret < least
        lowest = np.where(small, 1, least).sum()
        highest = np.where(small, least - 1, counts[shown].min()).sum()
        is_pinned = small.any() and secret.sum() in (lowest, highest)
        if len(secret) > 1 and not is_pinned:
            return hidden
        hidden[np.argmin(np.where(shown, counts, np.inf))] = True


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
            few[rows] = self.with_partners(n.iloc[rows])
            hidden[rows] = self.with_partners(events.iloc[rows], hidden[rows] | few[rows])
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
    small = hide.small(counts)
    hidden = np.zeros(counts.shape, dtype=bool)
    # Protect the totals first. A level's two parts are then hidden together, or shown together.
    hidden[:, 0] = hide.with_partners(counts[:, 0])
    split = hidden[:, 0] | small.any(axis=1)
    for column in (1, 2, 1):
        split = hide.with_partners(counts[:, column], split)
    hidden[:, 1:] = split[:, None]
    share = counts / np.maximum(counts.sum(axis=0), 1)
    cells = [
        f"{n:,.0f} ({p:.1%})" if shares else f"{n:,.0f}"
        for n, p in zip(counts.flat, share.flat, strict=True)
    ]
    return np.select([small, hidden], [hide.mark, HIDDEN], np.reshape(cells, counts.shape))
