"""Variables computed from others: BMI, KDRI, MELD, spans of time, and several sources as one."""

from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np
import pandas as pd

from analysis_lib.app.study.spec import DAYS_IN, Derive
from analysis_lib.patients import coding, meld
from analysis_lib.patients.calendar import as_days, decimal_year
from analysis_lib.patients.events import read_events
from analysis_lib.patients.kdri import NUMBERS, kdri

_TALLEST_IN_METERS = 3  # any height in meters is below this, and any in centimeters is above it


def days_between(first: pd.Series, second: pd.Series) -> pd.Series:
    return (second - first) / np.timedelta64(1, "D")


def derive(how: Derive, inputs: Mapping[str, pd.Series]) -> pd.Series:
    if how.bmi:
        height = _centimeters(inputs[how.bmi.height])
        return inputs[how.bmi.weight] / (height / 100) ** 2
    if how.kdri:
        columns = {role: inputs[name] for role, name in how.kdri.factors().items()}
        donor = {role: c if role in NUMBERS else _yes_no(c) for role, c in columns.items()}
        _centimeters(donor["height"])
        values = kdri({role: column.to_numpy() for role, column in donor.items()}, how.kdri.formula)
        return pd.Series(values, index=columns["age"].index)
    if how.meld:
        factors = how.meld.factors().items()
        patient = {role: _meld_factor(role, inputs[name]) for role, name in factors}
        return meld.meld(pd.DataFrame(patient), how.meld.formula)
    if how.highest:
        return reduce(np.fmax, inputs.values())
    if how.any_of:
        answers = reduce(np.fmax, map(_yes_no, inputs.values()))
        return coding.categories(answers.map({0: "No", 1: "Yes"}))
    if how.first_known:
        return coding.categories(_first_known(c.astype(object) for c in inputs.values()))
    if how.year_of:
        return inputs[how.year_of].dt.year.astype(float)
    if how.decimal_year:
        dates = inputs[how.decimal_year]
        return pd.Series(decimal_year(as_days(dates)), dates.index)
    if how.in_year:
        years = inputs[how.in_year.date].dt.year
        return (years == how.in_year.year).astype(float).where(years.notna())
    if how.first_date:
        return _first_known(inputs.values())
    first, second = how.years_between or how.days_between or []
    return days_between(inputs[first], inputs[second]) / (
        DAYS_IN["years"] if how.years_between else 1
    )


def _first_known(columns: Iterable[pd.Series]) -> pd.Series:
    return reduce(lambda known, more: known.where(known.notna(), more.to_numpy()), columns)


def _meld_factor(role: str, column: pd.Series) -> pd.Series:
    """An input of the MELD as checked numbers, in which dialysis and the female sex are 1."""
    if role == "dialysis":
        return _yes_no(column)
    if role == "sex":
        codes, values = coding.distinct(column)
        female = np.array([*(meld.FEMALE.get(coding.folded(v), -1) for v in values), np.nan])
        advice = "Give the variable a `recode` to Male and Female."
        coding.reject(column, female[codes] < 0, "answers other than male and female", advice)
        return pd.Series(female[codes], column.index)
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
    codes, values = coding.distinct(column)
    others = coding.per_row(codes, (not coding.is_yes_or_no(value) for value in values))
    advice = "Give the variable a `recode` to Yes and No, and list unknown codes under `missing`."
    coding.reject(column, others, "answers other than yes and no", advice)
    return read_events(column)[0]
