"""Logistic regression with a term for each center, which is Cox's model for a single step of time.

The centers' terms are profiled out, so the cost does not grow with their number.
"""

import numpy as np
from scipy import sparse

from analysis_lib.arrays import BoolArray, FloatArray, IntArray, chunks
from analysis_lib.errors import ConvergenceError
from analysis_lib.models.cox import PartialLikelihood
from analysis_lib.models.newton import Likelihood
from analysis_lib.models.risk_sets import RiskSets

REACH = 500.0  # no log odds beyond this is tried, since the odds would soon overflow
# The iteration ends once a group's summed probabilities are within this share of its events.
CLOSE = 1e-12
# A limit on the iterations, with room to spare: bisection alone would need 50.
MOST_STEPS = 200


def baseline_odds(risk: FloatArray, event: BoolArray, group: IntArray) -> FloatArray:
    """Each group's intercept, as the odds at which its probabilities sum to its events.

    `risk` has the patients' relative odds. It is solved by Newton's method, safeguarded by
    bisection.
    """
    events = np.bincount(group, event)
    able = np.bincount(group, risk > 0)
    mixed = (events > 0) & (events < able)
    events, spared = np.where(mixed, events, 1), np.where(mixed, able - events, 1)
    low, high = np.full((2, len(events)), [[-REACH], [REACH]])
    with np.errstate(all="ignore"):
        start = np.log(events * able / spared / np.bincount(group, risk))
        level = np.where(mixed, start, 0).clip(-REACH, REACH)
        for _ in range(MOST_STEPS):
            chance = as_chances(np.exp(level)[group] * risk)
            total = np.bincount(group, chance)
            gap = np.where(mixed, np.log(events / total * (able - total) / spared), 0)
            done = ~(np.abs(gap) > CLOSE) | (high - low < CLOSE)
            if done.all():
                every = np.bincount(group, event) > 0
                return np.where(mixed, np.exp(level), np.where(every, np.exp(REACH), 0))
            slope = np.bincount(group, chance * (1 - chance)) * able / total / (able - total)
            low = np.where(gap > 0, level, low)
            high = np.where(gap < 0, level, high)
            step = level + gap / slope
            step = np.where((step > low) & (step < high), step, (low + high) / 2)
            level = np.where(done, level, step)
    raise ConvergenceError("The intercept of the logistic model did not converge.")


def as_chances(odds: FloatArray) -> FloatArray:
    return odds / (1 + odds)


def chances(risk: FloatArray, event: BoolArray, group: IntArray | None = None) -> FloatArray:
    """Each patient's chance of the event, with one intercept in each group, or one for everyone."""
    group = np.zeros(len(risk), dtype=np.intp) if group is None else group
    return as_chances(baseline_odds(risk, event, group)[group] * risk)


class ProfileLikelihood(PartialLikelihood):
    """The profile likelihood of a logistic model, maximized over each center's intercept.

    A center in which every patient has the same outcome adds nothing to it.
    """

    ratio = "odds_ratio"
    names = "logistic model", "logistic model with a term for each center"

    def __init__(self, event: BoolArray, center: IntArray | None, can_fail: BoolArray) -> None:
        super().__init__(RiskSets(np.ones(len(event)), event, center), "breslow", can_fail)
        self.center = np.zeros(len(event), dtype=np.intp) if center is None else center
        events = np.bincount(self.center, event)
        able = np.bincount(self.center, can_fail)
        self.informs = can_fail & ((events > 0) & (events < able))[self.center]
        self.outcome = event & self.informs

    def expected(self, risk: FloatArray, jumps: FloatArray | None = None) -> FloatArray:
        """Each patient's chance, given their own center's intercept."""
        return chances(risk, self.sets.event, self.center)

    def _at(self, design: FloatArray, coef: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        score = design @ coef
        risk = np.exp(score - score.max()) * self.informs
        odds = baseline_odds(risk, self.outcome, self.center)[self.center] * risk
        value = np.log(odds[self.outcome]).sum() - np.log1p(odds).sum()
        chance = as_chances(odds)
        return value, (self.outcome - chance) @ design, chance

    def slope(self, design: FloatArray, coef: FloatArray) -> tuple[float, FloatArray]:
        return self._at(design, coef)[:2]

    def evaluate(
        self, design: FloatArray, coef: FloatArray, weight: FloatArray | float = 1.0
    ) -> Likelihood:
        value, gradient, chance = self._at(design, coef)
        variance = chance * (1 - chance)
        sums = sparse.csc_array((variance, self.center, np.arange(len(chance) + 1))) @ design
        information = -sums.T / np.bincount(self.center, variance).clip(1e-300) @ sums
        for rows in chunks(len(chance)):
            information += design[rows].T @ (design[rows] * variance[rows, None])
        return Likelihood(value, gradient, information)
