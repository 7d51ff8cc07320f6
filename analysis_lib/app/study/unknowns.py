"""Missing answers as a level of their own, merged away if the risk model cannot fit it."""

from collections.abc import Collection, Mapping

import pandas as pd

from analysis_lib.cohort.cohort import Cohort
from analysis_lib.errors import InputError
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
    while True:
        found = _unfittable(cohort, levels)
        if not found:
            return cohort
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


def _unfittable(cohort: Cohort, levels: Mapping[str, str]) -> tuple[str, str] | None:
    """The next covariate and level that the model cannot fit, if any.

    An unknown level comes first, if it has one outcome only, is collinear or causes separation.
    Then comes a rare level that is collinear or causes separation.
    """
    design = cohort.design
    unknown = [
        (name, level) for name, level in levels.items() if level in design.levels.get(name, ())
    ]
    for each in unknown:
        if each in [*design.eventless, *design.certain]:
            return each
    blamed: Collection[str] = ()
    try:
        if levels.keys() & design.levels.keys():
            _ = cohort.stratified_fit
    except InputError as error:  # raised again when the model is used, unless it is mended here
        blamed = getattr(error, "terms", ())
    for name, level in reversed(unknown):
        if f"{name}[{level}]" in blamed:
            return name, level

    # Take the smallest rare level among those of the blamed terms and their reference levels.
    rare = {}
    for term in design.terms:
        name = term.variable.name
        if name in levels and term.level and term.name in blamed:
            for level in term.level, design.references[name]:
                size = (cohort.patients[name] == level).sum()
                if size < _RARE:
                    rare[name, level] = size
    return min(rare, key=rare.__getitem__, default=None)
