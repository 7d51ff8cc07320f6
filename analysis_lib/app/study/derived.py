"""Variables computed from others: BMI, KDRI, MELD, spans of time, and several sources as one."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from analysis_lib.app.study.spec import DAYS_IN, Derive
from analysis_lib.patients import coding, meld
from analysis_lib.patients.calendar import as_days, decimal_year
from analysis_lib.patients.kdri import NUMBERS, kdri

_TALLEST_IN_METERS = 3  # any height in meters is below this, and any in centimeters is above it
_YES_NO = dict.fromkeys(coding.YES, 1) | dict.fromkeys(coding.NO, 0)


def days_between(first: pd.Series, second: pd.Series) -> pd.Series:
    return (second - first) / np.timedelta64(1, "D")


def derive(how: Derive, inputs: Mapping[str, pd.Series]) -> pd.Series:
    columns = list(inputs.values())
    if how.bmi:
        height = _centimeters(inputs[how.bmi.height])
        return inputs[how.bmi.weight] / (height / 100) ** 2
    if how.kdri:
        donor = {}
        for role, name in how.kdri.factors().items():
            column = inputs[name] if role in NUMBERS else _yes_no(inputs[name])
            donor[role] = column.to_numpy()
        height = _centimeters(inputs[how.kdri.height])
        return pd.Series(kdri(donor, how.kdri.formula), height.index)
    if how.meld:
        patient = {
            role: _meld_factor(role, inputs[name]) for role, name in how.meld.factors().items()
        }
        return meld.meld(pd.DataFrame(patient), how.meld.formula)
    if how.highest:
        return reduce(np.fmax, columns)
    if how.any_of:
        answers = reduce(np.fmax, map(_yes_no, columns))
        return coding.categories(answers.map({0: "No", 1: "Yes"}))
    if how.first_known:
        return coding.categories(_first_known(column.astype(object) for column in columns))
    if how.first_date:
        return _first_known(columns)
    if how.year_of:
        return inputs[how.year_of].dt.year.astype(float)
    if how.decimal_year:
        dates = inputs[how.decimal_year]
        return pd.Series(decimal_year(as_days(dates)), dates.index)
    if how.in_year:
        years = inputs[how.in_year.date].dt.year
        return (years == how.in_year.year).astype(float).where(years.notna())
    first, second = how.years_between or how.days_between or []
    days = days_between(inputs[first], inputs[second])
    return days / DAYS_IN["years"] if how.years_between else days


def _first_known(columns: Iterable[pd.Series]) -> pd.Series:
    return reduce(lambda known, more: known.where(known.notna(), more), columns)


def _meld_factor(role: str, column: pd.Series) -> pd.Series:
    """An input of the MELD as checked numbers, in which dialysis and the female sex are 1."""
    if role == "dialysis":
        return _yes_no(column)
    if role == "sex":
        advice = "Give the variable a `recode` to Male and Female."
        return _indicator(column, meld.FEMALE, "answers other than male and female", advice)
    low, high, unit = meld.POSSIBLE[role]
    cause = f"values that are impossible for the MELD, which takes {low:g} to {high:g} {unit}"
    advice = "Mend them, list them under the variable's `missing`, or convert it with `divide_by`."
    coding.reject(column, (column < low) | (column > high), cause.strip(), advice)
    return column


def _centimeters(height: pd.Series) -> pd.Series:
    advice = "For meters, give the variable `divide_by: 0.01`."
    coding.reject(
        height, height < _TALLEST_IN_METERS, "heights that are not in centimeters", advice
    )
    return height


def _yes_no(column: pd.Series) -> pd.Series:
    advice = "Give the variable a `recode` to Yes and No, and list unknown codes under `missing`."
    return _indicator(column, _YES_NO, "answers other than yes and no", advice)


def _indicator(column: pd.Series, answers: dict[str, int], cause: str, advice: str) -> pd.Series:
    """A category as 1, 0 or NaN. A value that is not among the `answers` is an error."""
    numbers = column.map(coding.folded, na_action="ignore").map(answers).astype(float)
    coding.reject(column, column.notna() & numbers.isna(), cause, advice)
    return numbers
