"""What is suspicious in a cohort without making it unusable."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray
from analysis_lib.data.coding import as_text
from analysis_lib.data.design import Design
from analysis_lib.data.variables import Variable, is_category


def levels_without_events(design: Design) -> Iterator[str]:
    for name, level in design.eventless:
        spared = (name, level) in design.spared
        result = "its patients count as having no risk" if spared else "no model can be fitted"
        yield (
            f"Level {as_text(level)!r} of {name!r} has no events by the horizon, so {result}. "
            "Consider merging it with another level."
        )


def filled_values(table: pd.DataFrame, covariates: Sequence[Variable]) -> Iterator[str]:
    for variable in covariates:
        if missing := table[variable.name].isna().sum():
            yield (
                f"Missing values of {variable.name!r} are imputed to fit the models, and take a "
                f"favourable value when centers are judged. Rows affected: {missing:,}."
            )


def leaks(
    table: pd.DataFrame, covariates: Sequence[Variable], times: Sequence[FloatArray]
) -> Iterator[str]:
    for variable in covariates:
        if copies_time(table[variable.name], *times):
            yield (
                f"The covariate {variable.name!r} is nearly a copy of the follow-up time. If it is "
                "not known when follow-up starts, it leaks the outcome: leave it out."
            )


def copies_time(column: pd.Series, *times: FloatArray) -> bool:
    """Whether a number's rank correlation with a time exceeds 0.95, in up to 2,000 spread rows."""
    if is_category(column):
        return False
    stride = len(column) // 2000 + 1
    ranks = pd.DataFrame(np.column_stack([v[::stride] for v in (column.to_numpy(), *times)])).rank()
    return bool((ranks.corr().iloc[0, 1:].abs() > 0.95).any())
