"""Unknown answers as a level of their own, for as long as the risk model can fit that level."""

from collections.abc import Mapping

import pandas as pd

from analysis_lib._findings import Finding
from analysis_lib.cohort.cohort import Cohort
from analysis_lib.cohort.variables import is_category
from analysis_lib.errors import InputError, ModelError


def with_unknown_level(column: pd.Series, level: str | None) -> pd.Series:
    if level is None or not is_category(column) or not column.isna().any():
        return column
    if level not in column.cat.categories:
        column = column.cat.add_categories(level)
    return column.fillna(level)


def fit_unknown_levels(cohort: Cohort, levels: Mapping[str, str], notices: list[str]) -> Cohort:
    """Merge each unknown level that has no finite coefficient into the commonest known one."""
    while name := _unfittable(cohort, levels):
        column, level = cohort.patients[name], levels[name]
        known = column[column != level].value_counts()
        column = column.mask(column == level, known.idxmax()).cat.remove_unused_categories()
        result = f"so those patients count as {known.idxmax()!r}, the commonest answer"
        if (known > 0).sum() < 2:
            column, result = None, "and its other answers are all alike, so it is left out"
        cause = f"The level {level!r} of {name!r} cannot be fitted on its own, {result}"
        notices.append(Finding(cause))
        cohort = cohort.with_covariate(name, column)
    return cohort


def _unfittable(cohort: Cohort, levels: Mapping[str, str]) -> str | None:
    """The covariate whose unknown level has no events, is collinear or separates."""
    design = cohort.design
    present = {
        name: level for name, level in levels.items() if level in design.levels.get(name, ())
    }
    for name, level in present.items():
        if (name, level) in design.eventless:
            return name
    try:
        if present and cohort.timed:
            _ = cohort.stratified_fit
    except ModelError as error:
        blamed = [name for name, level in present.items() if f"{name}[{level}]" in error.terms]
        return blamed[-1] if blamed else None
    except InputError:
        pass  # whoever asks for the model will be told
    return None
