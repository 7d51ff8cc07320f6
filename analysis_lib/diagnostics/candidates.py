"""The candidate terms that the search can add to a risk model, and their screening.

There can be thousands, nearly all of them interactions. So each kind is first ranked by a score
statistic that allows for neither the centers nor the other terms, and only the best few are tested
exactly.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from analysis_lib.arrays import FloatArray, chunks, spread_sample
from analysis_lib.patients.benchmark import Benchmark
from analysis_lib.patients.calendar import Calendar, decimal_year
from analysis_lib.patients.terms import AnyTerm, Product, Spike, SplineTerm, Term
from analysis_lib.patients.variables import KNOT_QUANTILES, Variable

# The knots of a candidate spline. Four can follow a U or an S shape, for 2 degrees of freedom.
KNOTS = 4
# A value that over this share of the patients have, such as a dose of zero, may get an indicator.
HEAP = 0.2
# This many candidates of each kind go on to the exact test. More would be slower.
BEST = 3
TIME = Variable("(calendar time)")
YEAR = Variable("(calendar year)")
Kind = Literal["curve", "spike", "product", "follow-up", "trend", "year", "slope"]


class Candidate(NamedTuple):
    """A possible addition to the risk model: terms that enter together.

    `family_size` is the number of candidates like it, for Bonferroni's correction. Under the kind
    `follow-up`, the one term gets an effect of its own in each third of follow-up. A `slope` is a
    term that is declared already, and is tried only to recalibrate predicted risks.
    """

    kind: Kind
    terms: tuple[AnyTerm, ...]
    family_size: int


def calendar_columns(calendar: Calendar | None) -> dict[str, FloatArray]:
    """The start as a decimal year and as a whole one. An unknown date counts as the average."""
    if calendar is None or np.isnan(calendar.start).all():
        return {}
    days = np.nan_to_num(calendar.start, nan=float(np.nanmean(calendar.start)))
    years = days.astype("datetime64[D]").astype("datetime64[Y]").astype(float) + 1970
    return {TIME.name: decimal_year(days), YEAR.name: years}


class Screen:
    """All the candidates for one data set. `table` has its covariates and `calendar_columns`."""

    def __init__(self, benchmark: Benchmark) -> None:
        data = benchmark.data
        design = data.design
        self.interactions = data.interactions
        self.has_slopes = not benchmark.takes_terms
        self.event = data.outcome.event
        self.table = data.table.copy(deep=False)  # `assign` would copy the columns that it has
        for name, values in calendar_columns(data.outcome.calendar).items():
            self.table[name] = values

        # Keep the plain terms' values, a row for each. They are scaled, and in single precision,
        # which is plenty for a ranking and twice as fast.
        places = [k for k, term in enumerate(design.terms) if isinstance(term, Term)]
        self.terms = [term for term in design.terms if isinstance(term, Term)]
        self.means = design.means[places]
        self.scale = np.abs(design.matrix[self.event][:, places]).mean(axis=0).clip(1e-12)
        self.rows = np.empty((len(places), len(self.table)), np.float32)
        for part in chunks(len(self.table)):
            self.rows[:, part] = design.matrix[part].T[places] / self.scale[:, None]
        self.rows.clip(-1e4, 1e4, out=self.rows)

        numbers = [k for k, term in enumerate(self.terms) if term.level is None]
        self.shapes = {k: self._shapes(self.terms[k].variable, len(numbers)) for k in numbers}

    def best(self, residuals: FloatArray, weights: FloatArray) -> Iterator[Candidate]:
        """The likeliest candidates of each kind, from residuals and their variances by period."""
        all_periods = np.ones(residuals.shape[1])
        residual = residuals @ all_periods
        weight = weights @ all_periods
        yield from self._of_calendar(residual, weight)
        if self.has_slopes:
            yield from (Candidate("slope", (term,), len(self.terms)) for term in self.terms)
        if self.terms:
            residual = residual.astype(np.float32)
            weight = weight.astype(np.float32)
            yield from self._of_shape(residual, weight)
            yield from self._of_products(residual, weight)
            yield from self._of_follow_up(residuals.astype(np.float32), weights.astype(np.float32))

    def _shapes(self, variable: Variable, family_size: int) -> list[Candidate]:
        """A spike for each value that many patients have, and a spline through the other values."""
        values = self.table[variable.name].to_numpy()
        distinct, counts = np.unique(spread_sample(values), return_counts=True)
        if len(distinct) <= 2 + len(variable.spike):
            return []
        # A sample suggests the common values, and all the patients confirm them.
        common = distinct[counts > HEAP / 2 * counts.sum()]
        heaps = [value for value in common if (values == value).mean() > HEAP]
        spikes = tuple(Spike(variable, float(v)) for v in heaps if v not in variable.spike)
        found = [Candidate("spike", (spike,), family_size) for spike in spikes]
        if variable.spline or len(distinct) <= KNOTS:
            return found

        # The knots lie among the events, which hold the information and are quicker to sort.
        cases = values[self.event]
        if len(heaps) == 1 and len(distinct) > KNOTS + 1:
            cases = cases[cases != heaps[0]]
        else:
            spikes = ()
        if not len(cases):
            return found
        at = np.round(np.multiply(KNOT_QUANTILES[KNOTS], len(cases) - 1)).astype(int)
        knots = tuple(np.unique(variable.model_values(pd.Series(np.sort(cases)[at]))))
        bends = tuple(SplineTerm(variable, knots, k) for k in range(1, len(knots) - 1))
        return [*found, Candidate("curve", (*bends, *spikes), family_size)] if bends else found

    def _of_shape(self, residual: np.ndarray, weight: np.ndarray) -> Iterator[Candidate]:
        """The best curves and spikes. A linear spline stands in for the cubic one."""
        gains = {}
        for k, candidates in self.shapes.items():
            if not candidates:
                continue
            x = self.rows[k]
            columns = [np.ones_like(x), x]
            for candidate in candidates:
                first = candidate.terms[0]
                if isinstance(first, SplineTerm):
                    hinges = (np.array(first.knots[1:-1]) - self.means[k]) / self.scale[k]
                    columns += [np.maximum(x, np.float32(hinge)) for hinge in hinges]
                else:
                    columns.append(first.values(self.table))
            basis = np.array(columns)
            score = (basis @ residual).astype(float)
            variance = (basis * weight @ basis.T).astype(float)
            # The gain is the score statistic of all the columns, less that of a straight line.
            gains[k] = _statistic(score, variance) - _statistic(score[:2], variance[:2, :2])
        for k in sorted(gains, key=gains.__getitem__)[-BEST:]:
            yield from self.shapes[k]

    def _of_products(self, residual: np.ndarray, weight: np.ndarray) -> Iterator[Candidate]:
        """The best interactions. X' diag(residual) X holds the scores of all pairs at once."""
        scores, variances = np.zeros((2, len(self.terms), len(self.terms)))
        middle = (self.rows @ weight / weight.sum())[:, None]
        for part in chunks(len(residual), 2048):
            x = self.rows[:, part] - middle
            scores += x * residual[part] @ x.T
            squares = x * x * np.sqrt(weight[part])
            variances += squares @ squares.T

        # A pair is of two different covariates, whose interaction is not declared yet.
        names = np.array([term.variable.name for term in self.terms])
        allowed = np.triu(names[:, None] != names)
        for pair in self.interactions:
            in_pair = np.isin(names, pair)
            allowed &= ~np.outer(in_pair, in_pair)
        left, right = np.nonzero(allowed)
        statistics = scores[left, right] ** 2 / variances[left, right].clip(1e-30)
        for k in np.argsort(statistics)[-BEST:]:
            yield Candidate(
                "product", (Product(self.terms[left[k]], self.terms[right[k]]),), len(left)
            )

    def _of_follow_up(self, residuals: np.ndarray, weights: np.ndarray) -> Iterator[Candidate]:
        """The terms whose effect differs most between the periods of follow-up."""
        if residuals.shape[1] == 1:
            return
        squares = np.array([x * x @ weights for x in self.rows])
        variances = squares - (self.rows @ weights) ** 2 / weights.sum(axis=0)
        statistics = ((self.rows @ residuals) ** 2 / variances.clip(1e-6)).sum(axis=1)
        for k in np.argsort(statistics)[-BEST + 1 :]:
            yield Candidate("follow-up", (self.terms[k],), len(self.terms))

    def _of_calendar(self, residual: FloatArray, weight: FloatArray) -> Iterator[Candidate]:
        """A straight and a curved trend, and the years that stand out most."""
        if TIME.name not in self.table or not np.ptp(self.table[TIME.name].to_numpy()):
            return
        trend = Term(TIME, None)
        yield Candidate("trend", (trend,), 2)
        for candidate in self._shapes(TIME, 2):
            if candidate.kind == "curve":
                bends = [term for term in candidate.terms if isinstance(term, SplineTerm)]
                yield Candidate("trend", (trend, *bends), 2)
        year, years = pd.factorize(self.table[YEAR.name], sort=True)
        statistics = np.bincount(year, residual) ** 2 / np.bincount(year, weight).clip(1e-30)
        for k in np.argsort(statistics)[-BEST:] if len(years) > 1 else ():
            yield Candidate("year", (Spike(YEAR, years[k]),), len(years))


def _statistic(score: FloatArray, variance: FloatArray) -> float:
    return float(score @ np.linalg.lstsq(variance, score, rcond=1e-6)[0])
