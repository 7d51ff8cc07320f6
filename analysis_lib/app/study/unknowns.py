"""Missing answers as a level of their own, merged away if the risk model cannot fit it."""

from collections.abc import Collection, Mapping

import pandas as pd

from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError, ModelError
from analysis_lib.findings import Finding
from analysis_lib.patients.variables import is_category

# A level with fewer patients than this can separate by chance, as when its one patient is the first
# of a center to fail. A larger level that separates more likely leaks the outcome, and is an error.
_RARE = 10


def with_unknown_level(column: pd.Series, level: str | None) -> pd.Series:
    if level is None or not is_category(column) or not column.isna().any():
        return column
    if level not in column.cat.categories:
        column = column.cat.add_categories(level)
    return column.fillna(level)


def fit_unknown_levels(cohort: Cohort, levels: Mapping[str, str], notices: list[str]) -> Cohort:
    """Merge each unknown or rare level that has no finite coefficient into the commonest known one.

    `levels` has the unknown level of each covariate that may be treated so.
    """
    while found := _unfittable(cohort, levels):
        name, level = found
        column = cohort.patients[name]
        known = column[~column.isin([level, levels[name]])].value_counts()
        column = column.mask(column == level, known.idxmax()).cat.remove_unused_categories()
        result = f"so those patients count as {known.idxmax()!r}, the commonest answer"
        if (known > 0).sum() < 2:
            column = None
            result = "and its other answers are all alike, so it is left out"
        cause = f"The level {level!r} of {name!r} cannot be fitted on its own, {result}"
        notices.append(Finding(cause))
        cohort = cohort.with_covariate(name, column)
    return cohort


def _unfittable(cohort: Cohort, levels: Mapping[str, str]) -> tuple[str, str] | None:
    """The next covariate and level that the model cannot fit, if any.

    An unknown level comes first, if it has no events, is collinear or causes separation. Then comes
    a rare level that is collinear or causes separation.
    """
    design = cohort.design
    present = {
        name: level for name, level in levels.items() if level in design.levels.get(name, ())
    }
    for name, level in present.items():
        if (name, level) in design.eventless:
            return name, level
    try:
        if levels.keys() & design.levels.keys() and cohort.timed:
            _ = cohort.stratified_fit
    except ModelError as error:
        blamed = [name for name, level in present.items() if f"{name}[{level}]" in error.terms]
        return (blamed[-1], levels[blamed[-1]]) if blamed else _rarest(cohort, levels, error.terms)
    except InputError:
        pass  # raised again when the model is used
    return None


def _rarest(
    cohort: Cohort, names: Collection[str], terms: Collection[str]
) -> tuple[str, str] | None:
    """The smallest rare level among those of the `terms` and their reference levels."""
    patients = cohort.patients
    design = cohort.design
    sizes = {}
    for term in design.terms:
        name = term.variable.name
        if name in names and term.level and term.name in terms:
            for level in (term.level, design.references[name]):
                sizes[name, level] = (patients[name] == level).sum()
    rare = [each for each in sizes if sizes[each] < _RARE]
    return min(rare, key=sizes.__getitem__, default=None)
