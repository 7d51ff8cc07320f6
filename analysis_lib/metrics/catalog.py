"""The center metrics by name, for the command line and the report."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from analysis_lib.data.study.study import Study
from analysis_lib.metrics.excess_survival import excess_survival
from analysis_lib.metrics.smr import smr


class Metric(NamedTuple):
    function: Callable[..., pd.DataFrame]
    label: str

    @property
    def options(self) -> list[str]:
        return list(inspect.signature(self.function).parameters)[1:]

    def table(self, study: Study, options: Mapping[str, Any]) -> pd.DataFrame:
        """The metric of a study, with those of `options` that it takes."""
        chosen = {name: value for name, value in options.items() if name in self.options}
        return self.function(study.cohort, **chosen)


METRICS = {
    "smr": Metric(smr, "SMR"),
    "excess_survival": Metric(excess_survival, "Excess survival"),
}


def side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One row per center: `n`, `observed`, then each metric's columns behind its name."""
    shared = next(iter(tables.values()))[["n", "observed"]]
    own = [
        table.drop(columns=list(shared)).add_prefix(f"{name}_") for name, table in tables.items()
    ]
    return pd.concat([shared, *own], axis=1)
