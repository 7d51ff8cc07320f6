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
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from analysis_lib.app.privacy.cells import HIDDEN, Cells
from analysis_lib.app.privacy.curves import coarsened
from analysis_lib.arrays import BoolArray
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.findings import Finding
from analysis_lib.metrics.flags import FLAGS
from analysis_lib.patients import coding
from analysis_lib.stress.stress_test import FIRM, FRAGILE

SAFE = re.compile(r"(\w+_)?(flag|note)|page|verdict")
# Integer columns that do not count patients or events. Any other is assumed to count them.
NOT_COUNTS = re.compile(
    rf"(clearly )?({'|'.join(FLAGS)})( \(thesis\))?|(not )?significant|total|df|tier|(\w+_)?classes"
    r"|iterations?|\w*failed\w*|absent_levels|(\w+_)?(rank|lower|upper)|verdicts|disagreements"
)
COUNTS = re.compile(r"(?i)(\w+_)?(observed|events|deaths|count|patients)|n|size")  # even as floats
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
LABELS = ("outcome", "variable", "level", "scenario")
OF_A_MODEL = {"coef", "hazard_ratio", "odds_ratio", "Hazard ratio"}
# Columns of fits and tests over all patients, which do not show at which center an event was.
_OVER_PATIENTS = {*OF_A_MODEL, "chi_square", "expected"}
# Each summary over all centers is an equation in the hidden counts, and a few equations could be
# solved for a few counts. So a table of summaries keeps one significant digit, or two once this
# many centers are hidden. The value is a judgment.
_MANY_HIDDEN = 10
_WRITTEN_COUNT = r"^(\d+)(?:$|/| \([^,]*\)$)"
# A column is taken to name centers if this share of it is their names. The rest may be totals or
# other labels. The value is a judgment.
_MOSTLY_CENTERS = 0.5
# A center's name with fewer characters, such as A, could be an ordinary word. In a sentence it
# counts as a name only after the word for a center.
_DISTINCTIVE_NAME = 3


