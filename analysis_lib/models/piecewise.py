"""A piecewise exponential model in which each center has its own hazard in each period.

It is a Poisson model of patient by period. The centers' terms are profiled out, so it compares
patients within centers only, as the stratified Cox model does. Unlike that model it can let an
effect differ between periods, and its score tests need no sums over risk sets. `Logistic` is the
same for a binary outcome.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from analysis_lib.arrays import FloatArray, IntArray, chunks
from analysis_lib.errors import ConvergenceError
from analysis_lib.models.newton import MAX_HALVINGS, MAX_ITERATIONS
from analysis_lib.models.within_centers import chances

ALWAYS = -1
# The standard deviation of a weak normal prior on each added coefficient. It keeps that of a group
# without events finite.
PRIOR_SD = 5.0
# A fit stops within this squared distance of the maximum, which is a tenth of a standard error.
CLOSE = 0.01
NOTHING_NEW = 1e-7  # a column adds nothing if the others leave less than this of its variance


class Columns(NamedTuple):
    """A design matrix in blocks of columns, with the period in which each acts, or `ALWAYS`."""

    blocks: tuple[FloatArray, ...]
    when: IntArray

    @classmethod
    def steady(cls, values: FloatArray) -> "Columns":
        """Columns that act in every period."""
        return cls((values,), np.full(values.shape[1], ALWAYS))

    def and_also(self, other: "Columns") -> "Columns":
        return Columns(self.blocks + other.blocks, np.append(self.when, other.when))

    def acting(self, periods: int) -> np.ndarray:
        """Whether each column acts in each period, of shape (columns, periods)."""
        return (self.when[:, None] == np.arange(periods)) | (self.when[:, None] == ALWAYS)


class Piecewise:
    """The piecewise exponential model. `exposure` and `events` are patients by periods."""

    def __init__(self, exposure: FloatArray, events: FloatArray, center: IntArray) -> None:
        self.exposure = exposure
        self.events = events
        self.periods = exposure.shape[1]
        self.cell = (center[:, None] * self.periods + np.arange(self.periods)).ravel()
        self.cell_events = np.bincount(self.cell, events.ravel())
        self.cases = np.flatnonzero(events)

    def risk(self, columns: Columns, coef: FloatArray) -> FloatArray:
        """Each patient's relative hazard in each period."""
        by_period = coef[:, None] * columns.acting(self.periods)
        if (columns.when == ALWAYS).all():
            by_period = by_period[:, :1]
        parts = np.split(by_period, np.cumsum([block.shape[1] for block in columns.blocks]))
        score = np.sum(
            [block @ part for block, part in zip(columns.blocks, parts, strict=False)], axis=0
        )
        return np.exp(score - score.max())

    def fitted(self, risk: FloatArray) -> FloatArray:
        """The expected events if each center has its own hazard in each period."""
        means = (self.exposure * risk).ravel()
        totals = np.maximum(np.bincount(self.cell, means), 1e-300)
        return (means * (self.cell_events / totals)[self.cell]).reshape(self.exposure.shape)

    def expected(self, risk: FloatArray) -> FloatArray:
        """Each patient's expected events if all centers share one hazard in each period."""
        means = self.exposure * risk
        return means @ (self.events.sum(axis=0) / means.sum(axis=0))

    def fit(self, columns: Columns, coef: FloatArray, free: int) -> FloatArray:
        """The coefficients, by Newton's method from `coef`. All but the first `free` have a prior.

        Only expected counts are wanted of it, so it stops much sooner than `newton.maximize`.
        """
        precision = (np.arange(len(coef)) >= free) / PRIOR_SD**2

        def at(coef: FloatArray) -> tuple[float, FloatArray]:
            means = self.fitted(self.risk(columns, coef))
            return self._log_likelihood(means) - float(precision @ coef**2) / 2, means

        (value, means) = at(coef)
        factor = None
        for _ in range(MAX_ITERATIONS):
            gradient = self._score(columns, means) - precision * coef
            gain = np.inf if factor is None else gradient @ linalg.cho_solve(factor, gradient)
            if gain < CLOSE:
                return coef
            if gain > 1:  # nearer than that, the last information will do
                information = self._information(columns, self._variances(means))
                factor = linalg.cho_factor(information + np.diag(precision))
            step = linalg.cho_solve(factor, gradient)
            for _ in range(MAX_HALVINGS):
                trial = at(coef + step)
                if trial[0] >= value - 1e-9:
                    break
                step /= 2
            coef = coef + step
            (value, means) = trial
        raise ConvergenceError("The model behind the search did not converge.")

    def _log_likelihood(self, means: FloatArray) -> float:
        return np.log(means.ravel()[self.cases].clip(1e-300)).sum()

    def _variances(self, means: FloatArray) -> FloatArray:
        return means

    def test_weights(self, means: FloatArray) -> FloatArray:
        """Variances for a score test: two thirds the expected events, and one third those seen.

        With these the test is close to the likelihood ratio's, even for a group so rare that one
        event in it would otherwise look overwhelming.
        """
        return (2 * means + self.events) / 3

    def score_tests(
        self, model: Columns, means: FloatArray, offers: Sequence[Columns]
    ) -> list[tuple[float, int]]:
        """The score test of adding each offer to a fitted `model`: chi-square and its df."""
        columns = model
        size = len(model.when)
        for offer in offers:
            columns = columns.and_also(offer)
        score = self._score(columns, means)
        information = self._information(columns, self.test_weights(means))
        unit = np.sqrt(np.diag(information)[:size].clip(1e-300))
        known = information[:size] / unit[:, None]
        slopes = np.linalg.lstsq(known[:, :size] / unit, known[:, size:], rcond=1e-12)[0]
        score = score[size:] - score[:size] / unit @ slopes
        variance = information[size:, size:] - known[:, size:].T @ slopes
        tests = []
        first = 0
        for offer in offers:
            own = slice(first, first := first + len(offer.when))
            values, vectors = np.linalg.eigh(variance[own, own])
            new = values > NOTHING_NEW * max(np.diag(information)[size:][own].max(), 1)
            tests.append(
                (float(((score[own] @ vectors)[new] ** 2 / values[new]).sum()), int(new.sum()))
            )
        return tests

    def _score(self, columns: Columns, means: FloatArray) -> FloatArray:
        residuals = self.events - means
        by_period = np.vstack([block.T @ residuals for block in columns.blocks])
        return (by_period * columns.acting(self.periods)).sum(axis=1)

    def _information(self, columns: Columns, weights: FloatArray) -> FloatArray:
        acting = columns.acting(self.periods)
        whole = weights @ np.ones(self.periods)
        timed = np.flatnonzero(columns.when != ALWAYS)
        products, in_period = np.zeros((2, len(acting), len(acting)))
        for rows in chunks(len(weights), 2048):
            part = np.hstack([block[rows] for block in columns.blocks])
            in_period[timed] += (part[:, timed] * weights[rows][:, columns.when[timed]]).T @ part
            part *= np.sqrt(whole[rows, None])
            products += part.T @ part
        products[timed] = in_period[timed] * acting[:, columns.when[timed]].T
        products[:, timed] = products[timed].T
        bounds = np.arange(0, weights.size + 1, self.periods)
        by_cell = sparse.csc_array((weights.ravel(), self.cell, bounds))
        sums = np.hstack([by_cell @ block for block in columns.blocks])
        sums *= np.tile(acting.T, (len(sums) // self.periods, 1))
        return products - sums.T / self._cell_weights(weights) @ sums

    def _cell_weights(self, weights: FloatArray) -> FloatArray:
        return np.maximum(self.cell_events, 1)  # either kind of weights adds up to the events


class Logistic(Piecewise):
    """The logistic model with an intercept for each center. `exposure` multiplies the odds."""

    def fitted(self, risk: FloatArray) -> FloatArray:
        return chances((self.exposure * risk)[:, 0], self.events[:, 0] > 0, self.cell)[:, None]

    def expected(self, risk: FloatArray) -> FloatArray:
        return chances((self.exposure * risk)[:, 0], self.events[:, 0] > 0)

    def test_weights(self, means: FloatArray) -> FloatArray:
        """The binomial variances, a third of the way from the chances to the outcomes."""
        return self._variances(means) + (1 - 2 * means) * (self.events - means) / 3

    def _log_likelihood(self, means: FloatArray) -> float:
        return np.log(np.where(self.events, means, 1 - means).clip(1e-300)).sum()

    def _variances(self, means: FloatArray) -> FloatArray:
        return means * (1 - means)

    def _cell_weights(self, weights: FloatArray) -> FloatArray:
        return np.bincount(self.cell, weights[:, 0]).clip(1e-300).astype(float)
