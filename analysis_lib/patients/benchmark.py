"""The benchmark: where the expected events come from, against which centers are judged.

`Benchmark` fits a model to the patients themselves. Its subclasses fit one that ignores centers,
take a saved model, or take a column of predicted risks.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from analysis_lib.arrays import FloatArray, group_sums, one_thread
from analysis_lib.errors import InputError, require_choice
from analysis_lib.findings import Finding
from analysis_lib.models.conditional import Conditional
from analysis_lib.models.cox import MAX_SCORE, CoxFit
from analysis_lib.models.piecewise import Columns, Piecewise
from analysis_lib.models.risk_sets import step_value
from analysis_lib.patients.patients import Patients
from analysis_lib.patients.saved_model import SavedModel
from analysis_lib.patients.variables import TRANSFORMS

BENCHMARKS = ("stratified", "pooled")
# A model's own variance, as a share of a count's, earns a note above this. Ignoring that much
# would turn 2.5% of false flags into 4.0%.
DOUBTFUL = 0.25
# With this many events for each coefficient, a test that is widened for that variance holds its
# level, so the note needs more.
_AMPLE = 50


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """The coefficients of the model that is stratified by center, with one baseline for all.

    References
    ----------
    He K, Schaubel DE (2014). Methods for comparing center-specific survival outcomes using direct
    standardization. Statistics in Medicine. Section 2.1.
    """

    data: Patients

    name = "the others"  # completes "is judged against ..."
    is_given = False  # whether it came from elsewhere, so that one center can be judged alone
    takes_terms = True  # whether what the search finds can be added to it

    def named(self, name: str) -> "Benchmark":
        """The benchmark that a metric's argument `benchmark` asks for."""
        require_choice("benchmark", name, BENCHMARKS)
        return self if name == "stratified" else self._pooled()

    def _pooled(self) -> "Benchmark":
        return Pooled(self.data)

    def on(self, data: Patients) -> Self:
        """A benchmark of this kind for another data set."""
        return self if data is self.data else replace(self, data=data)

    def check_follow_up(self) -> list[Finding]:
        """Refuse a horizon or a unit of time that it cannot serve. Return what was assumed."""
        self.data.outcome.require_horizon()
        return []

    # Each patient's risk, and the baseline hazard

    @property
    def fit(self) -> CoxFit:
        return self.data.stratified_fit

    @property
    def coef(self) -> FloatArray:
        """The coefficient of each term of the design."""
        return self.fit.coef

    @property
    def risk(self) -> FloatArray:
        """Each patient's relative hazard, or relative odds."""
        return self.fit.risk

    def risk_of(self, others: Patients) -> FloatArray:
        """The relative risks of patients to whom it need not have been fitted."""
        matrix, can_fail = self.data.encode(others)
        return np.exp(np.minimum(matrix @ self.fit.coef, MAX_SCORE)) * can_fail

    def hazard(self, times: FloatArray) -> FloatArray:
        """The cumulative baseline hazard at some times, by Breslow's estimator."""
        sets = self.data.outcome.pooled_sets
        return step_value(sets.time, np.cumsum(sets.hazard(self.risk)), times)

    def hazard_at_entry(self) -> FloatArray:
        """The cumulative baseline hazard that each patient missed by entering late."""
        entry = self.data.outcome.entry
        if entry is None:
            return np.zeros(len(self.data.outcome))
        return np.where(entry > 0, self.hazard(entry), 0)

    def hazard_at_exit(self) -> FloatArray:
        return self.hazard(self.data.outcome.time)

    # Expected events

    def expected_under(self, ties: str | None = None) -> FloatArray:
        """Each patient's expected events in this one data set."""
        return self.data.outcome.expected(self.risk, ties)

    @cached_property
    def expected_each(self) -> FloatArray:
        """Each patient's expected events, with a row for each data set of `judged_on`."""
        return np.array([self.on(data).expected_under() for data in self.data.judged_on])

    @property
    def expected(self) -> FloatArray:
        """Each patient's expected events, averaged over any neutral imputations."""
        return self.expected_each.mean(axis=0)

    @property
    def to_come(self) -> FloatArray:
        """The further events expected of each patient, had they been followed to the horizon."""
        outcome = self.data.outcome
        if (outcome.time == outcome.horizon).all():
            return np.zeros(len(outcome))
        hazard = self.hazard(np.append(outcome.time, outcome.horizon))
        return self.risk * (hazard[-1] - hazard[:-1])

    def for_calibration(self) -> tuple[FloatArray, FloatArray]:
        """Each patient's score, and the events expected at their own center's baseline."""
        return self.fit.score, self.fit.likelihood.expected(self.risk)

    @property
    def needs_tie_correction(self) -> bool:
        return self.data.outcome.heavily_tied

    # The uncertainty of the expected events

    @property
    def has_covariance(self) -> bool:
        return bool(self.data.design.terms)

    @cached_property
    def variance(self) -> FloatArray:
        """The variance that the estimated coefficients add to each O - E, as a share of E."""
        pairs = zip(self.data.judged_on, self.expected_each, strict=True)
        return np.mean([self.on(data).variance_given(each) for data, each in pairs], axis=0)

    @one_thread
    def variance_given(self, expected: FloatArray) -> FloatArray:
        """`variance` in this one data set, by the delta method."""
        outcome = self.data.outcome
        weights = outcome.variance(expected)
        totals = outcome.per_center(weights)
        # The gradient of a center's E is the sum of its patients' covariates, each with its weight.
        gradient = group_sums(outcome.center, weights, self.data.design.matrix)
        added = self._variance_of_totals(totals, gradient)
        return added / np.where(totals > 0, totals, 1)

    def _variance_of_totals(self, totals: FloatArray, gradient: FloatArray) -> FloatArray:
        # The baseline keeps the sum of all E fixed, which takes out the gradients' mean.
        gradient = gradient - np.outer(totals, gradient.sum(axis=0) / totals.sum())
        return (gradient @ self.fit.covariance * gradient).sum(axis=1)

    @property
    def doubtful_variance(self) -> float:
        """The `variance` above which a center gets a note."""
        outcome = self.data.outcome
        is_ample = outcome.event.sum() >= _AMPLE * len(self.data.design.terms)
        return 1.0 if is_ample and outcome.widens_test else DOUBTFUL

    # The search for what it missed

    def can_be_searched(self) -> bool:
        try:
            return bool(self.data.completed[0].stratified_fit)
        except InputError:
            return False

    def to_extend(self) -> tuple[Piecewise, Columns, FloatArray]:
        """The model in a form that takes further columns, with its own columns and coefficients."""
        design = self.data.design
        model = self.data.outcome.piecewise(self.risk, design.can_fail)
        return model, Columns.time_constant(design.matrix), self.fit.coef


