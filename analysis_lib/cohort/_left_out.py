"""Which columns outside the risk model predict the event within centers, and would move verdicts.

This is the search's score test, with the user's other columns as the offers.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.cohort._misfit import matters
from analysis_lib.cohort._modelled import Modelled
from analysis_lib.cohort._search import EVIDENCE, declared_model
from analysis_lib.cohort.variables import is_category
from analysis_lib.models._piecewise import Columns
from analysis_lib.models.counts import lower_mid_p

MOST_LEVELS, FEWEST_PATIENTS = 20, 10  # other levels of a category are taken together
TAIL = 0.005  # of a number is pulled in on each side, so that a code such as 9999 cannot rule it
CELLS = 2_000_000  # patients times columns that are tested at once


class LeftOut(NamedTuple):
    """What adjusting for a column would do: the flags of the SMR that would change, and the center
    whose expected events would move most, with the factor.
    """

    name: str
    p_value: float
    flags: int
    center: str
    factor: float


class Trial:
    """The cohort's own model, to which one column at a time is added."""

    def __init__(self, cohort: Modelled) -> None:
        self.cohort = cohort = cohort.completed[0]
        self.model, self.declared, start = declared_model(cohort)
        self.coef = self.model.fit(self.declared, start, 0) if len(start) else start
        self.risk = self.model.risk(self.declared, self.coef)
        self.expected = cohort.per_center(self.model.expected(self.risk)).clip(1e-9)

    def predictors(
        self, columns: Iterable[pd.Series], rivals: int
    ) -> list[tuple[pd.Series, float]]:
        """The columns that are beyond chance among so many, with p-values. The weightiest is first.

        A column's weight is how far it moves the centers when the other coefficients stay fixed.
        """
        means, found = self.model.fitted(self.risk), []
        alone = type(self.model)(
            self.model.exposure * self.risk, self.model.events, self.cohort.center
        )
        for batch in _batches(columns, max(CELLS // len(self.cohort), 1)):
            tests = self.model.score_tests(self.declared, means, [terms for _, terms in batch])
            for (column, terms), (statistic, df) in zip(batch, tests, strict=True):
                if df and (p_value := special.chdtrc(df, statistic)) < EVIDENCE / rivals:
                    risk = alone.risk(terms, alone.fit(terms, np.zeros(len(terms.when)), 0))
                    moved = self.cohort.per_center(alone.expected(risk)) - self.expected
                    found.append((-np.sum(moved**2 / self.expected), column, float(p_value)))
        return [each[1:] for each in sorted(found, key=lambda each: each[0])]

    def effect(self, column: pd.Series, p_value: float) -> LeftOut | None:
        """The column fitted with the others. None if no verdict could turn on it."""
        terms = _terms(column)
        both, start = self.declared.and_also(terms), np.pad(self.coef, (0, len(terms.when)))
        risk = self.model.risk(both, self.model.fit(both, start, 0))
        after = self.cohort.per_center(self.model.expected(risk)).clip(1e-9)
        if not matters(self.cohort, self.expected, after - self.expected).any():
            return None
        observed = self.cohort.per_center(self.cohort.event)
        flags = [
            np.digitize(lower_mid_p(observed, e), [0.025, 0.975]) for e in (self.expected, after)
        ]
        most = np.argmax(np.abs(after - self.expected) / np.sqrt(self.expected))
        moved = str(self.cohort.centers[most]), float(after[most] / self.expected[most])
        return LeftOut(str(column.name), p_value, int((flags[0] != flags[1]).sum()), *moved)


def _batches(columns: Iterable[pd.Series], size: int) -> Iterator[list[tuple[pd.Series, Columns]]]:
    batch, width = [], 0
    for column in columns:
        if len((terms := _terms(column)).when):
            batch.append((column, terms))
            width += len(terms.when)
        if width >= size:
            yield batch
            batch, width = [], 0
    if batch:
        yield batch


def _terms(column: pd.Series) -> Columns:
    """A number with its mean in the gaps, or a category's indicators, with the gaps as a level."""
    if is_category(column):
        codes = column.cat.codes.to_numpy() + np.intp(1)
        counts = np.bincount(codes)
        common = np.argsort(-counts)[1:MOST_LEVELS]
        values = (codes[:, None] == common[counts[common] >= FEWEST_PATIENTS]) * 1.0
    else:
        numbers = column.astype(float).replace([np.inf, -np.inf], np.nan)
        inner = numbers.clip(*numbers.quantile([TAIL, 1 - TAIL]))
        numbers = inner if inner.std() > 0 else numbers
        values = numbers.fillna(numbers.mean()).to_numpy()[:, None][:, : int(numbers.std() > 0)]
    return Columns.steady((values - values.mean(axis=0)) / np.ptp(values, axis=0))
