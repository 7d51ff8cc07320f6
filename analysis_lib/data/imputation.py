"""Missing covariates, handled one way to fit a model and another to judge a center.

After Putter et al. (2022), section 2.3. The favourable value lowers the expected events of a
center with incomplete records, on purpose: leaving a field blank must never pay.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray
from analysis_lib.data.variables import is_category
from analysis_lib.errors import InputError, require_count
from analysis_lib.models.newton import one_thread
from analysis_lib.models.risk_sets import RiskSets

BURN_IN = 5
SPACING = 2


def favourable(table: pd.DataFrame, survived: BoolArray) -> pd.DataFrame:
    """Fill each gap with the median, or commonest level, of those who reached the horizon."""
    fills = {}
    for name in table.columns[table.isna().any()]:
        known = table[name][survived].dropna()
        if known.empty:
            raise InputError(f"Column {name!r} has no value among the survivors to impute from.")
        fills[name] = known.mode().iloc[0] if is_category(known) else known.median()
    return table.fillna(fills) if fills else table


@dataclass(frozen=True)
class Imputation:
    """How many completed data sets to draw by chained equations, and from which seed."""

    count: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("The number of imputations", self.count, 2)
        require_count("The imputation's seed", self.seed, 0)

    @one_thread
    def complete(
        self, table: pd.DataFrame, time: FloatArray, event: BoolArray
    ) -> list[pd.DataFrame]:
        """Completed copies of `table`, by statsmodels' predictive mean matching.

        Each covariate is predicted from the others, the event and the Nelson-Aalen hazard. A
        category is matched on the rank of its levels' event rates, so it only gets real levels.
        """
        from statsmodels.imputation.mice import MICEData

        sets = RiskSets(time, event)
        hazard = sets.integral(sets.hazard())
        # statsmodels puts names into formulas, which run as code, so it never sees users' names.
        data, terms, orders = {"event": event * 1.0, "hazard": hazard}, {}, {}
        for k, (name, column) in enumerate(table.items()):
            terms[name] = f"x{k}"
            if is_category(column):
                rates = pd.Series(event).groupby(column.array, observed=True).mean()
                orders[name] = rates.sort_values(kind="stable").index.astype(object)
                ranks = orders[name].get_indexer(column)
                data[f"x{k}"], terms[name] = np.where(ranks < 0, np.nan, ranks), f"C(x{k})"
            else:
                data[f"x{k}"] = column.to_numpy()
        gaps = {name: f"x{k}" for k, name in enumerate(table) if table[name].isna().any()}
        completed = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # collinear predictors do no harm to a prediction
            chain = MICEData(pd.DataFrame(data), rng=np.random.default_rng(self.seed))
            for name, short in gaps.items():
                others = [term for other, term in terms.items() if other != name]
                chain.set_imputer(short, " + ".join(["event", "hazard", *others]), k_pmm=5)
            chain.update_all(BURN_IN - SPACING)
            for _ in range(self.count):
                chain.update_all(SPACING)
                filled = table.copy()
                for name, short in gaps.items():
                    values = chain.data[short].to_numpy().copy()
                    if name in orders:
                        values = pd.Categorical(
                            orders[name][values.astype(int)], dtype=table[name].dtype
                        )
                    filled[name] = values
                completed.append(filled)
        return completed