class Pooled(Benchmark):
    """The model that ignores centers, as in the thesis (Tran, section 3.1)."""

    @property
    def fit(self) -> CoxFit:
        return self.data.pooled_fit

    def variance_given(self, expected: FloatArray) -> FloatArray:
        # It is fitted to the differences between centers too, and so narrows them.
        return np.zeros(len(self.data.outcome.centers))


@dataclass(frozen=True, eq=False, repr=False)
class Saved(Benchmark):
    """A Cox model that was fitted to other patients."""

    model: SavedModel

    name = "the saved model"
    is_given = True
    needs_tie_correction = False

    def _pooled(self) -> Benchmark:
        raise InputError("With a `benchmark_model`, that model is the benchmark, not a pooled one.")

    def check_follow_up(self) -> list[Finding]:
        return self.model.require_fit_for(self.data.outcome.horizon, self.data.outcome.time_unit)

    @property
    def coef(self) -> FloatArray:
        return np.array(list(self.model.coefficients.values()))

    @cached_property
    def risk(self) -> FloatArray:
        return self.model.risk(self.data.design)

    def hazard(self, times: FloatArray) -> FloatArray:
        return self.model.baseline.at(times)

    def hazard_at_exit(self) -> FloatArray:
        """With Efron's rule for an event at a tied time, if the model was saved with it."""
        return self.model.baseline.at(self.data.outcome.time, self.data.outcome.event)

    def expected_under(self, ties: str | None = None) -> FloatArray:
        at_exit = super().hazard_at_exit() if ties == "breslow" else self.hazard_at_exit()
        return self.risk * (at_exit - self.hazard_at_entry())

    @property
    def has_covariance(self) -> bool:
        return super().has_covariance and self.model.covariance is not None

    def _variance_of_totals(self, totals: FloatArray, gradient: FloatArray) -> FloatArray:
        added = totals**2 / (self.model.events or np.inf)  # its baseline is an estimate too
        if self.model.covariance:
            covariance = self.model.covariance.of(self.data.design.names)
            added += (gradient @ covariance * gradient).sum(axis=1)
        return added

    @property
    def doubtful_variance(self) -> float:
        is_ample = (self.model.events or 0) >= _AMPLE * max(len(self.data.design.terms), 1)
        return np.inf if is_ample else DOUBTFUL


class Predicted(Benchmark):
    """For a binary outcome, each patient's probability under a model of the user's own."""

    name = "the predicted risks"
    is_given = True
    takes_terms = False
    has_covariance = False

    def _pooled(self) -> Benchmark:
        raise InputError("With `predicted_risk`, that model is the benchmark, not a pooled one.")

    @property
    def coef(self) -> FloatArray:
        return np.array(
            [name == self.data.predicted_risk for name in self.data.design.names], float
        )

    @property
    def risk(self) -> FloatArray:
        return np.exp(TRANSFORMS["logit"](self.expected_under()))

    def expected_under(self, ties: str | None = None) -> FloatArray:
        return self.data.filled[self.data.predicted_risk].to_numpy(copy=True)

    def for_calibration(self) -> tuple[FloatArray, FloatArray]:
        return self.expected, self.expected

    def variance_given(self, expected: FloatArray) -> FloatArray:
        return np.zeros(len(self.data.outcome.centers))  # the probabilities are taken as exact

    def can_be_searched(self) -> bool:
        return bool(self.data.outcome.event.any())

    def to_extend(self) -> tuple[Piecewise, Columns, FloatArray]:
        # The given odds are an offset, so the model starts with no columns.
        outcome = self.data.outcome
        model = Conditional(
            self.risk[:, None], outcome.event[:, None].astype(float), outcome.center
        )
        return model, Columns.time_constant(self.data.design.matrix[:, :0]), np.zeros(0)


def benchmark_of(data: Patients) -> Benchmark:
    if data.benchmark_model:
        return Saved(data, data.benchmark_model)
    return Predicted(data) if data.predicted_risk else Benchmark(data)
