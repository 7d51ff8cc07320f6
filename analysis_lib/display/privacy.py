"""Suppressing small counts, as data-use agreements require."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.errors import require_count

# Beside the estimate, each of these would give a center's count away.
REVEALING = (
    *("se", "lower", "upper", "p_value", "z"),
    *("expected", "predicted", "variance", "effective_n"),
    *("limit_lower", "limit_upper", "strict_lower", "strict_upper"),
)


@dataclass(frozen=True)
class Suppression:
    """Hides counts of patients or events from 1 up to `min_count` - 1. Zero hides nothing."""

    min_count: int = 0

    def __post_init__(self) -> None:
        require_count("min_count", self.min_count, 0)

    @property
    def mark(self) -> str:
        return f"<{self.min_count}"

    def small(self, counts: pd.Series | pd.DataFrame | np.ndarray | int) -> np.ndarray:
        values = np.asarray(counts)
        return (values > 0) & (values < self.min_count)

    def count(self, count: int) -> str:
        return self.mark if self.small(count) else f"{count:,}"

    def counts(self, table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
        """The table with the small counts in `columns` replaced by the mark."""
        table = table.copy()
        for name in columns:
            if (small := self.small(table[name])).any():
                table[name] = table[name].astype(object).mask(small, self.mark)
        return table

    def sensitive(self, table: pd.DataFrame) -> np.ndarray:
        """The centers with few patients, few events, or few patients without one."""
        counts = [table["n"], table["observed"], table["n"] - table["observed"]]
        return np.asarray(self.small(np.array(counts)).any(axis=0))

    def centers(self, table: pd.DataFrame) -> pd.DataFrame:
        """A metric's table in which centers with a small count keep only estimate and flag."""
        hidden = self.sensitive(table)
        few_left = self.small(table["n"] - table["observed"]) & ~self.small(table["observed"])
        result = self.counts(table, ["n", "observed"])
        if few_left.any():
            result["observed"] = result["observed"].astype(object).mask(few_left, "hidden")
        if "censored" in table and (few_lost := self.small(table["censored"])).any():
            result = self.counts(result, ["censored"])
            result["n"] = result["n"].astype(object).mask(few_lost, "hidden")
        for name in table.columns.intersection(REVEALING):
            result[name] = table[name].mask(hidden)
        return result

    def rates(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of event rates, without the rates that rest on a small count."""
        hidden = self.small(table[["n", "events"]]).any(axis=1)
        table = self.counts(table, ["n", "events", "events_at_zero", "dropped"])
        rates = table.columns[table.columns.str.match("crude|adjusted")]
        return table.assign(**{name: table[name].mask(hidden) for name in rates})

    def parts(self, table: pd.DataFrame) -> pd.DataFrame:
        """Counts whose rows have known totals. One small count hides its whole row."""
        small = self.small(table)
        return (
            table.astype(object)
            .mask(small.any(axis=1, keepdims=True) & ~small, "hidden")
            .mask(small, self.mark)
        )

    def curve(self, curves: pd.DataFrame, patients: int) -> pd.DataFrame:
        """Monotone curves of shares of `patients`, thinned so that no step is a small count."""
        if self.min_count < 2:
            return curves
        thinned = {}
        for name, curve in curves.items():
            moved, kept = (curve - curve.iloc[0]).abs().to_numpy(), [0]
            while (far := moved >= moved[kept[-1]] + self.min_count / patients).any():
                kept.append(int(far.argmax()))
            thinned[name] = curve.iloc[kept]
        return pd.DataFrame(thinned).reindex(curves.index).ffill()

    def notice(self, text: str) -> str:
        """A notice of the data, which gives any count last, after a colon."""
        return re.sub(r": (\d+)\.$", lambda found: f": {self.count(int(found[1]))}.", text)
