"""The search for what the risk model missed: forward selection by score tests within centers.

It adds one candidate, or offer, at a time. First come those that pass Bonferroni's correction,
which are called beyond chance and give the cautions. The rest are sought only for the stress test
and the model checks. docs/risk-model.md describes the method.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from analysis_lib.arrays import FloatArray, one_thread
from analysis_lib.diagnostics.candidates import Offer, Offers
from analysis_lib.errors import InputError, ModelError
from analysis_lib.models.piecewise import Columns, Logistic, Piecewise
from analysis_lib.patients.modelled import Modelled
from analysis_lib.patients.terms import AnyTerm

# An offer is added under this p-value, and is beyond chance under this divided by the number of its
# rivals. It is a judgment, stricter than 5% because several kinds are tried.
EVIDENCE = 0.01
# The search ends after this many additions, which is a judgment that bounds its time.
MOST_OFFERS = 8


class Found(NamedTuple):
    offer: Offer
    p_value: float
    beyond_chance: bool


class Search(NamedTuple):
    """The search's findings, and the `factor` by which they move each center's expected events.

    `terms` are those that can be added to the cohort's model, and `beyond_terms` is the part of
    `factor` that they do not explain. A search that could not be fitted has a `failure`.
    """

    found: tuple[Found, ...] = ()
    factor: FloatArray | float = 1.0
    beyond_terms: FloatArray | float = 1.0
    failure: str = ""
    terms: tuple[AnyTerm, ...] = ()


def can_search(cohort: Modelled) -> bool:
    """Whether the cohort has a model from which the search can start."""
    if cohort.predicted_risk:
        return bool(cohort.event.any())
    try:
        return bool(cohort.completed[0].stratified_fit)
    except InputError:
        return False


@one_thread
def search(cohort: Modelled, so_far: Search | None = None) -> Search:
    """Search for offers that are beyond chance or, continuing `so_far`, for any under EVIDENCE."""
    if not can_search(cohort) or (so_far and so_far.failure):
        return so_far or Search()
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            return _Searcher(cohort.completed[0]).run(so_far)
    except (ModelError, FloatingPointError, np.linalg.LinAlgError):
        return Search(failure="The search for what the risk model missed could not be fitted")


class _Searcher:
    def __init__(self, cohort: Modelled) -> None:
        self.cohort = cohort
        self.offers = Offers(cohort)
        self.model, self.declared, self.start = declared_model(cohort)

    def run(self, so_far: Search | None) -> Search:
        found = list(so_far.found) if so_far else []
        columns = self.declared
        coef = self.start
        if found:
            columns, coef = self._fitted(columns, coef, [each.offer for each in found])
        while len(found) < MOST_OFFERS and (
            best := self._best(columns, coef, found, so_far is None)
        ):
            found.append(best)
            columns, coef = self._fitted(columns, coef, [best.offer])
        if len(found) == (len(so_far.found) if so_far else 0):
            return so_far or Search()
        after = self._expected(columns, coef)
        start = self.start
        before = steady = self._expected(self.declared, start)
        offers = [each.offer for each in found if each.offer.kind != "follow-up"]
        if self.cohort.predicted_risk:  # no term can be added to given probabilities
            offers = []
        elif len(offers) == len(found):
            steady = after
        elif offers:
            steady = self._expected(*self._fitted(self.declared, start, offers))
        terms = tuple(term for offer in offers for term in offer.terms)
        return Search(tuple(found), after / before, after / steady, terms=terms)

    def _best(
        self, columns: Columns, coef: FloatArray, found: list[Found], strict: bool
    ) -> Found | None:
        means = self.model.fitted(self.model.risk(columns, coef))
        taken = {(f.offer.kind == "follow-up", t.name) for f in found for t in f.offer.terms}
        offers = []
        for offer in self.offers.best(self.model.events - means, self.model.test_weights(means)):
            new = [t for t in offer.terms if (offer.kind == "follow-up", t.name) not in taken]
            offers += [offer._replace(terms=tuple(new))] if new else []
        if not offers:
            return None
        tests = self.model.score_tests(columns, means, [self._columns(offer) for offer in offers])
        ranked = []
        for offer, (statistic, df) in zip(offers, tests, strict=True):
            p_value = float(special.chdtrc(df, statistic)) if df else 1.0
            beyond_chance = p_value < EVIDENCE / offer.rivals
            if beyond_chance or (p_value < EVIDENCE and not strict):
                # Where p-values underflow to zero, the statistics break the tie.
                ranked.append(
                    ((p_value, df - statistic), Found(offer, p_value, beyond_chance and strict))
                )
        return min(ranked, key=lambda pair: pair[0])[1] if ranked else None

    def _columns(self, offer: Offer) -> Columns:
        """An offer's columns, centered and scaled to a range of one, as an indicator has."""
        values = np.array([term.values(self.offers.table) for term in offer.terms], dtype=float)
        values -= values.mean(axis=1, keepdims=True)
        values /= np.ptp(values, axis=1, keepdims=True).clip(1e-300)
        if offer.kind != "follow-up":
            return Columns.steady(np.ascontiguousarray(values.T))
        later = np.arange(1, self.model.periods)
        return Columns((values.T,) * len(later), later)

    def _fitted(
        self, columns: Columns, coef: FloatArray, offers: list[Offer]
    ) -> tuple[Columns, FloatArray]:
        for offer in offers:
            columns = columns.and_also(self._columns(offer))
        start = np.append(coef, np.zeros(len(columns.when) - len(coef)))
        return columns, self.model.fit(columns, start, len(self.declared.when))

    def _expected(self, columns: Columns, coef: FloatArray) -> FloatArray:
        expected = self.model.expected(self.model.risk(columns, coef))
        return self.cohort.per_center(expected).clip(1e-300)


