"""Logistic regression with an intercept for each group of patients, or with one for all.

The intercepts are profiled out, so the cost does not grow with their number.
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
    events = np.bincount(group, event & (risk > 0))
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
    """Each patient's probability of the event, with an intercept in each group, or one for all.

    A risk of zero marks a level in which all had the same outcome, which is then taken as certain.
    """
    if group is None:
        group = np.zeros(len(risk), dtype=np.intp)
    return np.where(
        risk > 0, as_probability(baseline_odds(risk, event, group)[group] * risk), event
    )


class Logistic(Piecewise):
    """The logistic model with an intercept for each center.

    It has a single period, so a cell is a center. `exposure` multiplies the odds.
    """

    def __init__(self, exposure: FloatArray, events: FloatArray, center: IntArray) -> None:
        # Those whose outcome is certain tell nothing of the others.
        super().__init__(exposure, events * (exposure > 0), center)
        self.certain = (events - self.events).ravel()

    def fitted(self, risk: FloatArray) -> FloatArray:
        return self.log_likelihood(risk)[1]

    def expected(self, risk: FloatArray) -> FloatArray:
        return probabilities((self.exposure * risk).ravel(), self.events.ravel() > 0) + self.certain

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

    def exact_information(self, design: FloatArray, risk: FloatArray) -> FloatArray:
        return self.information(Columns.time_constant(design), self.variances(self.fitted(risk)))


class LogisticLikelihood(PartialLikelihood):
    """The likelihood of a `kind` of logistic model, in the form that `fit_likelihood` takes."""

    ratio = "odds_ratio"
    names = "logistic model", "conditional logistic model"

    def __init__(
        self, kind: type[Logistic], event: BoolArray, center: IntArray, can_fail: BoolArray
    ) -> None:
        super().__init__(RiskSets(np.ones(len(event)), event, center), "breslow", can_fail)
        # A center in which every patient has the same outcome adds nothing to the likelihood.
        events = np.bincount(center, event & can_fail)
        mixed = (events > 0) & (events < np.bincount(center, can_fail))
        exposure = (can_fail & mixed[center]).astype(float)[:, None]
        self.model = kind(exposure, exposure * event[:, None], center)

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
        risk = self.model.risk(Columns.time_constant(design), coef)
        return Likelihood(*self.slope(design, coef), self.model.exact_information(design, risk))
