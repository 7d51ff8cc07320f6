"""One outcome's Poisson model on covariate patterns, and the rates standardized from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, one_thread
from analysis_lib.errors import InputError
from analysis_lib.models.logistic import with_intercept
from analysis_lib.models.newton import INTERCEPT, Likelihood, maximize
from analysis_lib.patients.design import Design
from analysis_lib.patients.variables import Variable, is_category

INSTANT = 1e-200  # replaces zero person-time, so that the offset is finite and the events count
# Pearson's statistic divides by the expected count, so one event in a cell that expects far less
# than one would dominate it.
_LEAST_EXPECTED = 1


def pattern_codes(columns: Iterable[pd.Series], length: int) -> IntArray:
    """A code from 0 for each distinct combination of the columns' values."""
    pattern = np.zeros(length, dtype=np.intp)
    for column in columns:
        codes = column.array.codes if is_category(column) else pd.factorize(column)[0]
        if pattern.max(initial=0) > 2**31:  # renumber before the product can overflow
            pattern = pd.factorize(pattern)[0]
        pattern = pattern * (int(codes.max(initial=0)) + 1) + codes
    return pd.factorize(pattern)[0]


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """A converged model, with a hazard of zero for the levels that have no events."""

    table: pd.DataFrame
    time: FloatArray
    events: FloatArray
    design: Design
    coef: FloatArray
    covariance: FloatArray

    @cached_property
    def matrix(self) -> FloatArray:
        return with_intercept(self.design.matrix)

    @cached_property
    def hazard(self) -> FloatArray:
        return np.exp(self.matrix @ self.coef) * self.design.can_fail

    def aic(self) -> float:
        """The AIC of the individual exponential likelihood, which grouping does not change."""
        hazard = self.hazard
        happened = self.events > 0
        value = self.events[happened] @ np.log(hazard[happened]) - self.time @ hazard
        return float(2 * (len(self.coef) + len(self.design.spared) - value))

    def dispersion(self) -> float:
        """Pearson's chi-square per degree of freedom, near 1 when the model fits.

        The cells are the combinations of categories that expect at least one event.
        """
        cell = pattern_codes([c for _, c in self.table.items() if is_category(c)], len(self.table))
        seen, expected = (np.bincount(cell, n) for n in (self.events, self.time * self.hazard))
        seen = seen[expected >= _LEAST_EXPECTED]
        expected = expected[expected >= _LEAST_EXPECTED]
        freedom = len(seen) - 1 - sum(term.level is not None for term in self.design.terms)
        pearson = ((seen - expected) ** 2 / expected).sum()
        return float(pearson / freedom) if freedom > 0 else np.nan

    def standardize(
        self, name: str | None, level: str, inside: BoolArray, people: FloatArray
    ) -> tuple[float, float, float]:
        """The mean hazard if everyone had `level` of `name` (eq. 7-9), and the SE of its log.

        The third value is the hazard that one event in the level would imply, which scales the
        exact interval of a level that has none. `inside` marks the level's own patterns.
        """
        matrix = self.matrix.copy()
        can_fail = np.ones(len(people), dtype=bool)
        for k, term in enumerate(self.design.terms):
            if term.variable.name == name:
                matrix[:, k + 1] = (term.level == level) - self.design.means[k]
        for other, spared in self.design.spared:
            can_fail &= (other == name) | (self.table[other] != spared).to_numpy()
        hazard = np.exp(matrix @ self.coef) * can_fail
        rate = float(people @ hazard / people.sum())
        gradient = (people * hazard) @ matrix / (people @ hazard)
        expected = self.time[inside] @ hazard[inside]
        return (
            rate,
            float(np.sqrt(gradient @ self.covariance @ gradient)),
            rate / expected if expected else np.nan,
        )


@one_thread
def fit_poisson(
    table: pd.DataFrame, variables: Sequence[Variable], time: FloatArray, events: FloatArray
) -> PoissonFit:
    """Fit a Poisson model to events by covariate pattern, with log person-time as offset (eq. 6).

    statsmodels supplies the likelihood, and `maximize` refuses an estimate that diverges.
    """
    from statsmodels.discrete.discrete_model import Poisson

    varying = [variable for variable in variables if table[variable.name].nunique() > 1]
    design = Design.build(table, varying, events > 0, spare_all=True)
    rows = design.can_fail
    if not time[rows].sum():
        raise InputError("All events happen with no time at risk.")
    offset = np.log(np.maximum(time[rows], INSTANT))
    model = Poisson(
        events[rows], with_intercept(design.matrix[rows]), offset=offset, check_rank=False
    )

    def likelihood(coef: FloatArray) -> Likelihood:
        return Likelihood(model.loglike(coef), model.score(coef), -model.hessian(coef))

    start = np.append(np.log(events.sum() / time[rows].sum()), np.zeros(len(design.terms)))
    coef, best = maximize(
        likelihood, start, likelihood(start), [INTERCEPT, *design.names], "Poisson model"
    )
    return PoissonFit(
        table, time, events, design, coef, np.linalg.inv(best.information).astype(float)
    )
