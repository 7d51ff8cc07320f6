"""Primary suppression of small counts, and complementary suppression to protect them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from analysis_lib.app.privacy.reader import Reader
from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.errors import require_count

HIDDEN = "hidden"  # marks a count that would reveal a small one, or whose own mark would
_UNBOUNDED = 10**15  # stands for a size that is not given


@dataclass(frozen=True)
class Cells:
    """The rule that suppresses counts from 1 to `min_count` - 1. A limit of 2 acts as 3."""

    min_count: int = 0

    def __post_init__(self) -> None:
        require_count("min_count", self.min_count, 0)
        if self.min_count == 2:  # the mark would mean 1
            object.__setattr__(self, "min_count", 3)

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
        return (self.marks(counts, hidden) != "") | hidden

    def marks(self, counts: ArrayLike, hidden: BoolArray | bool = False) -> np.ndarray:
        """The mark of each count of a known total, which is empty if the count may be shown."""
        return self._mark(*self._ranges(counts, np.nan, hidden))

    def by_counts(
        self,
        n: ArrayLike,
        events: ArrayLike,
        hidden: BoolArray | bool = False,
        sizeless: BoolArray | bool = False,
    ) -> np.ndarray:
        """Three marks for each group: of its size, of those without the event, and of the rest."""
        n = np.asarray(n, dtype=float)
        fewest, most = self._ranges(n, np.nan, sizeless)
        pooled = fewest < most
        low, high = self._ranges(events, n, hidden, pooled)

        # Of a group whose size is hidden, the reader knows only what all such groups had together.
        n = np.where(pooled, n[pooled].sum(), n)
        marks = [self._mark(fewest, most)]
        for start, end in (n - high, n - low), (low, high):
            marks.append(self._mark(np.where(pooled, 0, start), np.fmin(end, most)))
        return np.column_stack(marks)

    def _ranges(
        self,
        counts: ArrayLike,
        sizes: ArrayLike,
        secret: BoolArray | bool,
        pooled: BoolArray | bool = False,
    ) -> FloatArray:
        """The two ends of the range that a reader may know for each count. NaN stays NaN."""
        values = np.asarray(counts, dtype=float)
        known = np.isfinite(values)
        values = np.where(known, values, 0).clip(0, _UNBOUNDED)
        whole = np.where(values < 1, np.ceil(values), values).astype(np.int64)
        limits = np.maximum(np.fmin(sizes, _UNBOUNDED), whole).astype(np.int64)
        own = known & np.logical_not(pooled)
        reader = Reader(
            whole[own].tolist(),
            limits[own].tolist(),
            np.broadcast_to(secret, own.shape)[own].tolist(),
            max(self.min_count, 1),
            (int(whole[known & pooled].sum()), int(limits[known & pooled].sum())),
        )
        spans = np.array(list(map(reader.span, range(reader.pool + 1))), dtype=float)
        return np.where(known, spans[np.where(own, own.cumsum() - 1, -1)].T, np.nan)

    def _mark(self, low: FloatArray, high: FloatArray) -> np.ndarray:
        return np.where(low < high, np.where(high < self.min_count, self.mark, HIDDEN), "")

    def marked(
        self, counts: pd.Series, also: BoolArray | bool = False, marks: np.ndarray | str = ""
    ) -> pd.Series:
        """The counts with their `marks`, and with any other that is small or `also` hidden."""
        numbers = pd.to_numeric(counts, errors="coerce").to_numpy(float, na_value=np.nan)
        reasons = [np.full(len(counts), marks) != "", self.small(numbers), also & (numbers > 0)]
        marks = np.select(reasons, [np.asarray(marks, str), self.mark, HIDDEN], "")
        return counts.astype(object).mask(marks != "", marks) if any(marks) else counts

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
        marks = np.full((len(table), 3), "", dtype=object)
        # The levels of each variable add up to a known total, so each such group needs partners.
        keys = list(table.columns.intersection(["scenario", "iteration", "outcome", "variable"]))
        for rows in table.groupby(keys).indices.values() if keys else [np.arange(len(table))]:
            marks[rows] = self.by_counts(n.iloc[rows], events.iloc[rows])
        hidden = (marks != "").any(axis=1)
        safe = [*keys, "level", "note", "n", "events", "events_at_zero", "dropped"]
        return self.counts(table, table.columns.intersection(["events_at_zero", "dropped"])).assign(
            n=self.marked(table["n"], marks=marks[:, 0]),
            events=self.marked(table["events"], marks=marks[:, 2]),
            **{name: table[name].mask(hidden) for name in table.columns.difference(safe)},
        )


def count_cells(counts: np.ndarray, hide: Cells, shares: bool = True) -> np.ndarray:
    """Counts as text, with complementary suppression in both directions.

    The rows are levels. The columns are all patients, those without the event, and those with it.
    """
    marks = hide.by_counts(counts[:, 0], counts[:, 2])
    share = counts / np.maximum(counts.sum(axis=0), 1)
    cells = [
        f"{n:,.0f} ({p:.1%})" if shares else f"{n:,.0f}"
        for n, p in zip(counts.flat, share.flat, strict=True)
    ]
    return np.where(marks == "", np.reshape(cells, counts.shape), marks)
