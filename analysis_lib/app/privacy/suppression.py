"""Small-count suppression for all output: tables, sentences and the data behind figures.

A center is hidden if it has a small count, or by complementary suppression. Whatever is computed
from its outcomes is withheld or coarsened, unless it is known to be safe. Its own row keeps only
its name, size, flag, verdict and note, and these are recognized by their content as well as by the
column's name. Other numbers are rounded, and summaries over all centers are rounded coarsely. If
the cohort's total of events is itself hidden, as in a study of one hidden center, such summaries
are withheld too.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.privacy.cells import HIDDEN, Cells
from analysis_lib.app.privacy.columns import Column, columns_of, is_words
from analysis_lib.app.privacy.curves import coarsened
from analysis_lib.arrays import BoolArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.findings import Finding
from analysis_lib.patients import coding

# Columns that may stay when only a center's count of censored or competing outcomes is hidden.
APART_FROM_CENSORING = (
    "observed",
    "estimate",
    "se",
    "lower",
    "upper",
    "p_value",
    "effect",
    "alpha",
)
_OF_A_TEST = ["lower", "upper", "p_value", "alpha"]
OF_A_MODEL = {"coef", "hazard_ratio", "odds_ratio", "Hazard ratio"}
# Columns of fits and tests over all patients, which do not show at which center an event was.
_OVER_PATIENTS = {*OF_A_MODEL, "chi_square", "expected"}
# Each summary over all centers is an equation in the hidden counts, and a few equations could be
# solved for a few counts. So a table of summaries keeps one significant digit, or two once this
# many centers are hidden.
_MANY_HIDDEN = 10
# A column is taken to name centers if this share of it is their names. The rest may be totals or
# other labels.
_MOSTLY_CENTERS = 0.5
# A center's name with fewer characters, such as A, could be an ordinary word. In a sentence it
# counts as a name only after the word for a center.
_DISTINCTIVE_NAME = 3


class _Hidden(NamedTuple):
    """Which rows of a table lose their `results`, their `size`, or only their `other` counts."""

    results: BoolArray
    size: BoolArray
    other: BoolArray
    marks: np.ndarray  # an array for each column


@dataclass(frozen=True)
class Suppression(Cells):
    """The suppression rule for any output. With a `cohort`, it knows which centers to hide."""

    cohort: Cohort | None = field(default=None, compare=False, repr=False)

    @cached_property
    def _centers(self) -> pd.DataFrame:
        """Each center's size and events, with their marks."""
        cohort = self.cohort
        if cohort is None:
            return self._groups(np.zeros(0), np.zeros(0))
        groups = self._groups(cohort.per_center(), cohort.per_center(cohort.event))
        return groups.set_axis(cohort.centers)

    def _groups(
        self, n: Any, events: Any, hidden: Any = False, sizeless: Any = False
    ) -> pd.DataFrame:
        size_mark, _, count_mark = self.by_counts(n, events, hidden, sizeless).T
        marks = {"size_mark": size_mark, "count_mark": count_mark}
        sizeless = sizeless | (size_mark != "")
        hidden = hidden | sizeless | (count_mark != "")
        return pd.DataFrame(marks).assign(size=n, count=events, hidden=hidden, sizeless=sizeless)

    @cached_property
    def hidden_centers(self) -> pd.Index:
        return self._centers.index[self._centers["hidden"]]

    @cached_property
    def _total_mark(self) -> str:
        totals = self._centers[["size", "count"]].sum()
        return self.by_counts([totals["size"]], [totals["count"]])[0, 2]

    @property
    def hides_total(self) -> bool:
        """Whether too few of all patients had the event, or too few did not."""
        return bool(self._total_mark)

    def count(self, count: int | np.integer) -> str:
        """A count as text. If the total of events is hidden, only 0 and the cohort's size show."""
        if self.hides_total and count not in (0, len(self.cohort or ())):
            return self._total_mark if self.small(count) else HIDDEN
        return super().count(count)

    def _center_of_rows(self, table: pd.DataFrame) -> pd.Index | None:
        """Each row's center, if the rows are about centers."""
        levels = [table.index.get_level_values(k) for k in range(table.index.nlevels)]
        known = self.cohort.centers if self.cohort else pd.Index([])
        for labels in [*levels, *(column for _, column in table.items())]:
            if labels.name == "center":
                return pd.Index(labels).map(coding.as_text)
            if (
                not types.is_numeric_dtype(labels)
                and len(labels)
                and labels.isin(known).mean() >= _MOSTLY_CENTERS
            ):
                return pd.Index(labels)
        if isinstance(table.index, pd.RangeIndex) and len(table) == len(known):
            return known  # as `Cohort.per_center` gives them
        return None

    def _rows(self, table: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
        """As `_centers`, for the rows of a table about centers, which may have its own counts."""
        # A label that is no center, such as that of a total, has no count and hides nothing.
        rows = pd.concat([self._centers, self._groups([np.nan], [np.nan])])
        rows = rows.iloc[self._centers.index.get_indexer(ids)]
        if not {"n", "observed"} <= set(table):
            return rows
        own = table[["n", "observed"]]
        if own.astype(object).isin([self.mark, HIDDEN]).any(axis=None):  # already suppressed
            return rows
        counts = own.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        if np.array_equal(counts, rows[["size", "count"]]):
            return rows

        # Beside a small count, a row that may be a total is hidden, and is no use as a partner.
        n, observed = counts.T
        apart = ids.isin([*table.attrs.get("totals", ()), *table.attrs.get("possible_totals", ())])
        apart &= self.small([n, observed, n - observed]).any()
        hidden = rows[["hidden", "sizeless"]].to_numpy().T | apart
        rows = self._groups(*np.where(apart, np.nan, counts.T), *hidden)
        return rows.assign(size=n, count=observed)

    def sensitive(self, table: pd.DataFrame) -> BoolArray:
        """Which centers of a metric's table have a small count, or are hidden to protect one."""
        return self._rows(table, table.index)["hidden"].to_numpy()

    def centers(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with a row per center, as it may be shown."""
        if not self.active:
            return table
        table = _as_published(table)
        return self._without(table, table.index)

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Any table, as it may be shown."""
        return self.rounded(self._withheld(table), self.digits_for(table))

    def rounded(self, table: pd.DataFrame, digits: int | None = None) -> pd.DataFrame:
        """Round every number to a page's precision, since more digits could reveal a count."""
        if not len(self.hidden_centers):
            return table
        table = table.copy()
        for k, (_, column) in enumerate(list(table.items())):
            if types.is_float_dtype(column) or column.dtype == object:
                cells = [_shortened(cell, digits) for cell in column]
                table.isetitem(k, pd.Series(cells, table.index, column.dtype).array)
        return table

    def digits_for(self, table: pd.DataFrame) -> int | None:
        """The significant digits to which a table must be rounded, if it is over all centers."""
        if not len(self.hidden_centers) or _OVER_PATIENTS & set(table):
            return None
        if self._center_of_rows(table) is not None or self._has_center_columns(table):
            return None
        return 1 if len(self.hidden_centers) < _MANY_HIDDEN else 2

    def _has_center_columns(self, table: pd.DataFrame) -> bool:
        return self._center_of_rows(table.iloc[:0].T.rename_axis(table.columns.names)) is not None

    def _withheld(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self.active or table.empty:
            return table
        table = _as_published(table)
        ids = self._center_of_rows(table)
        # Some tables have a rule of their own.
        if ids is None or self.cohort is None:
            if table.attrs.get("counts_centers"):
                return table
            if {"n", "events", "years"} <= set(table) and not self.hides_total:
                return self.rates(table)
            if {"excluded", "remaining"} <= set(table):
                return self.steps(table)
        # One with a column per center is suppressed as its transpose.
        if ids is None and self._has_center_columns(table):
            return self._withheld(table.T.infer_objects()).T
        table = self._without(table, ids)
        if ids is None or self.cohort is None or not ids.isin(self.hidden_centers).any():
            return table

        # A hidden number must not show in the index, nor in the order of the rows.
        hidden = ids.isin(self.hidden_centers)
        table = table.set_axis(_without_numbers(table.index, ids, hidden))
        place = self.cohort.centers.get_indexer(ids)
        if (np.diff(place) < 0).any():
            table = table.iloc[np.argsort(np.where(hidden, place, -1), kind="stable")]
        return table

    def _without(self, table: pd.DataFrame, ids: pd.Index | None) -> pd.DataFrame:
        """The table without the cells that are small counts, or would reveal one."""
        columns = columns_of(table, ids)
        hidden = self._hidden_rows(table, ids, columns)
        shown = table.copy()
        notes = table.attrs.get("findings", ())
        for place, column in enumerate(columns):
            shown.isetitem(place, self._shown(column, hidden.marks[place], hidden, ids, notes))
        return shown

    def _hidden_rows(
        self, table: pd.DataFrame, ids: pd.Index | None, columns: list[Column]
    ) -> _Hidden:
        # 1. Start from the rows that are known to be sensitive.
        results = size = np.zeros(len(table), dtype=bool)
        marks = np.full((len(columns), len(table)), "", dtype=object)
        counted = [k for k, column in enumerate(columns) if column.counts is not None]
        if ids is not None:
            rows = self._rows(table, ids)
            results, size = rows[["hidden", "sizeless"]].to_numpy().T
            # The centers' sizes and events have the same marks in every table.
            for k in list(counted):
                _, holds, counts = columns[k]
                if holds in rows and np.array_equal(counts, rows[holds], equal_nan=True):
                    marks[k] = rows[f"{holds}_mark"]
                    counted.remove(k)
        elif self.hides_total:
            results = np.ones(len(table), dtype=bool)
        elif OF_A_MODEL & set(table):
            results = np.array(list(map(self._is_rare_term, table.index.get_level_values(0))))

        # 2. Add each row with a small count, and the partners that protect it. A row that one
        #    column has hidden serves as a partner in the next.
        others = [k for k in counted if columns[k].holds == "other count"]
        for k in counted:
            if k not in others:
                is_public = ids is not None and columns[k].holds == "size"
                marks[k] = self.marks(columns[k].counts, size if is_public else results)
                results = results | (marks[k] != "")
        other = np.zeros(len(table), dtype=bool)
        for k in others:
            marks[k] = self.marks(columns[k].counts, results | other)
            other = other | results | (marks[k] != "")

        # 3. A center's size is public. That of any other group is hidden with its results.
        return _Hidden(results, results if ids is None else size, other, marks)

    def _shown(
        self,
        column: Column,
        marks: np.ndarray,
        hidden: _Hidden,
        ids: pd.Index | None,
        notes: Collection[str],
    ) -> pd.Series:
        """One column, with its cells in the hidden rows marked or emptied."""
        values, holds, counts = column
        rows = hidden.results
        if values.name not in APART_FROM_CENSORING:
            rows = rows | hidden.other

        # A count gets a mark, which says whether it is small.
        if holds == "size":
            rows = hidden.size | hidden.other | self._is_no_size(counts, ids)
        if counts is not None:
            marks = self.marked(pd.Series(counts), rows, marks).to_numpy()
            is_marked = np.array([isinstance(mark, str) for mark in marks], dtype=bool)
            return values.astype(object).mask(is_marked, marks) if is_marked.any() else values

        # Any other number is emptied, unless it counts centers or degrees of freedom.
        counts_no_patients = ids is None and self.hides_total and types.is_integer_dtype(values)
        if holds == "label" or counts_no_patients or not rows.any():
            return values
        if holds == "number":
            return values.mask(rows)

        # Text is hidden too, except for plain words in a column of notes or flags.
        says_more = values.notna() & ~values.astype(object).isin([self.mark, ""])
        if holds == "words":
            says_more &= np.array([not is_words(cell, notes) for cell in values])
        return values.astype(object).mask(rows & says_more.to_numpy(), HIDDEN)

    def _is_no_size(self, n: np.ndarray | None, ids: pd.Index | None) -> BoolArray | bool:
        """The hidden centers for which a column called `n` is not their size."""
        if ids is None or self.cohort is None:
            return False
        sizes = self._centers["size"].reindex(ids)
        return ids.isin(self.hidden_centers) & (n != sizes.to_numpy())

    def _is_rare_term(self, label: object) -> bool:
        """Whether a model term belongs to a covariate that has a level with a small count.

        Its standard error is close to 1 / sqrt(events in the level), and would reveal that count.
        """
        return any(
            re.search(rf"(^| by |:){re.escape(name)}($|[:[]| by )", str(label))
            for name in self.rare_covariates
        )

    @cached_property
    def rare_covariates(self) -> list[str]:
        """The names and labels of the covariates that have a level with a small count."""
        cohort = self.cohort
        if cohort is None:
            return []
        names = []
        for variable in cohort.covariates + cohort.described:
            codes, values = pd.factorize(cohort.data.table[variable.name])
            if types.is_float_dtype(values) and len(values) != 2:  # a measurement has no levels
                continue
            # Count each level's patients, its events by the horizon, and all its events.
            known = codes >= 0
            groups = (known, known & cohort.event, known & cohort.full_event)
            if any(self.small(np.bincount(codes[rows])).any() for rows in groups):
                names += [variable.name, variable.model_title]
        return names

    def visible(self, values: Any) -> Any:
        """What a figure or a summary may use: a table or a column, with NaN where it is hidden."""
        if not self.active:
            return values
        if isinstance(values, Mapping):
            return {k: self.visible(v) for k, v in values.items() if k not in self.hidden_centers}
        if isinstance(values, pd.Series):
            table = values.to_frame("value" if values.name is None else values.name)
            return self.visible(table).iloc[:, 0].rename(values.name)
        if not isinstance(values, pd.DataFrame):
            return values
        shown = self.rounded(self._withheld(values))
        shown = shown.reindex(values.index) if values.index.is_unique else shown
        # Turn the marks into NaN, and let each column become numeric again.
        gone = shown.astype(object).isin([self.mark, HIDDEN])
        kept = (
            shown.astype(object).where(~gone, np.nan).apply(lambda c: pd.Series(list(c), c.index))
        )
        kept.attrs = values.attrs
        return kept

    def curve(self, curves: pd.DataFrame, patients: int) -> pd.DataFrame:
        """Curves of proportions of `patients`, coarsened so that no single event shows."""
        return coarsened(curves, self.min_count, patients) if self.active else curves

    def sentence(self, text: str, center_word: str = "center") -> str:
        """The sentence, with its numbers removed if it names a hidden center."""
        if not len(self.hidden_centers) or text.startswith("Caution:"):
            return text
        assert self.cohort

        def pattern(names: pd.Index) -> str:
            spelled = (
                rf"(?i:{re.escape(center_word)}s?) {re.escape(name)}"
                if name.isdigit() or len(name) < _DISTINCTIVE_NAME
                else re.escape(name)
                for name in sorted(names, key=len, reverse=True)
            )
            return rf"(?<!\w)(?:{'|'.join(spelled)})(?!\w)"

        if not re.search(pattern(self.hidden_centers), text):
            return text
        # The first group matches what stays: the names, a count of further names, and the mark.
        numbers = (
            rf"({pattern(self.cohort.centers)}|and [\d,]+ more|{self.mark})|(?<!\w)\d(?:[\d,.]*\d)?"
        )
        return re.sub(numbers, lambda found: found[1] or HIDDEN, text)

    def notice(self, text: str, names: bool = True) -> str:
        """A caution for readers. It may name centers, but gives no values or row numbers."""
        if isinstance(text, Finding):
            if text.count_of_rows is None and text.center_by_row is not None:
                text = text.replace_parts(count_of_rows=len(text.center_by_row))
            of_centers = any(str(center) in text.names for center in text.centers)
            text = text.shared(rows=False, names=names and of_centers)
        return self.for_analyst(text)

    def for_analyst(self, text: str) -> str:
        """A caution for the terminal, with its closing count of rows suppressed if small."""
        return re.sub(
            r"(Rows [^:]*: )([\d,]+)\.$",
            lambda found: f"{found[1]}{Cells.count(self, int(found[2].replace(',', '')))}.",
            text,
        )


def _as_published(table: pd.DataFrame) -> pd.DataFrame:
    """A result of `smr_from_counts` without its totals, which would give hidden counts away.

    Limits and p-values can depend on every center, so their last digits could confirm a guess.
    """
    if "totals" not in table.attrs:
        return table
    names = pd.Index(table.get("center", table.index))
    table = table[~names.isin(table.attrs["totals"])].copy()
    for name in table.select_dtypes(float).columns.intersection(_OF_A_TEST):
        table[name] = table[name].map("{:.3g}".format).astype(float)
    return table


def _without_numbers(index: pd.Index, ids: pd.Index, hidden: BoolArray) -> pd.Index:
    """The index, with any label that holds a number hidden in the rows of hidden centers."""
    if index.names == [None]:
        return index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    for k, level in enumerate(levels):
        if not level.map(coding.as_text).equals(ids):
            levels[k] = level.astype(object).where(~hidden | list(map(is_words, level)), HIDDEN)
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _shortened(value: Any, digits: int | None) -> Any:
    """A float rounded to `digits` significant digits, or without them as a page prints it."""
    if not isinstance(value, float | np.floating) or not np.isfinite(value):
        return value
    printed = float(f"{value:.3f}" if abs(float(value)) >= 0.1 else f"{value:.3g}")
    is_given = value % 1 == 0 or float(f"{value:.3g}") == value
    return printed if is_given or digits is None else float(f"{value:.{digits}g}")
