"""The candidate terms that the search can add to a risk model, called offers, and their screening.

There can be thousands, nearly all of them interactions. So each kind is first ranked by a score
statistic that allows for neither the centers nor the other terms, and only the best few are tested
exactly.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray, chunks, spread_sample
from analysis_lib.patients.calendar import decimal_year
from analysis_lib.patients.modelled import Modelled
from analysis_lib.patients.terms import AnyTerm, Bend, Product, Spike, Term
from analysis_lib.patients.variables import KNOT_QUANTILES, Variable

# The knots of an offered spline. Four can follow a U or an S shape, for 2 degrees of freedom.
KNOTS = 4
# A value that over this share of the patients have, such as a dose of zero, is offered an indicator
# of its own. The share is a judgment.
HEAP = 0.2
# This many offers of each kind go on to the exact test, which is a judgment that favours speed.
BEST = 3
TIME = Variable("(calendar time)")
YEAR = Variable("(calendar year)")
Kind = Literal["curve", "spike", "product", "follow-up", "trend", "year", "slope"]


class Offer(NamedTuple):
    """A candidate addition to the risk model: terms that enter together.

    `rivals` is the number of offers like it, for Bonferroni's correction. Under the kind
    `follow-up`, the one term gets an effect of its own in each third of follow-up. A `slope` is a
    term that is declared already, and is offered only to recalibrate predicted risks.
    """

    kind: Kind
    terms: tuple[AnyTerm, ...]
    rivals: int


def calendar_columns(cohort: Modelled) -> dict[str, FloatArray]:
    """The start as a decimal year and as a whole one. An unknown date counts as the average."""
    if cohort.calendar is None or np.isnan(days := cohort.calendar.start).all():
        return {}
    days = np.nan_to_num(days, nan=float(np.nanmean(days)))
    years = days.astype("datetime64[D]").astype("datetime64[Y]").astype(float) + 1970
    return {TIME.name: decimal_year(days), YEAR.name: years}


class Offers:
    """All the offers for one data set. `table` has its covariates and its `calendar_columns`."""

    def __init__(self, cohort: Modelled) -> None:
        design = cohort.design
        self.interactions = cohort.interactions
        self.has_slopes = bool(cohort.predicted_risk)
        self.table = cohort._table.copy(deep=False)
        self.cases = np.flatnonzero(cohort.event)
        for name, values in calendar_columns(cohort).items():
            self.table[name] = values
        places = [k for k, term in enumerate(design.terms) if isinstance(term, Term)]
        self.terms = [term for term in design.terms if isinstance(term, Term)]
        # A row per term, in single precision, which is plenty for a ranking and twice as fast.
        scale = np.abs(design.matrix[cohort.event][:, places]).mean(axis=0).clip(1e-12)
        self.rows = np.empty((len(places), len(cohort)), np.float32)
        for part in chunks(len(cohort)):
            self.rows[:, part] = design.matrix[part].T[places] / scale[:, None]
        self.rows.clip(-1e4, 1e4, out=self.rows)
        numbers = [k for k, term in enumerate(self.terms) if term.level is None]
        self.shapes = {k: self._shapes(self.terms[k].variable, len(numbers)) for k in numbers}
        self.hinges = {
            k: [
                np.float32((knot - design.means[places[k]]) / scale[k])
                for offer in offers
                for knot in _knots(offer)[1:-1]
            ]
            for k, offers in self.shapes.items()
        }

    def best(self, residuals: FloatArray, weights: FloatArray) -> Iterator[Offer]:
        """The likeliest offers of each kind, from residuals and their variances by period."""
        residual, weight = (each @ np.ones(each.shape[1]) for each in (residuals, weights))
        single = residual.astype(np.float32), weight.astype(np.float32)
        yield from self._of_calendar(residual, weight)
        if self.has_slopes:
            yield from (Offer("slope", (term,), len(self.terms)) for term in self.terms)
        if self.terms:
            yield from self._of_shape(*single)
            yield from self._of_products(*single)
            yield from self._of_follow_up(residuals.astype(np.float32), weights.astype(np.float32))

    def _shapes(self, variable: Variable, rivals: int) -> list[Offer]:
        """A spike for each value that many patients have, and a spline through the other values."""
        values = self.table[variable.name].to_numpy()
        common, counts = np.unique(spread_sample(values), return_counts=True)
        heaps = [v for v in common[counts > HEAP / 2 * counts.sum()] if (values == v).mean() > HEAP]
        if len(common) <= 2 + len(variable.spike):
            return []
        spikes = tuple(Spike(variable, float(v)) for v in heaps if v not in variable.spike)
        offers = [Offer("spike", (spike,), rivals) for spike in spikes]
        if variable.spline or len(common) <= KNOTS:
            return offers
        # The knots lie among the events, which hold the information and are quicker to sort.
        cases = values[self.cases]
        apart = len(heaps) == 1 and len(common) > KNOTS + 1
        cases = np.sort(cases[cases != heaps[0]] if apart else cases)
        at = np.round(np.multiply(KNOT_QUANTILES[KNOTS], len(cases) - 1)).astype(int)
        knots = np.unique(variable.model_values(pd.Series(cases[at] if len(cases) else cases)))
        bends = [Bend(variable, tuple(knots), k) for k in range(1, len(knots) - 1)]
        curve = Offer("curve", (*bends, *(spikes if apart else ())), rivals)
        return [*offers, curve] if bends else offers

    def _of_shape(self, residual: np.ndarray, weight: np.ndarray) -> Iterator[Offer]:
        """The best offers of a curve or a spike. A linear spline stands in for the cubic one."""
        gains = {}
        for k, offers in self.shapes.items():
            if offers:
                x = self.rows[k]
                spikes = [
                    offer.terms[0].values(self.table) for offer in offers if offer.kind == "spike"
                ]
                basis = np.array(
                    [np.ones_like(x), x, *(np.maximum(x, at) for at in self.hinges[k]), *spikes]
                )
                score = (basis @ residual).astype(float)
                variance = (basis * weight @ basis.T).astype(float)
                whole, line = (
                    score[:n] @ np.linalg.lstsq(variance[:n, :n], score[:n], rcond=1e-6)[0]
                    for n in (None, 2)
                )
                gains[k] = whole - line
        for k in sorted(gains, key=gains.__getitem__)[-BEST:]:
            yield from self.shapes[k]

    def _of_products(self, residual: np.ndarray, weight: np.ndarray) -> Iterator[Offer]:
        """The best interactions. X' diag(residual) X holds the scores of all pairs at once."""
        scores, variances = np.zeros((2, len(self.terms), len(self.terms)))
        middle = (self.rows @ weight / weight.sum())[:, None]
        for part in chunks(len(residual), 2048):
            x = self.rows[:, part] - middle
            scores += x * residual[part] @ x.T
            squares = x * x * np.sqrt(weight[part])
            variances += squares @ squares.T
        names = np.array([term.variable.name for term in self.terms])
        allowed = np.triu(names[:, None] != names)
        for pair in self.interactions:
            allowed &= ~np.outer(*[np.isin(names, pair)] * 2)
        left, right = np.nonzero(allowed)
        statistics = scores[left, right] ** 2 / variances[left, right].clip(1e-30)
        for k in np.argsort(statistics)[-BEST:]:
            yield Offer("product", (Product(self.terms[left[k]], self.terms[right[k]]),), len(left))

    def _of_follow_up(self, residuals: np.ndarray, weights: np.ndarray) -> Iterator[Offer]:
        if residuals.shape[1] > 1:
            scores = self.rows @ residuals
            sums = self.rows @ weights
            squares = np.array([x * x @ weights for x in self.rows])
            statistics = (scores**2 / (squares - sums**2 / weights.sum(axis=0)).clip(1e-6)).sum(
                axis=1
            )
            for k in np.argsort(statistics)[-BEST + 1 :]:
                yield Offer("follow-up", (self.terms[k],), len(self.terms))

    def _of_calendar(self, residual: FloatArray, weight: FloatArray) -> Iterator[Offer]:
        if TIME.name not in self.table or not np.ptp(self.table[TIME.name].to_numpy()):
            return
        trend = Term(TIME, None)
        yield Offer("trend", (trend,), 2)
        for offer in self._shapes(TIME, 2):
            if offer.kind == "curve":
                bends = [term for term in offer.terms if isinstance(term, Bend)]
                yield Offer("trend", (trend, *bends), 2)
        year, years = pd.factorize(self.table[YEAR.name], sort=True)
        statistics = np.bincount(year, residual) ** 2 / np.bincount(year, weight).clip(1e-30)
        for k in np.argsort(statistics)[-BEST:] if len(years) > 1 else ():
            yield Offer("year", (Spike(YEAR, years[k]),), len(years))


def _knots(offer: Offer) -> tuple[float, ...]:
    first = offer.terms[0]
    return first.knots if isinstance(first, Bend) else ()
