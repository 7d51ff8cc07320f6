"""Aligning a user's mask or column with a cohort's rows, by index or by position."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, IntArray
from analysis_lib.errors import DataWarning, InputError
from analysis_lib.findings import example_rows
from analysis_lib.patients.variables import Variable, is_category

HOW = "Give a value for each patient, or a Series with the index of `cohort.patients`."
TWO_READINGS = (
    "This Series was matched by the labels of your frame's rows. Its index could also be the "
    "patients' positions, which gives another result. For labels pass "
    "`series.loc[cohort.row_labels]`, and for positions `series.to_numpy()`."
)
# A full-length column of integers is taken for codes, and not for positions, if its values occur
# more than this often on average. A bootstrap's positions occur 1.6 times.
_REPEATS_OF_A_CODE = 4


class RowIndexer(NamedTuple):
    """The two ways to address a cohort's rows: by their labels, and by patients' positions.

    `labels` are those of all the rows given, and `keep` marks the patients among them. `positions`
    is the index of `cohort.frame()`, which pandas hands on to a Series made from it.
    """

    labels: pd.Index
    keep: BoolArray
    positions: pd.Index

    def find(self, values: pd.Series | np.ndarray) -> IntArray:
        """For each given row, the position of its value among `values`, or -1."""
        by_patient = _ranks(self.keep)
        by_row = np.arange(len(self.labels))

        # An array is matched by its length.
        if not isinstance(values, pd.Series):
            if len(values) == len(self.labels):
                return by_row
            if len(values) == len(self.positions):
                return by_patient
            raise InputError(f"There are {len(values):,} values for {self._sizes()}. {HOW}")

        # A Series is matched by its index: the cohort's own, then row labels, then positions.
        index = values.index
        if index.is_(self.positions):
            return by_patient
        is_positions = index.equals(self.positions)
        if self._could_be_labels(index):
            if index.equals(self.labels[self.keep]):
                return by_patient
            if index.equals(self.labels):
                return by_row
            if index.is_unique and (self.labels.is_unique or not is_positions):
                found = index.get_indexer(self.labels)
                if (found[self.keep] >= 0).all():
                    by_label = values.iloc[found[self.keep]]
                    if is_positions and not by_label.set_axis(index).equals(values):
                        warnings.warn(TWO_READINGS, DataWarning, stacklevel=4)
                    return found
        if is_positions:
            return by_patient
        raise InputError(f"The index of this Series does not match {self._sizes()}. {HOW}")

    def column(self, variable: Variable, values: Any, old: pd.Series | None) -> pd.Series:
        """A variable's new `values`, coded, for every row. A row without one keeps its `old`."""
        values = values if isinstance(values, pd.Series) else np.asarray(values)
        if values.ndim != 1:
            raise InputError(f"The values of {variable.name!r} must be one column. {HOW}")
        found = self.find(values)
        given = found >= 0
        new = pd.Series(values, name=variable.name).iloc[found[given]].set_axis(self.labels[given])
        new = variable.code(new)
        column = pd.Series(new.array.take(_ranks(given), allow_fill=True), self.labels)
        if old is not None and is_category(old) == is_category(new):
            if is_category(old):
                more = old.cat.categories.difference(new.cat.categories, sort=False)
                column = column.cat.add_categories(more)
                old = old.astype(object)
            column[~given] = old.to_numpy()[~given]
        return column.rename(variable.name)

    def select(self, rows: Any) -> IntArray:
        """The positions among the given rows that a mask, or a list of patients, chooses."""
        values = rows if isinstance(rows, pd.Series) else np.asarray(rows)
        if values.ndim != 1:
            raise InputError("`subset` takes one mask, or one list of positions.")
        known = pd.Series(values).dropna()
        whole = len(values) in (len(self.labels), len(self.positions))
        indexed = isinstance(rows, pd.Series)
        # Zeros and ones are a mask, unless they are a short list, which holds positions.
        is_mask = known.dtype == bool or ((whole or indexed) and known.isin([0, 1]).all())
        if len(known) and is_mask:
            return self._masked(values, self.find(values))
        if isinstance(rows, pd.Index):
            return self._by_index(rows)
        if len(values) and (known.dtype.kind not in "iu" or len(known) < len(values)):
            raise InputError(
                "`subset` takes a mask of true and false, or of 0 and 1, or positions."
            )
        if indexed and whole and known.nunique() < len(known) / _REPEATS_OF_A_CODE:
            raise InputError("This column is no mask. Compare it first, as in `column == 2`.")
        return self._by_position(values)

    def _masked(self, mask: pd.Series | np.ndarray, found: IntArray) -> IntArray:
        values = pd.Series(mask).astype("boolean")
        unknown = self.keep & values.isna().to_numpy()[found]
        if unknown.any():
            raise InputError(
                f"The mask has no value in {example_rows(self.labels[unknown])}. Say what those "
                "patients are, as with `.fillna(False)`."
            )
        return np.flatnonzero((found >= 0) & values.to_numpy(bool, na_value=False)[found])

    def _by_position(self, positions: Any) -> IntArray:
        positions = np.asarray(positions, dtype=np.intp)
        size = len(self.positions)
        if ((positions >= size) | (positions < -size)).any():
            raise InputError(f"A position must be under {size:,}, the number of patients.")
        return np.flatnonzero(self.keep)[positions]

    def _by_index(self, index: pd.Index) -> IntArray:
        """The rows that an Index means, whether it holds labels or patients' positions."""
        readings = []
        if self._could_be_labels(index) and self.labels.is_unique and index.isin(self.labels).all():
            readings.append(self.labels.get_indexer(index))
        if index.name is None and index.isin(self.positions).all():
            readings.append(self._by_position(index))
        if not readings or not np.array_equal(readings[0], readings[-1]):
            raise InputError(
                "It is unclear whether this Index holds rows' labels or patients' positions. For "
                "labels pass `cohort.row_labels.isin(index)`, and for positions `index.to_numpy()`."
            )
        return readings[0]

    def _could_be_labels(self, index: pd.Index) -> bool:
        """Whether an index may hold row labels. A file's line numbers must be named as such."""
        return self.labels.name not in ("line", "row") or index.name == self.labels.name

    def _sizes(self) -> str:
        return f"the {len(self.positions):,} patients, or the {len(self.labels):,} rows behind them"


def _ranks(chosen: BoolArray) -> IntArray:
    """Each chosen row's position among the chosen, and -1 for the others."""
    return np.where(chosen, np.cumsum(chosen) - 1, -1)
