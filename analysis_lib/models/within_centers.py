"""Logistic regression with a term for each center, which is Cox's model for a single step of time.

The centers' terms are profiled out, so the cost does not grow with their number.
"""

import numpy as np
from scipy import special

from analysis_lib.arrays import BoolArray, FloatArray, IntArray
from analysis_lib.errors import ConvergenceError
from analysis_lib.models.cox import PartialLikelihood
from analysis_lib.models.newton import Likelihood
from analysis_lib.models.piecewise import Columns, Piecewise
from analysis_lib.models.risk_sets import RiskSets
from analysis_lib.models.roots import find_roots

REACH = 500.0  # no log odds beyond this is tried, since the odds would soon overflow
# The iteration ends once a group's summed probabilities are within this share of its events.
CLOSE = 1e-12


@np.errstate(all="ignore")
def baseline_odds(risk: FloatArray, event: BoolArray, group: IntArray) -> FloatArray:
    """Each group's intercept, as the odds at which its probabilities sum to its events.

    `risk` has the patients' relative odds.
    """
    events = np.bincount(group, event)
    size = np.bincount(group, risk > 0)
    # The intercept is finite only where some have the event and some do not.
    mixed = (events > 0) & (events < size)
    target = special.logit(events / size)

    def equation(intercept: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log odds of a group's mean probability, which is almost linear in its intercept."""
        probability = as_probability(np.exp(intercept)[group] * risk)
        total = np.bincount(group, probability)
        shortfall = target - special.logit(total / size)
        slope = np.bincount(group, probability * (1 - probability)) / total / (1 - total / size)
        return np.where(mixed & (np.abs(shortfall) > CLOSE), shortfall, 0), slope

    # The start is exact if the patients of a group have equal risks.
    start = np.where(mixed, target - np.log(np.bincount(group, risk) / size), REACH)
    intercept, _, converged = find_roots(equation, start, -REACH, REACH, CLOSE)
    if not converged:
        raise ConvergenceError("The intercept of the logistic model did not converge.")
    return np.exp(intercept) * (events > 0)


def as_probability(odds: FloatArray) -> FloatArray:
    return odds / (1 + odds)


def probabilities(risk: FloatArray, event: BoolArray, group: IntArray | None = None) -> FloatArray:
    """Each patient's probability of the event, with an intercept in each group, or one for all."""
    if group is None:
        group = np.zeros(len(risk), dtype=np.intp)
    return as_probability(baseline_odds(risk, event, group)[group] * risk)


class Logistic(Piecewise):
    """The logistic model with an intercept for each center.

    It has a single period, so a cell is a center. `exposure` multiplies the odds.
    """

    def fitted(self, risk: FloatArray) -> FloatArray:
        return self.log_likelihood(risk)[1]

    def expected(self, risk: FloatArray) -> FloatArray:
        return probabilities((self.exposure * risk).ravel(), self.events.ravel() > 0)

    def log_likelihood(self, risk: FloatArray) -> tuple[float, FloatArray]:
        event = self.events.ravel() > 0
        odds = (self.exposure * risk).ravel()
        odds *= baseline_odds(odds, event, self.cell)[self.cell]
        means = as_probability(odds)
        # The log of 1 - p is taken from the odds, which keep their digits when p is near 1.
        value = np.log(means[event].clip(1e-300)).sum() - np.log1p(odds) @ ~event
        return value, means[:, None]

    def variances(self, means: FloatArray) -> FloatArray:
        return means * (1 - means)

    def test_weights(self, means: FloatArray) -> FloatArray:
        """The binomial variances, a third of the way from the probabilities to the outcomes."""
        return self.variances(means) + (1 - 2 * means) * (self.events - means) / 3


class ProfileLikelihood(PartialLikelihood):
    """The likelihood of `Logistic`, in the form that `cox.fit_likelihood` maximizes."""

    ratio = "odds_ratio"
    names = "logistic model", "logistic model with a term for each center"

    def __init__(self, event: BoolArray, center: IntArray | None, can_fail: BoolArray) -> None:
        if center is None:
            center = np.zeros(len(event), dtype=np.intp)
        super().__init__(RiskSets(np.ones(len(event)), event, center), "breslow", can_fail)
        # A center in which every patient has the same outcome adds nothing to the likelihood.
        events = np.bincount(center, event)
        mixed = (events > 0) & (events < np.bincount(center, can_fail))
        exposure = (can_fail & mixed[center]).astype(float)[:, None]
        self.model = Logistic(exposure, exposure * event[:, None], center)

    def expected(self, risk: FloatArray, jumps: FloatArray | None = None) -> FloatArray:
        """Each patient's probability of the event, given their own center's intercept."""
        return probabilities(risk, self.sets.event, self.model.cell)

    def slope(self, design: FloatArray, coef: FloatArray) -> tuple[float, FloatArray]:
        columns = Columns.time_constant(design)
        value, means = self.model.log_likelihood(self.model.risk(columns, coef))
        return value, self.model.score(columns, means)

    def evaluate(
        self, design: FloatArray, coef: FloatArray, weight: FloatArray | float = 1.0
    ) -> Likelihood:
        model = self.model
        columns = Columns.time_constant(design)
        value, means = model.log_likelihood(model.risk(columns, coef))
        information = model.information(columns, model.variances(means))
        return Likelihood(value, model.score(columns, means), information)
