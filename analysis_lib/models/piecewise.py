"""A piecewise exponential model in which each center has its own hazard in each period.

It is a Poisson model of patient by period. A cell is one center in one period, and the cells' terms
are profiled out. So the model compares patients within centers only, as the stratified Cox model
does. Unlike that model it can let an effect differ between periods, and its score tests need no
sums over risk sets.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, chunks
from analysis_lib.errors import ConvergenceError
from analysis_lib.models.newton import MAX_HALVINGS, MAX_ITERATIONS
from analysis_lib.models.score_test import score_test

ALWAYS = -1
# The standard deviation of a weak normal prior on each added coefficient. It keeps that of a group
# without events finite.
PRIOR_SD = 5.0
# A fit stops within this squared distance of the maximum, which is a tenth of a standard error.
CLOSE = 0.01
NOTHING_NEW = 1e-7  # a column adds nothing if the others leave less than this of its variance


class Columns(NamedTuple):
    """A design matrix, and `when` each column acts: in one period, or `ALWAYS`.

    The matrix is kept in blocks of columns, so that adding to it copies nothing.
    """

    blocks: tuple[FloatArray, ...]
    when: IntArray

    @classmethod
    def time_constant(cls, values: FloatArray) -> "Columns":
        """Columns that act in every period."""
        return cls((values,), np.full(values.shape[1], ALWAYS))

    def joined(self, other: "Columns") -> "Columns":
        """These columns, followed by the `other` ones."""
        return Columns(self.blocks + other.blocks, np.append(self.when, other.when))

    def acting(self, periods: int) -> BoolArray:
        """Whether each column acts in each period, of shape (columns, periods)."""
        when = self.when[:, None]
        return (when == np.arange(periods)) | (when == ALWAYS)


class Piecewise:
    """The piecewise exponential model.

    `exposure`, `events`, `means` and `weights` have a row per patient and a column per period.

    References
    ----------
    Holford TR (1980). The analysis of rates and of survivorship using log-linear models.
    Biometrics 36, 299-305.
    """

    def __init__(self, exposure: FloatArray, events: FloatArray, center: IntArray) -> None:
        self.exposure = exposure
        self.events = events
        self.periods = exposure.shape[1]
        self.cell = (center[:, None] * self.periods + np.arange(self.periods)).ravel()
        self.cell_events = np.bincount(self.cell, events.ravel())
        self.cases = np.flatnonzero(events)

    def risk(self, columns: Columns, coef: FloatArray) -> FloatArray:
        """Each patient's relative hazard in each period. One column stands for all, if it can."""
        periods = 1 if (columns.when == ALWAYS).all() else self.periods
        by_period = coef[:, None] * columns.acting(periods)
        linear_predictor = np.zeros((len(self.events), periods))
        for block in columns.blocks:
            # Each block takes its coefficients from the top of those that are left.
            own, by_period = np.split(by_period, [block.shape[1]])
            linear_predictor += block @ own
        return np.exp(linear_predictor - linear_predictor.max())

    def fitted(self, risk: FloatArray) -> FloatArray:
        """The expected events if each center has its own hazard in each period."""
        means = (self.exposure * risk).ravel()
        hazard = self.cell_events / self.per_cell(means)
        return (means * hazard[self.cell]).reshape(self.exposure.shape)

    def expected(self, risk: FloatArray) -> FloatArray:
        """Each patient's expected events if all centers share one hazard in each period."""
        means = self.exposure * risk
        hazard = self.events.sum(axis=0) / means.sum(axis=0)
        return means @ hazard

    def log_likelihood(self, risk: FloatArray) -> tuple[float, FloatArray]:
        """The profile log-likelihood, up to a constant, and the fitted means."""
        means = self.fitted(risk)
        return np.log(means.take(self.cases).clip(1e-300)).sum(), means

    def variances(self, means: FloatArray) -> FloatArray:
        """A Poisson count's variance is its mean."""
        return means

    def test_weights(self, means: FloatArray) -> FloatArray:
        """Variances for a score test: two thirds the expected events, and one third those seen.

        With these the test is close to the likelihood ratio's, even for a group so rare that one
        event in it would otherwise look overwhelming.
        """
        return (2 * means + self.events) / 3

    def score(self, columns: Columns, means: FloatArray) -> FloatArray:
        """The gradient: each column times the residuals, over the periods in which it acts."""
        residuals = self.events - means
        by_period = np.vstack([block.T @ residuals for block in columns.blocks])
        return (by_period * columns.acting(self.periods)).sum(axis=1)

    def information(self, columns: Columns, weights: FloatArray) -> FloatArray:
        """The columns' weighted sums of squares and products, about their means in each cell."""
        acting = columns.acting(self.periods)
        timed = np.flatnonzero(columns.when != ALWAYS)
        period = columns.when[timed]
        # Two columns that always act are weighted by a patient's total over the periods. A timed
        # column is weighted by its own period alone.
        root_total = np.sqrt(weights @ np.ones(self.periods))
        products = np.zeros((len(acting), len(acting)))
        timed_products = products[timed]
        for rows in chunks(len(weights), 2048):
            design = np.hstack([block[rows] for block in columns.blocks])
            timed_products += (design[:, timed] * weights[rows, period]).T @ design
            design *= root_total[rows, None]
            products += design.T @ design
        # A timed column has no product with one that acts in another period.
        products[timed] = timed_products * acting.T[period]
        products[:, timed] = products[timed].T
        # Profiling out the cells' terms takes away the part that the cells' means explain.
        bounds = np.arange(0, weights.size + 1, self.periods)
        by_cell = sparse.csc_array((weights.ravel(), self.cell, bounds))
        sums = np.hstack([by_cell @ block for block in columns.blocks])
        sums *= acting.T[np.arange(len(sums)) % self.periods]
        return products - sums.T / self.per_cell(weights) @ sums

    def fit(self, columns: Columns, coef: FloatArray, free: int) -> FloatArray:
        """The coefficients, by Newton's method from `coef`. All but the first `free` have a prior.

        Only expected counts are wanted of it, so it stops much sooner than `newton.maximize`.
        """
        precision = (np.arange(len(coef)) >= free) / PRIOR_SD**2

        def penalized(coef: FloatArray) -> tuple[float, FloatArray]:
            value, means = self.log_likelihood(self.risk(columns, coef))
            return value - float(precision @ coef**2) / 2, means

        value, means = penalized(coef)
        factor = None
        for _ in range(MAX_ITERATIONS):
            gradient = self.score(columns, means) - precision * coef
            # This is the squared distance to the maximum, in standard errors.
            distance = gradient @ linalg.cho_solve(factor, gradient) if factor else np.inf
            if distance < CLOSE:
                return coef
            # The information is costly. Within one standard error, the last one will do.
            if distance > 1:
                information = self.information(columns, self.variances(means))
                factor = linalg.cho_factor(information + np.diag(precision))
            # Halve Newton's step until it does not lower the likelihood.
            step = linalg.cho_solve(factor, gradient)
            for _ in range(MAX_HALVINGS):
                new_value, means = penalized(coef + step)
                if new_value >= value - 1e-9:
                    break
                step /= 2
            coef = coef + step
            value = new_value
        raise ConvergenceError("The model behind the search did not converge.")

    def score_tests(
        self, model: Columns, means: FloatArray, offers: Sequence[Columns]
    ) -> list[tuple[float, int]]:
        """The score test of adding each offer to a fitted `model`: chi-square and its df."""
        columns = reduce(Columns.joined, offers, model)
        score = self.score(columns, means)
        information = self.information(columns, self.test_weights(means))
        # Regress every column's score on those of the model, which are scaled to a variance of 1.
        size = len(model.when)
        squares = np.diag(information)
        unit = np.sqrt(squares[:size].clip(1e-300))
        shared = information[:size] / unit[:, None]
        slopes = np.linalg.lstsq(shared[:, :size] / unit, shared, rcond=1e-12)[0]
        # Test the residuals. The model's own score is not quite zero, since `fit` stops early.
        score -= score[:size] / unit @ slopes
        variance = information - shared.T @ slopes
        part = np.repeat(range(len(offers) + 1), [len(each.when) for each in [model, *offers]])
        tests = []
        for k, _ in enumerate(offers, 1):
            negligible = NOTHING_NEW * squares[part == k].max(initial=1)
            tests.append(score_test(score, variance, part == k, negligible))
        return tests

    def per_cell(self, values: FloatArray) -> FloatArray:
        """The sum in each cell, kept above zero so that it can divide."""
        return np.maximum(np.bincount(self.cell, values.ravel()), 1e-300)
