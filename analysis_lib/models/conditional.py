"""Conditional logistic regression, which compares patients within centers of any size.

An intercept for each center inflates the coefficients when centers are small. Conditioning on each
center's number of events removes the intercepts instead, as stratifying does in Cox's model.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from analysis_lib.arrays import FloatArray, chunks, group_sums
from analysis_lib.models.piecewise import Columns
from analysis_lib.models.within_centers import Logistic

# The Fourier sum has this many terms beside the constant one. Its period is at least PERIOD
# standard deviations of a center's count. What the two leave out is under 1e-8 of a probability.
TERMS = 12
PERIOD = 8


class Conditional(Logistic):
    """The logistic model, given the number of events in each center.

    A center's likelihood is the probability of its outcomes over that of its count, which is the
    same at any intercept. The usual recursion for the second costs patients times events. But at
    the fitted intercept the count is its own mean, and a short Fourier sum gives its probability.

    References
    ----------
    Gail MH, Lubin JH, Rubinstein LV (1981). Likelihood calculations for matched case-control
    studies and survival studies with tied death times. Biometrika.
    Hong Y (2013). On computing the distribution function for the Poisson binomial distribution.
    Computational Statistics and Data Analysis.
    """

    def _fourier_terms(self, chance: FloatArray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each term of the probability of the centers' counts, and the chances as it tilts them."""
        sd = np.sqrt(self.per_cell(chance * (1 - chance)))
        period = 2 * np.maximum(np.ceil(PERIOD * sd / 2), TERMS) + 1
        for k in range(TERMS + 1):
            turn = np.exp(2j * np.pi * k / period)
            # A count's characteristic function is the product of its patients' own.
            with_event = chance * turn[self.cell]
            own = 1 - chance + with_event
            term = turn**-self.cell_events / period
            np.multiply.at(term, self.cell, own)
            # The terms for k and -k are conjugate, so one stands for both.
            yield term * (2 if k else 1), with_event / own

    def _given_counts(self, chance: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The probability of each center's count, and each patient's chance given that count."""
        of_count = np.zeros(len(self.cell_events))
        joint = np.zeros(len(chance))
        for term, tilted in self._fourier_terms(chance):
            of_count += term.real
            joint += (term[self.cell] * tilted).real
        return of_count, (joint / of_count[self.cell]).clip(0, 1)

    def log_likelihood(self, risk: FloatArray) -> tuple[float, FloatArray]:
        value, chance = super().log_likelihood(risk)
        of_count, means = self._given_counts(chance.ravel())
        return value - np.log(of_count).sum(), means[:, None]

    def information(self, columns: Columns, weights: FloatArray) -> FloatArray:
        """Nearly the information, for the search. Conditioning costs one patient in each center."""
        weights = weights.ravel()
        share_of_one = self.per_cell(weights**2) / self.per_cell(weights).clip(1e-100) ** 2
        weights = weights / (1 - share_of_one.clip(max=0.5))[self.cell]
        return super().information(columns, weights[:, None])

    def exact_information(self, design: FloatArray, risk: FloatArray) -> FloatArray:
        """The variance of the covariates' sum over those with the event, given the counts.

        It is the mean over the Fourier terms of that variance, plus the variance of their means.
        """
        chance = super().log_likelihood(risk)[1].ravel()
        of_count, means = self._given_counts(chance)
        # Centering within centers changes nothing, but leaves an exact zero where nothing varies.
        each = 1 / np.bincount(self.cell)[self.cell]
        design = design - group_sums(self.cell, each, design)[self.cell]
        sums = partial(group_sums, self.cell, rows=design)
        variances = np.zeros(len(chance))
        information = np.zeros((design.shape[1], design.shape[1]))
        for term, tilted in self._fourier_terms(chance):
            share = term / of_count
            variances += (share[self.cell] * tilted * (1 - tilted)).real
            gaps = sums(tilted.real - means) + 1j * sums(tilted.imag.copy())
            information += (gaps.T * share @ gaps).real
        for rows in chunks(len(chance)):
            information += design[rows].T * variances[rows] @ design[rows]
        return information