@dataclass(frozen=True)
class Suppression(Cells):
    """The suppression rule for any output. With a `cohort`, it knows which centers to hide."""

    cohort: Cohort | None = field(default=None, compare=False, repr=False)

    def _by_counts(
        self,
        n: Any,
        observed: Any,
        hidden: BoolArray | bool = False,
        sizeless: BoolArray | bool = False,
    ) -> tuple[BoolArray, BoolArray]:
        """The centers to hide, and those among them whose size must be hidden too."""
        sizeless = self.with_partners(n, sizeless)
        return self.with_partners(observed, hidden | sizeless | self.small(n - observed)), sizeless

    @cached_property
    def _centers(self) -> tuple[pd.Index, pd.Index]:
        if self.cohort is None:
            return pd.Index([]), pd.Index([])
        cohort = self.cohort
        hidden, sizeless = self._by_counts(cohort.per_center(), cohort.per_center(cohort.event))
        return cohort.centers[hidden], cohort.centers[sizeless]

    @property
    def hidden_centers(self) -> pd.Index:
        return self._centers[0]

    @cached_property
    def hides_total(self) -> bool:
        """Whether too few of all patients had the event, or too few did not."""
        event = self.cohort.event if self.cohort else np.zeros(0, dtype=bool)
        return bool(self.small([event.sum(), (~event).sum()]).any())

    def count(self, count: int | np.integer) -> str:
        """A count as text. If the total of events is hidden, only 0 and the cohort's size show."""
        if self.hides_total and count >= self.min_count and count != len(self.cohort or ()):
            return HIDDEN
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

    def _rows(self, table: pd.DataFrame, ids: pd.Index) -> tuple[BoolArray, BoolArray]:
        hidden, sizeless = (ids.isin(centers) for centers in self._centers)
        if {"n", "observed"} <= set(table):
            n, observed = (
                pd.to_numeric(table[c], errors="coerce").to_numpy() for c in ("n", "observed")
            )
            marks = table[["n", "observed"]].astype(object).isin([self.mark, HIDDEN])
            if not marks.any(axis=None):  # otherwise the table is already suppressed
                hidden, sizeless = self._by_counts(n, observed, hidden, sizeless)
        return hidden, sizeless

    def sensitive(self, table: pd.DataFrame) -> BoolArray:
        """Which centers of a metric's table have a small count, or are hidden to protect one."""
        return self._rows(table, table.index)[0]

    def centers(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with a row per center, as it may be shown."""
        return self._without(table, table.index) if self.active else table

    def table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Any table, as it may be shown."""
        return self._rounded(self._withheld(table), self._digits(table))

    def _rounded(self, table: pd.DataFrame, digits: int | None = None) -> pd.DataFrame:
        """Round every number to a page's precision, since more digits could reveal a count."""
        if not len(self.hidden_centers):
            return table
        table = table.copy()
        for k, (_, column) in enumerate(list(table.items())):
            if types.is_float_dtype(column) or column.dtype == object:
                cells = [_shortened(cell, digits) for cell in column]
                table.isetitem(k, pd.Series(cells, table.index, column.dtype).array)
        return table

    def _digits(self, table: pd.DataFrame) -> int | None:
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
        ids = self._center_of_rows(table)
        if ids is None or self.cohort is None:
            if table.attrs.get("counts_centers"):
                return table
            if {"n", "events", "years"} <= set(table) and not self.hides_total:
                return self.rates(table)
            if {"excluded", "remaining"} <= set(table):
                return self.steps(table)
        if ids is None and self._has_center_columns(table):
            return self._withheld(table.T.infer_objects()).T
        table = self._without(table, ids)
        if ids is not None and self.cohort and (hidden := ids.isin(self.hidden_centers)).any():
            table = table.set_axis(_without_numbers(table.index, ids, hidden))
            place = self.cohort.centers.get_indexer(ids)
            if (np.diff(place) < 0).any():  # sorting by a hidden number would bound it
                table = table.iloc[np.argsort(np.where(hidden, place, -1), kind="stable")]
        return table

    def _without(self, table: pd.DataFrame, ids: pd.Index | None) -> pd.DataFrame:
        hidden = sizeless = np.zeros(len(table), dtype=bool)
        if ids is not None:
            hidden, sizeless = self._rows(table, ids)
        elif OF_A_MODEL & set(table):
            hidden = np.array(
                [self._is_rare_term(str(name)) for name in table.index.get_level_values(0)]
            )
        if ids is None and self.hides_total:
            hidden = np.ones(len(table), dtype=bool)
        exposed = [k for k in range(table.shape[1]) if not _is_label(table, k, ids)]
        counts = {k: c for k in exposed if (c := _as_counts(table.iloc[:, k])) is not None}
        unknown = np.zeros(len(table), dtype=bool)  # hidden for censored or competing counts
        for k, values in [*counts.items()] * 2:
            if table.columns[k] in ("censored", "competing"):
                unknown = self.with_partners(values, hidden)
            elif self.small(values).any() and table.columns[k] != "n":
                hidden = self.with_partners(values, hidden)
        if ids is None and "n" in table:
            hidden = sizeless = self.with_partners(
                pd.to_numeric(table["n"], errors="coerce"), hidden
            )

        shown = table.copy()
        for k in exposed:
            name = table.columns[k]
            column = table.iloc[:, k]
            rows = hidden if name in APART_FROM_CENSORING else hidden | unknown
            if name == "n" and k in counts:
                column = self.marked(column, sizeless | unknown | self._is_no_size(counts[k], ids))
            elif k in counts:
                marks = self.marked(pd.Series(counts[k]), rows).to_numpy()
                changed = np.array([isinstance(mark, str) for mark in marks], dtype=bool)
                column = column.astype(object).mask(changed, marks) if changed.any() else column
            elif ids is None and types.is_integer_dtype(column) and self.hides_total:
                continue  # it counts centers, or degrees of freedom
            elif rows.any() and types.is_numeric_dtype(column) and not types.is_bool_dtype(column):
                column = column.mask(rows)
            elif rows.any():
                said = column.notna() & ~column.astype(object).isin([self.mark, ""])
                if SAFE.fullmatch(str(name)) or name in LABELS:
                    notes = table.attrs.get("findings", ())
                    said &= np.array([not _is_words(cell, notes) for cell in column])
                column = column.astype(object).mask(rows & said.to_numpy(), HIDDEN)
            shown.isetitem(k, column)
        return shown

    def _is_no_size(self, n: np.ndarray, ids: pd.Index | None) -> BoolArray | bool:
        """The hidden centers for which a column called `n` is not their size."""
        if ids is None or self.cohort is None:
            return False
        sizes = pd.Series(self.cohort.per_center(), self.cohort.centers).reindex(ids)
        return ids.isin(self.hidden_centers) & (n != sizes.to_numpy())

    def _is_rare_term(self, label: str) -> bool:
        """Whether a model term belongs to a covariate that has a level with a small count.

        Its standard error is close to 1 / sqrt(events in the level), and would reveal that count.
        """
        return any(
            re.search(rf"(^| by |:){re.escape(name)}($|[:[]| by )", label)
            for name in self.rare_covariates
        )

    @cached_property
    def rare_covariates(self) -> list[str]:
        """The names and labels of the covariates that have a level with a small count."""
        names: list[str] = []
        cohort = self.cohort
        for variable in cohort.covariates + cohort.described if cohort else ():
            assert cohort
            codes, values = pd.factorize(cohort.patients[variable.name])
            if len(values) == 2 or not types.is_float_dtype(values):
                groups = (codes >= 0, cohort.event, cohort.full_event)
                if any(
                    self.small(np.bincount(codes[rows & (codes >= 0)])).any() for rows in groups
                ):
                    names += [variable.name, variable.model_title]
        return names

    def visible(self, values: Any) -> Any:
        """What a figure or a summary may use: a table or a column, with NaN where it is hidden."""
        if not self.active:
            return values
        if isinstance(values, Mapping):
            return {k: self.visible(v) for k, v in values.items() if k not in self.hidden_centers}
        if isinstance(values, pd.Series):
            return (
                self.visible(values.to_frame("value" if values.name is None else values.name))
                .iloc[:, 0]
                .rename(values.name)
            )
        if not isinstance(values, pd.DataFrame):
            return values
        shown = self._rounded(self._withheld(values))
        shown = shown.reindex(values.index) if values.index.is_unique else shown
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


def _as_counts(column: pd.Series) -> np.ndarray | None:
    """A column's numbers if it may count patients, also as text such as `3 (1.2%)`."""
    name = str(column.name)
    if NOT_COUNTS.fullmatch(name) or types.is_bool_dtype(column):
        return None
    if types.is_numeric_dtype(column):
        whole = types.is_integer_dtype(column) or (
            COUNTS.fullmatch(name) and not (column % 1).any()
        )
        return column.to_numpy(float, na_value=np.nan) if whole else None
    written = column.astype(str).str.replace(r"(?<=\d),(?=\d{3})", "", regex=True)
    numbers = written.str.extract(_WRITTEN_COUNT)[0].astype(float)
    others = column.notna() & numbers.isna() & ~written.str.fullmatch(rf"<\d+|{HIDDEN}|")
    return (
        numbers.to_numpy()
        if numbers.notna().any() and not (others & written.str.fullmatch(r"-?[\d.e-]+")).any()
        else None
    )


def _is_label(table: pd.DataFrame, k: int, ids: pd.Index | None) -> bool:
    """Whether a column is safe to show because it names the rows, or holds flags or verdicts.

    Flags from further tests beside the table's own `flag` are not safe, since each would narrow the
    range of a hidden count.
    """
    column = table.iloc[:, k]
    name = str(table.columns[k])
    if types.is_numeric_dtype(column) and name != "center":
        return False
    texts = column.astype(object).map(coding.as_text)
    if ids is None:
        return name in LABELS or bool(texts.isin(FLAGS).all())
    if (texts.to_numpy() == ids).all():
        return True
    is_first = bool(SAFE.fullmatch(name)) or "flag" not in table
    return is_first and bool(texts.isin([*FLAGS, FIRM, FRAGILE, ""]).all())


def _is_words(cell: object, notes: Collection[str] = ()) -> bool:
    """Whether a cell is text with no number outside a metric's `notes`, a limit or a name."""
    if not isinstance(cell, str):
        return False
    rest = " ".join(part for part in cell.split("; ") if part not in notes)
    return not re.search(r"\d", re.sub(r"'[^\W\d][^']*'|over \d+%", "", rest))


def _without_numbers(index: pd.Index, ids: pd.Index, hidden: BoolArray) -> pd.Index:
    """The index, with any label that holds a number hidden in the rows of hidden centers."""
    if index.names == [None]:
        return index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    for k, level in enumerate(levels):
        if not level.map(coding.as_text).equals(ids):
            levels[k] = level.astype(object).where(~hidden | list(map(_is_words, level)), HIDDEN)
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _shortened(value: Any, digits: int | None) -> Any:
    """A float rounded to `digits` significant digits, or without them as a page prints it."""
    if not isinstance(value, float | np.floating) or not np.isfinite(value):
        return value
    printed = float(f"{value:.3f}" if abs(float(value)) >= 0.1 else f"{value:.3g}")
    is_given = value % 1 == 0 or float(f"{value:.3g}") == value
    return printed if is_given or digits is None else float(f"{value:.{digits}g}")
