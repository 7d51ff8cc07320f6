"""Omitted variables: columns outside the risk model that predict the event and could move flags.

Each column gets the within-center score test of `search.py`.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from analysis_lib.diagnostics.misfit import matters
from analysis_lib.diagnostics.search import EVIDENCE
from analysis_lib.models.counts import lower_mid_p
from analysis_lib.models.piecewise import Columns
from analysis_lib.patients.benchmark import Benchmark
from analysis_lib.patients.variables import is_category

# A category is tested with at most this many levels, each of at least this many patients. The rest
# are pooled with the commonest. That keeps the test's df small.
MOST_LEVELS = 20
FEWEST_PATIENTS = 10
# A number is winsorized by this share at each end, so that a code such as 9999 cannot dominate.
TAIL = 0.005
# The patients times columns that are tested at once, which bounds the memory.
CELLS = 2_000_000
_FLAG_LIMITS = [0.025, 0.975]  # the lower mid-p's limits for a flag at the usual two-sided 5%


class LeftOut(NamedTuple):
    """The effect of adjusting for an omitted column.

    `flags` is how many of the SMR's flags would change. `center` is the one whose expected events
    would move most, and `factor` is by how much.
    """

    name: str
    p_value: float
    flags: int
    center: str
    factor: float


class Trial:
    """The cohort's own model, to which one column at a time is added."""

    def __init__(self, benchmark: Benchmark) -> None:
        self.outcome = benchmark.data.outcome
        self.model, self.declared, start = benchmark.on(benchmark.data.completed[0]).to_extend()
        self.coef = self.model.fit(self.declared, start, 0) if len(start) else start
        self.risk = self.model.risk(self.declared, self.coef)
        self.expected = self.outcome.per_center(self.model.expected(self.risk)).clip(1e-9)

    def predictors(
        self, columns: Iterable[pd.Series], family_size: int
    ) -> list[tuple[pd.Series, float]]:
        """The columns that are significant after Bonferroni's correction for so many tests.

        Each comes with its p-value. They are ordered by how far they move the centers' expected
        events when the other coefficients stay fixed.
        """
        means = self.model.fitted(self.risk)
        found = []
        # In this model the declared terms are an offset, so that one column can be fitted alone.
        alone = type(self.model)(
            self.model.exposure * self.risk, self.model.events, self.outcome.center
        )
        for batch in _batches(columns, max(CELLS // len(self.outcome), 1)):
            tests = self.model.score_tests(self.declared, means, [terms for _, terms in batch])
            for (column, terms), (statistic, df) in zip(batch, tests, strict=True):
                p_value = special.chdtrc(df, statistic)
                if df and p_value < EVIDENCE / family_size:
                    risk = alone.risk(terms, alone.fit(terms, np.zeros(len(terms.when)), 0))
                    moved = self.outcome.per_center(alone.expected(risk)) - self.expected
                    found.append((-np.sum(moved**2 / self.expected), column, float(p_value)))
        return [each[1:] for each in sorted(found, key=lambda each: each[0])]

    def effect(self, column: pd.Series, p_value: float) -> LeftOut | None:
        """The effect of adding the column to the model, or None if no flag could turn on it."""
        terms = _terms(column)
        both = self.declared.joined(terms)
        start = np.pad(self.coef, (0, len(terms.when)))
        risk = self.model.risk(both, self.model.fit(both, start, 0))
        after = self.outcome.per_center(self.model.expected(risk)).clip(1e-9)
        if not matters(self.outcome, self.expected, after - self.expected).any():
            return None
        observed = self.outcome.per_center(self.outcome.event)
        flags = np.digitize(lower_mid_p(observed, np.array([self.expected, after])), _FLAG_LIMITS)
        most = np.argmax(np.abs(after - self.expected) / np.sqrt(self.expected))
        center = str(self.outcome.centers[most])
        factor = float(after[most] / self.expected[most])
        return LeftOut(str(column.name), p_value, int((flags[0] != flags[1]).sum()), center, factor)


def _batches(columns: Iterable[pd.Series], size: int) -> Iterator[list[tuple[pd.Series, Columns]]]:
    batch = []
    width = 0
    for column in columns:
        terms = _terms(column)
        if len(terms.when):
            batch.append((column, terms))
            width += len(terms.when)
        if width >= size:
            yield batch
            batch = []
            width = 0
    if batch:
        yield batch


def _terms(column: pd.Series) -> Columns:
    """A column's terms: a mean-imputed number, or indicators with missing as one more level."""
    if is_category(column):
        codes = column.cat.codes.to_numpy() + np.intp(1)
        counts = np.bincount(codes)
        common = np.argsort(-counts)[1:MOST_LEVELS]
        values = (codes[:, None] == common[counts[common] >= FEWEST_PATIENTS]) * 1.0
    else:
        numbers = column.astype(float).replace([np.inf, -np.inf], np.nan)
        inner = numbers.clip(*numbers.quantile([TAIL, 1 - TAIL]))
        numbers = inner if inner.std() > 0 else numbers
        values = numbers.fillna(numbers.mean()).to_numpy()[:, None]
        if not numbers.std() > 0:  # a constant has no term
            values = values[:, :0]
    return Columns.time_constant((values - values.mean(axis=0)) / np.ptp(values, axis=0))
