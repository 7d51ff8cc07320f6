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
        expected = np.bincount(cell, self.time * self.hazard)
        seen = np.bincount(cell, self.events)[expected >= _LEAST_EXPECTED]
        expected = expected[expected >= _LEAST_EXPECTED]
        freedom = len(seen) - 1 - sum(term.level is not None for term in self.design.terms)
        pearson = ((seen - expected) ** 2 / expected).sum()
        return float(pearson / freedom) if freedom > 0 else np.nan

    def standardize(
        self, name: str | None, level: str, inside: BoolArray, people: IntArray
    ) -> tuple[float, float, float]:
        """The mean hazard if everyone had `level` of `name` (eq. 7-9), and the SE of its log.

        The third value is the hazard that one event in the level would imply, which scales the
        exact interval of a level that has none. `inside` marks the level's own patterns.

        References
        ----------
        Weaver T, Lyden G (2023). Time-to-event rate calculations in simulation analysis: OASim.
        """
        # Give every pattern the level.
        matrix = self.matrix.copy()
        for k, term in enumerate(self.design.terms):
            if term.variable.name == name:
                matrix[:, k + 1] = (term.level == level) - self.design.means[k]
        hazard = np.exp(matrix @ self.coef)
        # A level of another variable that has no events keeps its hazard of zero.
        for other, without_events in self.design.spared:
            if other != name:
                hazard[self.table[other] == without_events] = 0
        rate = people @ hazard / people.sum()
        # The standard error is by the delta method.
        gradient = (people * hazard) @ matrix / (people @ hazard)
        log_se = np.sqrt(gradient @ self.covariance @ gradient)
        expected = self.time[inside] @ hazard[inside]
        return float(rate), float(log_se), rate / expected if expected else np.nan


@one_thread
def fit_poisson(
    table: pd.DataFrame, variables: Sequence[Variable], time: FloatArray, events: FloatArray
) -> PoissonFit:
    """Fit a Poisson model to events by covariate pattern, with log person-time as offset (eq. 6).

    References
    ----------
    Weaver T, Lyden G (2023). Time-to-event rate calculations in simulation analysis: OASim.
    """
    varying = [variable for variable in variables if table[variable.name].nunique() > 1]
    design = Design.build(table, varying, events > 0, spare_all=True)
    rows = design.can_fail
    if not time[rows].sum():
        raise InputError("All events happen with no time at risk.")
    matrix = with_intercept(design.matrix[rows])
    offset = np.log(np.maximum(time[rows], INSTANT))
    counts = events[rows]

    def likelihood(coef: FloatArray) -> Likelihood:
        log_mean = matrix @ coef + offset
        mean = np.exp(log_mean)
        value = counts @ log_mean - mean.sum()
        return Likelihood(value, (counts - mean) @ matrix, matrix.T * mean @ matrix)

    start = np.append(np.log(events.sum() / time[rows].sum()), np.zeros(len(design.terms)))
    names = [INTERCEPT, *design.names]
    coef, best = maximize(likelihood, start, likelihood(start), names, "Poisson model")
    covariance = np.linalg.inv(best.information).astype(float)
    return PoissonFit(table, time, events, design, coef, covariance)
