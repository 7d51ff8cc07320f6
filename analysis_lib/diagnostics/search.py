"""The search for what the risk model missed: forward selection by score tests within centers.

It adds one candidate at a time. First come those that pass Bonferroni's correction. They are called
beyond chance, and give the caution and the stress test's better model. The rest are sought only for
the model checks. docs/risk-model.md describes the method.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from analysis_lib.arrays import FloatArray, one_thread
from analysis_lib.diagnostics.candidates import Candidate, Screen
from analysis_lib.errors import ModelError
from analysis_lib.models.piecewise import Columns
from analysis_lib.patients.benchmark import Benchmark
from analysis_lib.patients.terms import AnyTerm

# A candidate is added under this p-value, and is beyond chance under this divided by the size of
# its family. It is stricter than 5% because several kinds are tried.
EVIDENCE = 0.01
# The search ends after this many additions, which bounds its time.
MOST_ADDITIONS = 8


class Found(NamedTuple):
    candidate: Candidate
    p_value: float
    beyond_chance: bool


class Search(NamedTuple):
    """The search's findings, and the `factor` by which they move each center's expected events.

    A search that could not be fitted has a `failure`.
    """

    found: tuple[Found, ...] = ()
    factor: FloatArray | float = 1.0
    failure: str = ""


@one_thread
def search(benchmark: Benchmark, so_far: Search | None = None) -> Search:
    """Search for what is beyond chance or, continuing `so_far`, for anything under EVIDENCE."""
    if not benchmark.can_be_searched() or (so_far and so_far.failure):
        return so_far or Search()
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            searcher = _Searcher(benchmark.on(benchmark.data.completed[0]))
            return searcher.run(so_far or Search(), strict=so_far is None)
    except (ModelError, FloatingPointError, np.linalg.LinAlgError):
        return Search(failure="The search for what the risk model missed could not be fitted")


class _Searcher:
    def __init__(self, benchmark: Benchmark) -> None:
        self.benchmark = benchmark
        self.screen = Screen(benchmark)
        self.model, self.declared, self.start = benchmark.to_extend()

    def run(self, so_far: Search, strict: bool) -> Search:
        # Take in what was found before, then add the best candidate until none is left.
        found = list(so_far.found)
        columns, coef = self._refit(self.declared, self.start, [each.candidate for each in found])
        while len(found) < MOST_ADDITIONS:
            best = self._best(columns, coef, found, strict)
            if best is None:
                break
            found.append(best)
            columns, coef = self._refit(columns, coef, [best.candidate])
        if len(found) == len(so_far.found):
            return so_far
        before = self._expected(self.declared, self.start)
        return Search(tuple(found), self._expected(columns, coef) / before)

    def _best(
        self, columns: Columns, coef: FloatArray, found: list[Found], strict: bool
    ) -> Found | None:
        """The significant candidate with the smallest p-value, given the current model."""
        means = self.model.fitted(self.model.risk(columns, coef))
        taken = {_key(each.candidate, term) for each in found for term in each.candidate.terms}
        candidates = []
        for each in self.screen.best(self.model.events - means, self.model.test_weights(means)):
            new = tuple(term for term in each.terms if _key(each, term) not in taken)
            if new:
                candidates.append(each._replace(terms=new))
        if not candidates:
            return None

        tests = self.model.score_tests(columns, means, list(map(self._columns, candidates)))
        ranks = {}
        for candidate, (statistic, df) in zip(candidates, tests, strict=True):
            p_value = float(special.chdtrc(df, statistic)) if df else 1.0
            if p_value < (EVIDENCE / candidate.family_size if strict else EVIDENCE):
                # Where p-values underflow to zero, the statistics break the tie.
                ranks[Found(candidate, p_value, strict)] = p_value, df - statistic
        return min(ranks, key=ranks.__getitem__, default=None)

    def _columns(self, candidate: Candidate) -> Columns:
        """A candidate's columns, centered and scaled to a range of one, as an indicator has."""
        values = np.array([term.values(self.screen.table) for term in candidate.terms], dtype=float)
        values -= values.mean(axis=1, keepdims=True)
        values /= np.ptp(values, axis=1, keepdims=True).clip(1e-300)
        if candidate.kind != "follow-up":
            return Columns.time_constant(np.ascontiguousarray(values.T))
        later = np.arange(1, self.model.periods)
        return Columns((values.T,) * len(later), later)

    def _refit(
        self, columns: Columns, coef: FloatArray, candidates: list[Candidate]
    ) -> tuple[Columns, FloatArray]:
        """The columns and the coefficients of the model with these candidates too."""
        if not candidates:
            return columns, coef
        for candidate in candidates:
            columns = columns.joined(self._columns(candidate))
        start = np.pad(coef, (0, len(columns.when) - len(coef)))
        return columns, self.model.fit(columns, start, len(self.declared.when))

    def _expected(self, columns: Columns, coef: FloatArray) -> FloatArray:
        expected = self.model.expected(self.model.risk(columns, coef))
        return self.benchmark.data.outcome.per_center(expected).clip(1e-300)


def _key(candidate: Candidate, term: AnyTerm) -> tuple[bool, str]:
    """A term can be added once as it is, and once with an effect that changes over follow-up."""
    return candidate.kind == "follow-up", term.name