def declared_model(cohort: Modelled) -> tuple[Piecewise, Columns, FloatArray]:
    """The benchmark in a form that takes further columns, with its own columns and coefficients."""
    events = cohort.event[:, None].astype(float)
    matrix = cohort.design.matrix
    if cohort.predicted_risk:
        model = Logistic(cohort._risk[:, None], events, cohort.center)
        return model, Columns.steady(matrix[:, :0]), np.zeros(0)
    columns = Columns.steady(matrix)
    coef = cohort.stratified_fit.coef
    if cohort.timed:
        return _by_thirds(cohort), columns, coef
    return (
        Logistic(cohort.design.can_fail[:, None].astype(float), events, cohort.center),
        columns,
        coef,
    )


def _by_thirds(cohort: Modelled) -> Piecewise:
    """Follow-up split at the thirds of the event times, with the benchmark's hazard as exposure."""
    sets = cohort.pooled_sets
    steps = sets.hazard(cohort.stratified_fit.risk)
    hazard = np.cumsum(steps)
    so_far = np.cumsum(sets.events)
    ends = np.unique(np.searchsorted(so_far, so_far[-1] * np.array([1 / 3, 2 / 3, 1])))
    # On average an event comes halfway through its step, which matters when times are coarse.
    left = sets.lookup(hazard) - cohort.event * sets.lookup(steps) / 2
    entered = np.zeros(1) if sets.last_missed is None else sets.lookup(hazard, sets.last_missed)
    low = np.append(0, hazard[ends[:-1]])
    high = hazard[ends]
    exposure = (np.minimum(left[:, None], high) - np.maximum(entered[:, None], low)).clip(0)
    events = np.zeros(exposure.shape)
    cases = np.flatnonzero(cohort.event)
    events[cases, np.searchsorted(ends, sets.last_step[cases])] = 1
    exposure[~cohort.design.can_fail] = 0
    return Piecewise(exposure, events, cohort.center)
