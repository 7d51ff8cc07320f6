"""What a variable is called, and how it enters a model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import special

from analysis_lib.arrays import FloatArray
from analysis_lib.errors import InputError, require_between, require_choice, suggestion
from analysis_lib.patients import coding
from analysis_lib.patients.coding import is_category as is_category
from analysis_lib.patients.frames import as_list, in_days, is_duration

# A category with more levels is most likely an id or free text.
MAX_LEVELS = 500
# No measurement is this large, and the models' products of such values could overflow.
MAX_NUMBER = 1e50
# Text with more distinct numbers than this is taken for a damaged numeric column, and not for
# codes. It lets the months of a year pass.
MAX_NUMERIC_LEVELS = 12
NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")
_SURE = 1e-6  # a probability of 0 or 1 has no log odds, so a model sees it as this far inside
TRANSFORMS: dict[str, Callable] = {
    "none": lambda values: values,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "logit": lambda values: special.logit(values.clip(_SURE, 1 - _SURE)),
}
INVERSES: dict[str, Callable] = {
    "none": lambda values: values,
    "log": np.exp,
    "log1p": np.expm1,
    "sqrt": np.square,
    "logit": special.expit,
}
# Harrell's default quantiles, by the number of knots.
KNOT_QUANTILES = {
    3: (0.1, 0.5, 0.9),
    4: (0.05, 0.35, 0.65, 0.95),
    5: (0.05, 0.275, 0.5, 0.725, 0.95),
}
FEWEST_KNOTS = 3  # with two knots, a restricted cubic spline is a straight line


@dataclass(frozen=True)
class Variable:
    """The declaration of a covariate or described variable: its labels, and its form in a model.

    Use one in place of a column's name in `Cohort.from_frame`.

    Attributes
    ----------
    name : str
        The column.
    label, unit, group : str, optional
        Its name and unit in tables and figures, and the heading under which it is listed.
    levels : tuple of str, optional
        For a category: the order of its levels. Giving them makes a numeric column a category.
    reference : str, optional
        For a category: the level that the others are compared with, by default the first.
    transform : {"none", "log", "log1p", "sqrt", "logit"}, default "none"
    per : float, default 1
        For a number: the model sees `transform(value) / per`.
    spline : int or sequence of float, optional
        For a number: a restricted cubic spline, with 3, 4 or 5 knots at its quantiles, or with
        these knots in its own unit.
    spike : float or sequence of float, optional
        For a number: values that each get an indicator of their own, as a dose of zero might. Knots
        at quantiles are then those of the other values.

    Examples
    --------
    >>> import analysis_lib as al
    >>> al.Variable("age", label="Age", unit="years", per=10).model_title
    'Age, per 10 years'
    """

    name: str
    label: str = ""
    unit: str = ""
    group: str = ""
    levels: tuple[str, ...] = ()
    reference: str | None = None
    transform: str = "none"
    per: float = 1.0
    spline: int | Sequence[float] | None = None
    spike: Any = ()

    def __post_init__(self) -> None:
        reference = None if self.reference is None else coding.as_text(self.reference) or None
        object.__setattr__(self, "name", str(self.name))
        object.__setattr__(self, "reference", reference)
        object.__setattr__(self, "levels", tuple(map(coding.as_text, as_list(self.levels))))
        require_choice(f"The transform of {self.name!r}", self.transform, TRANSFORMS)
        require_between(f"`per` of {self.name!r}", self.per, 0)
        if isinstance(self.spline, Iterable) and not isinstance(self.spline, str):
            object.__setattr__(self, "spline", tuple(self.spline) or None)
        elif isinstance(self.spline, np.integer):
            object.__setattr__(self, "spline", int(self.spline))
        spikes = pd.to_numeric(np.array(as_list(self.spike), dtype=object), errors="coerce")
        spikes = np.asarray(spikes, dtype=float)
        if not np.isfinite(spikes).all():
            raise InputError(f"The `spike` of {self.name!r} must be a number, not {self.spike!r}.")
        object.__setattr__(self, "spike", tuple(np.unique(spikes).tolist()))
        if not self._has_sound_knots():
            raise InputError(
                f"The `spline` of {self.name!r} must be 3, 4 or 5, or a list of at least three "
                f"rising values that it can take, not {self.spline!r}."
            )

    def _has_sound_knots(self) -> bool:
        if isinstance(self.spline, tuple):
            with np.errstate(all="ignore"):
                knots = self.model_values(pd.to_numeric(pd.Series(self.spline), errors="coerce"))
                rising = np.isfinite(knots).all() and (np.diff(knots) > 0).all()
            return bool(rising) and len(knots) >= FEWEST_KNOTS
        return self.spline is None or (type(self.spline) is int and self.spline in KNOT_QUANTILES)

    @property
    def display_name(self) -> str:
        return self.label or self.name

    @property
    def title(self) -> str:
        """The label of the raw values, as in `Height (cm)`."""
        return f"{self.display_name} ({self.unit})" if self.unit else self.display_name

    @property
    def model_title(self) -> str:
        """The label of a coefficient, as in `Height, per 10 cm` or `log(KDRI)`."""
        label = self.display_name
        if self.transform != "none":
            per = "" if self.per == 1 else f", per {self.per:g}"
            return f"{self.transform}({label}){per}"
        return self.title if self.per == 1 else f"{label}, per {self.per:g} {self.unit}".strip()

    def code(self, column: pd.Series) -> pd.Series:
        """The column as floats or as text categories, checked against this declaration."""
        if _holds_numbers_as_objects(column):
            column = pd.to_numeric(column)
        if is_duration(column):
            column = in_days(column)
        # Dates, and text where probabilities are needed, go on as numbers and are refused there.
        if types.is_datetime64_any_dtype(column) or self.transform == "logit":
            return self._as_numbers(column)
        if types.is_numeric_dtype(column) and not self.levels and not self.reference:
            return self._as_numbers(column)
        return self._as_category(column)

    def _as_numbers(self, column: pd.Series) -> pd.Series:
        values = coding.numbers(column)
        with np.errstate(all="ignore"):
            modelled = self.model_values(values)
        if self.transform == "logit":
            advice = "If they are in percent, divide them by 100: in a study, `divide_by: 100`."
            coding.reject(values, (values < 0) | (values > 1), "chances outside 0 to 1", advice)
        elif self.transform != "none":
            undefined = values.notna() & ~np.isfinite(modelled)
            coding.reject(values, undefined, f"values that have no {self.transform}")
        huge = np.abs(modelled) > MAX_NUMBER
        coding.reject(values, huge, "values so large that the models would overflow")
        return values

    def _as_category(self, column: pd.Series) -> pd.Series:
        values = coding.categories(column, self.levels)
        levels = values.cat.categories
        if not is_category(column) and not self.levels:
            _refuse_numbers_as_text(column, levels)
            if self.reference is None:
                _refuse_words_among_numbers(values)
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Column {self.name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS}. "
                "Group them with `recode`, or leave it out."
            )
        if self.transform != "none" or self.per != 1 or self.spline or self.spike:
            raise InputError(
                f"Column {self.name!r} is a category: it takes no `transform`, `per`, `spline` "
                "or `spike`."
            )
        if self.reference is not None and self.reference not in (*levels, *self.levels):
            raise InputError(
                f"The reference level {self.reference!r} does not occur in column {self.name!r}. "
                + suggestion(self.reference, levels)
            )
        return values

    def model_values(self, column: pd.Series) -> FloatArray:
        return TRANSFORMS[self.transform](column.to_numpy()) / self.per

    def raw_values(self, model_values: FloatArray) -> FloatArray:
        return INVERSES[self.transform](model_values * self.per)


def _holds_numbers_as_objects(column: pd.Series) -> bool:
    if column.dtype != object or column.empty or isinstance(column.iloc[0], str):
        return False
    return types.infer_dtype(column) in NUMERIC_OBJECTS


def _refuse_numbers_as_text(column: pd.Series, labels: pd.Index) -> None:
    if len(labels) <= MAX_NUMERIC_LEVELS:
        return
    units = labels.str.extract(coding.WITH_UNIT)[3].dropna()
    counts = units[units != ""].value_counts()
    if len(counts) and counts.iloc[0] > max(MAX_NUMERIC_LEVELS, len(labels) / 2):
        raise InputError(
            f"Column {column.name!r} holds numbers with the unit {counts.index[0]!r}. Take it off "
            "and convert them, or use .astype('category') if they are codes."
        )
    if pd.to_numeric(labels, errors="coerce").nunique() > MAX_NUMERIC_LEVELS:
        coding.numbers(column)  # names the stray words, if there are any
        raise InputError(
            f"Column {column.name!r} holds numbers stored as text. Convert it with "
            "pandas.to_numeric, or with .astype('category') if they are codes."
        )


def _refuse_words_among_numbers(column: pd.Series) -> None:
    """Refuse a stray word, such as `?`, that would turn a numeric score into a category."""
    words = pd.to_numeric(column.cat.categories, errors="coerce").isna()
    rows = coding.per_row(column.cat.codes.to_numpy(), words)
    if rows.sum() < column.count() / 2:
        advice = "Mend it or make it NaN, or use .astype('category') if these are codes."
        coding.reject(column, rows, "text that is not a number, among numbers", advice)
